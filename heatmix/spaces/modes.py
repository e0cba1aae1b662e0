"""The eigenbasis of one axis of a box."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.linalg import solve_triangular

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import my_part
from heatmix.elements.nodes import merged
from heatmix.expressions.calculus import derivative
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
    """Orthonormal modes of 𝒜u = −(c u′)′, the slowest first, and their rates (𝒜u, u).

    c is averaged over the other axes. The modes of a Lagrange basis diagonalise (𝒜u, ū). Those of
    a Hermite basis diagonalise (𝒜u, 𝒜ū), which is the form that I and III have.
    """

    def __init__(self, model: Model, axis: int, basis: Basis) -> None:
        self.basis, diffusion = basis, model.equation.diffusion[axis][axis]
        nodes = merged(basis.nodes, model.interfaces(diffusion).planes[model.space[axis]])
        rule = Gauss(nodes, basis.degree + (2 if diffusion.variables else 1))
        across = [Gauss(np.linspace(*ends, 5), 3) for ends in model.bounds.limits[:-1]]
        line = GridRule(model, (*across[:axis], rule, *across[axis + 1 :]))
        kept, root = basis.vanishing(True, True), np.sqrt(rule.weights)[:, None]

        def mean(function: Expression) -> Array:
            values = np.moveaxis(finite(line.at_points(function, START)), axis + 1, 0)
            return np.asarray(values.reshape(len(values), -1).mean(axis=1, keepdims=True))

        def table(order: int) -> Array:
            return np.asarray(root * basis.table(rule.points, order)[:, kept])

        change, gradient = orthonormaliser(table(0)), table(1)
        factor = stiffness = np.sqrt(mean(diffusion)) * gradient
        if basis.family.kind == "hermite":
            factor = (
                mean(diffusion) * table(2)
                + mean(derivative(diffusion, model.space[axis])) * gradient
            )
        # On a graded grid the eigenvalues of the matrix would lose the slow modes to rounding.
        # The singular values of its factor keep them.
        _, _, turn = np.linalg.svd(np.linalg.qr(factor @ change, mode="r"))
        self.vectors = np.zeros((basis.size, len(kept)))
        self.vectors[kept] = broadcast(change @ turn[::-1].T)
        self.rates: Array = ((stiffness @ self.vectors[kept]) ** 2).sum(axis=0)

    def table(self, x: Array, order: int = 0) -> Array:
        return np.asarray(self.basis.table(x, order) @ self.vectors)
