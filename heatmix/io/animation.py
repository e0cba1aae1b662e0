"""A GIF of the state and the controls, on scales that stay fixed."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from heatmix.arrays import Array
from heatmix.decoding import PathLike
from heatmix.io import body, charts
from heatmix.io.curves import sampled_curves
from heatmix.io.folder import suffix_among, write_whole
from heatmix.io.labels import Quantity
from heatmix.io.layout import CHART, Panel, arrange, in_rows
from heatmix.io.lettering import label_panel
from heatmix.io.panels import colour_bar
from heatmix.io.pictures import Chart, heater_groups
from heatmix.io.scene import Scene
from heatmix.io.views import Shown, View
from heatmix.problem.problem import Problem
from heatmix.solution.discrete import DiscreteSolution

type Frame = Callable[[int], object]
"""Draws what changes in one frame."""
type AnimatedPanel = Callable[[Axes], Frame]
"""Draws what stays on a pair of axes, and returns what draws the rest."""

_FRAMES = 31  # four seconds


def write_animation(problem: Problem, answer: DiscreteSolution, path: PathLike) -> None:
    suffix_among(path, ".gif")
    scene, figure = Scene(problem, answer), Figure(dpi=90)
    times = np.linspace(answer.model.horizon, 0, 1 if scene.is_steady else _FRAMES)[::-1].tolist()
    # Matplotlib gives no types to the methods that copy its pixels.
    canvas: Any = FigureCanvasAgg(figure)
    frames: dict[Axes, Frame] = {}

    def panel(start: AnimatedPanel, inches: tuple[float, float] = CHART) -> Panel:
        return Panel(lambda axes: frames.setdefault(axes, start(axes)), inches)

    clock = panel(partial(_clock, scene, times), (1, 0.2))
    arrange(figure, [[[clock]], in_rows(list(_panels(scene, times, panel)))])
    canvas.draw()  # axes, labels and scales cost most, and are drawn only once
    background, staying = canvas.copy_from_bbox(figure.bbox), set(figure.findobj())
    images = []
    for i in range(len(times)):
        canvas.restore_region(background)
        for axes, frame in frames.items():
            frame(i)
            for artist in [each for each in axes.get_children() if each not in staying]:
                figure.draw_artist(artist)
                artist.remove()
            for spine in axes.spines.values() if axes.get_frame_on() else ():
                figure.draw_artist(spine)
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    first, *rest = images
    write_whole(
        path, lambda file: first.save(file, save_all=True, append_images=rest, duration=125, loop=0)
    )


def _panels(scene: Scene, times: list[float], panel: Callable[..., Panel]) -> Iterator[Panel]:
    model, labels = scene.model, scene.labels
    fields = [body.states(scene, times, on_one_scale=True)]
    if scene.field_in_body or (scene.field_on_wall and model.dimension == 3):
        fields.append(body.controls(scene, times))
    for shown in fields:
        if model.dimension == 1:
            x, values = scene.along_rod([each.values for each in shown])
            yield panel(partial(_profile, labels.axes[0], shown[0].quantity, "", x, values))
            continue
        is_in_body = shown is not fields[0] and scene.field_in_body
        views = scene.views[-1:] if is_in_body else body.views_of(scene, shown[0])
        yield from (panel(partial(_map, scene, view, shown), view.inches) for view in views)
    if scene.field_on_wall and model.dimension == 1:
        yield panel(partial(_cursor, partial(charts.draw_ends, scene=scene), times))
    if model.field and scene.field_on_wall and model.dimension == 2:
        for place, axis, s, values in scene.along_walls(np.array(times)):
            yield panel(partial(_profile, axis, labels.input(model.field), place, s, values))
    if model.all_heaters and not scene.is_steady:
        draw = partial(charts.draw_heaters, scene=scene, curves=sampled_curves(scene.answer))
        for heaters in heater_groups(scene, together=True):
            yield panel(partial(_cursor, partial(draw, heaters=heaters), times))


def _clock(scene: Scene, times: Sequence[float], axes: Axes) -> Frame:
    axes.set(xticks=[], yticks=[], frame_on=False)
    texts = ["steady state"] if scene.is_steady else list(map(scene.labels.moment, times))
    return lambda i: axes.text(0.5, 0, texts[i], ha="center", size="large")


def _profile(
    along: Quantity, quantity: Quantity, title: str, x: Array, values: Array, axes: Axes
) -> Frame:
    margin = 0.05 * np.ptp(values) or 1.0
    axes.set(xlim=(x[0], x[-1]), ylim=(values.min() - margin, values.max() + margin))
    label_panel(axes, along, quantity, title)
    return lambda i: axes.plot(x, values[i], color="C0")


def _map(scene: Scene, view: View, shown: list[Shown], axes: Axes) -> Frame:
    view.frame(axes, scene.labels, view.caption)
    colour_bar(axes, shown[0].colours, shown[0].quantity)
    return lambda i: body.paint(axes, scene, view, shown[i])


def _cursor(draw: Chart, times: Sequence[float], axes: Axes) -> Frame:
    """A chart against time, with a line that moves over it."""
    draw(axes)
    return lambda i: axes.axvline(times[i], color="k", linewidth=1)
