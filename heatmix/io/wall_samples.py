"""Points on the heated or watched walls of a plate, joined into lines."""

from collections import defaultdict

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import Expression
from heatmix.io.subdivision import subdivision_of
from heatmix.model.support import Support
from heatmix.solution.discrete import DiscreteSolution


class WallSamples:
    """A row of points on each facet of a support. A box's face is one facet, sampled whole."""

    def __init__(self, answer: DiscreteSolution, support: Support) -> None:
        self.answer, self.support = answer, support
        self._points = subdivision_of(answer).wall(support)
        self._facets = self._points.shape[0] if support.normal is None else 1

    @property
    def points(self) -> Array:
        """(facet, point, axis)"""
        return self._points.coordinates().reshape(self._facets, -1, 2)

    def inside(self) -> Array:
        """(facet, point): which points the support holds."""
        inside = self._points.evaluate(self.support.indicator, np.zeros(1)) != 0
        return np.broadcast_to(inside, (1, *self._points.shape)).reshape(self._facets, -1)

    def field(self, times: Array) -> Array:
        """The free field, shaped (time, point)."""
        values = self.answer.control_on(self.support, self._points, times)
        return np.asarray(values.reshape(len(times), -1) * self.inside().ravel())

    def miss(self, function: Expression, times: Array) -> Array:
        """The state less a function, shaped (time, point), and NaN off the support."""
        miss = self.answer.state_on(self._points, times) - self._points.evaluate(function, times)
        return np.where(self.inside().ravel(), miss.reshape(len(times), -1), np.nan)


def chains(lines: Array) -> list[Indices]:
    """Join lines (line, point, axis) end to end. Each chain numbers its points among all."""
    from scipy.spatial import KDTree

    ends = lines[:, [0, -1]].reshape(-1, lines.shape[2])
    touching = defaultdict(list)
    for a, b in sorted(KDTree(ends).query_pairs(1e-9 * np.ptp(ends, axis=0).max())):
        touching[a].append(b)
        touching[b].append(a)
    numbers = np.arange(lines.shape[0] * lines.shape[1]).reshape(lines.shape[:2])
    found = []
    used: set[int] = set()
    # Line i has the ends 2i and 2i + 1. A chain starts at a loose end, if it has one.
    for end in sorted(range(len(ends)), key=lambda i: (bool(touching[i]), *ends[i].round(12))):
        chain = []
        while end // 2 not in used:
            used.add(end // 2)
            chain.append(numbers[end // 2, :: -1 if end % 2 else 1])
            end = next((i for i in touching[end ^ 1] if i // 2 not in used), end)
        if chain:
            found.append(np.concatenate(chain))
    return found
