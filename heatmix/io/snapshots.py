"""The control and the state at one time, on the points and cells of a subdivision."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import Expression
from heatmix.io.subdivision import subdivision_of
from heatmix.model.inputs import Heater, Input
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.solution.discrete import DiscreteSolution

if TYPE_CHECKING:
    import pyvista

# By dimension and corners: VTK's type, the neighbours of corner 0 in right-handed order, and the
# corners of the mirror image.
_VTK_CELLS = {
    (1, 2): (3, [1], [1, 0]),
    (2, 3): (5, [1, 2], [0, 2, 1]),
    (2, 4): (9, [1, 3], [0, 3, 2, 1]),
    (3, 4): (10, [1, 2, 3], [0, 2, 1, 3]),
    (3, 8): (12, [1, 3, 4], [0, 3, 2, 1, 4, 7, 6, 5]),
}
# By corners: the faces of a solid cell, each anticlockwise as seen from outside.
_FACES = {
    4: [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]],
    8: [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}


def _right_handed(points: Array, cells: Indices) -> Indices:
    """The same cells, none inside out: VTK's integrals count such a cell negative."""
    _, neighbours, mirrored = _VTK_CELLS[points.shape[1], cells.shape[1]]
    volumes = np.linalg.det(points[cells[:, neighbours]] - points[cells[:, :1]])
    return np.where(volumes[:, None] < 0, cells[:, mirrored], cells)


def is_steady(model: Model) -> bool:
    """Whether one snapshot tells all. A replayed free field changes a steady start."""
    return model.is_steady and not model.inputs


class Snapshots:
    """Fixed points and cells, and the fields on them at any time."""

    def __init__(self, answer: DiscreteSolution, part: slice = slice(None)) -> None:
        """`part` picks some of the subdivision's pieces."""
        self._answer = answer
        self._points, cells = subdivision_of(answer).body(part)
        self.points = self._points.coordinates()
        self.cells = _right_handed(self.points, cells)
        self._inside: dict[Support, Array] = {}

    def _flat(self, values: Array) -> Array:
        return np.broadcast_to(values, (1, *self._points.shape)).ravel()

    def evaluate(self, function: Expression, t: float) -> Array:
        return self._flat(self._points.evaluate(function, np.array([t])))

    def inside(self, supports: Iterable[Support], t: float) -> Array:
        """Which points are in any of the supports."""
        points = self._points
        found = np.zeros(len(self.points), bool)
        for support in supports:
            if support.moves or support not in self._inside:
                inside = self._answer.model.domain.contains(support, points.x, t, points.labels)
                self._inside[support] = self._flat(inside)
            found |= self._inside[support]
        return found

    def state(self, t: float) -> Array:
        return self._flat(self._answer.state_on(self._points, np.array([t])))

    def control(self, inputs: Iterable[Input], t: float) -> Array:
        """The sum of these inputs. One on a wall is at the points on that wall."""
        answer, times = self._answer, np.array([t])
        total = np.zeros(len(self.points))
        for each in inputs:
            if isinstance(each, Heater):
                shape = np.where(self.inside(each.supports, t), self.evaluate(each.shape, t), 0)
                total += answer.heater(each.name, times) * shape
                continue
            field = np.zeros(len(self.points))
            for support in each.supports:
                values = self._flat(answer.control_on(support, self._points, times))
                field = np.where(self.inside([support], t), values, field)
            total += field
        return total

    def fields(self, t: float) -> dict[str, Array]:
        model = self._answer.model
        inputs = *model.inputs, *model.known_heaters
        region = self.inside(model.heated_supports, t).astype(float)
        return {"state": self.state(t), "control": self.control(inputs, t), "region": region}

    def grid(self, fields: dict[str, Array]) -> "pyvista.UnstructuredGrid":
        grid = vtk_grid(self.points, self.cells)
        grid.point_data.update(fields)
        grid.set_active_scalars("state")
        return grid

    @cached_property
    def surface(self) -> Indices:
        """Triangles that cover a plate, or the boundary of a solid."""
        faces = self.cells
        if self.points.shape[1] == 3:
            on = subdivision_of(self._answer).on_boundary(self.points)
            faces = faces[on.any(axis=1)[faces].sum(axis=1) > 2][:, _FACES[faces.shape[1]]]
            faces = faces[on[faces].all(axis=2).any(axis=2)]
        return faces[:, [[0, 1, 2], [0, 2, 3]][: faces.shape[1] - 2]].reshape(-1, 3)


def vtk_grid(points: Array, cells: Indices) -> "pyvista.UnstructuredGrid":
    import pyvista

    kind, _, _ = _VTK_CELLS[points.shape[1], cells.shape[1]]
    return pyvista.UnstructuredGrid(
        {kind: cells}, np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    )
