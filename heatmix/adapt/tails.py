"""The errors of a field in each cell, read from its highest Legendre coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array, SparseArray
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.elements.field import Field, GridBasis
from heatmix.spaces.quadrature.gauss import Gauss, unit_gauss, unit_legendre


@dataclass(frozen=True)
class Tail:
    """For each cell of an axis: the squared error, and the part of it that leans on either end."""

    error: Array
    left: Array
    right: Array

    def __add__(self, other: "Tail") -> "Tail":
        return Tail(self.error + other.error, self.left + other.left, self.right + other.right)

    def __mul__(self, factor: Array | float) -> "Tail":
        return Tail(self.error * factor, self.left * factor, self.right * factor)


def tail_of(basis: Basis, coefficients: Array) -> Tail:
    """Coefficients are shaped (function, the rest), and the rest is orthonormal."""
    count = basis.degree + 1
    points, weights = unit_gauss(count)
    values = basis.local(Gauss(basis.nodes, count).points)[1].reshape(basis.cells, count, count)
    group = 2 if count > 3 else 1  # in pairs, since symmetry may empty every other mode
    top = count - 2 * group
    to_modes = (unit_legendre(points, count).T * weights)[top:] @ values
    modes = np.sqrt(basis.widths)[:, None, None] * (to_modes @ coefficients[basis.dofmap])
    energies = (modes**2).sum(axis=2)
    last, before = energies[:, group:].sum(axis=1), energies[:, :group].sum(axis=1)
    error = last * np.minimum(last / (before + 1e-300), 1)
    left, right = ((ends[top:] @ modes) ** 2 for ends in unit_legendre(np.array([0.0, 1.0]), count))
    leaning = left.sum(axis=1) / (left.sum(axis=1) + right.sum(axis=1) + 1e-300)
    return Tail(error, error * leaning, error * (1 - leaning))


def root_of_mass(basis: Basis, weight: Array | float = 1.0) -> Array | SparseArray:
    rule = Gauss(basis.nodes, basis.degree + 1)
    roots = np.sqrt(rule.weights * weight)
    if not basis.family.shared:  # it is square already, and sparse if it is large
        return (basis.matrix(rule.points).T * roots).T
    return np.linalg.qr(roots[:, None] * basis.table(rule.points), "r")


def tails(
    field: Field, in_time: Array | None = None, cell_weights: Sequence[Array] = ()
) -> list[Tail]:
    """The tail along each axis, time last. On a mesh there is time alone, in a rough norm.

    `in_time` replaces the root of the mass matrix in time, for the tails in space. `cell_weights`
    has a weight for each cell of each axis of space.
    """
    bases, roots, weights = _norm(field, in_time, cell_weights)
    found = []
    for axis, basis in enumerate(bases):
        u = field.coefficients
        for other, root in enumerate(roots):
            u = u if other == axis else along(root, u, other)
        found.append(
            tail_of(basis, np.moveaxis(u, axis, 0).reshape(basis.size, -1)) * weights[axis]
        )
    return [*found[1:], found[0]]


def squared_norm(
    field: Field, in_time: Array | None = None, cell_weights: Sequence[Array] = ()
) -> float:
    """In the norm of `tails`. It is never quite zero."""
    u = field.coefficients
    for axis, root in enumerate(_norm(field, in_time, cell_weights)[1]):
        u = along(root, u, axis)
    return float(np.vdot(u, u)) + 1e-300


def _norm(
    field: Field, in_time: Array | None, cell_weights: Sequence[Array]
) -> tuple[list[Basis], list[Array], list[Array | float]]:
    """For time and each axis: the basis, the root of its mass matrix, and its cells' weights."""
    space = field.space.axes if isinstance(field.space, GridBasis) else ()
    weights: list[Array | float] = [*cell_weights] or [1.0] * len(space)
    roots = [
        root_of_mass(basis, np.repeat(np.broadcast_to(weight, basis.cells), basis.degree + 1))
        for basis, weight in zip(space, weights, strict=True)
    ]
    first = root_of_mass(field.time) if in_time is None else in_time
    return [field.time, *space], [first, *roots], [1.0, *weights]
