"""The body as a picture shows it: along a rod, in sections, and on its controlled walls."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from heatmix.arrays import Array
from heatmix.expressions.expression import SPACE
from heatmix.io.panels import INPUT_COLOUR, LABEL_BOX, OUTPUT_COLOUR, PlaneView, literal
from heatmix.io.snapshots import Snapshots
from heatmix.io.subdivision import subdivision_of
from heatmix.io.wall_samples import WallSamples, chains
from heatmix.meshes.mesh import describe_point
from heatmix.model.inputs import Input
from heatmix.model.outputs import Readings, Trajectory
from heatmix.model.support import Support
from heatmix.solution.discrete import DiscreteSolution


class WallProfile(NamedTuple):
    """The free field along a stretch of a plate's wall."""

    place: str
    axis_label: str
    s: Array
    values: Array
    """(time, s)"""


class Scene:
    """Its `control` is what acts inside the body. What acts on a wall is drawn apart."""

    def __init__(self, answer: DiscreteSolution) -> None:
        self.answer, self.model = answer, answer.model
        self.snapshots = Snapshots(answer)
        placed = [each for each in (*self.model.inputs, *self.model.known_heaters) if each.supports]
        self._in_body: list[Input] = [each for each in placed if not each.supports[0].on_wall]
        field_in_body = self.model.field in self._in_body
        self.field_on_wall = self.model.field is not None and not field_in_body
        self.names_in_body = ["state", "control"] if field_in_body else ["state"]
        self.walls = [support for support in self.model.heated_supports if support.on_wall]
        self.sensors = next((o for o in self.model.outputs if isinstance(o, Readings)), None)
        observed = [o.support for o in self.model.outputs if isinstance(o, Trajectory)]
        self._outlined: list[tuple[str, Sequence[Support]]] = [
            *((OUTPUT_COLOUR, [support]) for support in observed),
            *((INPUT_COLOUR, each.supports) for each in self._in_body),
        ]
        wall = subdivision_of(answer).wall
        self._on = cache(lambda support: WallSamples(answer, support, *wall(support)))

    def _fields(self, t: float) -> dict[str, Array]:
        snapshots = self.snapshots
        fields = {"state": snapshots.state(t), "control": snapshots.control(self._in_body, t)}
        for i, (_, supports) in enumerate(self._outlined):
            fields[f"outline {i}"] = snapshots.inside(supports, t).astype(float)
        return fields

    def outlines(self, fields: dict[str, Array]) -> list[tuple[str, Array]]:
        return [(colour, fields[f"outline {i}"]) for i, (colour, _) in enumerate(self._outlined)]

    def along_rod(self, times: Array) -> tuple[Array, dict[str, Array]]:
        """x, and each field shaped (t, x)."""
        x, frames = self.snapshots.points[:, 0], [self._fields(t) for t in times]
        order = np.argsort(x)
        return x[order], {name: np.array([f[name][order] for f in frames]) for name in frames[0]}

    def ends(self, supports: Sequence[Support]) -> list[float]:
        """Where some supports on the walls of a rod are."""
        return [x for support in supports for (x,) in self.model.domain.wall_centres(support)]

    def along_walls(self, times: Array) -> list[WallProfile]:
        """The free field of a plate, on each face of a box or each chain of a mesh's facets."""
        assert self.model.field is not None
        by_face: dict[tuple[int, float], WallProfile] = {}
        on_chains = []
        for wall in map(self._on, self.model.field.supports):
            x, values = wall.points.reshape(-1, 2), wall.field(times).reshape(len(times), -1)
            if (normal := wall.support.normal) is None:
                on_chains += [_along(x[chain], values[:, chain]) for chain in chains(wall.points)]
                continue
            if (face := (normal, wall.support.position)) in by_face:  # a held part and another
                values = np.where(wall.inside(), values, by_face[face].values)
            place = f"at ${SPACE[normal]}$ = {wall.support.position:g}"
            by_face[face] = WallProfile(place, f"${SPACE[1 - normal]}$", x[:, 1 - normal], values)
        return [*by_face.values(), *on_chains]

    def sections(self, t: float) -> list[PlaneView]:
        """A plate whole, or three slices of a solid."""
        grid = self.snapshots.grid(fields := self._fields(t))
        views = []
        for normal in (2,) if self.model.dimension == 2 else (2, 1, 0):
            caption = f"$t$ = {t:.5g}"
            if self.model.dimension == 2:
                surface = grid.extract_surface(algorithm="dataset_surface")
            else:
                caption += f", ${SPACE[normal]}$ = {self._through[normal]:.3g}"
                surface = grid.slice(normal=np.eye(3)[normal], origin=self._through)
            if surface.n_cells:
                surface = surface.triangulate()
                cut = {name: np.asarray(surface.point_data[name]) for name in fields}
                points = np.delete(np.asarray(surface.points), normal, axis=1)
                names, triangles = SPACE.replace(SPACE[normal], ""), surface.regular_faces
                views.append(PlaneView(names, caption, points, triangles, cut, self.outlines(cut)))
        return views

    @cached_property
    def _through(self) -> Array:
        """A point where the control is strong, just off the planes of the sampling."""
        points, times = self.snapshots.points, self.model.horizon * np.arange(4) / 4
        controls = [self.snapshots.control(self._in_body, t) for t in times]
        strength = np.square(controls).sum(axis=0) + 1e-300
        centre = np.average(points, axis=0, weights=strength)
        strong = points[strength >= 0.05 * strength.max()]
        point = strong[np.linalg.norm(strong - centre, axis=1).argmin()]
        return np.asarray(point + 1e-5 * (points.mean(axis=0) - point) + 1e-9 * np.ptp(points))

    def wall_views(self, t: float) -> list[PlaneView]:
        """The free field on a solid's walls. Each facet is seen along the axis that it faces."""
        assert self.model.field is not None
        corners, values, sides = [], [], []
        for wall in map(self._on, self.model.field.supports):
            x, triangles = wall.points, wall.triangles()
            tips = x.reshape(-1, 3)[triangles]
            normals = np.cross(tips[:, :, 1] - tips[:, :, 0], tips[:, :, 2] - tips[:, :, 0]).sum(1)
            normals *= np.sign(np.sum(normals * (x.mean(axis=1) - wall.inner), 1, keepdims=True))
            side = np.hstack([normals, -normals]).argmax(axis=1)  # +x, +y, +z, −x, −y or −z
            kept = wall.inside().ravel()[triangles].all(axis=2)
            corners.append(tips[kept])
            values.append(wall.field(np.array([t])).ravel()[triangles[kept]])
            sides.append(np.broadcast_to(side[:, None], kept.shape)[kept])
        tips, control, side = map(np.concatenate, (corners, values, sides))
        found = []
        for each in np.unique(side):
            normal, sign = each % 3, 1 if each < 3 else -1
            facing = np.flatnonzero(side == each)
            facing = facing[np.argsort(sign * tips[facing, :, normal].mean(axis=1))]  # far to near
            caption = f"$t$ = {t:.5g}, facing ${'+' if sign > 0 else '-'}{SPACE[normal]}$"
            points = np.delete(tips[facing], normal, axis=2).reshape(-1, 2)
            names = SPACE.replace(SPACE[normal], "")
            numbers = np.arange(len(points)).reshape(-1, 3)
            fields = {"control": control[facing].ravel()}
            found.append(PlaneView(names, caption, points, numbers, fields, []))
        return found

    def mark_plate(self, axes: Axes) -> None:
        """The controlled walls and the sensors."""
        for wall in map(self._on, self.walls):
            x = np.where(wall.inside()[..., None], wall.points, np.nan)
            line = np.pad(x, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
            axes.plot(*line.T, color=INPUT_COLOUR, linewidth=2.5, clip_on=False)
        if self.sensors:
            x = self.sensors.positions
            axes.plot(*x.T, "o", color=OUTPUT_COLOUR, mec="white", ms=5, clip_on=False)

    def name_on_plate(self, axes: Axes) -> None:
        """Each heater and sensor. A name on a wall or at a sensor is set off toward the middle."""
        points = self.snapshots.points
        labels = []
        for name, heater in self.model.all_heaters.items():
            if len(x := points[self.snapshots.inside(heater.supports, 0.0)]):
                place = x[np.linalg.norm(x - x.mean(axis=0), axis=1).argmin()]
                labels.append((name, place, heater.supports[0].on_wall))
        if sensors := self.sensors:
            labels += [(*each, True) for each in zip(sensors.names, sensors.positions, strict=True)]
        for name, place, aside in labels:
            left, low = place <= points.mean(axis=0)
            shift = (3 if left else -3, 3 if low else -3) if aside else (0, 0)
            label = axes.annotate(literal(name), place, shift, textcoords="offset points")
            label.set(size=8, bbox=LABEL_BOX, ha="center", va="center")
            if aside:
                label.set(ha="left" if left else "right", va="bottom" if low else "top")


def _along(x: Array, values: Array) -> WallProfile:
    """Against the distance along a chain of points. Where two facets meet, a point is repeated."""
    steps = np.linalg.norm(np.diff(x, axis=0), axis=1)
    kept = np.append(True, steps > 1e-9 * steps.sum())
    label = f"distance from {describe_point(x[0])}\nby way of {describe_point(x[len(x) // 4])}"
    return WallProfile("on the wall", label, np.append(0, steps.cumsum())[kept], values[:, kept])
