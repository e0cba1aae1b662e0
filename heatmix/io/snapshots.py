"""The control and the state at one time, on cells small enough to show their polynomials."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.nodes import merged
from heatmix.elements.points import CellPoints, Lattice, Points
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import lattice, lattice_cells
from heatmix.model.inputs import Heater, Input
from heatmix.model.outputs import Trajectory
from heatmix.model.support import Support
from heatmix.solution.discrete import DiscreteSolution

if TYPE_CHECKING:
    import pyvista

# By dimension: the least and the most points on an axis of a box. The least look smooth in a
# picture, and the most keep a file to about 10⁵ points.
_POINTS = {1: (401, 2001), 2: (101, 201), 3: (33, 49)}
# By dimension and corners: VTK's type, the neighbours of corner 0 in right-handed order, and the
# corners of the mirror image.
_VTK_CELLS = {
    (1, 2): (3, [1], [1, 0]),
    (2, 3): (5, [1, 2], [0, 2, 1]),
    (2, 4): (9, [1, 3], [0, 3, 2, 1]),
    (3, 4): (10, [1, 2, 3], [0, 2, 1, 3]),
    (3, 8): (12, [1, 3, 4], [0, 3, 2, 1, 4, 7, 6, 5]),
}


def fine_axes(answer: DiscreteSolution) -> list[Array]:
    """Coordinates for each axis of a box, with one on each side of an edge of a support."""
    model, scheme, axes = answer.model, answer.scheme, []
    seen = [output.support for output in model.outputs if isinstance(output, Trajectory)]
    interfaces = [
        model.domain.interfaces(each.indicator) for each in (*model.control_supports, *seen)
    ]
    for name, nodes, degree in zip(model.domain.axes, scheme.grid, scheme.degrees, strict=False):
        count = int(np.clip((len(nodes) - 1) * degree + 1, *_POINTS[model.dimension]))
        edges = np.concatenate([[], *(found.planes[name] for found in interfaces)])
        sides = np.add.outer(
            edges, np.array([-1e-6, 1e-6]) * model.domain.bounds.length(name)
        ).ravel()
        evenly = np.linspace(*model.domain.bounds[name], count)
        clear = np.abs(evenly[:, None] - edges).min(axis=1, initial=np.inf) > 2e-6 * np.ptp(evenly)
        axes.append(merged(evenly[clear], sides))
    return axes


def _blocks(sizes: list[int]) -> Indices:
    """The cells of a lattice, with their corners in VTK's order."""
    return lattice_cells(sizes)[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2 ** len(sizes)]]


def _subdivision(dimension: int, parts: int, simplex: bool) -> tuple[Array, Indices]:
    """The points and small cells of a reference cell. A simplex is cut as Freudenthal does."""
    sizes = [parts + 1] * dimension
    points = lattice([np.linspace(0, 1, parts + 1)] * dimension).T
    if not simplex:
        return points, _blocks(sizes)
    first = np.indices([parts] * dimension).reshape(dimension, -1, 1)
    stairs = np.tri(dimension + 1, dimension, -1, int).T
    paths = [first + stairs[list(axes), None] for axes in itertools.permutations(range(dimension))]
    cells = np.concatenate([np.ravel_multi_index(tuple(path), sizes) for path in paths])
    points = -np.diff(points, axis=1, append=0)  # takes x ≥ y ≥ z to the reference simplex
    used, cells = np.unique(cells[(points[cells] > -1e-12).all(axis=(1, 2))], return_inverse=True)
    return points[used], cells.reshape(-1, dimension + 1)


def _right_handed(points: Array, cells: Indices) -> Indices:
    """The same cells, none inside out: VTK's integrals count such a cell negative."""
    _, neighbours, mirrored = _VTK_CELLS[points.shape[1], cells.shape[1]]
    volumes = np.linalg.det(points[cells[:, neighbours]] - points[cells[:, :1]])
    return np.where(volumes[:, None] < 0, cells[:, mirrored], cells)


class Snapshots:
    """Fixed points and cells, and the fields on them at any time."""

    def __init__(self, answer: DiscreteSolution, part: slice = slice(None)) -> None:
        """`part` picks some cells of a mesh."""
        self._answer = answer
        self._fixed: dict[Support, Array] = {}
        if answer.scheme.mesh is None:
            self._points: Points = Lattice(axes := fine_axes(answer))
            self.points = self._points.coordinates()
            self.cells = _right_handed(self.points, _blocks(list(map(len, axes))))
            return

        mesh, degree = answer.scheme.mesh, answer.scheme.degrees[0]
        cells = np.arange(len(mesh.cells))
        least = (_POINTS[mesh.dimension][0] ** mesh.dimension / len(cells)) ** (1 / mesh.dimension)
        parts = max(degree, round(least))
        reference, small = _subdivision(mesh.dimension, parts, mesh.maps.is_simplex)
        cells = cells[part]
        # Each cell has points of its own, just inside it, so that jumps between cells stay sharp.
        inner = reference + 1e-7 * (reference.mean(axis=0) - reference)
        self._points = CellPoints(mesh, cells, inner)
        self.points = self._points.coordinates()
        small = (len(reference) * np.arange(len(cells))[:, None, None] + small).reshape(
            -1, small.shape[1]
        )
        self.cells = _right_handed(self.points, small)

    def _flat(self, values: Array) -> Array:
        return np.broadcast_to(values, (1, *self._points.shape)).ravel()

    def evaluate(self, function: Expression, t: float) -> Array:
        return self._flat(self._points.evaluate(function, np.array([t])))

    def inside(self, supports: Iterable[Support], t: float) -> Array:
        """Which points are in any of the supports."""
        points, found = self._points, np.zeros(len(self.points), bool)
        for support in supports:
            if support.moves or support not in self._fixed:
                inside = self._answer.model.domain.contains(support, points.x, t, points.labels)
                self._fixed[support] = self._flat(inside)
            found |= self._fixed[support]
        return found

    def state(self, t: float) -> Array:
        return self._flat(self._answer.state_on(self._points, np.array([t])))

    def control(self, inputs: Iterable[Input], t: float) -> Array:
        """The sum of these inputs. One on a wall is at the points on that wall."""
        answer, times, total = self._answer, np.array([t]), np.zeros(len(self.points))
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
        control, region = self.control(model.inputs, t), self.inside(model.control_supports, t)
        return {"state": self.state(t), "control": control, "region": 1.0 * region}

    def grid(self, fields: dict[str, Array]) -> "pyvista.UnstructuredGrid":
        import pyvista

        kind, _, _ = _VTK_CELLS[self.points.shape[1], self.cells.shape[1]]
        points = np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))
        grid = pyvista.UnstructuredGrid({kind: self.cells}, points)
        grid.point_data.update(fields)
        grid.set_active_scalars("state")
        return grid
