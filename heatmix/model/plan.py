"""A plan's curves, and the Lagrange multipliers of its limits."""

from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.model.limits import Inequality

SAME_TIME = 1e-9
"""Two times are one if they differ by less than this share of either."""


@dataclass(frozen=True, eq=False)
class Plan:
    """Curves that are straight between knots, where they may jump."""

    knots: Array
    values: Array
    """At the start and at the end of each piece, shaped (heater, piece, 2)."""

    def at(self, t: Array) -> Array:
        """Shaped (heater, *t.shape). At a knot it is the value that follows."""
        piece = np.searchsorted(self.knots[1:-1], t, side="right")
        share = (t - self.knots[piece]) / np.diff(self.knots)[piece]
        start, end = self.values[:, piece, 0], self.values[:, piece, 1]
        return np.where(share < 1, start + share * (end - start), end)

    def joined(self) -> "Plan":
        """Without the knots at which no curve jumps or bends."""
        knots, values = self.knots, self.values
        rises, widths = values[..., 1] - values[..., 0], np.diff(knots)
        jumps, bends = values[:, 1:, 0] - values[:, :-1, 1], np.diff(rises / widths) * knots[-1]
        least = 1e-9 * np.abs(values[:, 1:]).min(axis=2)
        kept = np.flatnonzero([True, *(np.abs(jumps) + np.abs(bends) > least).any(axis=0), True])
        return Plan(knots[kept], np.stack([values[:, kept[:-1], 0], values[:, kept[1:] - 1, 1]], 2))


@dataclass(frozen=True, eq=False)
class Means:
    """The means in time that are held to a limit: under the nodes' hats, and at instants."""

    nodes: Array
    instants: Array

    @property
    def times(self) -> Array:
        return np.append(self.nodes, self.instants)

    @property
    def areas(self) -> Array:
        """Under the hats."""
        return np.convolve(np.diff(self.nodes), [0.5, 0.5]) if len(self.nodes) else self.nodes

    def matrix(self, times: Array, weights: Array) -> Array:
        """From values at the points of a rule, which holds the instants, to the means."""
        nearest = np.abs(times - self.instants[:, None]).argmin(axis=1)
        at_instants = np.arange(len(times)) == nearest[:, None]
        if not len(nodes := self.nodes):
            return np.asarray(at_instants, float)
        hats = np.array([np.interp(times, nodes, unit, 0, 0) for unit in np.eye(len(nodes))])
        hats *= times > nodes[0] * (1 + SAME_TIME)  # a step's end belongs to that step
        return np.vstack([hats * weights / self.areas[:, None], at_instants])


@dataclass(frozen=True, eq=False)
class Multiplier:
    """A measure μ ≥ 0: what a degree more of room would take off the objective, where and when."""

    side: Inequality
    means: Means
    x: Array
    """(place, axis)"""
    masses: Array
    """(mean, place)"""
