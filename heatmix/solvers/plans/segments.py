"""A short plan: its corners come from the free one, are moved to do better, and are rounded."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from heatmix.arrays import Array
from heatmix.expressions.sampling import subsampled
from heatmix.model.breakpoints import breakpoints
from heatmix.model.model import Model
from heatmix.runtime.ranks import broadcast
from heatmix.solvers.plans.planner import Outcome, Planner
from heatmix.solvers.plans.program import Program
from heatmix.solvers.plans.responses import Convolutions
from heatmix.solvers.plans.watch import marks_of

# As shares of the horizon: about the unit of round times, and the shortest piece.
_UNIT, _SHORTEST = 1 / 150, 1 / 100
# What round times may cost, and pieces that are not very short, as a share of the value.
_NEATNESS = 0.01
# The relative price of a miss, and of an excess over a limit, that is as large as the range.
_PENALTIES = np.array([300, 3000])


def short_plan(planner: Planner, free: Outcome, pieces: int) -> Outcome:
    """The best that was found. The choice of corners is not convex, so it may not be the best."""
    is_timed = planner.asked.minimise == "time"
    # A start is dear if each unknown takes a solve, or each time a form.
    is_dear = not isinstance(planner.responses, Convolutions) or planner.asked.tracking_epsilon

    def on(knots: Array) -> Outcome:
        return planner.shortest(knots, 0.02, True) if is_timed else planner.on_knots(knots, True)

    def is_as_good(new: Outcome, old: Outcome) -> bool:
        return (new.kind, new.value - _NEATNESS * new.scale) <= (old.kind, old.value)

    tried = list[Outcome]()
    for corners in _starts(free, pieces):
        moved = on(_moved(planner, first := on(corners)))
        tried.append(moved if is_as_good(moved, first) else first)
        best = min(tried, key=lambda each: (each.kind, each.value))
        if is_as_good(best, free) or (is_dear and best.kind == free.kind):
            break
    for knots in _rounded(best.knots, planner.model, is_timed):
        if is_as_good(found := planner.on_knots(knots, True), best):
            return replace(found, slope=best.slope)
    return best


def _starts(free: Outcome, pieces: int) -> Iterator[Array]:
    """The free plan's corners; the same with one at a jump of the data; and equal shares."""
    yield (plain := _corners(free, pieces))
    if pieces > 1:
        for mark in subsampled(marks_of(free.optimum.program.curves.model, plain[-1]), 4):
            if mark not in plain:
                yield _corners(free, pieces, mark)
        yield np.linspace(0, plain[-1], pieces + 1)


def _corners(free: Outcome, pieces: int, kept: float = 0.0) -> Array:
    """By Visvalingam's rule, on the curves or, for constant pieces, on their integrals."""
    program, knots = free.optimum.program, free.knots.copy()
    if kept:
        knots[1 + np.abs(knots[1:-1] - kept).argmin()] = kept
    values = free.optimum.u.reshape(-1, len(knots))
    sums = np.cumsum(free.optimum.plan.values.mean(axis=2) * np.diff(knots), axis=1)
    is_flat = np.isinf([[heater.rate] for heater in program.curves.model.heaters.values()])
    lines = np.where(is_flat, np.pad(sums, ((0, 0), (1, 0))) * pieces / knots[-1], values)
    lines /= np.abs(values).max(axis=1, keepdims=True) + 1e-300
    while len(knots) > pieces + 1:
        widths, rises = np.diff(knots), np.diff(lines)
        areas = np.abs(rises[:, 1:] * widths[:-1] - rises[:, :-1] * widths[1:]).sum(axis=0)
        areas[knots[1:-1] == kept] = np.inf
        least = 1 + broadcast(int(areas.argmin()))
        knots, lines = np.delete(knots, least), np.delete(lines, least, axis=1)
    return knots


