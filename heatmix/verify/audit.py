"""Hold the control that the simulation applied against the one that a user gets.

The simulation asks for a free field on whole lattices. This asks for a sample again point by
point, through `Solution.control`, in the supports and all over the body.
"""

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.points import Points
from heatmix.model.support import Support
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.ranks import allreduce
from heatmix.solution.discrete import DiscreteSolution

_SAMPLES = 24
# The relative difference that the two ways of evaluating one function owe to rounding.
_ROUNDING = 1e-9


class Audit:
    """Collects samples of the applied control, as points, times and values."""

    def __init__(self, solution: DiscreteSolution) -> None:
        self._solution = solution
        self._random = np.random.default_rng(0)
        self._samples: list[tuple[Array, Array, Array]] = []
        self._largest: tuple[float, Array, float] | None = None
        """The size, the place and the time of the largest value that this rank applied."""

    def note(self, support: Support, points: Points, times: Array, control: Array) -> None:
        if not control.size:
            return
        inside = np.broadcast_to(points.evaluate(support.indicator, times), control.shape)
        sizes = np.abs(control) * inside
        flat = np.append(self._random.integers(control.size, size=_SAMPLES), sizes.argmax())
        index = np.unravel_index(flat, control.shape)
        x, t = points.coordinates(index[1:]), times[index[0]]
        self._samples.append((x, t, control[index] * inside[index]))
        if self._largest is None or sizes[index][-1] > self._largest[0]:
            self._largest = float(sizes[index][-1]), x[-1], float(t[-1])

    def note_nothing_outside(self, body: Points) -> None:
        """Add samples beyond the supports, where the simulation applied zero."""
        model = self._solution.model
        if model.field is None or not np.prod(body.shape):
            return
        flat = self._random.integers(int(np.prod(body.shape)), size=4 * _SAMPLES)
        index = np.unravel_index(flat, body.shape)
        x, t = body.coordinates(index), model.horizon * self._random.random(4 * _SAMPLES)
        cells = None if body.labels is None else np.broadcast_to(body.labels, body.shape)[index]
        inside = [
            model.domain.contains(s, list(x.T), t, cells) + np.zeros(len(t), bool)
            for s in model.field.supports
        ]
        outside = ~np.any(inside, axis=0)
        self._samples.append((x[outside], t[outside], np.zeros(outside.sum())))

    def largest(self) -> tuple[float, Array, float] | None:
        found = (each for each in WORLD.allgather(self._largest) if each)
        return max(found, key=lambda each: each[0], default=None)

    def discrepancy(self) -> float:
        """The relative distance of the two controls on the samples, or zero if it is rounding."""
        squares = np.zeros(2)
        if self._samples:
            x, t, applied = map(np.concatenate, zip(*self._samples, strict=True))
            given = self._solution.control(x, t) - self._solution.heating(x, t)
            squares += np.sum([(given - applied) ** 2, applied**2], axis=1)
        wrong, whole = np.sqrt(allreduce(squares))
        return 0.0 if wrong <= _ROUNDING * whole else float(wrong / max(whole, wrong))
