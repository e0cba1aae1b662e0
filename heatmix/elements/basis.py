"""A family of piecewise polynomials on the nodes of one axis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatmix.arrays import Array, Indices, SparseArray
from heatmix.elements.element import functionals, tensor_element
from heatmix.elements.family import Family

# Up to so many functions, dense products were measured faster than sparse ones.
_DENSE = 100


@dataclass(frozen=True, eq=False)
class Basis:
    """The functions of cell i are numbered from i × stride, so the matrices are banded."""

    family: Family
    nodes: Array

    @property
    def degree(self) -> int:
        return self.family.degree

    @property
    def cells(self) -> int:
        return len(self.nodes) - 1

    @property
    def size(self) -> int:
        return self.family.size(self.cells)

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.nodes)

    @cached_property
    def dofmap(self) -> Indices:
        """The numbers of each cell's functions."""
        return self.family.stride * np.arange(self.cells)[:, None] + np.arange(self.degree + 1)

    @cached_property
    def scales(self) -> Array:
        """What turns each cell's unknowns into those of the reference cell.

        A derivative at a node is measured on one length that both neighbours share. Without this
        the space would be C¹ only between cells of equal size.
        """
        ends, orders = np.transpose(functionals(self.family))
        nodes = np.arange(self.cells)[:, None] + ends.astype(np.intp)
        return np.asarray((self.widths[:, None] / self.node_lengths[nodes]) ** orders)

    @cached_property
    def node_lengths(self) -> Array:
        padded = np.concatenate([self.widths[:1], self.widths, self.widths[-1:]])
        return np.asarray(np.sqrt(padded[:-1] * padded[1:]))

    def vanishing(self, start: bool, end: bool) -> Indices:
        """The functions that remain when the value is held to zero at those ends."""
        kept = np.ones(self.size, dtype=bool)
        kept[0] = not start
        kept[self.size - max(self.family.shared, 1)] = not end
        return np.flatnonzero(kept)

    def locate(self, x: Array) -> Indices:
        return np.clip(np.searchsorted(self.nodes, x, side="right") - 1, 0, self.cells - 1)

    def local(self, x: Array, order: int = 0) -> tuple[Indices, Array]:
        """The numbers of the functions that live at each point, and their derivatives there."""
        cell = self.locate(x)
        width = self.widths[cell, None]
        reference = (x[:, None] - self.nodes[cell, None]) / width
        values = tensor_element((self.family,)).tabulate(order, reference)[order, :, :, 0]
        return self.dofmap[cell], values * self.scales[cell] / width**order

    def combined(self, coefficients: Array, x: Array) -> Array:
        """The function with these coefficients, at the points."""
        numbers, values = self.local(x)
        return np.asarray((coefficients[numbers] * values).sum(axis=1))

    def table_of(self, columns: Array, x: Array, order: int = 0) -> Array:
        """`table`, for the functions that have these columns of coefficients."""
        local = self.local(np.asarray(x, dtype=float), order)
        return np.asarray(as_matrix(*local, self.size, self.size >= 3 * _DENSE) @ columns)

    def window(self, x: Array) -> tuple[slice, Array | SparseArray]:
        """The run of functions that live at some of the points, and the table of those alone."""
        numbers, values = self.local(x)
        used = slice(numbers.min(), numbers.max() + 1)
        count = used.stop - used.start
        return used, as_matrix(numbers - used.start, values, count, sparse=count >= _DENSE)

    def matrix(self, x: Array, order: int = 0) -> Array | SparseArray:
        """`table`, but sparse where there are many steps of time."""
        sparse = not self.family.shared and self.size >= _DENSE
        return as_matrix(*self.local(x, order), self.size, sparse)

    def table(self, x: Array, order: int = 0) -> Array:
        """The derivative of that order of every function, shaped (point, function)."""
        local = self.local(np.asarray(x, dtype=float), order)
        return np.asarray(as_matrix(*local, self.size, sparse=False))


def as_matrix(columns: Indices, values: Array, width: int, sparse: bool) -> Array | SparseArray:
    """The matrix that has each row's values in that row's columns."""
    if sparse:
        from scipy.sparse import csr_array

        starts = values.shape[1] * np.arange(len(values) + 1)
        return csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))
    table = np.zeros((len(values), width))
    table[np.arange(len(values))[:, None], columns] = values
    return table
