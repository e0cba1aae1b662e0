"""What the check notes of the runs beside the bound: norms and the heat."""

from collections.abc import Sequence

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.expression import ONE
from heatmix.model.inputs import Heater
from heatmix.model.support import Support
from heatmix.runtime.ranks import allreduce
from heatmix.solution.verification import History
from heatmix.verify.elements import Elements
from heatmix.verify.gauss import orthonormal
from heatmix.verify.inputs import Applied
from heatmix.verify.outputs import squared_norm
from heatmix.verify.simulation import Simulation, Slab, Source

# Where in each step ‖y(t)‖ is noted for the picture.
_HISTORY = np.linspace(0, 1, 21)[1:]


class Norms:
    """‖y(t)‖ with the control and without."""

    def __init__(self, simulation: Simulation) -> None:
        initial = simulation.elements.model.initial
        self._start = squared_norm(Source(simulation.elements, initial), initial)
        self._table = orthonormal(_HISTORY, simulation.steps[0].size)
        self._times = [np.zeros(1)]
        self._squares: list[Array] = []

    def note(self, *slabs: Slab) -> None:
        self._times.append(slabs[0].step.start + slabs[0].step.length * _HISTORY)
        axes = range(1, slabs[0].values.ndim)
        table = self._table
        grams = (np.tensordot(s.values, s.elements.gram(s.values), (axes, axes)) for s in slabs)
        self._squares.append(np.array([((table @ gram) * table).sum(axis=1) for gram in grams]))

    def history(self) -> History:
        squares = np.hstack([np.full((2, 1), self._start), allreduce(np.hstack(self._squares))])
        return History(np.concatenate(self._times), *np.sqrt(np.abs(squares)))


class Energy:
    """The heat that the inputs give. Through a held wall, that is how much more comes in."""

    def __init__(self, elements: Elements) -> None:
        held = (support for support in elements.model.control_supports if support.held)
        self._model = elements.model
        self._areas = {_place(s): Source(elements, ONE, s).steady for s in held}
        self._heats = dict.fromkeys(self._areas, 0.0)

    def note(self, run: Slab, free: Slab) -> None:
        for place, area in self._areas.items():
            assert run.flux is not None
            assert free.flux is not None
            self._heats[place] += run.step.length * np.vdot(area, run.flux[0] - free.flux[0])

    def total(self, inputs: Sequence[Applied]) -> float:
        heat = sum(self._heats.values()) + sum(each.energy for each in inputs)
        return self._model.domain.depth * float(allreduce(heat))

    def of_heaters(self, inputs: Sequence[Applied]) -> dict[str, float]:
        """By name. A heater is left out if another input acts on the same held wall."""
        taken = [_place(s) for s in self._model.control_supports if s.held]
        found = {}
        for each in inputs:
            places = [_place(support) for support in each.given.supports if support.held]
            if isinstance(each.given, Heater) and all(taken.count(place) == 1 for place in places):
                heat = each.energy + sum(self._heats[place] for place in places)
                found[each.given.name] = self._model.domain.depth * float(allreduce(heat))
        return found


def _place(support: Support) -> tuple[object, ...]:
    """A key that is equal for two supports on the same part of a wall."""
    facets = None if support.facets is None else support.facets.tobytes()
    return support.indicator, support.normal, support.position, facets
