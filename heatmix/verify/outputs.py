"""Each output, as the simulations give it and as it drives their adjoint states.

The bound holds for any dual unknown z. It is taken from the solution: (w − Oλ)/ε for its state λ,
where w is the output's target.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import along, spread
from heatmix.elements.points import Points
from heatmix.expressions.expression import ONE, Expression
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.limits import Limit
from heatmix.model.outputs import FinalState, Output, Readings, Trajectory
from heatmix.model.support import Support
from heatmix.runtime.ranks import allgather, allreduce
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Distance
from heatmix.verify.elements import START, Body, Elements, norm
from heatmix.verify.extremes import Extremes
from heatmix.verify.gauss import Step, batches, composite
from heatmix.verify.simulation import Simulation, Slab, Source, StepLoads


class Squares(NamedTuple):
    """Squared norms of one output. y is the finer state, y′ the coarser, and y⁰ has no control."""

    gap: float
    """‖Oy − w + εz‖²."""
    between: float
    """‖Oy − Oy′‖²."""
    coarse_gap: float
    miss: float
    """‖Oy − w‖²."""
    free_miss: float
    free_state: float
    """‖Oy⁰‖²."""


class Observed(ABC):
    """It observes all steps of the forward runs first, and then drives the adjoint runs."""

    def __init__(self, solution: DiscreteSolution, output: Output) -> None:
        self._solution, self._model, self.output = solution, solution.model, output
        self.epsilon = output.penalty or solution.epsilon
        self._sums = np.zeros(len(Squares._fields))

    @property
    def squares(self) -> Squares:
        return Squares(*self._sums)

    def distance(self) -> Distance:
        squares = self.squares
        norms = np.sqrt(np.abs([squares.miss, squares.free_miss, squares.free_state])).tolist()
        return Distance(norms[0], norms[1], norms[2], max(norms[1:]))

    @abstractmethod
    def observe(self, fine: Slab, coarse: Slab, free: Slab) -> None:
        """Note a step of the finer run, the coarser, and the finer with no control."""

    @abstractmethod
    def drive(self, simulation: Simulation, step: Step, loads: StepLoads) -> None:
        """Add O*z to the loads of a step of the adjoint."""


type Runs = Sequence[Iterator[Slab]]
type Choice = Callable[[Array], Array]
"""Gives the multiples of some runs, from the inner products of those runs and of w − Oλ, last."""


class Measured(Observed):
    @abstractmethod
    def shift(self, runs: Runs, choose: Choice) -> None:
        """Take z from λ plus multiples of these runs."""


def _differences(runs: Sequence[Array], state: Array, target: Array) -> list[Array]:
    """What `Squares` holds the norms of, from the three runs. `state` is w − εz."""
    fine, coarse, free = runs
    return [fine - state, fine - coarse, coarse - state, fine - target, free - target, free]


class Final(Observed):
    """y(T), in the finer elements."""

    def __init__(self, solution: DiscreteSolution, output: FinalState, body: Body) -> None:
        super().__init__(solution, output)
        self._body, self._target = body, output.target
        self._dual = np.zeros((1, *body.elements.shape))
        """z, once the forward runs have reached T."""
        self.largest = self.moved = 0.0
        """The largest miss, and how far the control moves y(T)."""

    def _projected_target(self) -> tuple[Array, float]:
        """The target's projection, and the squared norm of what that leaves out."""
        elements = self._body.elements
        if self._target.is_zero:
            return np.zeros((1, *elements.shape)), 0.0
        source = Source(elements, self._target)
        projection = elements.project(source.steady)
        whole = squared_norm(source, self._target)
        rest = whole - norm(elements, projection) ** 2
        return projection, rest if rest > 1e-13 * whole else 0.0  # below that it is rounding

    def observe(self, fine: Slab, coarse: Slab, free: Slab) -> None:
        if fine.step.end < self._model.horizon:
            return
        body, elements, epsilon = self._body, fine.elements, self.epsilon
        end = np.array([fine.step.end])
        y, uncontrolled = fine.at(end), free.at(end)
        target, left_out = self._projected_target()
        if epsilon:
            of_target, of_field, field = self._solution.final_dual
            at_end = body.projected(self._solution.at_end(field, body.points))
            dual = of_target * target + of_field * at_end
            share = _unobservable_share(elements, epsilon)
            self._dual = dual - share * (dual + (y - target) / epsilon)
        runs = y, body.lifted(coarse.at(end)), uncontrolled
        differences = _differences(runs, target - epsilon * self._dual, target)
        self._sums += [norm(elements, e) ** 2 for e in differences]
        self._sums += Squares(0, 0, 0, miss=left_out, free_miss=left_out, free_state=0)
        self.moved = norm(elements, y - uncontrolled)
        points = elements.probes()
        misses = elements.table(points).values(y) - points.evaluate(self._target, end)
        self.largest = float(allgather(np.array([np.nanmax(np.abs(misses), initial=0)])).max())

    def drive(self, simulation: Simulation, step: Step, loads: StepLoads) -> None:
        if step.end == self._model.horizon:
            own = simulation.elements is self._body.elements
            load_of = simulation.elements.gram if own else self._body.coarse_load
            loads.heat += simulation.last * load_of(self._dual)


