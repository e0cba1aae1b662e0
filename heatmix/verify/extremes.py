"""The worst that a simulation does to a limit, between its nodes and within its steps."""

from dataclasses import replace

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.places import Places
from heatmix.model.limits import Inequality, Limit
from heatmix.model.plan import SAME_TIME
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Extreme
from heatmix.verify.elements import START, Elements
from heatmix.verify.simulation import Slab

SAFETY = 1.5
"""The finer simulation's error is taken as at most so many times its distance from the coarser."""
# Where in a step the state is looked at. Just after its start, a step's polynomial is least right.
_SHARES = np.arange(1, 8) / 7


class Extremes:
    """It is shown the steps in their order. `worst` has an entry for each side of the limit."""

    def __init__(self, solution: DiscreteSolution, limit: Limit, elements: Elements) -> None:
        model, scheme = solution.model, solution.scheme
        self._limit, self._start = limit, limit.start(model.horizon)
        cells, parts = scheme.mesh or scheme.grid, max(scheme.degrees[:-1]) + 3
        self._places = Places(model.domain, limit, elements.basis, cells, parts)
        self.worst: dict[Inequality, Extreme] = {}
        self.by_step: dict[float, float] = {}
        """The largest excess in each step, by its middle."""
        if not self._start and not model.starts_steady:
            self._note(START, self._places.given(model.initial), 0.0)

    def note(self, fine: Slab, coarse: Slab) -> None:
        times = fine.step.start + fine.step.length * _SHARES
        if len(times := times[times >= self._start * (1 - SAME_TIME)]):
            values, others = (
                slab.step.table(times)
                @ self._places.values(slab.elements.basis, slab.elements.coefficients(slab.values))
                for slab in (fine, coarse)
            )
            excess = self._note(times, values, SAFETY * np.abs(values - others))
            self.by_step[fine.step.start + fine.step.length / 2] = excess

    def _note(self, times: Array, values: Array, errors: Array | float) -> float:
        x, (support, *_), largest = self._places.x, self._limit.supports, -np.inf
        for side in self._limit.sides:
            excess = side.sign * values - side.ceiling(x, times)
            if support.moves:
                excess = np.where(support.indicator(list(x.T), times[:, None]), excess, np.nan)
            excess = np.where(np.isnan(excess), -np.inf, excess)
            i, j = np.unravel_index(excess.argmax(), excess.shape)
            at_most, value = float(np.max(excess + errors)), float(values[i, j])
            new = Extreme(float(excess[i, j]), at_most, value, float(times[i]), x[j])
            old = self.worst.get(side, new)
            worse = new if new.excess > old.excess else old
            self.worst[side] = replace(worse, at_most=max(new.at_most, old.at_most))
            largest = max(largest, new.at_most)
        return largest

    @property
    def excess(self) -> float:
        return max(each.excess for each in self.worst.values())
