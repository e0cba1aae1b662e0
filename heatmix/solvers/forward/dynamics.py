"""A model with known heat as what the march takes, and its steady state."""

from collections.abc import Iterator, Mapping

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.family import Family
from heatmix.elements.field import Field
from heatmix.errors import InputError, SolverError
from heatmix.expressions.expression import ZERO, Expression
from heatmix.expressions.temperature import has_temperature
from heatmix.model.nonlinear import Exchange, Generation, Storage
from heatmix.model.scales import diffusion_time
from heatmix.model.support import BODY
from heatmix.optimiser.interfaces import Loads
from heatmix.runtime.factorisation import SingularMatrix
from heatmix.runtime.ranks import allreduce, largest
from heatmix.solvers.forward.loads import KnownLoads
from heatmix.solvers.general.evolution import radau, slopes
from heatmix.solvers.general.heat import HeatResidual, HeatStep, at_stages, by_step
from heatmix.solvers.general.march import March
from heatmix.solvers.general.newton import NotConverged, solve_step
from heatmix.solvers.general.watch import Watch
from heatmix.solvers.system import Accuracy
from heatmix.spaces.mesh_space import MeshSpace
from heatmix.spaces.mesh_terms import MeshTerm
from heatmix.spaces.space import START
from heatmix.systems.stages import Stages

_MOST_PSEUDO_STEPS = 150