def _unobservable_share(elements: Elements, epsilon: float) -> Array | float:
    """For each mode of z, the share of its final gap that is closed by changing that mode.

    The bound holds for any z. A mode that dies while the weight still holds the control to zero can
    cancel its part of the gap at no cost, which makes the bound much closer for rough data. The
    best share is ε/(ε + G), where G = ∫ρ₀⁻²(B*φ)² dt for that mode is estimated from above.
    """
    model, domain = elements.model, elements.model.domain
    if elements.decay_rates is None or not model.is_controllability:
        return 0.0
    points = scattered(domain.bounds, 16)
    capacity = evaluate(model.equation.capacity, points).min()
    rates = np.maximum(elements.decay_rates, 1 / model.horizon)
    to_go, weights = composite(model.horizon * np.append(0, 2.0 ** np.arange(-30, 1)), 4)
    weights = weights * model.weight.profile(model.horizon - to_go) / capacity**2
    samples = np.geomspace(1 / model.horizon, max(rates.max(initial=0), 2 / model.horizon), 200)
    gramian = np.interp(rates, samples, np.exp(-2 * np.outer(samples, to_go)) @ weights)
    if walls := [support for support in model.control_supports if support.on_wall]:
        # On a face a mode's square is 2/L, and its flux's 2cCλ/L. Ten times that allows for a c
        # that varies.
        per_conormal = domain.metres * capacity * rates
        fluxes = (
            np.abs(evaluate(model.conormal(s), points)).max() * per_conormal if s.held else 1
            for s in walls
        )
        gramian *= 20 * sum(fluxes) / (domain.metres * min(map(domain.bounds.length, domain.axes)))
    return np.asarray(epsilon / (epsilon + gramian))


def squared_norm(source: Source, function: Expression) -> float:
    return abs(float(allreduce(source.rule.weights(function * function, START).sum())))


class Tracked(Measured):
    """y over a region and all times."""

    def __init__(self, solution: DiscreteSolution, output: Trajectory) -> None:
        super().__init__(solution, output)
        self._profile, self._support = output.profile, output.support
        self._rule = cache(lambda elements: elements.quadrature(output.support, output.profile))
        self._table = cache(lambda elements, points: elements.table(points))
        self._shifts: dict[float, Slab] = {}
        self._limit = Limit(output.figure, (output.support,), output.profile, output.profile)
        self._extremes = cache(lambda elements: Extremes(solution, self._limit, elements))
        self.measure = self.coarse_miss = self.largest = 0.0
        """∬1, the coarser run's ‖Oy − w‖², and the largest miss."""

    def distance(self) -> Distance:
        return replace(super().distance(), measure=self.measure, largest=self.largest)

    def _at(self, slab: Slab, points: Points, times: Array) -> Array:
        return np.asarray(self._table(slab.elements, points).values(slab.at(times)))

    def _state(self, step: Step, points: Points, times: Array) -> Array:
        state, shift = self._solution.state_on(points, times), self._shifts.get(step.start)
        return state + self._at(shift, points, times) if shift else state

    def shift(self, runs: Runs, choose: Choice) -> None:
        steps, products = list(zip(*runs, strict=True)), np.zeros(())
        rule = self._rule(steps[0][0].elements)
        for slabs in steps:
            for times, lengths in self._times(slabs[0].step):
                target = np.nan_to_num(rule.points.evaluate(self._profile, times))
                miss = target - self._solution.state_on(rule.points, times)
                values = [*(self._at(slab, rule.points, times) for slab in slabs), miss]
                weights = spread(lengths, 0, miss.ndim) * rule.weights(ONE, times)
                products = products + [[np.vdot(weights * a, b) for a in values] for b in values]
        multiples = choose(allreduce(products))
        for slabs in steps:
            total = np.tensordot(multiples, [slab.values for slab in slabs], 1)
            self._shifts[slabs[0].step.start] = replace(slabs[0], values=total)

    def _times(self, step: Step) -> Iterator[tuple[Array, Array]]:
        rule = step.rule(self._model.domain, [self._profile, self._support.indicator])
        return batches(*rule, cheap=self._model.dimension == 1)

    def observe(self, fine: Slab, coarse: Slab, free: Slab) -> None:
        rule, slabs = self._rule(fine.elements), (fine, coarse, free)
        values = [self._table(slab.elements, rule.points).values(slab.values) for slab in slabs]
        sums = np.zeros(len(self._sums) + 2)
        for times, lengths in self._times(fine.step):
            weights = spread(lengths, 0, values[0].ndim) * rule.weights(ONE, times)
            runs = [along(s.step.table(times), u, 0) for s, u in zip(slabs, values, strict=True)]
            state = self._state(fine.step, rule.points, times)
            target = np.nan_to_num(rule.points.evaluate(self._profile, times))
            differences = *_differences(runs, state, target), runs[1] - target
            sums += [*(np.vdot(weights * e, e) for e in differences), weights.sum()]
        *squares, coarse_miss, measure = allreduce(sums)
        self._sums += squares
        self.coarse_miss += coarse_miss
        self.measure += measure
        if self.output.figure != "misfit":
            self._extremes(fine.elements).note(fine, coarse)
            self.largest = self._extremes(fine.elements).excess

    def drive(self, simulation: Simulation, step: Step, loads: StepLoads) -> None:
        rule = self._rule(simulation.elements)
        moments = np.zeros(())
        for times, lengths in self._times(step):
            state = rule.weights(ONE, times) * self._state(step, rule.points, times)
            miss = rule.weights(self._profile, times) - state
            moments = moments + along(step.table(times).T * lengths, miss, 0)
        loads.heat += self._table(simulation.elements, rule.points).test(moments) / self.epsilon


