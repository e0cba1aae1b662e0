"""The body as a picture shows it: along a rod, in sections, and on its controlled walls."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes

from heatmix.arrays import Array
from heatmix.io.panels import LABEL_BOX, OUTLINES, Section, literal
from heatmix.io.snapshots import Snapshots
from heatmix.io.wall_samples import WallSamples, chains, wall_samples
from heatmix.meshes.mesh import describe_point
from heatmix.model.inputs import Input
from heatmix.model.outputs import Readings, Trajectory
from heatmix.model.support import Support
from heatmix.solution.discrete import DiscreteSolution


class Scene:
    """Its `control` is what acts inside the body. What acts on a wall is drawn apart."""

    def __init__(self, answer: DiscreteSolution) -> None:
        self.answer, self.model, self.snapshots = answer, answer.model, Snapshots(answer)
        placed = [each for each in self.model.inputs if each.supports]
        self._in_body: list[Input] = [each for each in placed if not each.supports[0].on_wall]
        self.field_in_body = self.model.field in self._in_body
        self.field_on_wall = self.model.field is not None and not self.field_in_body
        self.walls = [support for support in self.model.control_supports if support.on_wall]
        self.sensors = next((o for o in self.model.outputs if isinstance(o, Readings)), None)
        self._outlined: list[tuple[str, Sequence[Support]]] = [
            *(
                (OUTLINES["seen"], [o.support])
                for o in self.model.outputs
                if isinstance(o, Trajectory)
            ),
            *((OUTLINES["acts"], each.supports) for each in self._in_body),
        ]
        self._samples: dict[Support, WallSamples] = {}

    def _fields(self, t: float) -> dict[str, Array]:
        snapshots = self.snapshots
        fields = {"state": snapshots.state(t), "control": snapshots.control(self._in_body, t)}
        for i, (_, supports) in enumerate(self._outlined):
            fields[f"outline {i}"] = 1.0 * snapshots.inside(supports, t)
        return fields

    def outlines(self, fields: dict[str, Array]) -> list[tuple[str, Array]]:
        return [(colour, fields[f"outline {i}"]) for i, (colour, _) in enumerate(self._outlined)]

    def _on(self, support: Support) -> WallSamples:
        if support not in self._samples:
            self._samples[support] = wall_samples(self.answer, support)
        return self._samples[support]

    def along_rod(self, times: Array) -> tuple[Array, dict[str, Array]]:
        """x, and each field shaped (t, x)."""
        x, frames = self.snapshots.points[:, 0], [self._fields(t) for t in times]
        order = np.argsort(x)
        return x[order], {name: np.array([f[name][order] for f in frames]) for name in frames[0]}

    def ends(self, supports: Sequence[Support]) -> list[float]:
        """Where some supports on the walls of a rod are."""
        return [x for support in supports for (x,) in self.model.domain.wall_centres(support)]

    def along_walls(self, times: Array) -> list[tuple[str, str, Array, Array]]:
        """The free field on a plate's walls: a place, an axis' label, s, and values (t, s)."""
        assert self.model.field is not None
        found: dict[tuple[int, float] | int, tuple[str, str, Array, Array]] = {}
        for wall in map(self._on, self.model.field.supports):
            x, values = wall.points.reshape(-1, 2), wall.field(times).reshape(len(times), -1)
            if (normal := wall.support.normal) is not None:
                face, names = (normal, wall.support.position), self.model.domain.axes
                if face in found:  # it has a held part and another
                    values = np.where(wall.inside(), values, found[face][3])
                place = f"at ${names[normal]}$ = {face[1]:g}"
                found[face] = place, f"${names[1 - normal]}$", x[:, 1 - normal], values
                continue
            for chain in chains(wall.points):
                steps = np.linalg.norm(np.diff(x[chain], axis=0), axis=1)
                s, kept = np.append(0, steps.cumsum()), np.append(True, steps > 1e-9 * steps.sum())
                start, quarter = (describe_point(x[chain[i]]) for i in (0, len(chain) // 4))
                label = f"distance from {start}\nby way of {quarter}"
                found[len(found)] = "on the wall", label, s[kept], values[:, chain[kept]]
        return list(found.values())

    def sections(self, t: float) -> list[Section]:
        """A plate whole, or three slices of a solid."""
        model, found = self.model, []
        grid = self.snapshots.grid(fields := self._fields(t))
        for normal in (2,) if model.dimension == 2 else (2, 1, 0):
            plane, caption = [i for i in range(3) if i != normal], f"$t$ = {t:.5g}"
            if model.dimension == 2:
                surface = grid.extract_surface(algorithm="dataset_surface")
            else:
                surface = grid.slice(normal=np.eye(3)[normal], origin=self._through)
                caption += f", ${model.domain.axes[normal]}$ = {self._through[normal]:.3g}"
            if surface.n_cells:
                surface = surface.triangulate()
                cut = {name: np.asarray(surface.point_data[name]) for name in fields}
                names, points = (
                    "".join(model.domain.axes[i] for i in plane),
                    surface.points[:, plane],
                )
                triangles, outlines = surface.regular_faces, self.outlines(cut)
                found.append(Section(names, caption, np.asarray(points), triangles, cut, outlines))
        return found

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

    def wall_views(self, t: float) -> list[Section]:
        """The free field on a solid's walls. Each facet is seen along the axis that it faces."""
        assert self.model.field is not None
        corners, values, sides = [], [], []
        for wall in map(self._on, self.model.field.supports):
            x, triangles = wall.points, wall.triangles()
            tips = x.reshape(-1, 3)[triangles]
            normals = np.cross(tips[:, :, 1] - tips[:, :, 0], tips[:, :, 2] - tips[:, :, 0]).sum(1)
            normals *= np.sign(np.sum(normals * (x.mean(axis=1) - wall.inner), 1, keepdims=True))
            side = np.hstack([normals, -normals]).argmax(axis=1)
            kept = wall.inside().ravel()[triangles].all(axis=2)
            corners.append(tips[kept])
            values.append(wall.field(np.array([t])).ravel()[triangles[kept]])
            sides.append(np.broadcast_to(side[:, None], kept.shape)[kept])
        tips, control, side = map(np.concatenate, (corners, values, sides))
        found = []
        for each in np.unique(side):
            normal, sign = each % 3, 1 if each < 3 else -1
            seen = np.flatnonzero(side == each)
            seen = seen[np.argsort(sign * tips[seen, :, normal].mean(axis=1))]
            caption = f"$t$ = {t:.5g}, facing ${'+' if sign > 0 else '-'}{'xyz'[normal]}$"
            points = np.delete(tips[seen], normal, axis=2).reshape(-1, 2)
            names, numbers = "xyz".replace("xyz"[normal], ""), np.arange(len(points)).reshape(-1, 3)
            fields = {"control": control[seen].ravel()}
            found.append(Section(names, caption, points, numbers, fields, []))
        return found

    def mark_plate(self, axes: Axes) -> None:
        """The controlled walls and the sensors."""
        for wall in map(self._on, self.walls):
            x = np.where(wall.inside()[..., None], wall.points, np.nan)
            line = np.pad(x, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
            axes.plot(*line.T, color=OUTLINES["acts"], linewidth=2.5, clip_on=False)
        if self.sensors:
            x = self.sensors.positions
            axes.plot(*x.T, "o", color=OUTLINES["seen"], mec="white", ms=5, clip_on=False)

    def name_on_plate(self, axes: Axes) -> None:
        """Each heater and sensor. A name on a wall or at a sensor is set off toward the middle."""
        points, labels = self.snapshots.points, []
        for name, heater in self.model.heaters.items():
            if len(x := points[self.snapshots.inside(heater.supports, 0.0)]):
                place = x[np.linalg.norm(x - x.mean(axis=0), axis=1).argmin()]
                labels.append((name, place, heater.supports[0].on_wall))
        if sensors := self.sensors:
            labels += [(*each, True) for each in zip(sensors.names, sensors.positions, strict=True)]
        for name, place, aside in labels:
            left, low = place <= points.mean(axis=0)
            shift = (6 * left - 3, 6 * low - 3) if aside else (0, 0)
            label = axes.annotate(literal(name), place, shift, textcoords="offset points")
            label.set(size=8, bbox=LABEL_BOX, ha="center", va="center")
            if aside:
                label.set(ha="left" if left else "right", va="bottom" if low else "top")
