"""From a `System` to its solution: solve, check, and refine the steps to the tolerance."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from heatmix.adapt.stopping import CannotRefine, require_progress
from heatmix.adapt.system_steps import finer_steps, first_steps, require_steps, too_few_steps
from heatmix.arrays import Array
from heatmix.driver.system_solution import SystemSolution
from heatmix.elements.nodes import divided
from heatmix.errors import HeatmixWarning, SolverError, TooLargeError
from heatmix.expressions.expression import ZERO
from heatmix.expressions.sampling import Bounds
from heatmix.model.weight import Weight
from heatmix.optimiser.secant import has_levelled_off, next_trial
from heatmix.problem.problem import DEFAULT_TOLERANCE
from heatmix.runtime.factorisation import SingularMatrix
from heatmix.runtime.krylov import collect_garbage, parse_options
from heatmix.runtime.memory import exhaustion_reported
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import allreduce, broadcast, is_root
from heatmix.runtime.working import working
from heatmix.solution.verification import Gap
from heatmix.solvers.general.evolution import radau
from heatmix.solvers.general.gauss_newton import GaussNewton, SystemAnswer
from heatmix.systems.assembly import Assembler
from heatmix.systems.gauge import Gauge
from heatmix.systems.stages import StageValues, tracking_norm
from heatmix.systems.system import System, has_exponential_weight, require_objective, with_changes
from heatmix.verify.system_check import SystemCheck, check_system

_MOST_TRIALS = 40
# Beside the Gramian: an ε at which the miss no longer counts, and one at which rounding rules.
_HUGE, _TINY = 1e9, 1e-14
# A miss below this share of the form's value for a state of zero is what rounding leaves.
_CANCELLED = 1e-10


@dataclass(frozen=True)
class _Round:
    answer: SystemAnswer
    check: SystemCheck | None
    shortfall: str | None = None
    """Why the tolerance or the reach was missed."""
    out_of_reach: bool = False

    @property
    def error(self) -> float:
        """The bound, or where there is none a measure of progress above 1."""
        if self.check is None:
            return np.inf
        gap = self.check.gap
        bound = gap.relative_bound
        return 1e3 * gap.measured / (gap.scale or 1e-290) if bound is None else bound


def solve_system(
    system: System, check: bool, petsc: str | None, keys: Mapping[str, object]
) -> SystemSolution:
    require_objective(system := with_changes(system, keys))
    require_steps(system, check)
    start = time.perf_counter()
    with working():
        collect_garbage()
        assembler = Assembler(system)
        with assembler.restoring():
            search = _Search(assembler, check, parse_options(petsc))
            solution = search.solution(search.run(), start)
    for note in solution.warnings if is_root() else ():
        warnings.warn(note, HeatmixWarning, stacklevel=3)
    return solution


class _Search:
    def __init__(self, assembler: Assembler, checked: bool, options: dict[str, str | None]) -> None:
        self._assembler, self._system, self._checked = assembler, assembler.system, checked
        system = self._system
        self._tolerance = system.tolerance or DEFAULT_TOLERANCE
        span = Bounds(((0.0, system.horizon),))
        self._weight = Weight(span, ZERO, ZERO)
        if has_exponential_weight(system):
            self._weight = Weight.exponential(span, system.decay)
        self._gauge = Gauge(assembler)
        self._solver = GaussNewton(assembler, self._gauge, self._weight, options)
        # Stages that decouple cost only as their number, and the others as its cube.
        self._stages = 4 if assembler.is_time_invariant else 3
        if self._tolerance < 5e-4:
            self._stages += 1
        self._seconds = {"solve": 0.0, "check": 0.0}

    def run(self) -> _Round:
        """The first round that meets the tolerance, or else the best."""
        system, (nodes, _) = self._system, first_steps(self._assembler, self._stages)
        if system.steps is None and system.miss and not self._weight.silent_share(at_end=True):
            for _ in range(3):  # the control acts up to T
                nodes = np.insert(nodes, -1, nodes[-2:].mean())
        self._gauge.require_compatible(divided(nodes, 2)[1:])
        best = now = self._first_round(nodes)
        history: list[tuple[float, float]] = []
        while best.error > self._tolerance and self._system.steps is None and not now.out_of_reach:
            if self._needs_no_control(now):
                return self._idle(now, now.answer.epsilon)
            history.append(
                (min(now.error, 1e300), 10.0 * allreduce(now.answer.state.values.nbytes))
            )
            try:
                require_progress(history, self._tolerance, 0.0, steps_alone=True)
                now = self._round(self._finer(now, history), now.answer)
            except (CannotRefine, SolverError, TooLargeError) as error:
                progress(f"  refinement stops: {error}")
                missed = (
                    f"the tolerance of {self._tolerance:g} was missed: {best.shortfall or error}"
                )
                return replace(best, shortfall=missed)
            best = min(now, best, key=lambda each: each.error)
        return best

    def _first_round(self, nodes: Array) -> _Round:
        """The nonlinear equations of long steps may have no solution where the true ones do."""
        try:
            return self._round(nodes, None)
        except SolverError as error:
            hopeless = self._assembler.is_linear or isinstance(error, SingularMatrix)
            if hopeless or self._system.steps is not None:
                raise
            progress(f"  {error}; starting again with shorter steps")
            return self._round(divided(nodes, 4), None)

    def _finer(self, now: _Round, history: list[tuple[float, float]]) -> Array:
        # If the last refinement gained little, the error was sought in the wrong steps.
        if now.check is None or (len(history) > 1 and history[-1][0] > 0.6 * history[-2][0]):
            return divided(now.answer.state.stages.nodes, 2)
        return finer_steps(now.answer, now.check, now.error / self._tolerance)

    def _round(self, nodes: Array, earlier: SystemAnswer | None) -> _Round:
        collect_garbage()
        with exhaustion_reported():
            if self._system.reach is not None:
                return self._reached(nodes, self._system.reach, earlier)
            return self._check(self._solve(nodes, self._system.epsilon, earlier))

    def _solve(
        self, nodes: Array, epsilon: float | None, earlier: SystemAnswer | None
    ) -> SystemAnswer:
        start = time.perf_counter()
        answer = self._solver.solve(radau(nodes, self._stages), epsilon, self._tolerance, earlier)
        self._seconds["solve"] += time.perf_counter() - start
        if not np.isfinite(answer.cost):
            raise SolverError("the solve overflowed; scale the data, or shorten the horizon")
        return answer

    def _check(self, answer: SystemAnswer) -> _Round:
        if not self._checked:
            return _Round(answer, None)
        start = time.perf_counter()
        known = answer.state, answer.control, answer.aimed_at, answer.epsilon, answer.cost
        try:
            found = _Round(answer, check_system(self._assembler, self._gauge.free, *known))
        except SolverError as error:
            found = _Round(answer, None, str(error))
        self._seconds["check"] += time.perf_counter() - start
        size = f"{found.error:.1e}" if found.error < 1e3 else found.shortfall or "none"
        steps = len(answer.state.stages.nodes) - 1
        progress(f"{steps} steps of {self._stages} stages: cost {answer.cost:.8g}, error {size}")
        return found

    def _reached(self, nodes: Array, reach: float, answer: SystemAnswer | None) -> _Round:
        """Search on ε with no check, and then aim again by what the simulation makes of it."""
        typical = self._solver.gramian_size(radau(nodes, self._stages))
        epsilon = (answer and answer.epsilon) or 1e-2 * typical
        slack, offset, trials = self._tolerance / 2, 0.0, list[tuple[float, float]]()
        for _ in range(_MOST_TRIALS):
            answer = self._solve(nodes, epsilon, answer)
            own = np.log((answer.final_norm or 0) / reach + 1e-300)
            progress(f"  ε = {epsilon:.8g} ends at a distance of {answer.final_norm:.8g}")
            if own < 0 and epsilon > _HUGE * typical:
                found = self._check(answer)
                return self._idle(found, None) if self._may_idle else found
            if abs(own + offset + slack / 2) < slack / 4:
                found = self._check(answer)
                simulated = np.log(found.check.final_norm or 1e-300) if found.check else None
                if simulated is None or found.error > self._tolerance:
                    return found
                if -slack <= simulated - np.log(reach) <= 0:
                    return found
                offset, trials = simulated - np.log(reach) - own, []
            trials.append((np.log(epsilon), own + offset + slack / 2))
            stuck = has_levelled_off(trials) or epsilon < _TINY * typical
            if own > 0 and epsilon < 1e-2 * typical and stuck:
                break
            epsilon = broadcast(float(np.exp(next_trial(trials))))
        assert answer is not None
        missed = f"reach = {reach:g} was not met: the nearest found is {answer.final_norm:.6g}"
        return replace(self._check(answer), shortfall=missed, out_of_reach=True)

    @property
    def _may_idle(self) -> bool:
        system = self._system
        return system.tracking is None and (system.lower or 0) <= 0 <= (system.upper or 0)

    def _needs_no_control(self, now: _Round) -> bool:
        """Whether the state ends on its target by itself, so that all that is left is rounding."""
        miss, answer = self._assembler.miss, now.answer
        if now.error < 1 or now.check is None or miss is None or not self._may_idle:
            return False
        self._assembler.set_time(self._system.horizon)
        # The control moves the final state by at most its cost times the root of the Gramian.
        moved = answer.cost * self._solver.gramian_size(answer.state.stages) ** 0.5
        return bool((now.check.final_norm or 0) + moved <= _CANCELLED * miss(0.0) ** 0.5)

    def _idle(self, found: _Round, epsilon: float | None) -> _Round:
        """No control, in place of one whose effect is rounding."""
        answer = found.answer
        signal = replace(answer.control.signal, values=0 * answer.control.signal.values)
        answer = replace(answer, control=replace(answer.control, signal=signal), cost=0.0)
        check = found.check and replace(found.check, gap=Gap(0, 0, 0, 0))
        return _Round(replace(answer, epsilon=epsilon), check)

    def solution(self, found: _Round, start: float) -> SystemSolution:
        system, answer, check = self._system, found.answer, found.check
        tolerance = system.tolerance or (self._tolerance if system.steps is None else None)
        error = check.gap.relative_bound if check else None
        notes = [found.shortfall] if found.shortfall else []
        if check and not notes and found.error > (tolerance or 0.1):
            notes = [too_few_steps(system)]
        converged = found.error <= tolerance if tolerance and self._checked else None
        state = check.state if check else answer.state
        linear, nodes = self._assembler.is_linear, answer.state.stages.nodes
        tracking = check.tracking_norm if check else tracking_norm(self._assembler, state)
        miss = answer.final_norm**2 / answer.epsilon if answer.final_norm and answer.epsilon else 0
        return SystemSolution(
            cost=answer.cost,
            final_norm=answer.final_norm,
            simulated_final_norm=check.final_norm if check else None,
            tracking_norm=tracking,
            objective=(answer.cost**2 + miss + (tracking or 0) ** 2) / 2,
            error_bound=error if linear else None,
            error_estimate=None if linear else error,
            converged=False if found.out_of_reach else converged,
            tolerance=tolerance,
            epsilon=answer.epsilon,
            steps=len(nodes) - 1,
            stages=self._stages,
            times=nodes.tolist(),
            dofs=round(allreduce(answer.state.values.size)),
            iterations=answer.iterations,
            linearisations=answer.linearisations,
            seconds=self._seconds | {"total": time.perf_counter() - start},
            warnings=notes,
            system=system,
            _state=self._centred(state),
            _adjoint=self._centred(answer.adjoint),
            _control=answer.control,
            _assembler=self._assembler,
        )

    def _centred(self, function: StageValues) -> StageValues:
        return replace(function, values=self._gauge.centred(function.values))
