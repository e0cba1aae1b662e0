"""Each input on space ⊗ time: what it sees of the adjoint state, and the loads that it gives.

What an input sees is linear in φ. Its control is that, weighted and clipped at points.
"""

from functools import partial
from typing import Protocol

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along, spread
from heatmix.elements.nodes import divided, merged
from heatmix.elements.subspace import Projected
from heatmix.expressions.expression import ONE
from heatmix.model.breakpoints import breakpoints
from heatmix.model.inputs import FreeField, Heater, Input, is_bounded
from heatmix.model.support import Support
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.product.evolution import Adjoint, Loads
from heatmix.solvers.product.projection import Modes
from heatmix.solvers.product.switches import crossings, extrema
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.sampled_mass import SampledMass
from heatmix.spaces.space import DENSE_PARTS, START, Space

# A heater's curve is searched for switches at its rule's points in so many parts of each step.
_PARTS = 4


class Actuator(Protocol):
    def observe(self, adjoint: Adjoint) -> Array: ...

    def linearise(self, seen: Array | None) -> None:
        """Note where no bound is active. With None, that is everywhere."""

    def apply(self, seen: Array, loads: Loads, linear: bool) -> None:
        """Add the loads of the control, or of its derivative where it was linearised."""

    def pairing(self, seen: Array, other: Array) -> float:
        """The integral of the control of `seen` against `other`."""

    def squared_cost(self, seen: Array) -> float: ...

    def gramian(self, modes: Modes) -> Array | None:
        """Its part of the Gramian of y(T) in these modes, if that is cheap to form."""


class _Unbounded:
    """An input whose load is a symmetric form of what it sees."""

    def _load(self, seen: Array) -> Array:
        raise NotImplementedError

    def linearise(self, seen: Array | None) -> None:
        pass

    def pairing(self, seen: Array, other: Array) -> float:
        return float(allreduce(np.vdot(self._load(seen), other)))

    def squared_cost(self, seen: Array) -> float:
        return max(self.pairing(seen, seen), 0.0)

    def gramian(self, modes: Modes) -> Array | None:
        return None


class _Field(_Unbounded):
    def __init__(self, space: Space, time: Basis, support: Support) -> None:
        self._support = support
        self._mass = space.weighted_mass(support, space.model.weight.inverse_square, time)
        self._projected: Projected | None = None

    def _load(self, seen: Array) -> Array:
        return self._mass(seen)

    def observe(self, adjoint: Adjoint) -> Array:
        return adjoint.on(self._support)

    def apply(self, seen: Array, loads: Loads, linear: bool) -> None:
        loads.add(self._support, self._load(seen))

    def gramian(self, modes: Modes) -> Array | None:
        if not isinstance(mass := self._mass, SampledMass) or not mass.separates:
            return None
        self._projected = self._projected or Projected(mass.in_space)
        in_space = modes.turn.T @ self._projected(modes.subspace) @ modes.turn
        return np.asarray(in_space * (modes.from_end.T @ (mass.in_time @ modes.from_end)))


class _InitialState(_Unbounded):
    """Its control is Cφ(0), and enters as C y(0) does."""

    def __init__(self, space: Space, time: Basis) -> None:
        self._sampling, self._start, capacity = (
            space.whole,
            time.table(START),
            space.model.equation.capacity,
        )
        self._weights = self._sampling.weights(capacity * capacity, START)

    def _load(self, seen: Array) -> Array:
        return self._sampling.test(self._weights * self._sampling.values(seen))

    def observe(self, adjoint: Adjoint) -> Array:
        return along(self._start, adjoint.values, 0)

    def apply(self, seen: Array, loads: Loads, linear: bool) -> None:
        loads.heat = loads.heat + along(self._start.T, self._load(seen), 0)


