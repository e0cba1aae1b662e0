"""Each limit against time, with the temperature that is nearest to it and where it rides it."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from heatmix.io.lettering import label_panel, literal
from heatmix.io.panels import GREY, RED
from heatmix.io.scene import Scene
from heatmix.model.limits import Limit
from heatmix.solution.courses import courses

# A temperature rides a limit if it is nearer to it than this share of its range in the chart.
_NEAR = 0.005


def limit_charts(scene: Scene, lost: list[str]) -> Iterator[Callable[[Axes], None]]:
    """A limit or a target that was a callable is `lost` in a saved solution, and has none."""
    if (asked := scene.model.specification) and scene.answer.temperatures:
        for limit in () if "limits" in lost else asked.limits:
            name = literal(limit.key.partition(".")[2])
            yield partial(_draw, scene=scene, limit=limit, title=f"limit {name}")
        if asked.band and asked.hold and "target" not in lost:
            yield partial(_draw, scene=scene, limit=asked.band, title="hold")


def _draw(axes: Axes, scene: Scene, limit: Limit, title: str) -> None:
    end, found = scene.model.horizon, courses(scene.answer, limit)
    start = limit.start(end)
    shown = found[0].times >= start * (1 - 1e-9)
    near = _NEAR * np.ptp([(each.values[shown], each.bounds[shown]) for each in found])
    for i, each in enumerate(found):
        times, values, bounds = each.times[shown], each.values[shown], each.bounds[shown]
        rides = np.where(each.side.sign * (values - bounds) > -near, values, np.nan)
        axes.plot(times, bounds, c=GREY, ls="--", lw=1, label="_" if i else "limit")
        axes.plot(times, values, c=RED, label="_" if i else "nearest to it")
        if not np.isnan(rides).all():
            label = "_" if "at the limit" in axes.get_legend_handles_labels()[1] else "at the limit"
            axes.plot(times, rides, "o-", c="k", lw=3, ms=2, label=label)
    axes.set_xlim(start, end)
    axes.grid(alpha=0.25)
    difference = scene.labels.in_degrees("difference")
    quantity = scene.labels.state if limit.between is None else difference
    label_panel(axes, scene.labels.time, quantity, title)
