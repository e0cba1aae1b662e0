"""Each input on space ⊗ time: its signal B*φ, and the loads of the control for that signal.

The control is the signal times ρ₀⁻², clipped at quadrature points. It is never projected on a
basis, so it is within its bounds exactly.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from math import inf

import numpy as np

from heatmix.arrays import Array, Map, SparseArray
from heatmix.elements.basis import Basis, as_matrix
from heatmix.elements.contraction import along, spread
from heatmix.elements.family import Family
from heatmix.elements.nodes import divided, merged
from heatmix.elements.obstacle import Obstacle
from heatmix.elements.subspace import Projected
from heatmix.expressions.expression import ONE
from heatmix.model.breakpoints import breakpoints
from heatmix.model.inputs import FreeField, Heater, Input, is_bounded
from heatmix.model.support import Support
from heatmix.optimiser.interfaces import Actuator, Adjoint, Control, Linearisation, Loads
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.product.projection import RitzModes
from heatmix.solvers.product.switches import crossings, extrema
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.sampled_mass import SampledMass
from heatmix.spaces.space import DENSE_PARTS, START, Space

# A heater's curve is searched for switches at its rule's points in so many parts of each step.
_PARTS = 4
# A clipped control at one point, as on the end of a rod, can afford so many parts of each step.
_PARTS_AT_A_POINT = 64


class _Unbounded(ABC):
    """An input whose loads are a symmetric form of its signal, which is its own derivative."""

    bounds = (-inf, inf)
    _dirichlet = False

    @abstractmethod
    def form(self, signal: Array) -> Array: ...

    def add_derivative(self, direction: Array, loads: Loads) -> None:
        loads.add(self.form(direction), self._dirichlet)

    def gramian(self, modes: RitzModes) -> Array | None:
        return None

    def control(self, signal: Array) -> "_LinearControl":
        return _LinearControl(self, signal)

    def unclipped(self) -> "_Unbounded":
        return self


@dataclass(frozen=True)
class _LinearControl:
    actuator: _Unbounded
    signal: Array

    @cached_property
    def squared_cost(self) -> float:
        return max(self.pairing(self.signal, 0), 0.0)

    def add_loads(self, loads: Loads) -> None:
        self.actuator.add_derivative(self.signal, loads)

    def add_derivative(self, direction: Array, loads: Loads) -> None:
        self.actuator.add_derivative(direction, loads)

    def pairing(self, direction: Array, length: float) -> float:
        load = self.actuator.form(self.signal + length * direction)
        return float(allreduce(np.vdot(load, direction)))

    def gramian(self, modes: RitzModes) -> Array | None:
        return self.actuator.gramian(modes)


class _FreeField(_Unbounded):
    def __init__(self, space: Space, time: Basis, support: Support) -> None:
        self._dirichlet = support.held
        self._mass = space.weighted_mass(support, space.model.weight.inverse_square, time)
        self._projected: Projected | None = None

    def signal(self, adjoint: Adjoint) -> Array:
        return adjoint.on(self._dirichlet)

    def form(self, signal: Array) -> Array:
        return self._mass(signal)

    def gramian(self, modes: RitzModes) -> Array | None:
        if not isinstance(mass := self._mass, SampledMass) or not mass.separates:
            return None
        self._projected = self._projected or Projected(mass.in_space)
        in_space = modes.vectors.T @ self._projected(modes.subspace) @ modes.vectors
        return np.asarray(in_space * (modes.from_end.T @ (mass.in_time @ modes.from_end)))


class InitialChange(_Unbounded):
    """Its signal is φ(0). Its control is Cφ(0), and enters as C y(0) does."""

    def __init__(self, space: Space, time: Basis, weights: Array) -> None:
        """`weights` are those of C² in the sampling of the whole body."""
        self._sampling, self._weights = space.whole, weights
        self._at_start = time.table(START)

    def signal(self, adjoint: Adjoint) -> Array:
        return along(self._at_start, adjoint.values, 0)

    def form(self, signal: Array) -> Array:
        return self._sampling.test(self._weights * self._sampling.values(signal))

    def add_derivative(self, direction: Array, loads: Loads) -> None:
        loads.add(along(self._at_start.T, self.form(direction), 0))


@dataclass(frozen=True)
class _Rule:
    """The quadrature points at which a control is clipped."""

    weights: Array
    factor: Array
    """What turns the signal into the control there."""
    values: Callable[[Array], Array]
    """Gives a signal at the points."""
    add_loads: Callable[[Array, Loads], None]
    """For values that carry their weights."""
    total: Callable[[float], float]
    """Turns this rank's sum over the points into the whole."""