class _BoundedField:
    """It sees φ at the points of a dense rule, since the clip kinks inside cells."""

    def __init__(self, space: Space, time: Basis, support: Support, field: FreeField) -> None:
        model, self._support, self._bounds = space.model, support, (field.lower, field.upper)
        self._sampling = space.sampling(support, model.weight.inverse_square, dense=True)
        parts = (
            DENSE_PARTS[model.dimension - support.on_wall]
            if model.dimension > support.on_wall
            else 64
        )
        rule = Gauss(merged(divided(time.nodes, parts), breakpoints(model, "t")), time.degree + 2)
        weights = self._sampling.weights(ONE, rule.points)
        self._weights = spread(rule.weights, 0, weights.ndim) * weights
        self._factor = self._sampling.points.evaluate(model.weight.inverse_square, rule.points)
        self._table, self._inactive = time.matrix(rule.points), self._weights

    def observe(self, adjoint: Adjoint) -> Array:
        return along(self._table, self._sampling.values(adjoint.on(self._support)), 0)

    def _control(self, seen: Array) -> Array:
        return np.asarray(np.clip(self._factor * seen, *self._bounds))

    def linearise(self, seen: Array | None) -> None:
        self._inactive = self._weights * self._factor
        if seen is not None:
            self._inactive = self._inactive * (self._control(seen) == self._factor * seen)

    def apply(self, seen: Array, loads: Loads, linear: bool) -> None:
        weighted = self._inactive * seen if linear else self._weights * self._control(seen)
        loads.add(self._support, self._sampling.test(along(self._table.T, weighted, 0)))

    def pairing(self, seen: Array, other: Array) -> float:
        return float(allreduce(np.vdot(self._weights * self._control(seen), other)))

    def squared_cost(self, seen: Array) -> float:
        return max(self.pairing(seen, self._control(seen) / (self._factor + 1e-300)), 0.0)

    def gramian(self, modes: Modes) -> None:
        return None


class Curve:
    """A heater. It sees its shape's integral against φ, in the basis of time, on every rank."""

    def __init__(self, space: Space, time: Basis, heater: Heater) -> None:
        self.name, self._heater, self._time, self._model = heater.name, heater, time, space.model
        samplings = (space.sampling(support, heater.shape) for support in heater.supports)
        self._shapes = [s.test(s.weights(heater.shape, START))[0] for s in samplings]
        lines = self._model.domain.interfaces(self._model.weight.inverse_square).lines("t")
        self._nodes = merged(divided(time.nodes, _PARTS), lines)
        ends = np.append(self._nodes[:-1], self._nodes[1:] * (1 - 1e-13))
        self._samples = np.union1d(Gauss(self._nodes, time.degree + 1).points, ends)
        self._follow(self._nodes)

    def _follow(self, nodes: Array) -> None:
        rule = Gauss(nodes, self._time.degree + 2)
        self._weights, self._table = rule.weights, self._time.matrix(rule.points)
        self._factor = self._weight(rule.points)
        self._inactive = self._weights * self._factor

    def _weight(self, times: Array) -> Array:
        return np.asarray(self._model.weight.profile(times) / self._heater.price)

    def unclipped(self, seen: Array, times: Array) -> Array:
        return np.asarray(self._weight(times) * self._time.combined(seen, times))

    def observe(self, adjoint: Adjoint) -> Array:
        pairs = zip(self._heater.supports, self._shapes, strict=True)
        return np.asarray(allreduce(sum(np.tensordot(adjoint.on(s), g, g.ndim) for s, g in pairs)))

    def _control(self, seen: Array) -> Array:
        unclipped: Array = self._factor * (self._table @ seen)
        return unclipped.clip(self._heater.lower, self._heater.upper)

    def linearise(self, seen: Array | None) -> None:
        if seen is None or not is_bounded(self._heater):
            self._inactive = self._weights * self._factor
            return
        bounds = np.array([self._heater.lower, self._heater.upper])
        samples = np.union1d(self._samples, extrema(self._time, seen))
        self._follow(merged(self._nodes, crossings(partial(self.unclipped, seen), samples, bounds)))
        self._inactive = self._inactive * (
            self._control(seen) == self._factor * (self._table @ seen)
        )

    def apply(self, seen: Array, loads: Loads, linear: bool) -> None:
        weighted = (
            self._inactive * (self._table @ seen) if linear else self._weights * self._control(seen)
        )
        for support, shape in zip(self._heater.supports, self._shapes, strict=True):
            loads.add(support, np.multiply.outer(self._table.T @ weighted, shape))

    def pairing(self, seen: Array, other: Array) -> float:
        return float(self._weights * self._control(seen) @ (self._table @ other))

    def squared_cost(self, seen: Array) -> float:
        return float(self._weights @ (self._control(seen) ** 2 / (self._factor + 1e-300)))

    def gramian(self, modes: Modes) -> Array:
        shape = modes.subspace.coordinates(np.sum(self._shapes, axis=0)) @ modes.turn
        seen = self._table @ (modes.from_end * shape)
        return np.asarray((seen.T * self._inactive) @ seen)


def actuators(space: Space, time: Basis, given: Input) -> list[Actuator]:
    if isinstance(given, Heater):
        return [Curve(space, time, given)]
    if not isinstance(given, FreeField):
        return [_InitialState(space, time)]
    if is_bounded(given):
        return [_BoundedField(space, time, support, given) for support in given.supports]
    return [_Field(space, time, support) for support in given.supports]
