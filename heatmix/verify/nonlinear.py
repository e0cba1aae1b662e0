"""The check's simulation of a nonlinear model, and of its adjoint about that simulation.

Its steps are those of `simulation.py`, with the nonlinear terms taken at Gauss's points in time,
where the solver takes Radau's. The gap is then that of the linearised problem, which estimates
the distance from a local optimum and bounds nothing.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.points import Points
from heatmix.elements.stages import Jacobians, StageSolver
from heatmix.errors import SolverError
from heatmix.expressions.expression import Expression
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solution.discrete import DiscreteSolution
from heatmix.spaces.mesh_residual import MeshResidual, product
from heatmix.verify.elements import START
from heatmix.verify.gauss import Step, orthonormal, unit_rule
from heatmix.verify.mesh import MeshElements
from heatmix.verify.simulation import LoadAdder, Simulation, Slab, StepLoads
from heatmix.verify.stepping import derivative

_MOST_ITERATIONS = 60
# Up to so many unknowns, a factorisation of all points together is the cheaper way.
_SMALL = 500


@dataclass(frozen=True)
class _Place:
    """A step's times, with the state and the heaters' drives then."""

    times: Array
    state: Array
    drives: dict[Expression, Array]


class NonlinearSimulation(Simulation):
    """`backward` is about the last run of `forward` that had controls."""

    elements: MeshElements

    def __init__(
        self,
        elements: MeshElements,
        solution: DiscreteSolution,
        times: Array,
        degree: int,
        rtol: float,
    ) -> None:
        super().__init__(elements, times, degree)
        self._solution, self._rtol = solution, rtol
        self._heat = MeshResidual(elements.model, elements.operator, elements.terms)
        self._points, self._weights = unit_rule(degree + 1)
        self._table = orthonormal(self._points, degree + 1)
        self._inverse = self._table.T * self._weights
        self._rates = self._table @ derivative(degree + 1, False) @ self._inverse
        self._at_end = self.last.ravel() @ self._inverse
        self._trajectory: dict[Step, _Place] = {}

    def forward(self, *controls: LoadAdder) -> Iterator[Slab]:
        """With no controls the state may blow up, and is then zero from there on."""
        elements, model, heat = self.elements, self.elements.model, self._heat

        def start(points: Points) -> Array:
            return (
                self._solution.start_on(points)
                if controls
                else points.evaluate(model.initial, START)
            )

        incoming = self._initial + heat.stored_beyond_linear(start)
        y = elements.nodes.unknowns(start(elements.nodes.points))
        for step in self.steps:
            loads = self._loads(step, incoming, controls)
            times = step.start + step.length * self._points
            guess = y[[-1] * step.size]
            if controls:
                guess = elements.nodes.unknowns(
                    self._solution.state_on(elements.nodes.points, times)
                )
            place = _Place(times, guess, self._drives(step, loads))
            try:
                if controls or not self.ran_away:
                    y, residual = self._state(step, place, loads)
            except SolverError:
                if controls:
                    raise
                self.ran_away = True
            if not controls and self.ran_away:
                y = residual = np.zeros(guess.shape)
            if controls:
                self._trajectory[step] = _Place(times, y, place.drives)
            yield Slab(elements, step, self._inverse @ y, self._on_held(residual))
            incoming = self._at_end[None] @ heat.stored(y)

    def _drives(self, step: Step, loads: StepLoads) -> dict[Expression, Array]:
        domain, drives = self.elements.model.domain, {}
        for heater in self.elements.model.all_heaters.values():
            if heater.drive is None:
                continue
            moments = loads.drives.get(heater.drive, np.zeros(step.size))
            if (curve := heater.curve) is not None:
                moments = step.moments(domain, curve, partial(curve, ()))
            drives[heater.drive] = self._table @ moments / step.length
        return drives

    def _state(self, step: Step, guess: _Place, loads: StepLoads) -> tuple[Array, Array]:
        heat, rates, times = self._heat, self._rates / step.length, guess.times
        given, y = self._table @ loads.heat / step.length, guess.state * heat.free
        if loads.temperature is not None:
            y += self._table @ self.elements.trace(loads.temperature) / step.length

        def residual(y: Array) -> Array:
            return np.asarray(rates @ heat.stored(y) + heat.flow(times, y, guess.drives) - given)

        def solver(y: Array, exact: bool) -> StageSolver:
            at = np.arange(step.size) if exact else np.array([step.size // 2])
            jacobians = heat.jacobians(
                times[at], y[at], {d: u[at] for d, u in guess.drives.items()}
            )
            return heat.solver(rates, list(jacobians) * (step.size // len(at)), step.end)

        return self._solved(step, y, residual, solver, transposed=False)

    def backward(self, *outputs: LoadAdder) -> Iterator[Slab]:
        model, heat, incoming = self.elements.model, self._heat, np.zeros((1, *self.elements.shape))
        for step in reversed(self.steps):
            loads = StepLoads(np.zeros((step.size, *self.elements.shape)))
            place = self._trajectory[step]
            for output in outputs:
                output(step, loads)
            at = place.times, place.state, place.drives
            jacobians = heat.jacobians(*at)
            handed = np.vstack([mass(incoming, transposed=True) for mass, _ in jacobians])
            given = (self._inverse.T @ loads.heat + self._at_end[:, None] * handed) / step.length
            weighted, residual = self._adjoint(step, jacobians, given)
            phi, signals = weighted / self._weights[:, None], dict[Hashable, Array]()
            for drive in place.drives:
                signals[drive] = self._inverse @ allreduce(
                    (phi * heat.drive_load(*at, drive)).sum(axis=1)
                )
            for heater in filter(model.switches, model.heaters.values()):
                powers = allreduce((phi * heat.drive_powers(*at, heater)).sum(axis=2))
                signals[heater.name] = powers @ self._inverse.T
            flux = self._on_held(-residual / self._weights[:, None])
            yield Slab(self.elements, step, self._inverse @ phi, flux, signals)
            incoming = self.first.T @ self._inverse @ phi

    def _adjoint(self, step: Step, jacobians: Jacobians, given: Array) -> tuple[Array, Array]:
        rates, middle = self._rates / step.length, [jacobians[step.size // 2]] * step.size
        return self._solved(
            step,
            np.zeros(given.shape),
            lambda p: product(rates, jacobians, p, transposed=True) - given,
            lambda _, exact: self._heat.solver(rates, jacobians if exact else middle, step.end),
            transposed=True,
        )

    def _on_held(self, residual: Array) -> Array | None:
        if not self.elements.model.controls_a_temperature:
            return None
        return self.elements.trace(self._inverse @ residual)

    def _solved(
        self,
        step: Step,
        y: Array,
        residual: Callable[[Array], Array],
        solver: Callable[[Array, bool], StageSolver],
        transposed: bool,
    ) -> tuple[Array, Array]:
        """A zero of the residual on the free unknowns, and the residual, by the chord method.

        The factors are one point's while that converges fast, and then those of all, made anew.
        """
        factors, last, length = solver(y, allreduce(y.shape[1]) <= _SMALL), np.inf, 1.0
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS):
                if not np.isfinite(allreduce((left := residual(y)).sum())):
                    break
                change = factors(left, transposed)
                size, whole = broadcast(
                    np.sqrt(allreduce([np.vdot(change, change), np.vdot(y, y)]))
                )
                if size <= self._rtol * whole or last / 2 < size < 1e-9 * whole:
                    return y - change, left
                if size > last / 3:
                    change = (factors := solver(y, True))(left, transposed)
                length = max(length / 2, 1 / 16) if size > last else min(2 * length, 1.0)
                y, last = y - length * change, size
        raise SolverError(
            f"the check's simulation did not converge on the step from t = {step.start:.6g}; the "
            "state may blow up there, as an unstable one does for a small error in its control"
        )