class FinalOnSupport(Tracked):
    """y(T) on a part of the body, or of its walls."""

    def __init__(self, solution: DiscreteSolution, support: Support) -> None:
        super().__init__(solution, Trajectory(support, solution.model.target))
        self._limit = replace(self._limit, duration=0.0)

    def _times(self, step: Step) -> Iterator[tuple[Array, Array]]:
        yield np.array([step.end]), np.ones(1)

    def observe(self, fine: Slab, coarse: Slab, free: Slab) -> None:
        if fine.step.end == self._model.horizon:
            super().observe(fine, coarse, free)

    def drive(self, simulation: Simulation, step: Step, loads: StepLoads) -> None:
        if step.end == self._model.horizon:
            super().drive(simulation, step, loads)


class _Sensed(Measured):
    """y at sensors, at the times of their readings."""

    def __init__(self, solution: DiscreteSolution, output: Readings) -> None:
        super().__init__(solution, output)
        self._times = output.instants
        self._weights = np.isfinite(output.values) * output.weights**2
        self._readings = np.nan_to_num(output.values)
        self._state = solution.state_on(Points(list(output.positions.T)), output.instants)
        self._sensors = cache(lambda elements: elements.point_loads(output.positions))

    def _rows(self, step: Step) -> slice:
        first, last = np.searchsorted(self._times, [step.start, step.end], side="right")
        return slice(first if step.start else 0, last)

    def _read(self, slab: Slab) -> Array:
        axes = range(1, slab.values.ndim)
        curves = allreduce(np.tensordot(slab.values, self._sensors(slab.elements), (axes, axes)))
        return np.asarray(slab.step.table(self._times[self._rows(slab.step)]) @ curves)

    def shift(self, runs: Runs, choose: Choice) -> None:
        read = [np.vstack(list(map(self._read, run))) for run in runs]
        values = np.array([*read, self._readings - self._state])
        multiples = choose(np.tensordot(self._weights * values, values, ((1, 2), (1, 2))))
        self._state = self._state + np.tensordot(multiples, read, 1)

    def observe(self, fine: Slab, coarse: Slab, free: Slab) -> None:
        rows, values = self._rows(fine.step), [self._read(slab) for slab in (fine, coarse, free)]
        differences = _differences(values, self._state[rows], self._readings[rows])
        self._sums += [np.sum(self._weights[rows] * e**2) for e in differences]

    def drive(self, simulation: Simulation, step: Step, loads: StepLoads) -> None:
        rows = self._rows(step)
        dual = self._weights[rows] * (self._readings[rows] - self._state[rows]) / self.epsilon
        moments = step.table(self._times[rows]).T @ dual
        loads.heat += np.tensordot(moments, self._sensors(simulation.elements), 1)


def observed_output(solution: DiscreteSolution, output: Output, body: Body) -> Observed:
    if isinstance(output, FinalState):
        return Final(solution, output, body)
    if isinstance(output, Trajectory):
        return Tracked(solution, output)
    return _Sensed(solution, output)
