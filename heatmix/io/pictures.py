"""Pictures of a solution.

PyVista holds and slices the fields, and Matplotlib draws them. So no picture needs a display or
OpenGL, and a PDF keeps its text as text.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from heatmix.arrays import Array
from heatmix.io.folder import PathLike, suffix_among, write_whole
from heatmix.io.panels import LABELS, OUTLINE, centred, draw_history, draw_map, sections
from heatmix.io.snapshots import Snapshots
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import History

_FRAMES = 31  # four seconds of a GIF
_SAMPLES = 201  # along an axis of a map: one to every two or three pixels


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
    figure: Figure, answer: DiscreteSolution, history: History | None, times: Sequence[float] | None
) -> None:
    """The state, the control with its region outlined, and ‖y(t)‖ with and without control."""
    model = answer.model
    if model.dimension == 1:
        figure.set_size_inches(12, 3.5)
        control, state, last = figure.subplots(1, 3)
        _draw_cylinder(figure, answer, control, state)
    else:
        shares = [0, 0.25, 0.5, 1] if model.dimension == 2 else [0, 0.3, 0.6]
        times = [model.horizon * share for share in shares] if times is None else times
        last = _draw_snapshots(figure, answer, times)
    if history is None:
        last.set_axis_off()
    else:
        draw_history(last, history)


def _along_time(answer: DiscreteSolution, times: Iterable[float]) -> tuple[Array, dict[str, Array]]:
    """In one dimension: x, and each field shaped (t, x)."""
    snapshots = Snapshots(answer)
    order, frames = np.argsort(snapshots.points[:, 0]), [snapshots.fields(t) for t in times]
    fields = {name: np.array([frame[name][order] for frame in frames]) for name in frames[0]}
    return snapshots.points[order, 0], fields


def _draw_cylinder(figure: Figure, answer: DiscreteSolution, control: Axes, state: Axes) -> None:
    model, t = answer.model, np.linspace(0, answer.model.horizon, _SAMPLES)
    x, fields = _along_time(answer, t)
    faces = model.control_supports if model.controls_a_temperature else ()
    region, where = (None, "faces") if faces else (fields["region"], "region")
    for axes, name in [(state, "state")] if faces else [(control, "control"), (state, "state")]:
        figure.colorbar(draw_map(axes, x, t, fields[name], region), ax=axes, label=LABELS[name])
        axes.set(xlabel="$x$", ylabel="$t$", title=f"{name}, with the {where} in green")
    for face in faces:
        control.plot(t, answer.control(face.position, t), label=f"at $x$ = {face.position:g}")
        state.plot([face.position] * 2, t[[0, -1]], color=OUTLINE, linewidth=3, clip_on=False)
    if faces:
        control.set(xlabel="$t$", ylabel=LABELS["control"], xlim=t[[0, -1]])
        control.set_title("control on the boundary")
        control.legend(frameon=False)
        control.grid(alpha=0.25)


def _draw_snapshots(figure: Figure, answer: DiscreteSolution, times: Sequence[float]) -> Axes:
    """Fill the figure with a row for each field, and return the axes left for the norms."""
    model, frames = answer.model, sections(answer, times)
    rows = [(name, frame) for frame in frames for name in LABELS]
    if model.dimension == 2:
        names = ["state"] if model.controls_a_temperature else list(LABELS)
        rows = [(name, [frame[0] for frame in frames]) for name in names]
    per_line = model.dimension - 1
    lines = len(rows) // per_line
    width = 3.0 * len(rows[0][1]) * per_line * (1 if per_line == 1 else 0.8)
    figure.set_size_inches(width + 1, 2.6 * lines + 2.6)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[lines, 1]).flat
    parts = top.subfigures(lines, per_line, squeeze=False).flat
    for part, (name, row) in zip(parts, rows, strict=True):
        norm = centred([section.fields[name] for section in row])
        panels = part.subplots(1, len(row), squeeze=False)[0]
        for axes, section in zip(panels, row, strict=True):
            image = section.draw(axes, name, norm)
            axes.set_title(section.caption, fontsize="medium")
        part.colorbar(image, ax=panels, label=LABELS[name], shrink=0.8)
    faces = model.control_supports if model.controls_a_temperature and model.dimension == 2 else ()
    *panels, last = bottom.subplots(1, len(faces) + 1, squeeze=False)[0]
    for axes, support in zip(panels, faces, strict=True):
        across, along = model.space[support.normal or 0], model.space[1 - (support.normal or 0)]
        s, t = (np.linspace(*model.bounds[name], _SAMPLES) for name in (along, "t"))
        points = np.insert(s[:, None], support.normal or 0, support.position, axis=1)
        image = draw_map(axes, s, t, np.array([answer.control(points, time) for time in t]), None)
        title = f"control at ${across}$ = {support.position:g}"
        axes.set(xlabel=f"${along}$", ylabel="$t$", title=title)
        bottom.colorbar(image, ax=axes, label=LABELS["control"])
    return last  # type: ignore[no-any-return]


def write_animation(answer: DiscreteSolution, path: PathLike) -> None:
    """A GIF of the state and the control, on scales that stay fixed."""
    suffix_among(path, ".gif")
    times = np.linspace(0, answer.model.horizon, _FRAMES).tolist()
    figure = Figure((9, 3.6), dpi=90, layout="constrained")
    canvas: Any = FigureCanvasAgg(figure)
    panels = dict(zip(LABELS, figure.subplots(1, 2), strict=True))
    drawing = (_curves if answer.model.dimension == 1 else _maps)(panels, answer, times)
    background, frames = None, []
    for caption in drawing:
        title = figure.suptitle(caption, animated=True)
        artists = [a for axes in panels.values() for a in (*axes.collections, *axes.lines)]
        if background is None:  # axes, labels and scales cost most, and are drawn only once
            for artist in artists:
                artist.set_animated(True)
            canvas.draw()
            background = canvas.copy_from_bbox(figure.bbox)
        canvas.restore_region(background)
        for artist in artists:
            figure.draw_artist(artist)
            artist.remove()
        for artist in (title, *(s for axes in panels.values() for s in axes.spines.values())):
            figure.draw_artist(artist)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    options: dict[str, Any] = {"append_images": frames[1:], "duration": 125, "loop": 0}
    write_whole(path, lambda file: frames[0].save(file, save_all=True, **options))


def _curves(panels: dict[str, Axes], answer: DiscreteSolution, times: list[float]) -> Iterator[str]:
    """Add each frame in turn to the panels, and yield its caption."""
    x, fields = _along_time(answer, times)
    for name, axes in panels.items():
        norm = centred([1.05 * fields[name]])
        axes.set(xlabel="$x$", ylabel=LABELS[name], ylim=(norm.vmin, norm.vmax))
    for i, t in enumerate(times):
        for name, axes in panels.items():
            axes.plot(x, fields[name][i], color="C0")
        yield f"$t$ = {t:.3g}"


def _maps(panels: dict[str, Axes], answer: DiscreteSolution, times: list[float]) -> Iterator[str]:
    frames = [frame[0] for frame in sections(answer, times)]
    norms = {name: centred([frame.fields[name] for frame in frames]) for name in LABELS}
    for frame in frames:
        for name, axes in panels.items():
            image = frame.draw(axes, name, norms[name])
            if frame is frames[0]:
                axes.figure.colorbar(image, ax=axes, label=LABELS[name])
        yield frame.caption
