"""All the heat that a simulation is given, as loads on any steps of time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.elements.nodes import merged
from heatmix.elements.points import Points
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.model.support import Support
from heatmix.optimiser.interfaces import Loads
from heatmix.spaces.loads import SpaceTimeLoad, moments_in_time
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.space import START, Space

_VALUES_AT_ONCE = 2e6


@dataclass(frozen=True)
class KnownField:
    """The free field of a plan, on one of its supports."""

    support: Support
    values: Callable[[Points, Array], Array]
    times: Array
    """Between which it is smooth, but where it meets a bound."""
    is_bounded: bool


class _FieldLoad:
    def __init__(self, space: Space, field: KnownField) -> None:
        self._field, self._shape = field, space.shape
        self._sampling = space.sampling(field.support, ONE, dense=field.is_bounded)
        lines = space.model.domain.interfaces(field.support.indicator).lines("t")
        self._times = np.union1d(field.times, lines)
        self._per_time = space.unknowns * 2**space.model.dimension

    def __call__(self, time: Basis) -> Array:
        count = time.degree + (8 if self._field.is_bounded else 3)
        load, sampling = np.zeros((time.size, *self._shape)), self._sampling
        rule = Gauss(merged(time.nodes, self._times), count)
        for run in rule.runs(1 + int(_VALUES_AT_ONCE / count / self._per_time)):
            values = self._field.values(sampling.points, run.points)
            weighted = sampling.weights(ONE, run.points) * values
            used, table = time.window(run.points)
            load[used] += sampling.test(along(table.T * run.weights, weighted, 0))
        return load


class KnownLoads:
    """Those of a model with no inputs, and of a plan's field."""

    def __init__(self, space: Space, fields: list[KnownField]) -> None:
        self._space, self._model = space, space.model
        self.data = [(s, SpaceTimeLoad(space, f, s)) for s, f in space.model.loads]
        self.fields = [(field.support, _FieldLoad(space, field)) for field in fields]

    def over(self, time: Basis) -> Loads:
        loads = Loads(np.zeros((time.size, *self._space.shape)))
        parts: list[tuple[Support, Callable[[Basis], Array]]] = [*self.data, *self.fields]
        for support, load in parts:
            loads.add(load(time), support.held)
        return loads

    def at_start(self) -> Loads:
        """With a plan's field off."""
        loads = Loads(np.zeros((1, *self._space.shape)))
        for support, load in self.data:
            loads.add(load.at(START), support.held)
        return loads

    def drives(self, time: Basis) -> dict[Expression, Array]:
        """The integrals against time's functions of the curves that nonlinear terms hold."""
        curves = {h.drive: h.curve or ZERO for h in self._model.known_heaters if h.drive}
        return {d: moments_in_time(self._model.domain, f, time) for d, f in curves.items()}
