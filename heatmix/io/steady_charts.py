"""A steady body's readings, along the axis on which its sensors lie furthest apart."""

import numpy as np
from matplotlib.axes import Axes

from heatmix.io.lettering import label_panel
from heatmix.io.panels import GREY, RED
from heatmix.io.scene import Scene
from heatmix.model.outputs import Readings


def draw_steady(axes: Axes, scene: Scene, readings: Readings, by: str, as_residuals: bool) -> None:
    axis = int(np.ptp(readings.positions, axis=0).argmax())
    x, fit = readings.positions[:, axis], scene.answer.state(readings.positions, 0.0)
    values = readings.values - fit if as_residuals else readings.values
    axes.plot(np.tile(x, len(values)), values.ravel(), "o", c="C0", ms=4, mew=0)
    if as_residuals:
        axes.axhline(0, color=GREY, linewidth=0.8)
        quantity, title = scene.labels.in_degrees(f"reading − {by}"), "residuals"
    else:
        axes.plot(x, fit, "+", c=RED, ms=10, label=by)
        quantity, title = scene.labels.state, f"readings (dots) and the {by}"
    label_panel(axes, scene.labels.axes[axis], quantity, title)
