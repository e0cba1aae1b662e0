"""Sum factorisation: apply one small matrix along each axis of an array, never their product.

Arrays are shaped (time, x, y, z). Across ranks they are divided along x, by `ranks.share`.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np

from heatmix.arrays import Array, SparseArray
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.ranks import blocks_in_turn, share

DIVIDED_AXIS = 1


def along(matrix: Array | SparseArray, u: Array, axis: int) -> Array:
    """Apply a matrix along one axis of a whole array. A dense one costs no copy of the array."""
    before, size, after = u.shape[:axis], u.shape[axis], u.shape[axis + 1 :]
    if not isinstance(matrix, np.ndarray):
        product: Array = matrix @ np.moveaxis(u, axis, 0).reshape(size, prod(before + after))
        return np.moveaxis(product.reshape(matrix.shape[0], *before, *after), 0, axis)
    if after:
        product = matrix @ u.reshape(prod(before), size, prod(after))
    else:
        product = u.reshape(prod(before), size) @ matrix.T
    return np.asarray(product).reshape(*before, len(matrix), *after)


def along_divided(matrix: Array, u: Array, axis: int) -> Array:
    """The same for an array that is divided among the ranks, as the result then is."""
    if axis != DIVIDED_AXIS or WORLD.size == 1:
        return along(matrix, u, axis)
    mine = matrix[share(len(matrix))]
    blocks = blocks_in_turn(u, axis, matrix.shape[1])
    rows, block = next(blocks)
    result = along(mine[:, rows], block, axis)
    for rows, block in blocks:
        result += along(mine[:, rows], block, axis)
    return result


def over_whole_space(matrices: Sequence[Array], u: Array) -> Array:
    """Apply a matrix along each axis of space of a whole array."""
    for axis, matrix in enumerate(matrices, start=1):
        u = along(matrix, u, axis)
    return u


def over_space(matrices: Sequence[Array], u: Array) -> Array:
    """Apply a matrix along each axis of space of a divided array.

    The ranks exchange the array while it is at its smallest.
    """
    axes = range(len(matrices))
    growing = matrices[0].shape[0] > matrices[0].shape[1]
    for axis in axes if growing else reversed(axes):
        u = along_divided(matrices[axis], u, axis + 1)
    return u


def transposed(matrices: Sequence[Array]) -> list[Array]:
    return [matrix.T for matrix in matrices]


class ProductTable:
    """A product basis at a lattice of points, from a table (point, function) for each axis."""

    def __init__(self, tables: list[Array]) -> None:
        self.tables = tables

    def values(self, u: Array) -> Array:
        return over_space(self.tables, u)

    def test(self, weighted: Array) -> Array:
        return over_space(transposed(self.tables), weighted)


def my_part(u: Array) -> Array:
    """This rank's share of a whole array."""
    return u[:, share(u.shape[DIVIDED_AXIS])]


def summed_over_axes(per_axis: Sequence[Array]) -> Array:
    """a[i] + b[j] + ..., shaped as this rank's part of one function."""
    return my_part(reduce(np.add.outer, per_axis, np.zeros(1)))


def spread(vector: Array, axis: int, ndim: int) -> Array:
    """A vector shaped to broadcast along one axis."""
    return vector.reshape([-1 if a == axis else 1 for a in range(ndim)])


def galerkin_matrix(density: Array, left: Sequence[Array], right: Sequence[Array]) -> Array:
    """Σ density × (product of left functions) × (product of right functions), as a dense matrix.

    The density includes the quadrature weights, and each table is shaped (point, function).
    """
    for axis, (a, b) in enumerate(zip(left, right, strict=True)):
        pairs = (a[:, :, None] * b[:, None, :]).reshape(len(a), a.shape[1] * b.shape[1])
        density = along(pairs.T, density, axis)
    shape = [table.shape[1] for pair in zip(left, right, strict=True) for table in pair]
    order = [*range(0, len(shape), 2), *range(1, len(shape), 2)]
    return density.reshape(shape).transpose(order).reshape(prod(shape[::2]), prod(shape[1::2]))
