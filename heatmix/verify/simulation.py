"""The check's simulation: the heat equation forward, and its adjoint backward.

Each step is given the state that the last one ended with, the problem's own data and the control as
loads. A temperature on a held wall is projected there and lifted. Where an input acts on such a
wall, the flux through it is the residual of the step in the wall's rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise

import numpy as np

from heatmix.arrays import Array, Map
from heatmix.elements.contraction import along, spread
from heatmix.expressions.calculus import space_times_time
from heatmix.expressions.expression import Expression
from heatmix.model.support import BODY, Support
from heatmix.verify.elements import START, Elements
from heatmix.verify.gauss import Step, cardinal, orthonormal, unit_rule
from heatmix.verify.stepping import StepSolver, steady_matrix


@dataclass
class StepLoads:
    """What drives one step: integrals against each function of space and time."""

    heat: Array
    temperature: Array | None = None
    """Over the held walls, unless they are at zero."""
    drives: dict[Expression, Array] = field(default_factory=dict)
    """Against time alone, for the curve of each heater that a nonlinear term holds."""

    def add(self, support: Support, load: Array) -> None:
        if support.held:
            self.temperature = load if self.temperature is None else self.temperature + load
        else:
            self.heat += load


type LoadAdder = Callable[[Step, StepLoads], None]
type Scaled = Callable[[float, Step, StepLoads], None]

_NUDGE = 3e-3  # of a central difference


@dataclass(frozen=True)
class Slab:
    """A state or an adjoint state on one step."""

    elements: Elements
    step: Step
    values: Array
    flux: Array | None
    """c∇y·n or −c∇φ·n on the held walls, from the residual, if an input acts on one."""
    drives: Mapping[Hashable, Array] = field(default_factory=dict)
    """Of an adjoint state: what B* takes of it through those terms, by the heater's drive. Under
    the name of one that switches, there is a row for each power of its curve.
    """

    def on(self, support: Support) -> Array:
        """What B* takes of an adjoint state, for an input on this support."""
        return self.flux if support.held and self.flux is not None else self.values

    def at(self, times: Array) -> Array:
        return along(self.step.table(times), self.values, 0)


class Source:
    """A given function over a support, as a load or as the weight of a form."""

    def __init__(self, elements: Elements, function: Expression, support: Support = BODY) -> None:
        self._domain, self._function, self.support = elements.model.domain, function, support
        self.rule = elements.quadrature(support, function)
        self._table = elements.table(self.rule.points)

    @cached_property
    def steady(self) -> Array:
        """That of the function's factor in space."""
        factors = space_times_time(self._function)
        assert factors is not None
        return self._table.test(self.rule.weights(factors[0], START))

    def over(self, step: Step) -> Array:
        function = self._function
        if (factors := space_times_time(function)) is None:
            weights = step.moments(self._domain, function, partial(self.rule.weights, function))
            return self._table.test(weights)
        in_time = step.moments(
            self._domain, factors[1], lambda t: factors[1]([0 * t] * 3, t) + 0 * t
        )
        return np.asarray(spread(in_time, 0, self.steady.ndim) * self.steady)

    def form_over(self, step: Step) -> Map:
        """∬ g u ū, where the function is a g that the elements' K does not hold."""
        count, table = 2 * step.size - 1, self._table
        weights = step.moments(
            self._domain,
            self._function,
            partial(self.rule.weights, self._function),
            lambda t: cardinal(step.unit(t), count),
        )
        in_time = orthonormal(unit_rule(count)[0], step.size)
        return lambda u: table.test(
            along(in_time.T, weights * along(in_time, table.values(u), 0), 0)
        )


