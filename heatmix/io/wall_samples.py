"""Points on the walls where a control acts, joined into lines or triangles."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.points import Points
from heatmix.expressions.sampling import lattice_cells
from heatmix.model.support import Support
from heatmix.solution.discrete import DiscreteSolution


@dataclass(frozen=True, eq=False)
class WallSamples:
    """A lattice on each facet of a support. A face of a box is one facet, and is sampled whole."""

    answer: DiscreteSolution
    support: Support
    _points: Points
    sizes: tuple[int, ...]
    """Those of one facet's lattice."""
    inner: Array
    """(facet, axis): a point of the body behind each facet."""

    @property
    def points(self) -> Array:
        """(facet, point, axis)"""
        x = self._points.coordinates()
        return x.reshape(len(self.inner), -1, x.shape[1])

    def inside(self) -> Array:
        """(facet, point): which points the support holds."""
        inside = self._points.evaluate(self.support.indicator, np.zeros(1)) != 0
        return np.broadcast_to(inside, (1, *self._points.shape)).reshape(len(self.inner), -1)

    def field(self, times: Array) -> Array:
        """The free field, shaped (time, facet, point)."""
        values = self.answer.control_on(self.support, self._points, times)
        return np.asarray(values.reshape(len(times), len(self.inner), -1) * self.inside())

    def triangles(self) -> Indices:
        """Of a solid's wall: (facet, triangle, corner), as numbers among all points."""
        halves = lattice_cells(self.sizes)[:, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3)
        return np.asarray(np.prod(self.sizes) * np.arange(len(self.inner))[:, None, None] + halves)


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
