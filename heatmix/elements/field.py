"""Functions of space and time, held whole on every rank, that can be evaluated at points."""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Protocol

import numpy as np

from heatmix.arrays import Array, Indices, Map
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along, over_whole_space
from heatmix.elements.nodes import within
from heatmix.elements.points import Lattice, Located, Locator, Points, SpaceBasis

_CHUNK = 2_000_000


class AnyField(Protocol):
    """A `Field`, or a function on simplices of the space-time cylinder."""

    @property
    def space(self) -> Locator: ...

    @property
    def coefficients(self) -> Array: ...

    @property
    def dofmap(self) -> Indices | None:
        """The numbers of each cell's coefficients, unless a grid implies them."""

    def zeros_like(self) -> "AnyField": ...

    def __call__(self, x: Located, t: Array, derivative: int | None = None) -> Array:
        """The values at n points and at one or n times, or the derivative along an axis."""

    def on(self, points: Points, times: Array, derivative: int | None = None) -> Array:
        """The same at every time and every point, shaped (time, *points.shape)."""


@dataclass(frozen=True, eq=False)
class GridBasis(SpaceBasis):
    """The product of a basis for each axis of a box."""

    axes: tuple[Basis, ...]
    dofmap = None

    @property
    def functions_per_cell(self) -> int:
        return prod(axis.degree + 1 for axis in self.axes)

    def find(self, x: Array) -> Located:
        low, high = np.transpose([axis.nodes[[0, -1]] for axis in self.axes])
        cells = np.zeros(len(x), np.intp)
        return Located(cells, x, within(x, low, high).all(axis=1), cells)

    def local(self, points: Located, derivative: int | None) -> tuple[Indices, Array]:
        x = points.coordinates
        numbers, values = np.zeros((len(x), 1), np.intp), np.ones((len(x), 1))
        for a, axis in enumerate(self.axes):
            more, factors = axis.local(x[:, a], int(a == derivative))
            shape = len(x), numbers.shape[1] * more.shape[1]  # a rank may have no points
            numbers = (axis.size * numbers[:, :, None] + more[:, None]).reshape(shape)
            values = (values[:, :, None] * factors[:, None]).reshape(shape)
        return numbers, values

    def on_lattice(self, points: Lattice, derivative: int | None) -> Map:
        pairs = enumerate(zip(self.axes, points.x, strict=True))
        tables = [axis.table(x.ravel(), int(a == derivative)) for a, (axis, x) in pairs]
        return partial(over_whole_space, tables)


@dataclass(frozen=True, eq=False)
class Field:
    """Σ coefficients[i, j] × (function i of time) × (function j of space)."""

    space: SpaceBasis
    time: Basis
    coefficients: Array

    @property
    def dofmap(self) -> Indices | None:
        return self.space.dofmap

    def zeros_like(self) -> "Field":
        return Field(self.space, self.time, np.zeros_like(self.coefficients))

    def at_times(self, times: Array) -> Array:
        """The coefficients in space at each of the times."""
        used, table = self.time.window(times)
        return along(table, self.coefficients[used], 0)

    def on(self, points: Points, times: Array, derivative: int | None = None) -> Array:
        used, table = self.time.window(times)
        return along(table, points.of(self.space, self.coefficients[used], derivative), 0)

    def __call__(self, x: Located, t: Array, derivative: int | None = None) -> Array:
        count = len(x.cells)
        if t.ndim:
            flat = self.coefficients.reshape(self.time.size, -1)
            rows, factors = self.time.local(t)
        else:
            flat = self.at_times(t[None]).reshape(1, -1)
            rows, factors = np.zeros((count, 1), np.intp), np.ones((count, 1))
        result = np.empty(count)
        size = max(1, _CHUNK // (self.space.functions_per_cell * rows.shape[1]))
        for start in range(0, count, size):
            part = slice(start, start + size)
            numbers, values = self.space.local(x[part], derivative)
            picked = flat[rows[part, :, None], numbers[:, None]]
            result[part] = np.einsum("nij,ni,nj->n", picked, factors[part], values)
        return result


def as_product(field: AnyField) -> Field:
    """For the refinement of products and the like, which no field on simplices reaches."""
    assert isinstance(field, Field)
    return field