class Simulation(ABC):
    """Steps of one degree, on elements of its own."""

    ran_away = False
    """Whether the state with no control has no solution up to the horizon."""

    def __init__(self, elements: Elements, times: Array, degree: int) -> None:
        self.elements, model = elements, elements.model
        self.steps = [Step(*ends, degree + 1) for ends in pairwise(times)]
        ends = orthonormal(np.array([0.0, 1.0]), degree + 1)
        self.first, self.last = (spread(end, 0, len(elements.shape) + 1) for end in ends)
        self._sources = [Source(elements, function, support) for support, function in model.loads]
        # The runs with the control and without it go in step, and share these loads.
        sources = self._sources
        self._given = lru_cache(1)(lambda step: [source.over(step) for source in sources])

    @cached_property
    def _initial(self) -> Array:
        model = self.elements.model
        return Source(self.elements, model.equation.capacity * model.initial).steady

    def _loads(self, step: Step, incoming: Array, controls: Iterable[LoadAdder]) -> StepLoads:
        loads = StepLoads(self.first * incoming)
        for source, load in zip(self._sources, self._given(step), strict=True):
            loads.add(source.support, load)
        for control in controls:
            control(step, loads)
        return loads

    @abstractmethod
    def forward(self, *controls: LoadAdder) -> Iterator[Slab]:
        """Yield the state on each step. `controls` add to the loads of the problem's own data."""

    @abstractmethod
    def backward(self, *outputs: LoadAdder) -> Iterator[Slab]:
        """Yield the adjoint state on each step, from T down. `outputs` add the loads."""

    def response(
        self, controls: Sequence[LoadAdder], change: Scaled, size: float
    ) -> Iterator[Slab]:
        """The state's derivative with respect to a change of the controls, which have this size."""
        nudge = _NUDGE * (size or 1)
        runs = (self.forward(*controls, partial(change, each)) for each in (nudge, -nudge))
        for up, down in zip(*runs, strict=True):
            yield replace(up, values=(up.values - down.values) / (2 * nudge))


class LinearSimulation(Simulation):
    def __init__(self, elements: Elements, solver: StepSolver, times: Array, degree: int) -> None:
        super().__init__(elements, times, degree)
        self._solver = solver
        self._varying = [Source(elements, g, support) for support, g in elements.remainder]

    def forward(self, *controls: LoadAdder) -> Iterator[Slab]:
        return self._run(self._initial, partial(self._loads, controls=controls))

    def response(
        self, controls: Sequence[LoadAdder], change: Scaled, size: float
    ) -> Iterator[Slab]:
        def alone(step: Step, incoming: Array) -> StepLoads:
            change(1, step, loads := StepLoads(self.first * incoming))
            return loads

        return self._run(np.zeros_like(self._initial), alone)

    def _run(self, incoming: Array, loads_of: Callable[[Step, Array], StepLoads]) -> Iterator[Slab]:
        elements = self.elements
        for step in self.steps:
            loads = loads_of(step, incoming)
            operator = self._operator(step, backward=False)
            if loads.temperature is None:
                u = self._solve(step, loads.heat, False, operator)
            else:
                u = elements.trace(loads.temperature) / step.length
                u += self._solve(step, loads.heat - operator(u), False, operator)
            yield Slab(elements, step, u, self._flux(step, u, operator, loads.heat, sign=-1))
            incoming = elements.mass((self.last * u).sum(axis=0, keepdims=True))

    def backward(self, *outputs: LoadAdder) -> Iterator[Slab]:
        elements = self.elements
        incoming = np.zeros((1, *self.elements.shape))
        for step in reversed(self.steps):
            loads = StepLoads(self.last * incoming)
            operator = self._operator(step, backward=True)
            for output in outputs:
                output(step, loads)
            u = self._solve(step, loads.heat, True, operator)
            yield Slab(elements, step, u, self._flux(step, u, operator, loads.heat, sign=1))
            incoming = elements.mass((self.first * u).sum(axis=0, keepdims=True))

    def _solve(self, step: Step, load: Array, backward: bool, operator: Map) -> Array:
        return self._solver.solve(step, load, backward, operator if self._varying else None)

    def _flux(self, step: Step, u: Array, operator: Map, load: Array, sign: int) -> Array | None:
        if not self.elements.model.controls_a_temperature:
            return None
        return np.asarray(sign / step.length * self.elements.trace(load - operator(u)))

    def _operator(self, step: Step, backward: bool) -> Map:
        steady = steady_matrix(self.elements, step, backward)
        terms = [term.form_over(step) for term in self._varying]
        return lambda u: np.asarray(sum((term(u) for term in terms), steady(u)))
