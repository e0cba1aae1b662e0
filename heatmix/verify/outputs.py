"""Each output, as the simulations see it and as it drives their adjoint states.

The bound holds for any dual unknown z. It is taken from the solution: (w − Oλ)/ε for its state λ.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cache

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import along, spread
from heatmix.elements.points import Points
from heatmix.expressions.expression import ONE, Expression
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.outputs import FinalState, Output, Readings, Trajectory
from heatmix.runtime.ranks import allgather, allreduce
from heatmix.solution.discrete import DiscreteSolution
from heatmix.verify.box import BoxElements
from heatmix.verify.elements import START, Body, Elements, norm
from heatmix.verify.gauss import Step, batches, composite
from heatmix.verify.simulation import Loads, Simulation, Slab, Source


class Observed(ABC):
    """It is shown each step of the finer run, the coarser, and the finer with no control."""

    def __init__(self, solution: DiscreteSolution, output: Output) -> None:
        self._solution, self._model, self.output = solution, solution.model, output
        self.epsilon = output.penalty or solution.epsilon
        self.squares = np.zeros(6)
        """‖Oy − w + εz‖², ‖Oy − Oy′‖², the first for y′, ‖Oy − w‖² with the control and
        without, and ‖Oy‖² without."""

    @abstractmethod
    def observe(self, fine: Slab, coarse: Slab, free: Slab) -> None: ...

    @abstractmethod
    def drive(self, simulation: Simulation, step: Step, loads: Loads) -> None:
        """Add O*z to the loads of a step of the adjoint."""

    @staticmethod
    def _differences(
        y: Array, rough: Array, free: Array, state: Array, wanted: Array
    ) -> list[Array]:
        return [y - state, y - rough, rough - state, y - wanted, free - wanted, free]


class Final(Observed):
    def __init__(self, solution: DiscreteSolution, output: FinalState, body: Body) -> None:
        super().__init__(solution, output)
        self._body, self._target, self._rest = body, output.target, 0.0
        self._projection = np.zeros((1, *body.elements.shape))
        self.largest = self.moved = 0.0
        """The largest miss, and how far the control moves y(T)."""
        if not output.target.is_zero:
            source = Source(body.elements, output.target)
            self._projection = body.elements.project(source.steady)
            whole = squared_norm(source, output.target)
            rest = whole - norm(body.elements, self._projection) ** 2
            self._rest = rest if rest > 1e-13 * whole else 0.0  # below that it is rounding

    def observe(self, fine: Slab, coarse: Slab, free: Slab) -> None:
        if fine.step.end < self._model.horizon:
            return
        body, elements, end, epsilon = (
            self._body,
            fine.elements,
            np.array([fine.step.end]),
            self.epsilon,
        )
        y, rough, still = fine.at(end), body.lifted(coarse.at(end)), free.at(end)
        state = target = self._projection
        if epsilon:
            of_target, of_field, field = self._solution.final_dual
            at_end = body.projected(self._solution.at_end(field, body.points))
            dual = of_target * target + of_field * at_end
            self._dual = dual - unseen_share(elements, epsilon) * (dual + (y - target) / epsilon)
            state = target - epsilon * self._dual
        self.squares += [
            norm(elements, e) ** 2 for e in self._differences(y, rough, still, state, target)
        ]
        self.squares[3:5] += self._rest
        self.moved, points = norm(elements, y - still), elements.probes()
        misses = elements.table(points).values(y) - points.evaluate(self._target, end)
        self.largest = float(allgather(np.array([np.nanmax(np.abs(misses), initial=0)])).max())

    def drive(self, simulation: Simulation, step: Step, loads: Loads) -> None:
        if step.end == self._model.horizon:
            own = simulation.elements is self._body.elements
            load = (
                simulation.elements.gram(self._dual) if own else self._body.coarse_load(self._dual)
            )
            loads.heat += simulation.last * load


def unseen_share(elements: Elements, epsilon: float) -> Array | float:
    """For each mode of z, the share of its final gap that is closed by changing that mode.

    The bound holds for any z. A mode that dies before the weight lets the control see it can
    cancel its part of the gap at no cost, which makes the bound much closer for rough data.
    """
    model = elements.model
    diagonal = isinstance(elements, BoxElements) and elements.separable and not elements.remainder
    if not diagonal or not isinstance(elements, BoxElements) or not model.is_controllability:
        return 0.0
    points, shortest = (
        scattered(model.domain.bounds, 16),
        min(map(model.domain.bounds.length, model.domain.axes)),
    )
    capacity = evaluate(model.equation.capacity, points).min()
    rates = np.maximum(elements.rates / elements.capacity, 1 / model.horizon)
    to_go, weights = composite(model.horizon * np.append(0, 2.0 ** np.arange(-30, 1)), 4)
    weights = weights * model.weight.profile(model.horizon - to_go) / capacity**2
    ladder = np.geomspace(1 / model.horizon, max(rates.max(initial=0), 2 / model.horizon), 200)
    seen = np.interp(rates, ladder, np.exp(-2 * np.outer(ladder, to_go)) @ weights)
    if walls := [support for support in model.control_supports if support.on_wall]:
        # On a face a mode's square is 2/L, and its flux's 2cCλ/L. Ten times that allows for a c
        # that varies.
        fluxes = (
            np.abs(evaluate(model.conormal(s), points)).max() * capacity * rates if s.held else 1
            for s in walls
        )
        seen *= 20 * sum(fluxes) / shortest
    return np.asarray(epsilon / (epsilon + seen))


def squared_norm(source: Source, function: Expression) -> float:
    return abs(float(allreduce(source.rule.weights(function * function, START).sum())))


class _Tracked(Observed):
    def __init__(self, solution: DiscreteSolution, output: Trajectory) -> None:
        super().__init__(solution, output)
        self._profile, self._support = output.profile, output.support
        self._rule = cache(lambda elements: elements.quadrature(output.support, output.profile))
        self._table = cache(lambda elements, points: elements.table(points))

    def _times(self, step: Step) -> Iterator[tuple[Array, Array]]:
        rule = step.rule(self._model.domain, [self._profile, self._support.indicator])
        return batches(*rule, 0 if self._model.dimension > 1 else 1000)

    def observe(self, fine: Slab, coarse: Slab, free: Slab) -> None:
        rule, slabs, squares = self._rule(fine.elements), (fine, coarse, free), np.zeros(6)
        values = [self._table(slab.elements, rule.points).values(slab.values) for slab in slabs]
        for times, lengths in self._times(fine.step):
            weights = spread(lengths, 0, values[0].ndim) * rule.weights(ONE, times)
            y, rough, still = (
                along(s.step.table(times), u, 0) for s, u in zip(slabs, values, strict=True)
            )
            state, wanted = (
                self._solution.state_on(rule.points, times),
                rule.points.evaluate(self._profile, times),
            )
            squares += [
                np.vdot(weights * e, e)
                for e in self._differences(y, rough, still, state, np.nan_to_num(wanted))
            ]
        self.squares += allreduce(squares)

    def drive(self, simulation: Simulation, step: Step, loads: Loads) -> None:
        rule, moments = self._rule(simulation.elements), np.zeros(())
        for times, lengths in self._times(step):
            state = rule.weights(ONE, times) * self._solution.state_on(rule.points, times)
            moments = moments + along(
                step.table(times).T * lengths, rule.weights(self._profile, times) - state, 0
            )
        loads.heat += self._table(simulation.elements, rule.points).test(moments) / self.epsilon


class _Sensed(Observed):
    def __init__(self, solution: DiscreteSolution, output: Readings) -> None:
        super().__init__(solution, output)
        self._times, self._present = output.instants, np.isfinite(output.values)
        self._wanted = np.nan_to_num(output.values)
        self._state = solution.state_on(Points(list(output.positions.T)), output.instants)
        self._probes = cache(lambda elements: elements.point_loads(output.positions))

    def _rows(self, step: Step) -> slice:
        first, last = np.searchsorted(self._times, [step.start, step.end], side="right")
        return slice(first if step.start else 0, last)

    def observe(self, fine: Slab, coarse: Slab, free: Slab) -> None:
        rows, axes, values = self._rows(fine.step), range(1, fine.values.ndim), []
        for slab in (fine, coarse, free):
            curves = allreduce(np.tensordot(slab.values, self._probes(slab.elements), (axes, axes)))
            values.append(slab.step.table(self._times[rows]) @ curves)
        differences = self._differences(
            values[0], values[1], values[2], self._state[rows], self._wanted[rows]
        )
        self.squares += [np.sum(e[self._present[rows]] ** 2) for e in differences]

    def drive(self, simulation: Simulation, step: Step, loads: Loads) -> None:
        rows = self._rows(step)
        dual = self._present[rows] * (self._wanted[rows] - self._state[rows]) / self.epsilon
        loads.heat += np.tensordot(
            step.table(self._times[rows]).T @ dual, self._probes(simulation.elements), 1
        )


def observed_output(solution: DiscreteSolution, output: Output, body: Body) -> Observed:
    if isinstance(output, FinalState):
        return Final(solution, output, body)
    return (
        _Tracked(solution, output) if isinstance(output, Trajectory) else _Sensed(solution, output)
    )
