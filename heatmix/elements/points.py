"""Sets of points in space, and the bases that can be evaluated on them.

Any basis can be evaluated at any points, by finding each point's cell. Two pairs are far cheaper:
a product basis on a lattice, and a mesh's basis at points that were made in its cells. So a set of
points tells the basis what it is, and the basis takes the short way if it has one.

Values are shaped (function or time, *points.shape).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from heatmix.arrays import Array, Indices, Map
from heatmix.elements.basis import as_matrix
from heatmix.elements.contraction import spread
from heatmix.expressions.expression import Expression
from heatmix.meshes.mesh import Mesh


@dataclass(frozen=True)
class Located:
    """Points with their cells. On a box they have one cell, and keep their coordinates."""

    cells: Indices
    coordinates: Array
    inside: Array
    users_cells: Indices
    """The cells of the mesh as the user gave it, before any refinement."""

    def __getitem__(self, chosen: Array | slice) -> "Located":
        return Located(*(part[chosen] for part in vars(self).values()))


class Locator(Protocol):
    def find(self, x: Array) -> Located:
        """Locate points (n, d)."""


class SpaceBasis(Locator, Protocol):
    """Basis functions in space. `derivative` is the axis of a first derivative, if one is taken."""

    dofmap: Indices | None
    """The numbers of each cell's functions, unless a grid implies them."""

    @property
    def functions_per_cell(self) -> int: ...

    def local(self, points: Located, derivative: int | None) -> tuple[Indices, Array]:
        """The flat numbers of the functions that live at each point, and their values there."""

    def anywhere(self, points: "Points", derivative: int | None) -> Map:
        """The map from coefficients to values at the points."""
        numbers, values = self.local(self.find(points.coordinates()), derivative)
        shape = points.shape

        def evaluation(coefficients: Array) -> Array:
            flat = coefficients.reshape(len(coefficients), -1)
            table = as_matrix(numbers, values, flat.shape[1], sparse=True)
            return np.asarray((table @ flat.T).T.reshape(len(flat), *shape))

        return evaluation

    def on_lattice(self, points: "Lattice", derivative: int | None) -> Map:
        return self.anywhere(points, derivative)

    def in_cells(self, points: "CellPoints", derivative: int | None) -> Map:
        return self.anywhere(points, derivative)


class Points:
    """Points anywhere. `x` holds their coordinates, and `labels` their cells in the user's mesh."""

    def __init__(self, x: Sequence[Array], labels: Indices | None = None) -> None:
        self.x, self.labels = list(x), labels
        self.shape = np.broadcast_shapes(*(coordinate.shape for coordinate in x))
        self._evaluations: dict[tuple[SpaceBasis, int | None], Map] = {}
        self._located: dict[Locator, Located] = {}

    def evaluate(self, function: Expression, times: Array) -> Array:
        """An expression's values, with length 1 along what they do not depend on."""
        ndim = len(self.shape) + 1
        values = function(self.x, spread(times, 0, ndim), self.labels)
        return values.reshape((1,) * (ndim - values.ndim) + values.shape)

    def within(self, support: Expression, function: Expression, times: Array) -> Array:
        """The function where an indicator is 1, and zero elsewhere, where it may be undefined."""
        return np.where(self.evaluate(support, times), self.evaluate(function, times), 0.0)

    def of(self, basis: SpaceBasis, coefficients: Array, derivative: int | None = None) -> Array:
        """The values of functions of a basis, or their derivatives along an axis."""
        if (basis, derivative) not in self._evaluations:
            self._evaluations[basis, derivative] = self._evaluation(basis, derivative)
        return self._evaluations[basis, derivative](coefficients)

    def located(self, locator: Locator) -> Located:
        if locator not in self._located:
            self._located[locator] = locator.find(self.coordinates())
        return self._located[locator]

    def coordinates(self, index: tuple[Indices, ...] = ()) -> Array:
        """Those of some points, or of all, shaped (n, d)."""
        return np.column_stack([np.broadcast_to(x, self.shape)[index].ravel() for x in self.x])

    def _evaluation(self, basis: SpaceBasis, derivative: int | None) -> Map:
        return basis.anywhere(self, derivative)


class Lattice(Points):
    """Every combination of some coordinates on each axis of a box."""

    def __init__(self, axes: Sequence[Array]) -> None:
        super().__init__([spread(x, axis, len(axes)) for axis, x in enumerate(axes)])

    def _evaluation(self, basis: SpaceBasis, derivative: int | None) -> Map:
        return basis.on_lattice(self, derivative)


class CellPoints(Points):
    """Points in cells of a mesh, shaped (cell, point)."""

    def __init__(self, mesh: Mesh, cells: Indices, reference: Array) -> None:
        """`reference` is (point, axis) if all cells share it, and else (cell, point, axis)."""
        self.mesh, self.cells, self.reference = mesh, cells, reference
        if reference.ndim == 2:
            x = mesh.maps.in_each(cells, reference)
        else:
            x = np.moveaxis(mesh.maps.position(cells[:, None], reference), -1, 0)
        super().__init__(list(x), mesh.original_cells[cells, None])

    def _evaluation(self, basis: SpaceBasis, derivative: int | None) -> Map:
        return basis.in_cells(self, derivative)
