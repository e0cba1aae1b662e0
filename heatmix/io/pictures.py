"""Pictures of a solution: which panels it has, and where they go.

PyVista holds and slices the fields, and Matplotlib draws them. So no picture needs a display or
OpenGL, and a PDF keeps its text as text.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from math import ceil
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from heatmix.arrays import Array
from heatmix.decoding import PathLike
from heatmix.io import charts
from heatmix.io.archive import Saved
from heatmix.io.charts import LCurve
from heatmix.io.curves import sampled_curves
from heatmix.io.folder import suffix_among, write_whole
from heatmix.io.panels import (
    INPUT_COLOUR,
    LABELS,
    OUTPUT_COLOUR,
    PlaneView,
    draw_map,
    make_legible,
    scale,
)
from heatmix.io.scene import Scene, WallProfile
from heatmix.model.inputs import InitialState
from heatmix.model.outputs import Trajectory
from heatmix.problem.problem import lost_keys

if TYPE_CHECKING:  # it imports DOLFINx
    from heatmix.elements.simplices import Simplices

type Panel = Callable[[Axes], None]

_SAMPLES = 201  # along an axis of a map: one to every two or three pixels
_MOST_IN_A_ROW = 4


def new_figure(on_screen: bool) -> Figure:
    """A figure, which pyplot knows of only if it is to be shown."""
    if not on_screen:
        return Figure(layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def save_figure(figure: Figure, path: PathLike) -> None:
    suffix_among(path, ".png", ".pdf", ".svg")
    write_whole(path, lambda file: figure.savefig(file, dpi=160))


def draw(
    figure: Figure, saved: Saved, l_curve: LCurve | None, times: Sequence[float] | None
) -> None:
    """The state, what was chosen or found, and how near that comes to what was asked."""
    scene = Scene(saved.answer)
    panels = [*_inputs(scene, saved), *_outputs(scene, saved, l_curve)]
    if scene.model.dimension == 1:
        panels = [*_cylinder(scene), *panels]
    rows = ceil(len(panels) / _MOST_IN_A_ROW)
    columns = ceil(len(panels) / rows) if panels else 0
    if scene.model.dimension == 1:
        figure.set_size_inches(4 * columns, 3.5 * rows)
        _fill(figure, panels, rows, columns)
    else:  # the snapshots go above the panels
        lines = _snapshots(scene, _default_times(scene) if times is None else times)
        width, height = _inches(lines)
        heights = height, 2.8 * rows or 0.01
        figure.set_size_inches(max(width, 3.25 * columns), sum(heights))
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=heights).flat
        _draw_snapshots(top, scene, lines)
        if panels:
            _fill(bottom, panels, rows, columns)
    make_legible(figure)


def _fill(figure: Figure | SubFigure, panels: list[Panel], rows: int, columns: int) -> None:
    grid = figure.add_gridspec(rows, columns)
    for i, panel in enumerate(panels):
        panel(figure.add_subplot(grid[divmod(i, columns)]))


def _inputs(scene: Scene, saved: Saved) -> Iterator[Panel]:
    model = scene.model
    if scene.field_on_wall and model.dimension == 1:
        yield partial(charts.draw_ends, scene=scene)
    if scene.field_on_wall and model.dimension == 2:
        t = np.linspace(0, model.horizon, _SAMPLES)
        yield from (partial(_draw_wall, t, wall) for wall in scene.along_walls(t))
    if model.dimension == 1 and any(isinstance(each, InitialState) for each in model.inputs):
        guess = None if "initial" in lost_keys(saved.problem) else model.initial
        yield partial(charts.draw_start, scene=scene, guess=guess)
    if model.all_heaters:
        times, curves = sampled_curves(scene.answer)
        draw_heater = partial(charts.draw_heater, times=times, bands=saved.noise_bands)
        for name, heater in model.all_heaters.items():
            yield partial(draw_heater, heater=heater, curve=curves[name])


def _outputs(scene: Scene, saved: Saved, l_curve: LCurve | None) -> Iterator[Panel]:
    """What a lost callable gave is left out, since zero stands in for it."""
    answer, measurements = scene.answer, saved.problem.measurements
    followed = next((o for o in scene.model.outputs if isinstance(o, Trajectory)), None)
    if scene.sensors and measurements:
        noise = saved.report.noise if isinstance(saved.report.noise, float) else scene.sensors.noise
        yield partial(charts.draw_fit, answer=answer, readings=scene.sensors)
        yield partial(charts.draw_residuals, answer=answer, readings=scene.sensors, noise=noise)
    elif followed and not {"tracking", "measurements"}.intersection(lost_keys(saved.problem)):
        found = charts.ranges(scene, followed)
        key = "values" if measurements else "profile"
        yield partial(charts.draw_following, found=found, key=key)
        yield partial(charts.draw_miss, found=found, key=key)
    elif not scene.model.target.is_zero:
        yield partial(charts.draw_arrival, scene=scene, target=scene.model.target)
    if l_curve and len(l_curve[0]) and np.all(np.array(l_curve) > 0):
        yield partial(charts.draw_l_curve, curve=l_curve, answer=answer)
    if saved.history and not followed and not measurements:
        yield partial(charts.draw_history, history=saved.history)


def _cylinder(scene: Scene) -> list[Panel]:
    """A rod's fields over space and time."""
    x, fields = scene.along_rod(t := np.linspace(0, scene.model.horizon, _SAMPLES))
    where = ", with inputs in green" if scene.model.heated_supports else ""

    def panel(name: str, axes: Axes) -> None:
        draw_map(axes, x, t, fields[name], LABELS[name])
        axes.set(xlabel="$x$", ylabel="$t$", title=name + where if name == "state" else name)
        mark(axes)

    def mark(axes: Axes) -> None:
        for colour, region in scene.outlines(fields):
            if np.ptp(region):
                axes.contour(x, t, region, [0.5], colors=colour, linewidths=1.2)
        for end in scene.ends(scene.walls):
            axes.axvline(end, color=INPUT_COLOUR, linewidth=3, clip_on=False)
        for position in scene.sensors.positions[:, 0] if scene.sensors else ():
            axes.axvline(position, c=OUTPUT_COLOUR, ls=":", lw=2, clip_on=False, zorder=3)

    def mesh(simplices: "Simplices", axes: Axes) -> None:
        width = min(0.6, 20 / len(simplices.cells) ** 0.5)  # so that fine cells stay apart
        axes.triplot(*simplices.points.T, simplices.cells, color="0.15", linewidth=width)
        axes.set(xlabel="$x$", ylabel="$t$", xlim=x[[0, -1]], ylim=t[[0, -1]])
        axes.set_title(f"mesh of {len(simplices.cells):,} triangles")
        mark(axes)

    panels: list[Panel] = [partial(panel, name) for name in reversed(scene.names_in_body)]
    simplices = scene.answer.scheme.simplices
    return [*panels, partial(mesh, simplices)] if simplices else panels


