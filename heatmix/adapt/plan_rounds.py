"""Solve within limits, check, and refine until the tolerance is met or no longer can be."""

from dataclasses import dataclass, replace

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.choices import has_cells, has_steps, is_fixed
from heatmix.adapt.first_grid import first_times
from heatmix.adapt.refinement import refinement_of
from heatmix.adapt.rounds import Rounds
from heatmix.adapt.stopping import CannotRefine
from heatmix.adapt.tails import squared_norm, tails
from heatmix.arrays import Array
from heatmix.elements.field import as_product
from heatmix.elements.nodes import divided
from heatmix.errors import HeatmixError, SolverError, TooLargeError
from heatmix.expressions.expression import ZERO
from heatmix.formulations import WEAK
from heatmix.formulations.scheme import Scheme
from heatmix.model.outputs import Trajectory
from heatmix.problem.problem import Problem, model_of
from heatmix.runtime.memory import require
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import broadcast
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Certificate, Verification
from heatmix.solvers.footprint import footprint
from heatmix.solvers.plans.field import solve_field
from heatmix.solvers.plans.planner import Outcome, Planner, finer_knots
from heatmix.solvers.plans.program import Optimum
from heatmix.solvers.plans.responses import DEGREE
from heatmix.solvers.plans.segments import short_plan
from heatmix.solvers.plans.watch import steps_of
from heatmix.solvers.system import SolveResult
from heatmix.spaces.build import space_of
from heatmix.spaces.space import START
from heatmix.verify.limits import check_plan

_MOST_ROUNDS = 7
_FEW_STEPS = 80  # up to so many, all steps of a free field are halved
LONGER = 16  # so many horizons are searched for the time that a reach would take

_UNSETTLED = (
    "the limits bind over so much of the body and the time that their multipliers were not found "
    "closely enough for a bound; ask for a larger tolerance, or put heaters in place of the field"
)


@dataclass(frozen=True)
class PlanAttempt(Attempt):
    """With `out_of_reach`, it is the nearest that can be done."""

    verification: Verification
    estimate: float = 0.0
    """The relative error of the objective, or else the bound on that of the control."""
    conflicts: tuple[str, ...] = ()
    """The keys of the limits that cannot all be kept."""
    binding: tuple[str, ...] = ()
    """Those of the limits that hold the plan back."""
    loss: float | None = None
    """The share by which a short plan is worse than the free one."""
    free_is_met: bool = False
    starts_outside: bool = False
    time_needed: float | None = None

    @property
    def excess(self) -> float:
        """In degrees: the most by which the check may find a limit or the reach to be broken."""
        found, asked = self.verification, self.answer.model.asked
        excesses = [each.at_most for each in found.extremes.values()]
        if radius := asked.radius(found.volume):
            miss = found.distances["final_norm"].controlled + found.final_error
            excesses.append(miss / found.volume**0.5 - radius)
        return max(excesses, default=0.0)

    @property
    def error(self) -> float:
        if self.out_of_reach:
            return self.estimate
        found, limits = self.verification, self.answer.model.asked.limits
        own = (
            found.extremes[side.name].at_most / each.size for each in limits for side in each.sides
        )
        return max(self.estimate, self.excess / (found.extent or 1), *own)


