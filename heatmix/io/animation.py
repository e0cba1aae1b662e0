"""A GIF of the state and the controls, on scales that stay fixed."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from PIL import Image

from heatmix.arrays import Array
from heatmix.decoding import PathLike
from heatmix.io import charts
from heatmix.io.curves import sampled_curves
from heatmix.io.folder import suffix_among, write_whole
from heatmix.io.panels import LABELS, PlaneView, literal, make_legible, scale
from heatmix.io.scene import Scene
from heatmix.solution.discrete import DiscreteSolution

type Frame = Callable[[int], object]
"""Draws what changes in one frame."""
type AnimatedPanel = Callable[[Axes], Frame]
"""Draws what stays on a pair of axes, and returns what draws the rest."""

_FRAMES = 31  # four seconds


def write_animation(answer: DiscreteSolution, path: PathLike) -> None:
    suffix_among(path, ".gif")
    times = np.linspace(0, answer.model.horizon, _FRAMES)
    animated = list(_panels(Scene(answer), times))
    figure = Figure((4.5 * len(animated), 3.6), dpi=90, layout="constrained")
    # Matplotlib gives no types to the methods that copy its pixels.
    canvas: Any = FigureCanvasAgg(figure)
    panels = figure.subplots(1, len(animated), squeeze=False)[0]
    frames = [start(axes) for start, axes in zip(animated, panels, strict=True)]
    make_legible(figure)
    staying = {artist for axes in panels for artist in (*axes.collections, *axes.lines)}
    background = None
    images = []
    for i, t in enumerate(times):
        for frame in frames:
            frame(i)
        title = figure.suptitle(f"$t$ = {t:.4g}", animated=True)
        artists = [
            a for axes in panels for a in (*axes.collections, *axes.lines) if a not in staying
        ]
        if background is None:  # axes, labels and scales cost most, and are drawn only once
            for artist in artists:
                artist.set_animated(True)
            canvas.draw()
            background = canvas.copy_from_bbox(figure.bbox)
        canvas.restore_region(background)
        for artist in artists:
            figure.draw_artist(artist)
            artist.remove()
        for artist in (title, *(spine for axes in panels for spine in axes.spines.values())):
            figure.draw_artist(artist)
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    first, *rest = images
    write_whole(
        path, lambda file: first.save(file, save_all=True, append_images=rest, duration=125, loop=0)
    )


def _panels(scene: Scene, times: Array) -> Iterator[AnimatedPanel]:
    dimension, names = scene.model.dimension, scene.names_in_body
    if dimension == 1:
        x, fields = scene.along_rod(times)
        yield from (partial(_profile, name, "$x$", x, fields[name]) for name in names)
    else:
        frames = [scene.sections(t)[0] for t in times]
        yield from (partial(_map, scene, name, frames) for name in names)
    if scene.field_on_wall and dimension == 1:
        yield partial(_cursor, partial(charts.draw_ends, scene=scene), times)
    if scene.field_on_wall and dimension == 2:
        for place, label, s, values in scene.along_walls(times):
            yield partial(_profile, "control", f"{label}, {place}", s, values)
    if scene.field_on_wall and dimension == 3:
        for views in zip(*map(scene.wall_views, times), strict=True):
            yield partial(_map, scene, "control", list(views))
    if scene.model.all_heaters:
        yield partial(_cursor, partial(_draw_heaters, scene.answer), times)


def _profile(name: str, label: str, x: Array, values: Array, axes: Axes) -> Frame:
    margin = 0.05 * np.ptp(values) or 1.0
    limits = values.min() - margin, values.max() + margin
    axes.set(xlabel=label, ylabel=LABELS[name], xlim=(x[0], x[-1]), ylim=limits)
    axes.locator_params("x", nbins=5)
    return lambda i: axes.plot(x, values[i], color="C0")


def _map(scene: Scene, name: str, frames: list[PlaneView], axes: Axes) -> Frame:
    colours: ScalarMappable = scale([frame.fields[name] for frame in frames])
    axes.figure.colorbar(colours, ax=axes, label=LABELS[name])
    axes.set_title(frames[0].caption.partition(", ")[2], fontsize="medium")

    def frame(i: int) -> None:
        frames[i].draw(axes, name, colours)
        if scene.model.dimension == 2:
            scene.mark_plate(axes)

    return frame


def _cursor(draw: Callable[[Axes], None], times: Array, axes: Axes) -> Frame:
    """A chart against time, with a line that moves over it."""
    draw(axes)
    return lambda i: axes.axvline(times[i], color="k", linewidth=1)


def _draw_heaters(answer: DiscreteSolution, axes: Axes) -> None:
    times, curves = sampled_curves(answer)
    for name, curve in curves.items():
        axes.plot(times, curve, label=f" {literal(name)}")
    charts.finish(axes, times[-1], "$u(t)$", "heaters")