def _draw_wall(t: Array, wall: WallProfile, axes: Axes) -> None:
    draw_map(axes, wall.s, t, wall.values, LABELS["control"])
    axes.set(xlabel=wall.axis_label, ylabel="$t$", title=f"control {wall.place}")


def _default_times(scene: Scene) -> list[float]:
    model = scene.model
    dies_out = model.weight.blows_up and model.target.is_zero  # so T would show nothing
    shares = [0, 0.25, 0.5, 1]
    if model.dimension == 3:
        shares = [0, 0.3, 0.6] if dies_out else [0, 0.5, 1]
    return [model.horizon * share for share in shares]


type Line = list[tuple[str, list[PlaneView]]]
"""Side by side: a field's name, and the sections that share its colours."""


def _snapshots(scene: Scene, times: Sequence[float]) -> list[Line]:
    frames = list(map(scene.sections, times))
    if scene.model.dimension == 2:
        return [[(name, [frame[0] for frame in frames])] for name in scene.names_in_body]
    lines = [[(name, frame) for name in scene.names_in_body] for frame in frames]
    if scene.field_on_wall:
        for line, t in zip(lines, times, strict=True):
            line.append(("control", scene.wall_views(t)))
    return lines


def _inches(lines: list[Line]) -> tuple[float, float]:
    """The width and the height of the snapshots. Each is smaller where fields share a line."""
    across, up = (2.4, 1.7) if len(lines[0]) > 1 else (3.0, 2.3)
    most = max(sum(len(row) for _, row in line) for line in lines)
    aspect = max(np.divide(*np.ptp(s.points, axis=0)[::-1]) for _, row in lines[0] for s in row)
    return most * across + 1, (1 + up * min(aspect, 1.3)) * len(lines)


def _draw_snapshots(figure: SubFigure, scene: Scene, lines: list[Line]) -> None:
    widths = [len(row) + 0.4 for _, row in lines[0]]
    parts = figure.subfigures(len(lines), len(widths), squeeze=False, width_ratios=widths).flat
    for part, (name, row) in zip(parts, (each for line in lines for each in line), strict=True):
        colours = scale([section.fields[name] for section in row])
        panels = part.subplots(1, len(row), squeeze=False)[0]
        for axes, section in zip(panels, row, strict=True):
            image = section.draw(axes, name, colours)
            axes.set_title(section.caption, fontsize="medium")
            if scene.model.dimension == 2:
                scene.mark_plate(axes)
        if scene.model.dimension == 2:
            scene.name_on_plate(panels[0])
        part.colorbar(image, ax=panels, label=LABELS[name], shrink=0.8)
