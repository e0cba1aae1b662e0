"""Views of a solid: its surface in perspective from two opposite sides, and a cut through it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import maximum_filter

from heatmix.arrays import Array, Indices
from heatmix.io.labels import Labels
from heatmix.io.panels import GREY
from heatmix.io.snapshots import Snapshots, vtk_grid
from heatmix.io.views import Part, View, rim

_OBLIQUE = np.array([0.45, -0.75, 0.55])  # from the front, the right and above
_LAMP = np.array([-0.1, 0.15, 0.98])  # beside the eye, so that a face toward it keeps its colours
# Between two pixels, an edge is a turn of the unit normal by 30°, or a step in nearness.
_CREASE, _STEP = 0.5, 0.03


def sides(body: Snapshots, extent: Array, watched: Sequence[Part]) -> list[View]:
    """The first is turned to the first watched part that faces some way, or else is from above."""
    eye, caption = _OBLIQUE, "from above"
    for part in watched:
        normals = _normals(body.points, body.surface[body.inside(part, 0.0)[body.surface].all(1)])
        total = normals.sum(axis=0)
        if (size := np.linalg.norm(total)) > 0.05 * np.linalg.norm(normals, axis=1).sum():
            eye = np.where(total * eye < -0.1 * size, -eye, eye) + 0.5 * total / size
            caption = "working face"
            break
    other = "from below" if eye[2] > 0 else "from above"
    return [Perspective(body, extent, eye, caption), Perspective(body, extent, -eye, other)]


def _normals(points: Array, triangles: Indices) -> Array:
    """Each is twice as long as its triangle's area."""
    return np.asarray(np.cross(*np.diff(points[triangles], axis=1).swapaxes(0, 1)))


class Perspective(View):
    """The surface as it is seen from the direction `eye`, with z upward."""

    def __init__(self, body: Snapshots, extent: Array, eye: Array, caption: str) -> None:
        self._extent, self.caption = extent, caption
        turn = np.array([right := np.cross([0, 0, 1], eye), np.cross(eye, right), eye])
        self._turn = turn / np.linalg.norm(turn, axis=1, keepdims=True)
        points = self._projected(body.points)
        triangles = body.surface[_normals(points, body.surface)[:, 2] > 0]  # these face the eye
        normals = _normals(body.points, triangles) @ self._turn.T
        self._normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
        # The margins keep a slender part from being stretched, and leave room for the axes.
        margin = np.maximum(0.02, (0.4 * (high - low).max() - (high - low)) / 2)
        corners = np.array([low - margin - [0.2, 0], high + margin])
        super().__init__(body, points, triangles, corners)

    def _projected(self, x: Array) -> Array:
        """In diagonals of the body, from three of them away."""
        diagonal = np.linalg.norm(np.ptp(self._extent, axis=1))
        seen = (x - self._extent.mean(axis=1)) / diagonal @ self._turn.T
        return np.asarray(seen / (1 - seen[:, 2:] / 3))

    def place(self, x: Array) -> tuple[Array, bool]:
        seen = self._projected(x[None])
        column, row = self._in_pixels(seen)[0, :2].astype(int)
        around = self._raster.nearness[row - 1 : row + 3, column - 1 : column + 3]
        return seen[0, :2], bool(seen[0, 2] > around.min() - 2e-3)

    def mask(self, part: Part, t: float) -> Array:
        """A wall holds the points on its rim, and those are on the next wall too."""
        return self.image(1.0 * self._body.inside(part, t)) > (0.99 if part[0].on_wall else 0.5)

    @cached_property
    def _light(self) -> Array:
        """Slopes are a little darker too."""
        covered, nearness = self._raster.covered, self._raster.nearness.clip(-1)
        normals, is_edge = np.zeros((*covered.shape, 3), np.float32), np.zeros_like(covered)
        normals[covered] = self._normals[self._raster.owners]
        for axis in (0, 1):
            is_edge |= np.linalg.norm(normals - np.roll(normals, 1, axis), axis=2) > _CREASE
            is_edge |= np.abs(nearness - np.roll(nearness, 1, axis)) > _STEP
        light = 1 - 0.3 * (0.85 - normals @ _LAMP).clip(0, 1)
        return np.where(maximum_filter(is_edge, 2) | rim(covered, 2), 0.35, light)

    def frame(self, axes: Axes, labels: Labels, title: str) -> None:
        """With the part's size and the directions of its axes, in place of ticks."""
        super().frame(axes, labels, title)
        x, y, z = np.ptp(self._extent, axis=1)
        size = f"{x:.4g} × {y:.4g} × {z:.4g} {labels.axes[0].unit}"
        axes.set(xlabel=size, ylabel="", xticks=[], yticks=[], frame_on=False)
        origin = self._low + 0.14
        for name, way in zip("xyz", self._turn[:2].T, strict=True):
            step = 0.07 * way / np.linalg.norm(way)
            axes.plot(*np.transpose([origin, origin + step]), color=GREY, linewidth=1)
            x, y = origin + 1.7 * step
            axes.text(x, y, name, color=GREY, size=8, ha="center", va="center")


