"""A system with a known control as what the march takes.

The march has one tolerance for all unknowns, so it is given them in units of their ranges.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import divided
from heatmix.elements.stages import Jacobians, StageSolver, stage_solver
from heatmix.runtime.factorisation import SingularMatrix
from heatmix.runtime.ranks import largest
from heatmix.solvers.general.evolution import slopes
from heatmix.solvers.general.march import March
from heatmix.solvers.system import Accuracy
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.systems.assembly import Assembler, NotFinite
from heatmix.systems.stages import ControlCurve, Stages, StageValues

# An unknown with no rate may jump, and the march would take that for an error. In units so much
# larger than its range, it goes unseen.
_UNSEEN = 2.0**80
# A state blows up if it would cross its range so many times within the horizon, or nears overflow.
_RUNAWAY, _HUGE = 1e4, 1e100
_SHORT = 1e-2  # of the horizon
_NOISE = 1e-12  # of an unknown's size, in Newton's corrections
_PIECES = 8  # of a step, in the rule for a plan


class SystemDynamics:
    """`Dynamics`, for one march after another."""

    def __init__(self, assembler: Assembler, free: Array, plan: ControlCurve | None) -> None:
        self.assembler, self.free, self._plan = assembler, free, plan
        self.start, self.origin, self.unit = assembler.start, np.zeros(1), np.ones(1)
        self.jacobians: Jacobians = []
        self.trouble = ""
        """What went wrong since the last good step, if more is known than that Newton failed."""
        # A little off the start, where a factor such as t or y may be zero.
        noise = np.random.default_rng(0).uniform(1, 2, len(free))
        assembler.move_to(1e-3 * assembler.system.horizon, assembler.start + 1e-3 * noise, noise, 1)
        self.has_rate = assembler.mass()(noise[None], transposed=True)[0] != 0
        self.is_multiplier = ~self.has_rate & (assembler.stiffness().diagonal() == 0)

    def marched(
        self,
        stages: Stages,
        accuracy: Accuracy,
        ranges: tuple[Array, Array],
        guess: Callable[[Array], Array] | None,
    ) -> StageValues:
        """`ranges` has the least value that is expected of each unknown, and how far it goes."""
        origin, unit = ranges[0], ranges[1] * np.where(self.has_rate, 1, _UNSEEN)
        self.start, self.origin, self.unit = (self.assembler.start - origin) / unit, origin, unit
        scaled = (lambda times: (guess(times) - origin) / unit) if guess else None
        found = March(self, len(stages.points), accuracy).run(stages.nodes, scaled)
        return StageValues(found.stages, origin + unit * found.values)

    def step(self, stages: Stages, before: Array) -> "_SystemStep":
        """It is given the projection of the plan, whose kinks its stages would miss."""
        control = np.zeros(len(stages.points))
        if self._plan:
            rule = Gauss(divided(stages.nodes, _PIECES), len(stages.points))
            weighted = rule.weights[:, None] * self._plan.whole(rule.points)
            control = stages.table(rule.points).T @ weighted / stages.weights[:, None]
        return _SystemStep(self, stages.times, slopes(stages, 0)[:, 1:], before, control)

    def fault(self, t: float, y: Array) -> str | None:
        self.trouble = ""
        return self._blow_up(t, y) if largest(np.abs(y)) > _HUGE else None

    def _blow_up(self, t: float, y: Array) -> str:
        size = largest(np.abs(self.origin + self.unit * y)[self.has_rate])
        return (
            f"the state or its rate blows up at t = {t:.6g}, where the state's size is {size:.3g}; "
            "shorten the horizon, or check the residual's signs"
        )

    def breakdown(self, t: float, y: Array, rate: Array) -> str:
        speed = largest(np.abs(rate)) * self.assembler.system.horizon
        if speed > _RUNAWAY * max(largest(np.abs(y)), 1):
            return self._blow_up(t, y)
        return self.trouble or (
            f"the simulation cannot go on from t = {t:.6g}: Newton's method does not converge, or "
            "the steps would have to be too short or too many. The equation may have no solution "
            "beyond; if its data jump there, name that time in breakpoints"
        )


@dataclass(frozen=True, eq=False)
class _SystemStep:
    """`StepEquations`: F(tᵢ, yᵢ, Σⱼ Dᵢⱼ (yⱼ − before), vᵢ) = 0."""

    of: SystemDynamics
    times: Array
    derivative: Array
    before: Array
    control: Array

    @property
    def is_linear(self) -> bool:
        """If M or K changes, the factors of an earlier step are only near those of this one."""
        return self.of.assembler.is_time_invariant

    def held(self, y: Array) -> Array:
        of = self.of
        pairs = zip(self.times, of.origin + of.unit * y, strict=True)
        held = np.array([of.assembler.with_boundary_values(*pair) for pair in pairs])
        return np.asarray((held - of.origin) / of.unit)

    def _visit(self, y: Array, chosen: slice) -> Iterator[float]:
        """Put the user's functions at some stages in turn."""
        of = self.of
        states, rates = of.origin + of.unit * y, of.unit * (self.derivative @ (y - self.before))
        for t, *values in list(zip(self.times, states, rates, self.control, strict=True))[chosen]:
            of.assembler.move_to(t, *values)
            yield t

    def residual(self, y: Array) -> Array:
        try:
            return np.array([self.of.assembler.residual(t) for t in self._visit(y, slice(None))])
        except NotFinite as error:
            self.of.trouble = f"{error}, even on the shortest steps; check its roots and its data"
            return np.full(y.shape, np.nan)

    def weighed(self, change: Array, y: Array) -> Array:
        """A multiplier follows from the rest, and a short step magnifies its rounding.

        On a short step any rate makes a small change, so there it is the rate that has to settle.
        """
        of, seen = self.of, np.where(self.of.has_rate, 1, _UNSEEN) * ~self.of.is_multiplier
        noise = _NOISE * (seen * np.abs(of.origin / of.unit) + largest(seen * np.abs(y)))
        brevity = max(_SHORT * of.assembler.system.horizon / np.ptp(self.times), 1)
        beyond = np.maximum(seen * np.abs(change) - noise, 0)
        return np.asarray(beyond * np.where(of.has_rate, brevity, 1))

    def solver(self, y: Array, exact: bool) -> StageSolver:
        of, free, middle = self.of, self.of.free, len(y) // 2
        if not (self.is_linear and of.jacobians):
            chosen = slice(None) if exact and not self.is_linear else slice(middle, middle + 1)
            of.jacobians = [
                (of.assembler.mass().keep(free, free), of.assembler.stiffness().keep(free, free))
                for _ in self._visit(y, chosen)
            ]
        jacobians = list(of.jacobians) * (len(y) // len(of.jacobians))
        name = f"the step to t = {self.times[-1]:.6g}"
        try:
            return _InUnits(stage_solver(self.derivative, jacobians, free, name), of.unit)
        except SingularMatrix as error:
            of.trouble = of.trouble or str(error)
            raise


class _InUnits:
    def __init__(self, solver: StageSolver, unit: Array) -> None:
        self._solver, self._unit, self.bytes = solver, unit, solver.bytes

    def __call__(self, b: Array, transposed: bool = False) -> Array:
        return self._solver(b / self._unit, True) if transposed else self._solver(b) / self._unit
