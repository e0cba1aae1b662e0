"""Where and when the solvers look at a limit."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from heatmix.arrays import Array, Indices
from heatmix.elements.field import Field
from heatmix.elements.nodes import divided, merged, no_wider_than
from heatmix.elements.places import Places
from heatmix.expressions.sampling import evaluate, subsampled
from heatmix.formulations.scheme import Scheme
from heatmix.model.breakpoints import breakpoints, longest_step
from heatmix.model.limits import Inequality
from heatmix.model.model import Model
from heatmix.model.outputs import Trajectory
from heatmix.model.plan import SAME_TIME, Means
from heatmix.runtime.ranks import broadcast
from heatmix.solvers.plans.responses import graded
from heatmix.spaces.space import Space

_FIRST_PLACES = 200
_PLACES_AT_ONCE = 5000
_LEAST_STEPS = 24


class Watch:
    """One inequality. Most scans take only the places that have been the worst at some time."""

    def __init__(self, model: Model, side: Inequality, places: Places) -> None:
        self.side, self.places = side, places
        self.is_band = side.limit is model.asked.band
        self._jumps = model.domain.interfaces(side.bound).planes["t"]
        self.fineness = 1.0
        """The factor on its margins, which is below 1 for a difference that is to be small."""
        self.suspects = subsampled(np.arange(len(places.x)), _FIRST_PLACES)
        self.active = np.zeros(0), np.zeros(0, np.intp)
        """The times and the places at which the last plan met it."""

    def ceiling(self, chosen: Indices, times: Array) -> Array:
        return self.side.ceiling(self.places.x[chosen], times)

    def excess(self, state: Field, times: Array) -> float:
        """The most by which a state passes it at these times."""
        own = self.side.sign * self.places.values(state.space, state.at_times(times))
        return float(np.max(own - self.ceiling(np.arange(own.shape[1]), times)))

    def means(self, steps: Array, times: Array, averaged: bool) -> Means:
        """At each of the times, or in the mean around each step's end and where μ may jump."""
        start = self.side.limit.start(steps[-1])
        nodes, times = (t[t >= start * (1 - SAME_TIME)] for t in (steps, times))
        if not averaged or len(nodes) == 1:
            return Means(nodes[:0], times)
        jumps = np.abs(times[:, None] - [start or times[-1], *self._jumps, times[-1]]).argmin(
            axis=0
        )
        return Means(nodes, times[np.unique(jumps)])

    def worst(self, excess: Callable[[Indices], Array], everywhere: bool) -> tuple[Array, Indices]:
        """For each row of `excess(places)`, the largest value and its place."""
        chosen = np.arange(len(self.places.x)) if everywhere else self.suspects
        found = []
        for part in np.array_split(chosen, len(chosen) // _PLACES_AT_ONCE + 1):
            values = excess(part)
            found.append((values.max(axis=1), part[values.argmax(axis=1)]))
        largest, places = map(np.array, zip(*found, strict=True))
        best = largest.argmax(axis=0), np.arange(largest.shape[1])
        largest, places = broadcast((largest[best], places[best]))
        self.suspects = np.union1d(self.suspects, places)
        return largest, places


def watches_of(model: Model, space: Space, scheme: Scheme) -> list[Watch]:
    cells, parts, found = scheme.mesh or scheme.grid, max(scheme.degrees[:-1]) + 2, []
    for limit in model.asked.all_limits:
        places = Places(model.domain, limit, space.basis, cells, parts)
        found += [Watch(model, side, places) for side in limit.sides]
    return found


def span_of(model: Model, watches: list[Watch], free: Field) -> float:
    """How far the temperature moves by itself, or has to be moved."""
    aims = [each.profile for each in model.outputs if isinstance(each, Trajectory)]
    aims += [model.initial, model.target] if model.asked.steers else [model.initial]
    times = subsampled(free.time.nodes[1:], 16) * (1 - SAME_TIME)
    states, given = free.at_times(times), [evaluate(f, *model.domain.samples([f])) for f in aims]
    values = np.concatenate([states.ravel(), *given])
    spans = [np.nanmax(values) - np.nanmin(values), 1e-6 * np.abs(states).max()]
    spans += [watch.excess(free, times) for watch in watches]
    return broadcast(float(max(spans))) or 1.0


def marks_of(model: Model, end: float) -> Array:
    """The times before this end at which the data or the limits change at a stroke."""
    marks = np.append(breakpoints(model, "t"), end - model.asked.hold)
    return marks[(marks > 0) & (marks < end * (1 - SAME_TIME))]


def steps_of(model: Model, knots: Array, jumps: Array, level: int) -> Array:
    """Steps with the knots among their ends, which follow the state after its start and jumps."""
    longest = min(knots[-1] / _LEAST_STEPS, longest_step(model))
    steps = no_wider_than(merged(knots, marks_of(model, knots[-1])), longest)
    return divided(graded(steps, np.append(0.0, jumps), min(2 + 3 * level, 8)), 2 if level else 1)


def radau_rule(steps: Array, count: int) -> tuple[Array, Array]:
    """Points that include the end of each step, where the state is most accurate, and weights."""
    points, weights = _unit_radau(count)
    widths = np.diff(steps)[:, None]
    return np.ravel(steps[1:, None] - widths * (1 - points)), np.ravel(widths * weights)


@cache
def _unit_radau(count: int) -> tuple[Array, Array]:
    roots = np.append(np.sort(legendre.legroots([0] * (count - 1) + [-1, 1]).real)[:-1], 1)
    weights = np.linalg.solve(legendre.legvander(roots, count - 1).T, np.eye(count)[0])
    return (roots + 1) / 2, weights