class Cut(View):
    """A plane along two axes, through as many heaters as can be. Each is given by its points."""

    def __init__(
        self, body: Snapshots, extent: Array, heaters: list[Array], labels: Labels
    ) -> None:
        for normal, position in _planes(body, extent, heaters or [body.points]):
            self._slack = 1e-3 * np.ptp(extent[normal])
            self._position = position + 3e-3 * self._slack  # off the planes of the sampling
            is_beyond = (body.points[:, normal] > self._position)[body.cells]
            if len(cells := body.cells[is_beyond.any(axis=1) & ~is_beyond.all(axis=1)]):
                break
        self._normal, self._along = normal, [i for i in range(3) if i != normal]
        self.caption = f"cut at {labels.plane(normal, position)}"
        self._used, numbers = np.unique(cells, return_inverse=True)
        self._crossed = vtk_grid(body.points[self._used], numbers.reshape(cells.shape))
        points, triangles = self._sliced(body.points[:, self._along])
        super().__init__(body, points, triangles, extent[self._along].T)

    def _sliced(self, values: Array) -> tuple[Array, Indices]:
        """Values at the body's points, as values at the corners of the cut's triangles."""
        self._crossed["values"], normal = values[self._used], np.eye(3)[self._normal]
        cut = self._crossed.slice(normal=normal, origin=self._position * normal).triangulate()
        return np.asarray(cut["values"]), cut.regular_faces

    def image(self, values: Array) -> Array:
        return super().image(self._sliced(values)[0])

    def place(self, x: Array) -> tuple[Array, bool]:
        return x[self._along], abs(x[self._normal] - self._position) < self._slack

    def onto(self, x: Array) -> Array:
        """The nearest tenth of a heater's points, moved onto the cut if that passes through it."""
        off = x[:, self._normal] - self._position
        if not off.min() < 0 < off.max():
            return x
        near = x[abs(off) <= np.quantile(abs(off), 0.1)]
        near[:, self._normal] = self._position
        return np.asarray(near)

    def _outline(self, part: Part, t: float) -> Array:
        if not part[0].on_wall:
            return super()._outline(part, t)
        is_near = maximum_filter(self.image(1.0 * self._body.inside(part, t)) > 0.5, 9)
        return np.asarray(is_near & rim(self._raster.covered, 6))


def _planes(body: Snapshots, extent: Array, heaters: list[Array]) -> list[tuple[int, float]]:
    """Axes and positions on them, the best first. Some may miss the body, though not all."""
    sizes, middle = np.ptp(extent, axis=1), extent.mean(axis=1)
    spans = np.array(
        [(x.min(axis=0) + 1e-4 * sizes, x.max(axis=0) - 1e-4 * sizes) for x in heaters]
    )
    centres = np.array(list(map(middle_of, heaters)))
    unit = 10 ** np.floor(np.log10(sizes / 20))
    is_solid = abs(centres - spans.mean(axis=1)) < sizes / 30  # else its middle is a gap
    rounded = np.round(np.where(is_solid, spans.mean(axis=1), centres) / unit) * unit + 0
    tried = np.vstack([rounded, centres, body.points[body.cells[0]].mean(axis=0)])
    merit = ((spans[:, :1] < tried) & (tried < spans[:, 1:])).sum(axis=0, dtype=float)
    # Among equals, it is upright, large, at a round number and near the middle.
    merit += [0.4, 0.41, 0] - 0.3 * sizes / sizes.max() - 0.01 * abs(tried - middle) / sizes
    merit[: len(heaters)] += 0.02
    return [(i % 3, tried.flat[i]) for i in np.argsort(-merit, axis=None).tolist()]


def middle_of(points: Array) -> Array:
    """The one nearest to the middle of the box around them."""
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    return np.asarray(points[np.linalg.norm(points - middle, axis=1).argmin()])