class HeatDynamics:
    """`Dynamics`. A step is given the projections of the loads, so it misses no brief heat."""

    def __init__(self, space: MeshSpace, loads: KnownLoads, steady: Array | None = None) -> None:
        """`steady` is its steady start, if that is known already."""
        self._space, self._loads = space, loads
        self.heat, self.watch = HeatResidual(space), Watch(space)
        self.fault, self.breakdown = self.watch.fault, self.watch.breakdown
        self.start = space.interpolated(space.model.initial)
        if space.model.starts_steady:
            self.start = self._steady(self.start[None])[0] if steady is None else steady
            self.stored_at_start = self.heat.stored(self.start[None])
        else:
            self.stored_at_start = self.heat.stored_at_start()

    def step(self, stages: Stages, before: Array) -> HeatStep:
        count, rates = len(stages.points), slopes(stages, 0)
        time = Basis(Family("discontinuous", count - 1), stages.nodes)
        # What takes integrals against the functions of time to the values of their projection.
        project = np.linalg.inv(at_stages(count)).T / stages.weights[:, None]
        given = self._loads.over(time)
        stored = self.heat.stored(before[None]) if stages.nodes[0] else self.stored_at_start
        drives = {drive: project @ each for drive, each in self._loads.drives(time).items()}
        loads = project @ given.forcing - rates[:, :1] * stored
        held = self._on_held(given, project)
        return HeatStep(self.heat, stages.times, rates[:, 1:], loads, held, drives)

    def marched(self, time: Basis, accuracy: Accuracy, guess: Field | None) -> tuple[Array, Array]:
        """The nodes in time that were needed, and the state in the family of `time` on those."""

        def guessed(times: Array) -> Array:
            assert guess is not None
            return self._space.nodes.unknowns(guess.on(self._space.nodes.points, times))

        count = time.degree + 1
        found = March(self, count, accuracy).run(time.nodes, guessed if guess else None)
        return found.stages.nodes, by_step(np.linalg.inv(at_stages(count)), found.values)

    def nonlinear_heat(
        self, time: Basis, state: Array
    ) -> Iterator[tuple[tuple[str, str] | None, Array]]:
        """Each term's load over the horizon, with what it is due to. A storage's is that at T."""
        count, model = time.degree + 1, self._space.model
        stages, y = radau(time.nodes, count), by_step(at_stages(count), state)
        project = np.linalg.inv(at_stages(count)).T
        moments = self._loads.drives(time)
        drives = {d: by_step(project, each) / stages.weights for d, each in moments.items()}
        runs = [stages.of_step(step) for step in range(time.cells)]

        def total(term: MeshTerm, on: Mapping[Expression, Array]) -> Array:
            at = ((run, {d: values[run] for d, values in on.items()}) for run in runs)
            loads = (stages.weights[r] @ term.load(stages.times[r], y[r], u) for r, u in at)
            return np.asarray(sum(loads))[None]

        for each in self.heat.terms[: len(model.nonlinear.terms)]:
            if isinstance(term := each.term, Storage):
                yield None, each.load(START, y[-1:], {})
                continue
            wall = term.wall if isinstance(term, Exchange | Generation) else None
            on = {drive: 0 * values for drive, values in drives.items()}
            yield ("wall", wall) if wall else ("body", ""), (before := total(each, on))
            for heater in model.known_heaters:  # each adds to those before it
                if isinstance(term, Exchange) and heater.drive and term.holds(heater.drive):
                    after = total(each, on := on | {heater.drive: drives[heater.drive]})
                    yield ("heater", heater.name), after - before
                    before = after

    def _on_held(self, given: Loads, project: Array) -> Array:
        if given.dirichlet is None:
            return np.zeros(1)
        return self._space.trace(project @ given.dirichlet)

    def settling(self, length: float, y: Array) -> HeatStep:
        """A step of Euler's from y, under the data at t = 0. An endless one is the steady state."""
        heaters, given = self._space.model.known_heaters, self._loads.at_start()
        drives = {h.drive: (h.curve or ZERO)((), START) + START for h in heaters if h.drive}
        loads = given.forcing + self.heat.stored(y) / length
        held = self._on_held(given, np.eye(1))
        return HeatStep(self.heat, START, np.eye(1) / length, loads, held, drives)

    def _steady(self, y: Array) -> Array:
        """By Newton's method, or if that fails, by ever longer steps of Euler's toward it."""
        model = self._space.model

        def after(length: float, y: Array) -> Array:
            step = self.settling(length, y)
            size = largest(np.abs(step.held(y))) or 1.0
            with np.errstate(all="ignore"):
                return solve_step(step, y, None, 1e-9 * size)[0]

        _require_a_sink(self._space)
        length = first = 1e-2 * diffusion_time(model)
        for count in range(_MOST_PSEUDO_STEPS):
            is_final = count == 0 or length > 1e9 * first
            try:
                moved = after(np.inf if is_final else length, y)
            except (NotConverged, SingularMatrix):
                if not model.nonlinear:
                    raise InputError(_NO_SINK) from None
                length /= 4 if count else 1
                if length < 1e-9 * first:
                    break
                continue
            if fault := self.fault(0.0, moved[0]):
                if count or not model.nonlinear:
                    raise SolverError(f"on the way to a steady state, {fault}")
                self.watch.forget()
            elif is_final:
                return moved
            else:
                y, length = moved, 3 * length
                self.watch.forget()
        raise SolverError(
            'equation.initial = "steady": no steady state was found, and there may be none. Left '
            f"to itself, the temperature does not settle, and has reached {largest(np.abs(y)):.4g}"
        )


_NO_SINK = (
    'equation.initial = "steady": there is no steady state, since nothing ties the temperature '
    "down; hold a wall, or give one a transfer, or give the start as a temperature"
)


def _require_a_sink(space: MeshSpace) -> None:
    model = space.model
    sinks = [(BODY, model.equation.potential), *model.boundary.transfers]
    sinks += [
        (p.support, p.function) for p in model.nonlinear.properties if p.sign == "not negative"
    ]
    frozen = ((s, model.nonlinear.frozen(f)) for s, f in sinks)
    strength = sum(np.abs(space.sampling(s, f).weights(f, START)).sum() for s, f in frozen)
    may_settle = any(
        p.sign != "positive" and has_temperature(p.function) for p in model.nonlinear.properties
    )
    if not (allreduce(strength) or model.boundary.held_supports or may_settle):
        raise InputError(_NO_SINK)