class PlanRounds:
    def __init__(self, problem: Problem, rounds: Rounds, tolerance: float) -> None:
        self._problem, self._rounds, self._tolerance = problem, rounds, tolerance
        self._model = model = model_of(problem)
        self._asked = model.asked
        # The duality gap is the square of a bound.
        self._has_bound = self._asked.minimise == "effort" and not self._asked.segments
        self._accuracy = tolerance**2 if self._has_bound else tolerance
        self._scheme = replace(refinement_of(problem).first(WEAK, 1.0, {}), stepwise=True)
        self._level = 0
        self._free: Outcome | None = None

    def run(self) -> PlanAttempt:
        attempts = [self._round(None)]
        try:
            while (last := attempts[-1]).error > self._tolerance and not is_fixed(self._problem):
                errors = [each.error for each in attempts if each.out_of_reach == last.out_of_reach]
                if last.obstacle:
                    raise CannotRefine(last.obstacle)
                has_stalled = min(errors[-2:]) > 0.8 * min(errors[:-2], default=np.inf)
                if has_stalled or len(attempts) >= _MOST_ROUNDS:
                    raise CannotRefine("refining no longer helps")
                self._refine(last.answer)
                attempts.append(self._round(last))
        except (CannotRefine, SolverError, TooLargeError) as error:
            alike = (each for each in attempts if each.out_of_reach == attempts[-1].out_of_reach)
            attempts.append(replace(min(alike, key=lambda each: each.error), obstacle=str(error)))
        best = attempts[-1]
        if best.out_of_reach and not best.conflicts and not best.free_is_met and self._free:
            with self._rounds.timed("solve"):
                best = replace(best, time_needed=self._time_needed())
        return best

    def _round(self, last: PlanAttempt | None) -> PlanAttempt:
        require(footprint(self._model, self._scheme), "the solve")
        attempt = self._field_round(last) if self._model.field else self._heater_round(last)
        figures = f"error {attempt.estimate:.1e}, excess over the limits {attempt.excess:.2g}"
        progress(f"{attempt.answer.scheme}: {figures}")
        return attempt

    def checked(self, answer: DiscreteSolution, certificate: Certificate) -> PlanAttempt:
        with self._rounds.timed("check"):
            found = check_plan(answer, certificate, self._accuracy)
        binding = (each.side.limit.key for each in certificate.multipliers if each.masses.any())
        estimate = found.errors[0] if found.gap else 0.0
        return PlanAttempt(answer, found, estimate=estimate, binding=tuple(dict.fromkeys(binding)))

    def _heater_round(self, last: PlanAttempt | None) -> PlanAttempt:
        model, scheme, refine = self._model, self._scheme, not has_steps(self._problem)
        with self._rounds.timed("solve"):
            space = space_of(model, scheme)
            planner = Planner(model, space, scheme, self._level, self._accuracy)
            if self._free is None:
                knots = planner.first_knots() if refine else first_times(self._problem, 1.0)
            elif refine and last and last.verification.gap:
                knots = finer_knots(self._free.optimum, last.verification.roughest, np.inf)
            else:
                knots = self._free.knots
            found = free = planner.best(knots, refine, self._free)
            self._free, pieces = free, self._asked.segments
            if pieces:
                found = short_plan(planner, free, pieces)
            optimum = priced = found.optimum
            answer, dual = self._solution(optimum, found.is_met), None
            if self._has_bound and found.is_met:
                task = replace(optimum.task, averaged=True, epsilon=self._on_end(optimum, True))
                priced = optimum.program.solve(replace(task, anchor=None)) or optimum
                dual = replace(self._solution(priced, True), epsilon=answer.epsilon)
        multipliers = list(priced.multipliers.values())
        attempt = self.checked(answer, Certificate(multipliers, optimum.reach_price, dual))
        attempt = replace(attempt, obstacle=found.obstacle)
        if not found.is_met:
            # The shortfall has to be clear of the grid's error.
            passed = [attempt.verification.extremes[w.side.name].at_most for w in found.conflicts]
            doubt = abs(max(passed, default=attempt.excess) / found.value - 1)
            conflicts = tuple(dict.fromkeys(watch.side.limit.key for watch in found.conflicts))
            at_start = max((w.excess(optimum.state, START) for w in found.conflicts), default=0)
            attempt = replace(attempt, conflicts=conflicts, free_is_met=free.is_met)
            attempt = replace(attempt, starts_outside=at_start > found.value / 2)
            return replace(attempt, out_of_reach=True, estimate=10 * doubt * self._tolerance)
        if dual:
            return attempt
        check, power = attempt.verification, 0.5 if self._asked.minimise == "effort" else 1
        broken = sum(m.masses.sum() * check.extremes[m.side.name].excess for m in multipliers)
        error, spare = found.change + (0 if pieces else found.margin_cost), 0.0
        if self._asked.minimise == "time":  # the root is found only so closely, or is rounded up
            error, spare = error + self._accuracy / 20 * found.scale, -optimum.value
        error += found.slope * max(check.defect - spare, broken, 0)
        loss = (found.value / free.value) ** power - 1 if pieces and free.value > 0 else None
        estimate = error / found.scale if found.scale else 0.0
        own = answer.result.norms | {"final_norm": answer.result.final_norm or 0.0}
        for figure, distance in check.distances.items():  # the grid's error in each penalty
            epsilon = (
                self._asked.epsilon if figure == "final_norm" else self._asked.tracking_epsilon
            )
            if epsilon and (size := max(found.scale, abs(found.value))):
                estimate += abs(distance.controlled**2 - own[figure] ** 2) / (2 * epsilon * size)
        return replace(attempt, estimate=estimate, loss=loss)

    def _on_end(self, optimum: Optimum, is_met: bool) -> float:
        """The ε on y(T): the one that was given, or the one that would meet the reach."""
        program = optimum.program
        if program.radius and optimum.reach_price and is_met and optimum.task.goal == "effort":
            return program.measure * program.radius / optimum.reach_price
        return self._asked.epsilon or np.inf

    def _solution(self, optimum: Optimum, is_met: bool) -> DiscreteSolution:
        program, u = optimum.program, optimum.u
        model, state = self._model.until(float(program.steps[-1])), optimum.state
        names, curves = list(model.heaters), program.curves
        squares = np.bincount(curves.spread(np.arange(len(names))), u * (curves.mass @ u))
        final_norm, norms = program.misses(u)
        result = SolveResult(
            adjoint=state.zeros_like(),
            multiplier=state,
            cost=float(squares.sum() ** 0.5),
            final_norm=final_norm,
            residual=None,
            dofs=state.coefficients.size,
            iterations=0,
            curves=dict.fromkeys(names, np.zeros(state.time.size)),
            heater_costs=dict(zip(names, np.sqrt(squares).tolist(), strict=True)),
            norms=norms,
            plan=optimum.plan.joined(),
        )
        epsilon = self._first_epsilon(self._on_end(optimum, is_met))
        return DiscreteSolution(model, epsilon, self._on_steps(program.steps), result)

    def _on_steps(self, times: Array) -> Scheme:
        return replace(self._scheme, degrees=(*self._scheme.degrees[:-1], DEGREE), times=times)

    def _first_epsilon(self, on_end: float) -> float:
        tracks_alone = isinstance(self._model.outputs[0], Trajectory)
        return self._asked.tracking_epsilon or on_end if tracks_alone else on_end

    def _time_needed(self) -> float | None:
        """The shortest horizon that would do, roughly, if the data go on beyond this one."""
        model = self._model.until(LONGER * self._model.horizon)
        asked = replace(self._asked, minimise="time")
        model = replace(model, weight=replace(model.weight, log=ZERO), specification=asked)
        try:
            planner = Planner(model, space_of(model, self._scheme), self._scheme, 0, 1e-2)
            found = planner.best(planner.first_knots(), True, None)
        except HeatmixError:  # the data may be undefined there
            return None
        return found.value if found.is_met else np.inf

    def _field_round(self, last: PlanAttempt | None) -> PlanAttempt:
        times = self._scheme.times
        if not has_steps(self._problem):
            times = last.answer.scheme.times if last else steps_of(self._model, times, times[:0], 0)
        if last and not has_steps(self._problem):
            is_coarse = len(times) < _FEW_STEPS
            times = (
                divided(times, 2) if is_coarse else np.union1d(times, last.verification.roughest)
            )
        scheme = self._on_steps(times)
        with self._rounds.timed("solve"):
            # There is no use in solving far more closely than this grid is likely to be right.
            likely = min(last.error / 3, 0.03) if last else 0.03
            accuracy = max(self._accuracy, 0 if is_fixed(self._problem) else likely**2)
            found = solve_field(self._model, scheme, accuracy)
        epsilon = self._first_epsilon(found.epsilon)
        answer = DiscreteSolution(self._model, epsilon, scheme, found.result)
        attempt = self.checked(answer, Certificate(found.multipliers, found.reach_price, answer))
        if not found.is_met and attempt.excess > self._tolerance * attempt.verification.extent:
            check, keys = attempt.verification, [each.key for each in self._asked.limits]
            excess = max([0, *(e.excess for (key, _), e in check.extremes.items() if key in keys)])
            # The nearest is not worth many rounds, so it may pass the limits by a little more.
            return replace(attempt, out_of_reach=True, estimate=excess / check.extent / 5)
        is_stuck = not found.is_settled and attempt.error > 3 * self._tolerance
        return replace(attempt, obstacle=_UNSETTLED) if is_stuck else attempt

    def _refine(self, answer: DiscreteSolution) -> None:
        """Halve the steps, and split the cells in which the state or the adjoint is roughest."""
        problem, scheme, result = self._problem, self._scheme, answer.result
        self._level += 1
        if scheme.mesh is not None:
            from heatmix.adapt.mesh_refinement import MeshRefinement

            self._scheme = MeshRefinement(problem).finer_in_space(answer, scheme, 3)
            if self._scheme is scheme:
                raise CannotRefine("the mesh limits the accuracy; give a finer one")
        elif not has_cells(problem):
            fields = [as_product(each) for each in (result.multiplier, result.adjoint)]
            shares = ([tail.error / squared_norm(f) for tail in tails(f)[:-1]] for f in fields)
            errors = [a + b for a, b in zip(*shares, strict=True)]
            least = max(each.max() for each in errors) / 100
            grid = (divided(x, 1 + (e >= least)) for x, e in zip(scheme.grid, errors, strict=True))
            self._scheme = replace(scheme, grid=broadcast(tuple(grid)))
