"""The independent simulation: the heat equation forward, and its adjoint backward."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import along, spread
from heatmix.expressions.calculus import space_times_time
from heatmix.expressions.expression import Expression
from heatmix.model.support import BODY, Support
from heatmix.verify.elements import Elements
from heatmix.verify.gauss import Step, cardinal, orthonormal, unit_rule
from heatmix.verify.stepping import Operator, StepSolver, derivative

START = np.zeros(1)


@dataclass
class Loads:
    """What drives one step: integrals against each function of space and time."""

    heat: Array
    temperature: Array | None = None
    """Over the held walls, unless they are at zero."""


class Source:
    """The load of a given function over a support."""

    def __init__(
        self, elements: Elements, function: Expression, support: Support | None = None
    ) -> None:
        self._model, self._function = elements.model, function
        self.rule = elements.quadrature(support or BODY, function)
        self._table = elements.table(self.rule.points)

    def _load(self, function: Expression, times: Array) -> Array:
        return self._table.test(self.rule.weights(function, times))

    @cached_property
    def steady(self) -> Array:
        """That of the function's factor in space."""
        factors = space_times_time(self._function)
        assert factors is not None
        return self._load(factors[0], START)

    def over(self, step: Step) -> Array:
        function = self._function
        if (factors := space_times_time(function)) is None:
            weights = step.moments(self._model, function, partial(self.rule.weights, function))
            return self._table.test(weights)
        in_time = step.moments(
            self._model, factors[1], lambda t: factors[1]([0 * t] * 3, t) + 0 * t
        )
        return np.asarray(spread(in_time, 0, self.steady.ndim) * self.steady)


class _VaryingTerm:
    """∬ g u ū over a support, for a g that the elements' K does not hold."""

    def __init__(self, elements: Elements, function: Expression, support: Support) -> None:
        self._model, self._function = elements.model, function
        self._rule = elements.quadrature(support, function)
        self._table = elements.table(self._rule.points)

    def over(self, step: Step) -> Operator:
        count, table = 2 * step.size - 1, self._table
        weights = step.moments(
            self._model,
            self._function,
            partial(self._rule.weights, self._function),
            lambda t: cardinal(step.unit(t), count),
        )
        in_time = orthonormal(unit_rule(count)[0], step.size)
        return lambda u: table.test(
            along(in_time.T, weights * along(in_time, table.values(u), 0), 0)
        )


class Simulation:
    """Steps of one degree, on elements of its own."""

    def __init__(self, elements: Elements, solver: StepSolver, times: Array, degree: int) -> None:
        self.elements, self._solver, model = elements, solver, elements.model
        self.steps = [Step(*ends, degree + 1) for ends in zip(times, times[1:], strict=False)]
        self.first, self.last = orthonormal(np.array([0.0, 1.0]), degree + 1)
        self._sources = (
            [] if model.equation.source.is_zero else [Source(elements, model.equation.source)]
        )
        self._varying = []
        if elements.steady_potential is not model.equation.potential:
            self._varying.append(_VaryingTerm(elements, model.equation.potential, BODY))

    @cached_property
    def initial(self) -> Source:
        return Source(self.elements, self.elements.model.initial)

    def forward(self, control: Callable[[Step, Loads], None] | None = None) -> Iterator[Array]:
        """Yield the state on each step. `control` adds to the loads of the problem's own data."""
        elements, incoming = self.elements, self.initial.steady
        for step in self.steps:
            loads = Loads(spread(self.first, 0, incoming.ndim) * incoming)
            for source in self._sources:
                loads.heat += source.over(step)
            if control is not None:
                control(step, loads)
            u, operator = np.zeros_like(loads.heat), self._operator(step, backward=False)
            if loads.temperature is not None:
                u = elements.trace(loads.temperature) / step.length
                loads.heat -= operator(u)
            u += self._solver.solve(step, loads.heat, False, operator if self._varying else None)
            yield u
            incoming = elements.mass(self.at_end(u))

    def backward(self, incoming: Array, with_flux: bool) -> Iterator[Array]:
        """Yield the adjoint state φ on each step, from T down, given the load of φ(T).

        φ is zero on the held walls. `with_flux` puts −c∇φ·n in its unknowns there, taken from the
        residual of the weak form.
        """
        elements = self.elements
        for step in reversed(self.steps):
            load, operator = (
                spread(self.last, 0, incoming.ndim) * incoming,
                self._operator(step, True),
            )
            u = self._solver.solve(step, load, True, operator if self._varying else None)
            incoming = elements.mass(along(self.first[None], u, 0))
            yield u + elements.trace(load - operator(u)) / step.length if with_flux else u

    def at_end(self, u: Array) -> Array:
        return along(self.last[None], u, 0)

    def _operator(self, step: Step, backward: bool) -> Operator:
        elements, terms = self.elements, [term.over(step) for term in self._varying]

        def operator(u: Array) -> Array:
            image = along(derivative(step.size, backward), elements.mass(u), 0)
            image += step.length * elements.stiffness(u, backward)
            return np.asarray(sum((term(u) for term in terms), image))

        return operator