def _moved(planner: Planner, start: Outcome) -> Array:
    """The knots at which SLSQP ends, when it varies them together with the levels.

    Its unknowns are the pieces' lengths, the levels, and the misses of the reach and the limits.
    """
    first, task, asked = start.optimum.program, start.optimum.task, planner.asked
    count, end, longest = len(start.knots) - 1, start.knots[-1], planner.model.horizon
    scales, is_timed = first.scales(task.span), asked.minimise == "time"
    task = replace(task, goal=asked.minimise)
    unit = abs(first.objective(task, start.optimum.u)) or 1.0
    # Each limit is held at its worst place, and apart from that at some where the plan met it.
    binding = {watch: subsampled(np.unique(watch.active[1]), 8) for watch in planner.watches}

    @lru_cache(2 * count)
    def program(*lengths: float) -> Program:
        knots = np.append(0, np.cumsum(lengths)) * end
        knots *= min(longest / knots[-1], 1) if is_timed else end / knots[-1]
        return first.on(knots, np.interp(first.steps, start.knots, knots))

    def objective(z: Array) -> float:
        u = z[count:-2] * scales
        value = z[:count].sum() if is_timed else program(*z[:count]).objective(task, u) / unit
        return broadcast(float(value + z[-2:].sum()))

    def room(z: Array) -> Array:
        now, u = program(*z[:count]), z[count:-2] * scales
        miss_by, excess_by = z[-2:] / _PENALTIES
        miss_by -= 2 * task.margin / task.span  # or else the program may just fail at these knots
        state, (a, b) = now.sensitivity.state(u), now.curves.constraints()
        found = [(b - a @ u) / (abs(a) @ scales + 1e-300), [longest / end - z[:count].sum()]]
        if now.radius:
            miss = (now.misses(u)[0] or 0) / now.measure**0.5
            found.append([miss_by - (miss - now.radius) / task.span])
        for watch, own in binding.items():
            places, table = np.append(own, watch.suspects), now.sensitivity.shapes.at(watch.places)
            excess = watch.side.sign * state @ table[:, places] - watch.ceiling(places, now.times)
            when = np.maximum(now.times, watch.side.limit.start(now.times[-1]))
            for curve in (*excess.T[: len(own)], excess.max(axis=1)):
                held = np.interp(when if watch.side.limit.duration else when[-1:], now.times, curve)
                found.append((miss_by if watch.is_band else excess_by) - held / task.span)
        return broadcast(np.concatenate(found))

    lengths = np.maximum(np.diff(start.knots) / end, _SHORTEST)
    shortfalls = np.eye(2)[int(bool(start.conflicts))] * (0 if start.is_met else start.value)
    levels = start.optimum.u / np.where(scales, scales, 1)
    z = np.concatenate([lengths, levels, shortfalls * _PENALTIES / task.span])
    bounds = [(_SHORTEST, None)] * count + [(None, None)] * len(scales) + [(0, None)] * 2
    constraint, options = {"type": "ineq", "fun": room}, {"ftol": 1e-6, "eps": 1e-6, "maxiter": 60}
    z = minimize(
        objective, z, method="SLSQP", bounds=bounds, constraints=constraint, options=options
    ).x
    return program(*z[:count]).curves.knots if np.isfinite(z).all() else start.knots


def _rounded(knots: Array, model: Model, may_grow: bool) -> Iterator[Array]:
    """The knots in whole multiples of 1, 2 or 5 times a power of ten, and then of smaller ones."""
    end, longest = knots[-1], model.horizon
    on_data = np.isclose(knots[:, None], breakpoints(model, "t"), 0, _UNIT * end / 4).any(axis=1)
    power = int(np.floor(np.log10(_UNIT * end)))
    units = [(m, p) for p in (power, power - 1) for m in (5, 2, 1) if m * 10.0**p <= _UNIT * end]
    for multiple, exponent in units:
        unit = multiple * 10.0**exponent
        for more in (0, 1) if may_grow else (0,):
            grown = round((np.ceil(end / unit) + more) * unit, -exponent)
            last = min(grown, longest) if may_grow else end
            stretched = np.where(on_data, knots, knots * last / end)[:-1]
            inner = np.round(np.round(stretched / unit) * unit, -exponent)
            yield np.append(np.unique(inner[inner < last - unit / 2]), last)
