"""Curves against time: the controls, the state beside what is asked of it, and a fit."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from heatmix.arrays import Array
from heatmix.expressions.expression import Expression
from heatmix.io.panels import LABEL_BOX, LABELS, literal
from heatmix.io.scene import Scene
from heatmix.model.inputs import Heater, Input
from heatmix.model.outputs import Readings, Trajectory
from heatmix.model.support import BODY
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.noise import NoiseBands
from heatmix.solution.verification import History

type LCurve = tuple[Array, Array, Array]
"""Rising regularisations, their misfits and their costs."""

RED, GREY = "#b2182b", "0.35"
_SAMPLES = 201
_MOST_IN_LEGEND = 10  # after which Matplotlib's colours repeat


def finish(axes: Axes, horizon: float, ylabel: str, title: str) -> None:
    """Label a chart against time."""
    _label(axes, xlabel="$t$", ylabel=ylabel, title=title, xlim=(0, horizon))


def _label(axes: Axes, **properties: object) -> None:
    axes.set(**properties)
    axes.grid(alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small")


def _draw_limits(axes: Axes, given: Input) -> None:
    for name, limit in (("lower", given.lower), ("upper", given.upper)):
        if np.isfinite(limit):
            axes.axhline(limit, color=GREY, linestyle="--", linewidth=1, zorder=1.5)
            label = axes.annotate(
                name, (0.02, limit), xycoords=("axes fraction", "data"), zorder=1.6
            )
            label.set(va="center", color=GREY, size=8, bbox=LABEL_BOX | {"alpha": 1})


def draw_heater(
    axes: Axes, heater: Heater, times: Array, curve: Array, bands: NoiseBands | None
) -> None:
    axes.plot(times, curve, color=RED)
    if bands and heater.name in bands.widths:
        width = np.interp(times, bands.times, bands.widths[heater.name])
        low, high = np.clip([curve - width, curve + width], heater.lower, heater.upper)
        label = r"$\pm 2\sigma$ of noise"
        axes.fill_between(times, low, high, color=RED, alpha=0.2, linewidth=0, label=label)
    _draw_limits(axes, heater)
    finish(axes, times[-1], "$u(t)$", f"heater {literal(heater.name)}")


def draw_ends(axes: Axes, scene: Scene) -> None:
    """The free field on the walls of a rod."""
    field = scene.model.field
    t = np.linspace(0, scene.model.horizon, 2 * _SAMPLES)
    assert field is not None
    for x in scene.ends(field.supports):
        axes.plot(t, scene.answer.free_field(np.full((len(t), 1), x), t), label=f"at $x$ = {x:g}")
    _draw_limits(axes, field)
    finish(axes, t[-1], LABELS["control"], "control on the boundary")


def draw_history(axes: Axes, history: History) -> None:
    axes.plot(history.times, history.controlled, color=RED, label="with control")
    axes.plot(history.times, history.free, color=GREY, linestyle="--", label="without")
    if 0 < history.controlled[-1] < history.controlled.max() / 300:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    finish(axes, history.times[-1], r"$\|y(t)\|$", "independent simulation")


@dataclass(frozen=True)
class Ranges:
    """The least and the largest value over a region, each shaped (2, time)."""

    times: Array
    state: Array
    profile: Array
    miss: Array


def ranges(scene: Scene, output: Trajectory) -> Ranges:
    snapshots = scene.snapshots
    times = np.linspace(0, scene.model.horizon, _SAMPLES // 2)
    rows = []
    for t in times:
        inside = snapshots.inside([output.support], t)
        state, profile = snapshots.state(t)[inside], snapshots.evaluate(output.profile, t)[inside]
        fields = state, profile, state - profile
        rows.append([(f.min(), f.max()) if inside.any() else (np.nan, np.nan) for f in fields])
    return Ranges(times, *np.transpose(rows, (1, 2, 0)))


def _draw_range(axes: Axes, times: Array, extremes: Array, label: str) -> None:
    axes.fill_between(times, *extremes, color=RED, alpha=0.25, linewidth=0, label=label)
    axes.plot(times, extremes.T, color=RED, linewidth=1)


def draw_following(axes: Axes, found: Ranges, key: str) -> None:
    _draw_range(axes, found.times, found.state, "state, coldest to hottest")
    axes.plot(found.times, found.profile.T, color="k", linestyle="--", label=[key, "_"])
    finish(axes, found.times[-1], LABELS["state"], f"state and {key}")


def draw_miss(axes: Axes, found: Ranges, key: str) -> None:
    _draw_range(axes, found.times, found.miss, "least to largest")
    finish(axes, found.times[-1], f"$y$ − {key}", "residuals")


def draw_arrival(axes: Axes, scene: Scene, target: Expression) -> None:
    """The range of the state over the body, and that of the target."""
    found = ranges(scene, Trajectory(BODY, target))
    _draw_range(axes, found.times, found.state, "state, coldest to hottest")
    end = found.times[[-1, -1]]
    axes.plot(end, found.profile[:, -1], "ko-", label="target", markersize=5, clip_on=False)
    finish(axes, end[0], LABELS["state"], "state and target")


def _dots(axes: Axes, readings: Readings, i: int, values: Array) -> None:
    many = readings.count > 2000
    size, alpha = (1, 0.25) if many else (3, 0.7)
    axes.plot(readings.times, values, "o", c=f"C{i}", ms=size, mew=0, alpha=alpha, rasterized=many)


def draw_fit(axes: Axes, answer: DiscreteSolution, readings: Readings) -> None:
    times = np.linspace(0, answer.model.horizon, 2 * _SAMPLES)
    for i, name in enumerate(readings.names):
        _dots(axes, readings, i, readings.values[:, i])
        # Matplotlib leaves a label out of the legend if it starts with an underscore.
        label = f" {literal(name)}" if len(readings.names) <= _MOST_IN_LEGEND else "_"
        axes.plot(times, answer.state(readings.positions[[i]], times), c=f"C{i}", lw=1, label=label)
    finish(axes, times[-1], LABELS["state"], "readings (dots) and the fit")


def draw_residuals(
    axes: Axes, answer: DiscreteSolution, readings: Readings, noise: float | None
) -> None:
    for i in range(len(readings.names)):
        fit = answer.state(readings.positions[[i]], readings.times)
        _dots(axes, readings, i, readings.values[:, i] - fit)
    axes.axhline(0, color=GREY, linewidth=0.8)
    if noise:
        axes.axhline(2 * noise, color=GREY, linestyle="--", linewidth=1, label="± 2 × noise")
        axes.axhline(-2 * noise, color=GREY, linestyle="--", linewidth=1)
    finish(axes, answer.model.horizon, "reading − fit", "residuals")


def draw_l_curve(axes: Axes, curve: LCurve, answer: DiscreteSolution) -> None:
    regularisations, misfits, costs = curve
    axes.loglog(misfits, costs, ".-", color=GREY)
    here = answer.result.norm(answer.model.outputs[0]), answer.result.cost
    axes.plot(*here, "o", color=RED, label=f"regularisation {answer.epsilon:.3g}")
    for i, side in ((0, "left"), (-1, "right")):
        text, shift = f"{regularisations[i]:.0e}", (6 if side == "left" else -6, 2)
        axes.annotate(
            text, (misfits[i], costs[i]), shift, textcoords="offset points", ha=side, size=8
        )
    for axis, values in ((axes.xaxis, misfits), (axes.yaxis, costs)):
        if values.max() < 10 * values.min():  # a logarithmic axis would crowd its labels
            axes.set(**{f"{axis.axis_name}scale": "linear"})
    axes.margins(0.08)
    _label(axes, xlabel="misfit", ylabel="cost", title="L-curve")


def draw_start(axes: Axes, scene: Scene, guess: Expression | None) -> None:
    """The initial state that was found on a rod."""
    snapshots = scene.snapshots
    order = np.argsort(x := snapshots.points[:, 0])
    axes.plot(x[order], snapshots.state(0.0)[order], color=RED, label="found")
    if guess is not None:
        guessed = snapshots.evaluate(guess, 0.0)[order]
        axes.plot(x[order], guessed, "--", c=GREY, label="first guess")
    _label(axes, xlabel="$x$", ylabel="$y(0)$", title="initial state", xlim=x[order[[0, -1]]])
