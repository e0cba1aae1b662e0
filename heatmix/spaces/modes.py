"""The eigenbasis of one axis of a box."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.linalg import solve_triangular

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import my_part
from heatmix.elements.nodes import merged
from heatmix.expressions.expression import Expression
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
