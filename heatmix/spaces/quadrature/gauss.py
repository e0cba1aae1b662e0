"""Composite Gauss rules on one axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from heatmix.arrays import Array, SparseArray
from heatmix.elements.basis import Basis
from heatmix.expressions.sampling import lattice


@cache
def unit_gauss(count: int) -> tuple[Array, Array]:
    """The points and weights on [0, 1]."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def unit_cube_gauss(counts: Sequence[int]) -> tuple[Array, Array]:
    """The points (axis, point) and weights on the unit cube, with so many along each axis."""
    points, weights = zip(*map(unit_gauss, counts), strict=True)
    return lattice(points), lattice(weights).prod(axis=0)


def unit_legendre(x: Array, count: int) -> Array:
    """The first `count` orthonormal polynomials of [0, 1], along a new last axis."""
    return np.asarray(legendre.legvander(2 * x - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1))


def fitting_table(x: Array, count: int) -> Array:
    """What a unit mass at x adds to the density at each Gauss point of [0, 1].

    The rule, given that density, integrates every polynomial of degree below `count` as the mass
    does.
    """
    return np.asarray(unit_legendre(x, count) @ unit_legendre(unit_gauss(count)[0], count).T)


@dataclass(frozen=True, eq=False)
class Gauss:
    """`count` Gauss points in each cell. With a single node, it is a unit mass at that node."""

    nodes: Array
    count: int

    @property
    def is_point(self) -> bool:
        return len(self.nodes) == 1

    @cached_property
    def points(self) -> Array:
        if self.is_point:
            return self.nodes
        unit, _ = unit_gauss(self.count)
        return np.ravel(self.nodes[:-1, None] + np.diff(self.nodes)[:, None] * unit)

    @cached_property
    def weights(self) -> Array:
        if self.is_point:
            return np.ones(1)
        return np.outer(np.diff(self.nodes), unit_gauss(self.count)[1]).ravel()

    def runs(self, cells: int) -> list["Gauss"]:
        """The rule in consecutive parts of at most so many cells."""
        starts = range(0, max(len(self.nodes) - 1, 1), cells)
        return [Gauss(self.nodes[i : i + cells + 1], self.count) for i in starts]

    def fitting(self, fine: "Gauss") -> Array | SparseArray:
        """The matrix from values at a finer rule's points to an equivalent density at ours."""
        if self.is_point:
            return np.ones((1, 1))
        widths = np.diff(self.nodes)
        cell = np.clip(np.searchsorted(self.nodes, fine.points) - 1, 0, len(widths) - 1)
        table = fitting_table((fine.points - self.nodes[cell]) / widths[cell], self.count)
        table *= (fine.weights / widths[cell])[:, None]
        rows = self.count * cell[:, None] + np.arange(self.count)
        shape = (len(self.points), len(fine.points))
        if shape[0] * shape[1] < 1_000_000:
            matrix = np.zeros(shape)
            matrix[rows, np.arange(shape[1])[:, None]] = table
            return matrix
        from scipy.sparse import csc_array

        return csc_array((table.ravel(), rows.ravel(), self.count * np.arange(shape[1] + 1)), shape)


def product_rule(basis: Basis, extra: int = 0) -> Gauss:
    """The rule whose fits integrate the product of any two functions of the basis."""
    return Gauss(basis.nodes, 2 * basis.degree + 1 + extra)


def equation_rules(bases: Sequence[Basis]) -> tuple[Gauss, ...]:
    """The rules for the terms in L*φ. Time has more points, for the root of s in III."""
    *space, time = bases
    return (*(Gauss(b.nodes, b.degree + 2) for b in space), Gauss(time.nodes, time.degree + 4))