@dataclass(frozen=True)
class _ClippedControl:
    rule: _Rule
    bounds: tuple[float, float]
    signal: Array

    def _clipped(self, signal: Array) -> Array:
        return np.asarray(np.clip(self.rule.factor * self.rule.values(signal), *self.bounds))

    @cached_property
    def _slopes(self) -> Array:
        """The weights times the control's derivative, which is zero where a bound is active."""
        rule = self.rule
        inactive = self._clipped(self.signal) == rule.factor * rule.values(self.signal)
        return np.asarray(rule.weights * rule.factor * inactive)

    @cached_property
    def squared_cost(self) -> float:
        rule, control = self.rule, self._clipped(self.signal)
        squares = np.vdot(rule.weights * control, control / (rule.factor + 1e-300))
        return max(rule.total(float(squares)), 0.0)

    def add_loads(self, loads: Loads) -> None:
        self.rule.add_loads(self.rule.weights * self._clipped(self.signal), loads)

    def add_derivative(self, direction: Array, loads: Loads) -> None:
        self.rule.add_loads(self._slopes * self.rule.values(direction), loads)

    def pairing(self, direction: Array, length: float) -> float:
        weighted = self.rule.weights * self._clipped(self.signal + length * direction)
        return self.rule.total(float(np.vdot(weighted, self.rule.values(direction))))


class _BoundedField:
    """Its signal is φ at the points of a dense rule, since the clip kinks inside cells."""

    def __init__(self, space: Space, time: Basis, support: Support, field: FreeField) -> None:
        model, weight = space.model, space.model.weight.inverse_square
        self.bounds = (field.lower, field.upper)
        self._dirichlet = support.held
        self._sampling = space.sampling(support, weight, dense=True)
        dimension = model.dimension - 1 if support.on_wall else model.dimension
        parts = DENSE_PARTS[dimension] if dimension else _PARTS_AT_A_POINT
        rule = Gauss(merged(divided(time.nodes, parts), breakpoints(model, "t")), time.degree + 2)
        self._table = time.matrix(rule.points)
        in_space = self._sampling.weights(ONE, rule.points)
        weights = spread(rule.weights, 0, in_space.ndim) * in_space
        factor = self._sampling.points.evaluate(weight, rule.points)
        self._rule = _Rule(weights, factor, lambda signal: signal, self._add_loads, allreduce)

    def signal(self, adjoint: Adjoint) -> Array:
        return along(self._table, self._sampling.values(adjoint.on(self._dirichlet)), 0)

    def _add_loads(self, weighted: Array, loads: Loads) -> None:
        loads.add(self._sampling.test(along(self._table.T, weighted, 0)), self._dirichlet)

    def control(self, signal: Array) -> _ClippedControl:
        return _ClippedControl(self._rule, self.bounds, signal)

    def unclipped(self) -> _ClippedControl:
        return _ClippedControl(self._rule, (-inf, inf), np.zeros(()))


@dataclass(frozen=True)
class _CurveControl(_ClippedControl):
    shape: Array
    """The load of the heater's shape."""

    def gramian(self, modes: RitzModes) -> Array:
        shape = modes.subspace.coordinates(self.shape) @ modes.vectors
        signals = self.rule.values(modes.from_end * shape)
        return np.asarray((signals.T * self._slopes) @ signals)


class Curve:
    """A heater. Every rank has its signal: the shape's integral against φ, in the basis of time."""

    def __init__(self, space: Space, time: Basis, heater: Heater) -> None:
        self.heater, self._time, self._weight = heater, time, space.model.weight
        self.bounds = (heater.lower, heater.upper)
        samplings = ((space.sampling(*load), load[1]) for load in heater.unit_loads)
        self._shapes = [s.test(s.weights(shape, START))[0] for s, shape in samplings]
        self._shape = np.sum(self._shapes, axis=0)
        lines = space.model.domain.interfaces(self._weight.inverse_square).lines("t")
        self._nodes = merged(divided(time.nodes, _PARTS), lines)
        ends = np.append(self._nodes[:-1], self._nodes[1:] * (1 - 1e-13))
        self._samples = np.union1d(Gauss(self._nodes, time.degree + 1).points, ends)

    def signal(self, adjoint: Adjoint) -> Array:
        pairs = zip(self.heater.supports, self._shapes, strict=True)
        mine = sum(np.tensordot(adjoint.on(s.held), shape, shape.ndim) for s, shape in pairs)
        return np.asarray(allreduce(mine) + adjoint.drives.get(self.heater.drive, 0))

    def _factor(self, times: Array) -> Array:
        return np.asarray(self._weight.profile(times) / self.heater.price)

    def before_clipping(self, signal: Array, times: Array) -> Array:
        return np.asarray(self._factor(times) * self._time.combined(signal, times))

    def unclipped_curves(self, signals: Array, times: Array) -> Array:
        """A column for each column of signals."""
        return np.asarray(self._factor(times)[:, None] * (self._time.matrix(times) @ signals))

    def _rule(self, nodes: Array) -> _Rule:
        rule = Gauss(nodes, self._time.degree + 2)
        table = self._time.matrix(rule.points)
        add_loads = partial(self._add_loads, table)
        return _Rule(rule.weights, self._factor(rule.points), table.dot, add_loads, float)

    def _add_loads(self, table: SparseArray, weighted: Array, loads: Loads) -> None:
        self._add_moments(table.T @ weighted, loads)

    def _add_moments(self, moments: Array, loads: Loads) -> None:
        for support, shape in zip(self.heater.supports, self._shapes, strict=True):
            loads.add(np.multiply.outer(moments, shape), support.held)
        if self.heater.drive is not None:
            loads.drives = {**loads.drives, self.heater.drive: moments}

    @cached_property
    def _plain_rule(self) -> _Rule:
        return self._rule(self._nodes)

    def control(self, signal: Array) -> Control:
        """Its rule has a node wherever the curve meets a bound."""
        if not is_bounded(self.heater):
            return _CurveControl(self._plain_rule, self.bounds, signal, self._shape)
        samples = np.union1d(self._samples, extrema(self._time, signal))
        switches = crossings(partial(self.before_clipping, signal), samples, np.array(self.bounds))
        rule = self._rule(merged(self._nodes, switches))
        return _CurveControl(rule, self.bounds, signal, self._shape)

    def unclipped(self) -> Linearisation:
        return _CurveControl(self._plain_rule, (-inf, inf), np.zeros(self._time.size), self._shape)


