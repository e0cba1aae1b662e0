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
from heatmix.expressions.expression import ONE
from heatmix.model.breakpoints import breakpoints
from heatmix.model.inputs import FreeField, Heater, Input, is_bounded
from heatmix.model.support import Support
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.product.evolution import Adjoint, Loads
from heatmix.spaces.quadrature.gauss import Gauss, unit_gauss
from heatmix.spaces.space import DENSE_PARTS, START, Space

# A heater's curve is searched for switches at its rule's points in so many parts of each step.
_PARTS = 4
_SECANT_STEPS = 6


class Actuator(Protocol):
    def observe(self, adjoint: Adjoint) -> Array: ...

    def linearise(self, seen: Array | None) -> None:
        """Note where no bound is active. With None, that is everywhere."""

    def apply(self, seen: Array, loads: Loads, linear: bool) -> None:
        """Add the loads of the control, or of its derivative where it was linearised."""

    def pairing(self, seen: Array, other: Array) -> float:
        """The integral of the control of `seen` against `other`."""

    def squared_cost(self, seen: Array) -> float: ...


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


class _Field(_Unbounded):
    def __init__(self, space: Space, time: Basis, support: Support) -> None:
        self._support = support
        self._mass = space.weighted_mass(support, space.model.inverse_square_weight, time)

    def _load(self, seen: Array) -> Array:
        return self._mass(seen)

    def observe(self, adjoint: Adjoint) -> Array:
        return adjoint.on(self._support)

    def apply(self, seen: Array, loads: Loads, linear: bool) -> None:
        loads.add(self._support, self._load(seen))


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
        self._sampling = space.sampling(support, model.inverse_square_weight, dense=True)
        parts = (
            DENSE_PARTS[model.dimension - support.on_wall]
            if model.dimension > support.on_wall
            else 64
        )
        rule = Gauss(merged(divided(time.nodes, parts), breakpoints(model, "t")), time.degree + 2)
        weights = self._sampling.weights(ONE, rule.points)
        self._weights = spread(rule.weights, 0, weights.ndim) * weights
        self._factor = self._sampling.points.evaluate(model.inverse_square_weight, rule.points)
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


class Curve:
    """A heater. It sees its shape's integral against φ, in the basis of time, on every rank."""

    def __init__(self, space: Space, time: Basis, heater: Heater) -> None:
        self.name, self._heater, self._time, self._model = heater.name, heater, time, space.model
        samplings = (space.sampling(support, heater.shape) for support in heater.supports)
        self._shapes = [s.test(s.weights(heater.shape, START))[0] for s in samplings]
        lines = self._model.interfaces(self._model.inverse_square_weight).lines("t")
        self._nodes = merged(divided(time.nodes, _PARTS), lines)
        self._samples = np.union1d(
            Gauss(self._nodes, time.degree + 1).points, self._nodes[1:-1] * (1 - 1e-13)
        )
        self._samples = np.union1d(
            self._samples, [*self._nodes[:-1], self._nodes[-1] * (1 - 1e-13)]
        )
        self._follow(self._nodes)

    def _follow(self, nodes: Array) -> None:
        rule = Gauss(nodes, self._time.degree + 2)
        self._weights, self._table = rule.weights, self._time.matrix(rule.points)
        self._factor = self._weight(rule.points)
        self._inactive = self._weights * self._factor

    def _weight(self, times: Array) -> Array:
        return np.asarray(self._model.heater_weight(times) / self._heater.price)

    def unclipped(self, seen: Array, times: Array) -> Array:
        return np.asarray(self._weight(times) * self._time.combined(seen, times))

    def _switches(self, seen: Array) -> Array:
        """Where the curve meets a bound, by false position between samples."""
        unclipped = partial(self.unclipped, seen)
        bounds = np.array([self._heater.lower, self._heater.upper])
        samples = np.union1d(self._samples, _extrema(self._time, seen))
        values = unclipped(samples)
        which, at = np.nonzero(np.diff(values > bounds[:, None]))
        early, late, bound = samples[at], samples[at + 1], bounds[which]
        before, after, t = values[at] - bound, values[at + 1] - bound, early
        for _ in range(_SECANT_STEPS if len(at) else 0):
            value = unclipped(t := early + (late - early) * before / (before - after)) - bound
            same = (value > 0) == (before > 0)
            early, before = np.where(same, t, early), np.where(same, value, before)
            late, after = np.where(same, late, t), np.where(same, after, value)
        return np.asarray(t)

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
        self._follow(merged(self._nodes, self._switches(seen)))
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


def _extrema(time: Basis, coefficients: Array) -> Array:
    """Where a piecewise polynomial turns, so that no visit to a bound hides between samples."""
    if (count := time.degree) < 2:
        return np.zeros(0)
    rule = Gauss(time.nodes, count)
    slopes = (time.matrix(rule.points, 1) @ coefficients).reshape(time.cells, count)
    powers = slopes @ np.linalg.inv(np.vander(2 * unit_gauss(count)[0] - 1)).T
    leading = np.copysign(
        np.maximum(np.abs(powers[:, 0]), 1e-13 * np.abs(powers).max(axis=1) + 1e-300), powers[:, 0]
    )
    companions = np.tile(np.eye(count - 1, k=-1), (time.cells, 1, 1))
    companions[:, 0] = -powers[:, 1:] / leading[:, None]
    roots = np.linalg.eigvals(companions).real
    return np.asarray(
        (time.nodes[:-1, None] + time.widths[:, None] * (roots + 1) / 2)[np.abs(roots) < 1]
    )


def actuators(space: Space, time: Basis, given: Input) -> list[Actuator]:
    if isinstance(given, Heater):
        return [Curve(space, time, given)]
    if not isinstance(given, FreeField):
        return [_InitialState(space, time)]
    if is_bounded(given):
        return [_BoundedField(space, time, support, given) for support in given.supports]
    return [_Field(space, time, support) for support in given.supports]
