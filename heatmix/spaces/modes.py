"""The eigenbasis of one axis of a box: the method of fast diagonalisation.

𝒜 is the operator along the axis, with its coefficients averaged over the others. If the whole
operator is the sum of those, the products of their eigenfunctions diagonalise it, and it needs no
matrix. If it is not, they still precondition it.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.nodes import merged
from heatmix.elements.subspace import diagonalising, orthonormaliser
from heatmix.expressions.calculus import derivative
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.formulations.adjoint_walls import robin_ratio
from heatmix.model.domain import Domain
from heatmix.model.model import Model
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import GridRule, finite
from heatmix.spaces.space import START


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """Orthonormal functions on one axis: the modes, slowest first, and then any for held ends."""

    basis: Basis
    vectors: Array
    """Each function's coefficients in `basis`, as a column."""
    rates: Array
    """(𝒜u, u)."""
    stiffness: Array
    """(𝒜u, ū), as far as the functions model it: the diagonal `rates` but for the held ends."""
    free: Array
    """Which of the functions are zero at the held ends."""
    traces: Array
    """The integral of each function's square over the held ends."""

    def table(self, x: Array, order: int = 0) -> Array:
        return self.basis.table_of(self.vectors, x, order)


class _AxisRule:
    """Gauss's points on one axis, which follow the jumps of some functions."""

    def __init__(self, domain: Domain, axis: int, basis: Basis, *functions: Expression) -> None:
        self._basis, self._axis = basis, axis
        planes = [domain.interfaces(f).planes[domain.axes[axis]] for f in functions]
        count = basis.degree + (2 if any(f.variables for f in functions) else 1)
        count += domain.measure.extra_points(axis)
        self._rule = Gauss(merged(basis.nodes, np.concatenate(planes)), count)
        self._weights = self._rule.weights * domain.measure.at(self._rule.points, axis=axis)
        across = [Gauss(np.linspace(*ends, 5), 3) for ends in domain.bounds.limits[:-1]]
        self._lattice = GridRule(domain, (*across[:axis], self._rule, *across[axis + 1 :]))

    def mean(self, function: Expression) -> Array:
        """A column of its means over the other axes, at the points."""
        values = np.moveaxis(finite(self._lattice.at_points(function, START)), self._axis + 1, 0)
        return np.asarray(values.reshape(len(values), -1).mean(axis=1, keepdims=True))

    def table(self, order: int) -> Array:
        """A derivative of the basis at the points, times the roots of their weights."""
        roots = np.sqrt(self._weights)[:, None]
        return np.asarray(roots * self._basis.table(self._rule.points, order))


def hermite_modes(model: Model, axis: int, basis: Basis) -> Eigenbasis:
    """For I and III. They diagonalise (𝒜u, 𝒜ū), which is the form that those have."""
    diffusion = model.equation.diffusion[axis][axis]
    rule = _AxisRule(model.domain, axis, basis, diffusion)
    span = admissible(model, axis, basis)
    values, slopes, curvatures = (rule.table(order) @ span for order in range(3))
    diffusion_slope = derivative(diffusion, model.domain.axes[axis])
    image = -rule.mean(diffusion) * curvatures - rule.mean(diffusion_slope) * slopes
    change = diagonalising(image, orthonormaliser(values))
    rates = ((values @ change) * (image @ change)).sum(axis=0)
    free = np.ones(len(rates), bool)
    return Eigenbasis(basis, span @ change, rates, np.diag(rates), free, np.zeros(len(rates)))


def admissible(model: Model, axis: int, basis: Basis) -> Array:
    """Columns of coefficients, which span the Hermite functions that meet both walls of an axis.

    A held end loses its value. At any other, the slope is tied to the value.
    """
    columns = np.eye(basis.size)
    dropped = []
    slopes = basis.table(basis.nodes[[0, -1]], 1)
    for end, value in enumerate((0, basis.size - basis.family.shared)):
        ratio = robin_ratio(model, axis, end)
        assert ratio is not None
        if ratio < inf:
            columns[value + 1, value] = (1 - 2 * end) * ratio / slopes[end, value + 1]
        dropped.append(value + 1 if ratio < inf else value)
    return np.delete(columns, dropped, axis=1)


def lagrange_modes(model: Model, axis: int, basis: Basis) -> Eigenbasis:
    """For II. They diagonalise (𝒜u, ū), walls included. On a rod their norm has the capacity.

    After them comes a function for each held end whose temperature is not zero.
    """
    diffusion, potential = model.equation.diffusion[axis][axis], axial_potential(model)
    capacity = model.equation.capacity if model.dimension == 1 else ONE
    rule = _AxisRule(model.domain, axis, basis, diffusion, capacity, potential)
    values = np.sqrt(rule.mean(capacity)) * rule.table(0)
    rate = rule.mean(potential) / rule.mean(capacity)

    # The rows of a matrix whose square is K − min(rate) M.
    rows = [np.sqrt(rule.mean(diffusion)) * rule.table(1)]
    ends = basis.nodes[[0, -1]]
    areas = model.domain.measure.at(ends, True, axis) * np.ones(2)
    for end, at_end in enumerate(basis.table(ends)):
        rows.append(np.sqrt(mean_transfer(model, axis, end) * areas[end]) * at_end)
    if np.ptp(rate):
        rows.append(np.sqrt(rate - rate.min()) * values)
    factor = np.vstack(rows)

    kept = basis.vanishing(*(model.boundary.holds(axis, end) for end in (0, 1)))
    lifted = np.flatnonzero([model.lifts(axis, end) for end in (0, 1)])
    order, count = np.append(kept, (basis.size - 1) * lifted).astype(np.intp), len(kept)
    on_held = np.sqrt(areas[lifted, None]) * np.eye(len(order))[count:]
    change = orthonormaliser(values[:, order])  # in this order, the first stay zero at held ends
    change[:, :count] = diagonalising(factor[:, order], change[:, :count])
    if len(lifted):  # so that the mass matrix of the held faces is diagonal too
        change[:, count:] = diagonalising(on_held, change[:, count:])
    vectors = np.zeros((basis.size, len(order)))
    vectors[order] = change

    roots = factor @ vectors
    rates = (roots**2).sum(axis=0) + rate.min()
    stiffness = roots.T @ roots + rate.min() * np.eye(len(order))
    stiffness[:count, :count] = np.diag(rates[:count])
    free = np.arange(len(order)) < count
    return Eigenbasis(basis, vectors, rates, stiffness, free, ((on_held @ change) ** 2).sum(axis=0))


def mean_transfer(model: Model, axis: int, end: int) -> float:
    """The h of a face that its modes hold: the mean if one wall covers it, and else zero."""
    if (wall := model.boundary.wall_on(axis, end)) is None:
        return 0.0
    points = scattered(model.domain.bounds, 32).copy()
    points[axis] = model.domain.bounds.limits[axis][end]
    return wall.transfer.constant or float(evaluate(wall.transfer, points).mean())


def axial_potential(model: Model) -> Expression:
    """The potential if the modes of a rod can hold it, and else zero."""
    potential = model.equation.potential
    return potential if model.dimension == 1 and potential.variables <= {"x"} else ZERO
