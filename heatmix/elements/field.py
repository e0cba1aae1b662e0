"""Functions of space and time, held whole on every rank, that can be evaluated at points."""

from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Protocol

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.elements.nodes import within

if TYPE_CHECKING:  # it imports DOLFINx
    from heatmix.elements.simplices import SimplexField

type AnyField = Field | SimplexField

_CHUNK = 2_000_000


@dataclass(frozen=True)
class Located:
    """Points as a basis finds them. On a box they have one cell, and keep their coordinates."""

    cells: Indices
    coordinates: Array
    inside: Array
    users_cells: Indices
    """The cells of the mesh as the user gave it, before any refinement."""

    def __getitem__(self, chosen: Array | slice) -> "Located":
        return Located(*(part[chosen] for part in vars(self).values()))


class SpaceBasis(Protocol):
    """Basis functions in space."""

    @property
    def functions_per_cell(self) -> int: ...

    def find(self, x: Array) -> Located:
        """Locate points (n, d)."""

    def local(self, points: Located, derivative: int | None) -> tuple[Indices, Array]:
        """The flat numbers of the functions that live at each point, and their values there."""


@dataclass(frozen=True, eq=False)
class GridBasis:
    """The product of a basis for each axis of a box."""

    axes: tuple[Basis, ...]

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
            numbers = (axis.size * numbers[:, :, None] + more[:, None]).reshape(len(x), -1)
            values = (values[:, :, None] * factors[:, None]).reshape(len(x), -1)
        return numbers, values


@dataclass(frozen=True, eq=False)
class Field:
    """Σ coefficients[i, j] × (function i of time) × (function j of space)."""

    space: SpaceBasis
    time: Basis
    coefficients: Array

    def at_times(self, times: Array) -> Array:
        """The coefficients in space at each of the times."""
        used, table = self.time.window(times)
        return along(table, self.coefficients[used], 0)

    def __call__(self, x: Array | Located, t: Array, derivative: int | None = None) -> Array:
        """The values at points x (n, d) and times t, one or n, or the derivative along an axis."""
        flat = self.coefficients.reshape(self.time.size, -1)
        rows: Indices
        count = len(x.cells if isinstance(x, Located) else x)
        if t.ndim == 0:
            flat = self.at_times(t[None]).reshape(1, -1)
            rows, factors = np.zeros((count, 1), np.intp), np.ones((count, 1))
        else:
            rows, factors = self.time.local(t)
        result = np.empty(count)
        size = max(1, _CHUNK // (self.space.functions_per_cell * rows.shape[1]))
        for start in range(0, count, size):
            part = slice(start, start + size)
            points = x[part] if isinstance(x, Located) else self.space.find(x[part])
            numbers, values = self.space.local(points, derivative)
            picked = flat[rows[part, :, None], numbers[:, None]]
            result[part] = np.einsum("nij,ni,nj->n", picked, factors[part], values)
        return result


def as_product(field: AnyField) -> Field:
    """For what is computed only on space ⊗ time."""
    assert isinstance(field, Field)
    return field
