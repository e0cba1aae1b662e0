"""The eigenbasis of one axis of a box."""

from collections.abc import Sequence
from functools import reduce
from math import inf

import numpy as np
from scipy.linalg import solve_triangular

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import my_part
from heatmix.elements.nodes import merged
from heatmix.expressions.calculus import derivative
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.formulations.adjoint_walls import robin_ratio
from heatmix.model.model import Model
from heatmix.runtime.ranks import broadcast
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import GridRule, finite
from heatmix.spaces.space import START


def orthonormaliser(weighted_table: Array) -> Array:
    """The change of basis that makes a table, which holds the roots of its weights, orthonormal."""
    triangle = np.linalg.qr(weighted_table, mode="r")
    return np.asarray(solve_triangular(triangle, np.eye(len(triangle)), check_finite=False))


def summed_over_axes(per_axis: Sequence[Array]) -> Array:
    """a[i] + b[j] + ..., shaped as this rank's part of one function."""
    return my_part(reduce(np.add.outer, per_axis, np.zeros(1)))


class Modes:
    """Orthonormal functions on one axis, the slowest first, and their rates (𝒜u, u).

    𝒜 is the operator along this axis, with its coefficients averaged over the others.
    """

    def __init__(self, model: Model, axis: int, basis: Basis, *functions: Expression) -> None:
        """The rule follows the functions."""
        self.basis, self._axis = basis, axis
        planes = [model.domain.interfaces(f).planes[model.domain.axes[axis]] for f in functions]
        varying = any(f.variables for f in functions)
        self._rule = Gauss(merged(basis.nodes, np.concatenate(planes)), basis.degree + 1 + varying)
        across = [Gauss(np.linspace(*ends, 5), 3) for ends in model.domain.bounds.limits[:-1]]
        self._line = GridRule(model.domain, (*across[:axis], self._rule, *across[axis + 1 :]))
        self.vectors: Array
        self.rates: Array
        self.free: Array
        """Which of the functions are zero at the held ends."""

    def _mean(self, function: Expression) -> Array:
        """A column of its means over the other axes, at the rule's points."""
        values = np.moveaxis(finite(self._line.at_points(function, START)), self._axis + 1, 0)
        return np.asarray(values.reshape(len(values), -1).mean(axis=1, keepdims=True))

    def _weighted(self, order: int) -> Array:
        """The basis at the rule's points, times the roots of their weights."""
        return np.asarray(
            np.sqrt(self._rule.weights)[:, None] * self.basis.table(self._rule.points, order)
        )

    def table(self, x: Array, order: int = 0) -> Array:
        return np.asarray(self.basis.table(x, order) @ self.vectors)


def diagonalising(factor: Array, change: Array) -> Array:
    """The turn of an orthonormal basis that makes factorᵀ factor diagonal and rising.

    On a graded grid the eigenvalues of that matrix would lose the slow modes to rounding. The
    singular values of its factor keep them.
    """
    _, _, turn = np.linalg.svd(np.linalg.qr(factor @ change, mode="r"))
    return np.asarray(broadcast(change @ turn[::-1].T))


def admissible(model: Model, axis: int, basis: Basis) -> Array:
    """Columns of coefficients, which span the Hermite functions that meet both walls of an axis.

    A held end loses its value. At any other, the slope is tied to the value.
    """
    columns, dropped = np.eye(basis.size), []
    slopes = basis.table(basis.nodes[[0, -1]], 1)
    for end, value in enumerate((0, basis.size - basis.family.shared)):
        ratio = robin_ratio(model, axis, end)
        assert ratio is not None
        if ratio < inf:
            columns[value + 1, value] = (1 - 2 * end) * ratio / slopes[end, value + 1]
        dropped.append(value + (ratio < inf))
    return np.delete(columns, dropped, axis=1)


class HermiteModes(Modes):
    """They diagonalise (𝒜u, 𝒜ū), which is the form that I and III have."""

    def __init__(self, model: Model, axis: int, basis: Basis) -> None:
        diffusion = model.equation.diffusion[axis][axis]
        super().__init__(model, axis, basis, diffusion)
        span = admissible(model, axis, basis)
        values, slopes, curvatures = (self._weighted(order) @ span for order in range(3))
        c, c_slope = (
            self._mean(diffusion),
            self._mean(derivative(diffusion, model.domain.axes[axis])),
        )
        image = -c * curvatures - c_slope * slopes
        change = diagonalising(image, orthonormaliser(values))
        self.vectors, self.free = span @ change, np.ones(len(change), bool)
        self.rates = ((values @ change) * (image @ change)).sum(axis=0)


def steady_transfer(model: Model, axis: int, end: int) -> float | None:
    """The mean h of a face, if one wall covers it."""
    if (wall := model.boundary.wall_on(axis, end)) is None:
        return None
    points = scattered(model.domain.bounds, 32).copy()
    points[axis] = model.domain.bounds.limits[axis][end]
    return wall.transfer.constant or float(evaluate(wall.transfer, points).mean())


def axial_potential(model: Model) -> Expression:
    """The potential if the modes of a rod can hold it, and else zero."""
    potential = model.equation.potential
    return potential if model.dimension == 1 and potential.variables <= {"x"} else ZERO


class LagrangeModes(Modes):
    """They diagonalise (𝒜u, ū), walls included. On a rod their norm is weighted by the capacity.

    After them comes a function for each held end whose temperature is not zero.
    """

    def __init__(self, model: Model, axis: int, basis: Basis) -> None:
        diffusion, potential = model.equation.diffusion[axis][axis], axial_potential(model)
        capacity = model.equation.capacity if model.dimension == 1 else ONE
        super().__init__(model, axis, basis, diffusion, capacity, potential)
        kept = basis.vanishing(*(model.boundary.holds(axis, end) for end in (0, 1)))
        lifted = [(basis.size - 1) * end for end in (0, 1) if model.lifts(axis, end)]
        order, ends = np.append(kept, lifted).astype(np.intp), basis.table(basis.nodes[[0, -1]])
        values, rate = (
            np.sqrt(self._mean(capacity)) * self._weighted(0),
            self._mean(potential) / self._mean(capacity),
        )
        # The rows of a matrix whose square is K − min(rate) M.
        rows = [np.sqrt(self._mean(diffusion)) * self._weighted(1)]
        rows += [np.sqrt(steady_transfer(model, axis, end) or 0) * ends[end] for end in (0, 1)]
        factor = np.vstack(rows + [np.sqrt(rate - rate.min()) * values] * bool(np.ptp(rate)))
        # Gram and Schmidt's process in this order leaves the first functions zero at held ends.
        change, count = orthonormaliser(values[:, order]), len(kept)
        change[:, :count] = diagonalising(factor[:, order], change[:, :count])
        if lifted:  # so that the mass matrix of the held faces is diagonal too
            change[:, count:] = diagonalising(np.eye(len(order))[count:], change[:, count:])
        self.vectors = np.zeros((basis.size, len(order)))
        self.vectors[order] = change
        roots = factor @ self.vectors
        self.rates = (roots**2).sum(axis=0) + rate.min()
        self.stiffness = roots.T @ roots + rate.min() * np.eye(len(order))
        """The operator along this axis. It is the diagonal `rates` but for the held ends."""
        self.stiffness[:count, :count] = np.diag(self.rates[:count])
        self.free = np.arange(len(order)) < count
        self.traces = (self.vectors[lifted] ** 2).sum(axis=0)
        """The sum of each function's squares at the held ends."""