class SmoothCurve(Curve):
    """A heater that pays for its slope, and so floats. Its level is u(0).

    Its curve is continuous, with the degree of the steps, and solves −price u″ = B*φ within its
    bounds at the nodes. Its signal is the integral of B*φ against each of those functions.
    """

    def __init__(self, space: Space, time: Basis, heater: Heater) -> None:
        super().__init__(space, time, heater)
        self._basis = basis = Basis(Family("lagrange", time.degree), time.nodes)
        rule = Gauss(time.nodes, time.degree + 1)
        values, slopes = (as_matrix(*basis.local(rule.points, k), basis.size, True) for k in (0, 1))
        self._table = time.matrix(rule.points)
        self._weighted: SparseArray = values.T * rule.weights
        self.spring = heater.price / space.model.horizon
        self.anchor_signal = self.spring * np.eye(1, basis.size)[0]
        self.root: SparseArray = (slopes.T * np.sqrt(heater.price * rule.weights)).T
        """Its product with a curve has the curve's cost as its norm."""
        stiffness = self.root.T @ self.root
        stiffness[0, 0] += self.spring
        self.obstacle = Obstacle(stiffness, time.degree)

    def signal(self, adjoint: Adjoint) -> Array:
        return np.asarray(self._weighted @ (self._table @ super().signal(adjoint)))

    def add_loads(self, curve: Array, loads: Loads) -> None:
        self._add_loads(self._table, curve @ self._weighted, loads)

    def on_steps(self, curve: Array) -> Array:
        """The signal from which a plain `Curve` would make this curve."""
        return np.ravel(self.heater.price * curve[self._basis.dofmap])

    def unclipped_curves(self, signals: Array, times: Array) -> Array:
        table = as_matrix(*self._basis.local(times), self._basis.size, sparse=True)
        return np.asarray(table @ self.unclipped().inverse(signals))

    def control(self, signal: Array) -> "_SmoothControl":
        return _SmoothControl(self, *self.obstacle.solve(signal, *self.bounds), signal)

    def unclipped(self) -> "_SmoothControl":
        return _SmoothControl(self, *np.zeros((2, self._basis.size)))

    def level(self, control: Control) -> float:
        return float(control.signal[0] / self.heater.price)


@dataclass(frozen=True)
class _SmoothControl:
    actuator: SmoothCurve
    curve: Array
    sides: Array
    load: Array | float = 0.0
    """The actuator's signal that gave it."""

    @property
    def signal(self) -> Array:
        return self.actuator.on_steps(self.curve)

    @cached_property
    def inverse(self) -> Map:
        return self.actuator.obstacle.inverse(self.sides)

    @property
    def squared_cost(self) -> float:
        return float(np.sum((self.actuator.root @ (self.curve - self.curve[0])) ** 2))

    def add_loads(self, loads: Loads) -> None:
        self.actuator.add_loads(self.curve, loads)

    def add_derivative(self, direction: Array, loads: Loads) -> None:
        self.actuator.add_loads(self.inverse(direction), loads)

    def pairing(self, direction: Array, length: float) -> float:
        moved = self.actuator.control(self.load + length * direction) if length else self
        return float(direction @ moved.curve)


def actuators(space: Space, time: Basis, given: Input) -> list[Actuator]:
    if isinstance(given, Heater):
        return [(SmoothCurve if given.order else Curve)(space, time, given)]
    if not isinstance(given, FreeField):
        return [
            InitialChange(space, time, space.whole.weights(space.model.equation.capacity**2, START))
        ]
    if is_bounded(given):
        return [_BoundedField(space, time, support, given) for support in given.supports]
    return [_FreeField(space, time, support) for support in given.supports]
