"""Draw one field on one pair of axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.image import NonUniformImage
from matplotlib.tri import Triangulation

from heatmix.arrays import Array, Indices
from heatmix.io.snapshots import Snapshots
from heatmix.model.model import Model
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import History

LABELS = {"state": "state $y$", "control": "control $v$"}
OUTLINE = "#1b7837"
_COLOURS = "RdBu_r"


def centred(values: Sequence[Array]) -> Normalize:
    """A colour scale that holds all the values, with zero in its middle."""
    limit = max(float(np.abs(v).max(initial=0)) for v in values) or 1.0
    return Normalize(-limit, limit)


def draw_map(axes: Axes, x: Array, y: Array, values: Array, region: Array | None) -> Any:
    """Values shaped (y, x) on a lattice, with the region outlined."""
    image = NonUniformImage(axes, interpolation="bilinear", cmap=_COLOURS, norm=centred([values]))
    image.set_data(x, y, values)
    axes.add_image(image).set_in_layout(False)
    axes.axis((x[0], x[-1], y[0], y[-1]))
    if region is not None and np.ptp(region):
        axes.contour(x, y, region, [0.5], colors=OUTLINE, linewidths=1.2)
    return image


@dataclass(frozen=True)
class Section:
    """Triangles in a plane, with the fields at their corners."""

    names: str
    caption: str
    points: Array
    triangles: Indices
    fields: dict[str, Array]

    @cached_property
    def _mesh(self) -> Triangulation:
        return Triangulation(self.points[:, 0], self.points[:, 1], self.triangles)

    @cached_property
    def _body(self) -> Array:
        return self._outline(np.ones(len(self.triangles), bool))

    def draw(self, axes: Axes, field: str, norm: Normalize) -> Any:
        mesh = self._mesh
        axes.set(xlabel=f"${self.names[0]}$", ylabel=f"${self.names[1]}$", aspect="equal")
        axes.margins(0)
        image = axes.tripcolor(
            mesh, self.fields[field], shading="gouraud", cmap=_COLOURS, norm=norm
        )
        image.set(rasterized=True, in_layout=False)  # the layout would measure each triangle
        axes.plot(*self._body, color="0.3", linewidth=0.6)
        region = self.fields["region"]
        if np.ptp(region[self.triangles], axis=1).any():
            axes.tricontour(mesh, region, [0.5], colors=OUTLINE, linewidths=1.2)
        elif region.any():  # it is made of whole cells, each with points of its own
            outline = self._outline(region[self.triangles[:, 0]] > 0.5)
            axes.plot(*outline, color=OUTLINE, linewidth=1.2)
        return image

    def _outline(self, chosen: Array) -> Array:
        """The edges that only one of the chosen triangles has, as one line broken by NaN."""
        from scipy.spatial import KDTree

        ends = np.sort(self.triangles[chosen][:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
        keys = ends[:, 0] * len(self.points) + ends[:, 1]
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        # Of the rest, those between two cells of a mesh have a twin with points of its own.
        edges = self.points[ends[first[counts == 1]]]
        middles = edges.mean(axis=1)
        distance = KDTree(middles).query(middles, k=2)[0][:, 1]
        edges = edges[distance > 2e-6 * np.ptp(self.points)]
        return np.concatenate([edges, np.full((len(edges), 1, 2), np.nan)], axis=1).reshape(-1, 2).T


def sections(answer: DiscreteSolution, times: Sequence[float]) -> list[list[Section]]:
    """For each time: a plate whole, or three slices of a solid."""
    model, snapshots = answer.model, Snapshots(answer)
    through = _slicing_point(model, snapshots) if model.dimension == 3 else np.zeros(3)
    return [_sections_at(model, snapshots, t, through) for t in times]


def _sections_at(model: Model, snapshots: Snapshots, t: float, through: Array) -> list[Section]:
    grid, found = snapshots.grid(snapshots.fields(t)), []
    for normal in (2,) if model.dimension == 2 else (2, 1, 0):
        plane, caption = [i for i in range(3) if i != normal], f"$t$ = {t:.3g}"
        if model.dimension == 2:
            surface = grid.extract_surface(algorithm="dataset_surface")
        else:
            surface = grid.slice(normal=np.eye(3)[normal], origin=through)
            caption += f", ${model.space[normal]}$ = {through[normal]:.3g}"
        if surface.n_cells:
            surface = surface.triangulate()
            fields = {name: np.asarray(surface.point_data[name]) for name in (*LABELS, "region")}
            names = "".join(model.space[i] for i in plane)
            points = np.asarray(surface.points)[:, plane]
            found.append(Section(names, caption, points, surface.regular_faces, fields))
    return found


def _slicing_point(model: Model, snapshots: Snapshots) -> Array:
    """A point where the control is strong, just off the planes of the sampling."""
    controls = [snapshots.fields(f * model.horizon)["control"] for f in (0, 0.25, 0.5, 0.75)]
    strength = np.square(controls).sum(axis=0) + 1e-300
    centre = np.average(snapshots.points, axis=0, weights=strength)
    strong = snapshots.points[strength >= 0.05 * strength.max()]
    point = strong[np.linalg.norm(strong - centre, axis=1).argmin()]
    inward = snapshots.points.mean(axis=0) - point
    return np.asarray(point + 1e-5 * inward + 1e-9 * np.ptp(snapshots.points))


def draw_history(axes: Axes, history: History) -> None:
    axes.plot(history.times, history.controlled, color="#b2182b", label="with control")
    axes.plot(history.times, history.free, color="0.35", linestyle="--", label="without")
    if 0 < history.controlled[-1] < history.controlled.max() / 300:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.set(xlabel="$t$", ylabel=r"$\|y(t)\|$", title="independent simulation")
    axes.set_xlim(history.times[0], history.times[-1])
    axes.legend(frameon=False)
    axes.grid(alpha=0.25)
