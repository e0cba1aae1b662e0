"""The best control of a nonlinear model on one scheme, by Gauss-Newton steps on the trajectory.

Each step solves the linear problem, with its bounds, for the equation linearised about the last
trajectory. That is never simulated on its own, so a state that would run away does no harm.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.errors import SolverError
from heatmix.expressions.expression import ONE, ZERO
from heatmix.model.inputs import Heater, Input
from heatmix.model.model import Model
from heatmix.model.nonlinear import Exchange
from heatmix.model.outputs import FinalState, Trajectory
from heatmix.model.scales import typical
from heatmix.optimiser.dual import Dual, DualData, Iterate
from heatmix.optimiser.interfaces import Actuator
from heatmix.optimiser.minimiser import Minimiser
from heatmix.runtime.krylov import collect_garbage
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solvers.general.evolution import radau
from heatmix.solvers.general.heat import HeatResidual, at_stages, by_step
from heatmix.solvers.general.linearised import LinearisedEvolution
from heatmix.solvers.general.mixing import Mixing, StateAndControl
from heatmix.solvers.general.oven import Oven
from heatmix.solvers.general.watch import Watch
from heatmix.solvers.product.inputs import InitialChange
from heatmix.solvers.product.system import ProductSystem
from heatmix.solvers.system import Request, SolveResult
from heatmix.spaces.loads import moments_in_time
from heatmix.spaces.mesh_space import MeshSpace
from heatmix.spaces.space import START
from heatmix.systems.assembly import NotFinite

_MOST_ITERATIONS = 100
# The iteration ends when a step changes the unknowns by less than this share of the tolerance.
_SETTLED = 0.05
_ON_A_FIXED_GRID = 1e-7  # the tolerance, where none is given
_LESS_NONLINEAR = "A larger epsilon, a shorter horizon or a nearer target makes it less nonlinear"


class NonlinearSystem(ProductSystem):
    """`dual` and `data` are those of the last linearisation.

    A point to linearise about is the state at the stages, and a column of values there for each
    sought heater that drives a term.
    """

    _space: MeshSpace

    def __init__(self, space: MeshSpace, time: Basis, options: Mapping[str, str | None]) -> None:
        super().__init__(space, time, options)
        self._options, self._heat = options, HeatResidual(space)
        self._stages, self._table = radau(time.nodes, time.degree + 1), at_stages(time.degree + 1)
        self._driving = [heater for heater in space.model.heaters.values() if heater.drive]
        self._offset: Array | None = None

    def _actuators(self, given: Input) -> list[Actuator]:
        if isinstance(given, Heater) and self._space.model.switches(given):
            return [Oven(self._space, self._time, given)]
        return super()._actuators(given)

    def data(self, model: Model, epsilon: float) -> DualData:
        if self._offset is None:
            self.linearise(model, self.first_guess(model, Request(epsilon)))
        linear = super().data(model, epsilon)
        return replace(
            linear, loads=replace(linear.loads, forcing=linear.loads.forcing + self._offset)
        )

    def first_guess(self, model: Model, request: Request) -> StateAndControl:
        """An earlier answer, or else a state that does what is asked.

        About the start alone, a term such as radiation may have next to no slope.
        """
        nodes, times, output = self._space.nodes, self._stages.times, model.outputs[0]
        start = self._space.interpolated(model.initial)
        if request.guess is not None:
            state = nodes.unknowns(request.guess[0].on(nodes.points, times))
        elif isinstance(output, FinalState):
            state = start + np.outer(
                times / times[-1], self._space.interpolated(output.target) - start
            )
        elif isinstance(output, Trajectory):
            profile = nodes.points.evaluate(output.profile, times)[:, :, 0]
            state = start + np.minimum(4 * times / times[-1], 1)[:, None] * (profile - start)
        else:
            readings = np.interp(times, output.times, np.nanmean(output.values, axis=1))
            state = start + (readings - readings[0])[:, None]
        state = np.where(np.isfinite(state), state, model.nonlinear.reference)
        mean = allreduce(state.sum(axis=1)) / self._space.unknowns
        curves = np.empty((len(times), len(self._driving)))
        for heater, curve in zip(self._driving, curves.T, strict=True):
            walls = (
                t
                for t in model.nonlinear.terms
                if isinstance(t, Exchange) and t.holds(heater.drive)
            )
            rise = mean - typical(model, model.nonlinear.frozen(next(walls).ambient))
            curve[:] = np.clip(
                rise / (typical(model, heater.shape) or 1), heater.lower, heater.upper
            )
            if request.curves is not None:
                curve[:] = request.curves(heater.name, times)
        return state, curves

    def linearise(self, model: Model, about: StateAndControl) -> LinearisedEvolution:
        (state, curves), time, inputs = about, self._time, list(self.dual.inputs)
        project = np.linalg.inv(self._table).T
        drives = {h.drive: u for h, u in zip(self._driving, curves.T, strict=True) if h.drive}
        for heater in model.known_heaters:
            if heater.drive is not None:
                moments = moments_in_time(model.domain, heater.curve or ZERO, time)
                drives[heater.drive] = by_step(project, moments) / self._stages.weights
        collect_garbage()
        evolution = LinearisedEvolution(self._heat, time, state, drives)
        stored = self._heat.stored_beyond_linear(lambda x: x.evaluate(model.initial, START))
        for i, each in enumerate(inputs):
            if isinstance(each, InitialChange):
                inputs[i], stored = self._start_about(
                    model, by_step(project.T, state[: len(project)])[:1]
                )
        self._offset = evolution.offset + along(time.table(START).T, stored, 0)
        self.dual = Dual(evolution, inputs, self._outputs)
        return evolution

    def _start_about(self, model: Model, first: Array) -> tuple[InitialChange, Array]:
        """For a start that is sought: its input, and the nonlinear part of the stored heat.

        The stored heat is linearised about `first`, the state just after t = 0.
        """
        whole, heat = self._space.whole, self._heat
        temperature = whole.values(first)
        capacity = model.capacity_at(whole.points.x, whole.points.labels, temperature)
        beyond = capacity - whole.points.evaluate(model.equation.capacity, START)
        to_guess = whole.points.evaluate(model.initial, START) - temperature
        stored = heat.stored(first) - self._space.operator.mass(first)
        stored += whole.test(whole.weights(ONE, START) * beyond * to_guess)
        return InitialChange(
            self._space, self._time, whole.weights(ONE, START) * capacity**2
        ), stored

    def solve(self, model: Model, request: Request) -> SolveResult:
        tolerance, about = request.tolerance or _ON_A_FIXED_GRID, self.first_guess(model, request)
        mixing = Mixing(np.ones(self._space.shape, bool))
        z = self._start(model, request)
        iterations = 0
        for count in range(1, _MOST_ITERATIONS + 1):
            try:
                evolution = self.linearise(model, about)
            except NotFinite:
                if count == 1:
                    raise
                about = mixing.retreat(about)
                continue
            # An early linearisation is far off, so it need not be solved closely.
            needed = max(tolerance, mixing.change / 10)
            self._minimiser = minimiser = Minimiser(
                self.dual, self._options, self._minimiser.anchors
            )
            found = minimiser.solve(self.data(model, request.epsilon), needed, z)
            z, iterations = found.z, iterations + minimiser.iterations
            about = mixing.step(about, reached := self.reached(evolution, found))
            progress(f"  Gauss-Newton {count}: cost {found.cost:.8g}, change {mixing.change:.1e}")
            if mixing.change < _SETTLED * tolerance and needed == tolerance:
                self.require_sound(reached[0])
                return replace(self._result(self._given(model), found), iterations=iterations)
        self.require_sound(about[0])
        place = self._worst(about[0] - reached[0])
        raise SolverError(
            f"the Gauss-Newton iteration did not converge: after {_MOST_ITERATIONS} steps, one "
            f"still changes the unknowns by {mixing.change:.1e}, most of all {place}. "
            + (model.flicker or _LESS_NONLINEAR)
        )

    def reached(self, evolution: LinearisedEvolution, found: Iterate) -> StateAndControl:
        """The point that a linear problem's answer stands for."""
        curves = np.zeros((len(found.state), len(self._driving)))
        for heater, curve in zip(self._driving, curves.T, strict=True):
            curve[:] = evolution.at_stages(found.loads.drives[heater.drive])
        return by_step(self._table, found.state), curves

    def require_sound(self, state: Array) -> None:
        """At the end of each step, but for those so early that the start's layer may overshoot."""
        watch, count = Watch(self._space), len(self._table)
        for t, y in zip(self._time.nodes[1:], state[count - 1 :: count], strict=True):
            if t > 0.01 * self._time.nodes[-1] and (fault := watch.fault(t, y)):
                raise SolverError(f"under the best control that was found, {fault}")

    def _worst(self, change: Array) -> str:
        stage = int(broadcast(allreduce((change**2).sum(axis=1)).argmax()))
        return Watch(self._space).place_of(self._stages.times[stage], change[stage])
