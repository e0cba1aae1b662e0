"""Curves against time: the controls, the state beside what is asked of it, and a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from heatmix.arrays import Array
from heatmix.expressions.expression import ZERO
from heatmix.io.labels import Quantity
from heatmix.io.lettering import Mark, label_panel, literal, write_names
from heatmix.io.panels import GREY, RED
from heatmix.io.scene import Goal, Scene
from heatmix.model.inputs import Heater, Input
from heatmix.model.outputs import Readings
from heatmix.model.support import BODY
from heatmix.solution.noise import NoiseBands
from heatmix.solution.verification import History

type LCurve = tuple[Array, Array, Array]
"""Rising regularisations, their misfits and their costs."""
type Curves = tuple[Array, Mapping[str, Array]]
"""Times, and the values of each name."""

MOST_CURVES = 10  # in a chart, after which Matplotlib's colours repeat
_SAMPLES = 201
_MOST_VALUES = 2e7  # at points and times, in a search for the coldest and the hottest


def finish(axes: Axes, scene: Scene, quantity: Quantity, title: str) -> None:
    """Label a chart against time, once its curves are drawn."""
    axes.set_xlim(0, scene.model.horizon)
    low, high = axes.get_ylim()
    if high - low < 1e-8 * abs(high):  # a constant, whose rounding errors would fill the chart
        axes.set_ylim(low - 0.05 * abs(high), high + 0.05 * abs(high))
    axes.grid(alpha=0.25)
    label_panel(axes, scene.labels.time, quantity, title)


def _entry(name: str) -> str:
    """Matplotlib leaves a label out of the legend if it starts with an underscore."""
    return f" {literal(name)}" if name.startswith("_") else literal(name)


def _draw_bounds(axes: Axes, inputs: Sequence[Input]) -> None:
    bounds = {bound for each in inputs for bound in (each.lower, each.upper) if np.isfinite(bound)}
    for i, bound in enumerate(sorted(bounds)):
        axes.axhline(bound, c=GREY, ls="--", lw=1, zorder=1.5, label="_" if i else "bounds")


def _draw_curves(
    axes: Axes, curves: Curves, bands: NoiseBands | None, bounds: Mapping[str, tuple[float, float]]
) -> None:
    """Those that `bounds` names, each with its band within its bounds."""
    times, values = curves
    for i, (name, (lower, upper)) in enumerate(bounds.items()):
        (line,) = axes.plot(times, values[name], label=_entry(name))
        if bands and name in bands.widths:
            width = np.interp(times, bands.times, bands.widths[name])
            low, high = np.clip([values[name] - width, values[name] + width], lower, upper)
            label = "_" if i else "± 2σ of noise"
            axes.fill_between(times, low, high, fc=line.get_color(), alpha=0.2, label=label)


def draw_heaters(
    axes: Axes,
    scene: Scene,
    heaters: Sequence[Heater],
    curves: Curves,
    bands: NoiseBands | None = None,
) -> None:
    """Some that have the same unit."""
    if is_alone := len(heaters) == 1:
        axes.set_prop_cycle(color=[RED])
    _draw_curves(axes, curves, bands, {each.name: (each.lower, each.upper) for each in heaters})
    if is_alone:
        axes.lines[0].set_label("_")
    axes.update_datalim([(0, 0)])
    _draw_bounds(axes, heaters)
    title = f"heater {literal(heaters[0].name)}" if is_alone else "heaters"
    finish(axes, scene, scene.labels.input(heaters[0]), title)


def draw_probes(
    axes: Axes, scene: Scene, names: Sequence[str], curves: Curves, bands: NoiseBands | None
) -> None:
    _draw_curves(axes, curves, bands, dict.fromkeys(names, (-np.inf, np.inf)))
    finish(axes, scene, scene.labels.state, "probes")


def draw_ends(axes: Axes, scene: Scene) -> None:
    """The free field on the walls of a rod."""
    field = scene.model.field
    t = np.linspace(0, scene.model.horizon, 2 * _SAMPLES)
    assert field is not None
    for x in scene.ends(field.supports):
        values = scene.answer.free_field(np.full((len(t), 1), x), t)
        axes.plot(t, values, label=f"at {scene.labels.plane(0, x)}")
    _draw_bounds(axes, [field])
    finish(axes, scene, scene.labels.input(field), "control on the boundary")


def draw_history(axes: Axes, scene: Scene, history: History) -> None:
    axes.plot(history.times, history.controlled, color=RED, label="with control")
    axes.plot(history.times, history.free, color=GREY, linestyle="--", label="without")
    if 0 < history.controlled[-1] < history.controlled.max() / 300:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    finish(axes, scene, Quantity(r"$\|y(t)\|$"), "independent simulation")


@dataclass(frozen=True)
class Ranges:
    """The least and the largest value over a region, each shaped (2, time)."""

    times: Array
    state: Array
    profile: Array
    miss: Array


def ranges(scene: Scene, goal: Goal) -> Ranges:
    body, end = scene.snapshots, scene.model.horizon
    count = int(np.clip(_MOST_VALUES / len(body.points), _SAMPLES // 8, _SAMPLES // 2))
    times, rows = np.union1d(np.linspace(0, end, count), scene.figures.get("peak_time", end)), []
    for t in times:
        inside = body.inside(goal.supports, t)
        state, profile = body.state(t)[inside], body.evaluate(goal.function, t)[inside]
        fields = state, profile, state - profile
        rows.append([(f.min(), f.max()) if inside.any() else (np.nan, np.nan) for f in fields])
    return Ranges(times, *np.transpose(rows, (1, 2, 0)))


def _draw_range(axes: Axes, times: Array, extremes: Array, label: str) -> None:
    axes.fill_between(times, *extremes, color=RED, alpha=0.25, linewidth=0, label=label)
    axes.plot(times, extremes.T, color=RED, linewidth=1)


def draw_following(axes: Axes, scene: Scene, found: Ranges, key: str) -> None:
    _draw_range(axes, found.times, found.state, "coldest to hottest")
    axes.plot(found.times, found.profile.T, color="k", linestyle="--", label=[key, "_"])
    finish(axes, scene, scene.labels.state, f"{scene.labels.noun} and {key}")


def draw_miss(axes: Axes, scene: Scene, found: Ranges, key: str) -> None:
    _draw_range(axes, found.times, found.miss, "least to largest")
    finish(axes, scene, scene.labels.in_degrees(f"{scene.labels.noun} − {key}"), "residuals")


def draw_course(axes: Axes, scene: Scene) -> None:
    """The range of the state, and that of its target if it has one."""
    found, title = ranges(scene, scene.target or Goal("", ZERO, (BODY,))), "whole body"
    _draw_range(axes, found.times, found.state, "coldest to hottest")
    if scene.target:
        end = found.times[[-1, -1]]
        axes.plot(end, found.profile[:, -1], "ko-", label="target", markersize=5, clip_on=False)
        is_whole = scene.target.supports == (BODY,)
        title = f"{scene.labels.noun} and target" if is_whole else "where the target applies"
    finish(axes, scene, scene.labels.state, title)


def _dots(axes: Axes, readings: Readings, i: int, values: Array) -> None:
    many = readings.count > 2000
    size, alpha = (1, 0.25) if many else (3, 0.7)
    axes.plot(readings.times, values, "o", c=f"C{i}", ms=size, mew=0, alpha=alpha, rasterized=many)


def draw_fit(axes: Axes, scene: Scene, readings: Readings, chosen: Sequence[int], by: str) -> None:
    """Some of the sensors. Their curves are `by` the fit, or a simulation."""
    times = np.linspace(0, scene.model.horizon, 2 * _SAMPLES)
    for i in chosen:
        _dots(axes, readings, i, readings.values[:, i])
        curve = scene.answer.state(readings.positions[[i]], times)
        axes.plot(times, curve, c=f"C{i}", lw=1, label=_entry(readings.names[i]))
    finish(axes, scene, scene.labels.state, f"readings (dots) and the {by}")


def draw_residuals(
    axes: Axes, scene: Scene, readings: Readings, noise: float | None, by: str
) -> None:
    for i in range(len(readings.names)):
        fit = scene.answer.state(readings.positions[[i]], readings.times)
        _dots(axes, readings, i, readings.values[:, i] - fit)
    axes.axhline(0, color=GREY, linewidth=0.8)
    if noise:
        axes.axhline(2 * noise, color=GREY, linestyle="--", linewidth=1, label="± 2 × noise")
        axes.axhline(-2 * noise, color=GREY, linestyle="--", linewidth=1)
    finish(axes, scene, scene.labels.in_degrees(f"reading − {by}"), "residuals")


def draw_l_curve(axes: Axes, scene: Scene, curve: LCurve) -> None:
    (regularisations, misfits, costs), answer = curve, scene.answer
    axes.loglog(misfits, costs, ".-", color=GREY)
    here = answer.result.norm(answer.model.outputs[0]), answer.result.cost
    axes.plot(*here, "o", color=RED, label=f"regularisation {answer.epsilon:.3g}")
    for axis, values in ((axes.xaxis, misfits), (axes.yaxis, costs)):
        if values.max() < 10 * values.min():  # a logarithmic axis would crowd its labels
            axes.set(**{f"{axis.axis_name}scale": "linear"})
    axes.margins(0.08)
    axes.grid(alpha=0.25)
    misfit = scene.labels.in_degrees("misfit") if scene.sensors else Quantity("misfit")
    label_panel(axes, misfit, Quantity("cost"), "L-curve")
    dots = np.column_stack([misfits, costs])
    ends = [Mark(f"{regularisations[i]:.0e}", dots[i], GREY) for i in (0, -1)]
    write_names(axes, ends, [np.array([dot, dot]) for dot in dots])
