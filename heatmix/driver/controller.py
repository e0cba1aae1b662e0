"""The entry points that solve."""

import time
import warnings
from itertools import chain
from typing import Any

import numpy as np

from heatmix.adapt.choices import is_fixed
from heatmix.adapt.refiner import Refiner
from heatmix.adapt.step import RefinementStep
from heatmix.driver import reach, worst_case
from heatmix.driver.solution import Solution
from heatmix.errors import HeatmixWarning
from heatmix.problem.problem import (
    DEFAULT_TOLERANCE,
    Function,
    Problem,
    lost_keys,
    model_of,
    varied,
)
from heatmix.problem.values import bad
from heatmix.runtime.krylov import collect_garbage
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.messages import held_back
from heatmix.runtime.ranks import is_root
from heatmix.runtime.working import working
from heatmix.verify.callables import overlooked


def solve(
    problem: Problem, *, check: bool = True, petsc: str | None = None, **keys: Any
) -> Solution:
    """Compute the cheapest control, refining until the tolerance is met.

    If the tolerance is missed, the best answer comes back with `converged` false and a
    HeatmixWarning. If there is no answer at all, SolverError is raised.

    Args:
        problem: What to solve.
        check: False skips the independent simulation, which needs a fixed grid.
        petsc: Options for PETSc's solver, as on its command line.
        **keys: Keys that override the problem's, such as `tolerance`. None unsets one.
    """
    return Controller(problem, check=check, petsc=petsc, **keys).solve()


class Controller:
    """Solves one problem for many initial states, targets and sources.

    It keeps its factorisation or preconditioner between solves, and refines only when an answer
    misses the tolerance. The arguments are those of `solve`.
    """

    def __init__(
        self, problem: Problem, *, check: bool = True, petsc: str | None = None, **keys: Any
    ) -> None:
        self._problem = problem = varied(problem, **keys)
        self._refiner = Refiner(problem, check, petsc)
        self._tolerance = problem.tolerance or (None if is_fixed(problem) else DEFAULT_TOLERANCE)
        self._last_epsilon: float | None = None

    def solve(
        self,
        initial: Function | None = None,
        *,
        target: Function | None = None,
        source: Function | None = None,
    ) -> Solution:
        """Solve with other data. Each is a number, a formula or a callable, or None for no change.

        Args:
            initial: The state at t = 0.
            target: The state that is wanted at T.
            source: The heat source f(x, t).
        """
        start = self._start()
        changes = {"initial": initial, "target": target, "source": source}
        with working(), held_back() as raised:
            problem = varied(self._problem, **{k: v for k, v in changes.items() if v is not None})
            attempt = self._attempt(problem)
        return self._solution(problem, attempt, start, raised)

    def worst_case(self) -> Solution:
        """The solution for the initial state of norm 1 whose control costs most.

        That state is the callable `solution.problem.initial`. As ε falls, the cost tends to the
        observability constant.
        """
        problem, model, start = self._problem, model_of(self._problem), self._start()
        if not problem.epsilon:
            key = "epsilon" if problem.epsilon == 0 else "reach"
            raise bad(key, getattr(problem, key), "the worst case needs epsilon > 0; give one")
        for key in ("source", "target"):
            if not model.functions[f"equation.{key}"][0].is_zero:
                raise bad(
                    key, getattr(problem, key), "the worst case is defined without one; remove it"
                )
        with working(), held_back() as raised:
            problem = varied(problem, initial=worst_case.first_guess(problem))
            attempt = self._attempt(problem)
            for _ in range(3):  # again only if the state that was found asked for a finer grid
                scheme = attempt.answer.scheme
                state = worst_case.costliest_state(self._refiner, problem, attempt.answer)
                attempt = self._attempt(problem := varied(problem, initial=state))
                if attempt.obstacle or attempt.answer.scheme is scheme:
                    break
        return self._solution(problem, attempt, start, raised)

    def _start(self) -> float:
        self._refiner.rounds.seconds = {"solve": 0.0, "check": 0.0}
        return time.perf_counter()

    def _attempt(self, problem: Problem) -> RefinementStep:
        for key in lost_keys(problem):
            raise bad(
                key,
                getattr(problem, key),
                "a callable is not kept in a saved solution; give it again",
            )
        collect_garbage()
        # No refinement makes up for data that cannot be integrated.
        tolerance = None if _unresolved(problem) else self._tolerance
        if problem.epsilon is not None:
            return self._refiner.run(problem, problem.epsilon, tolerance)
        attempt = reach.search(self._refiner, problem, tolerance, self._last_epsilon)
        self._last_epsilon = attempt.answer.epsilon if np.isfinite(attempt.answer.epsilon) else None
        return attempt

    def _solution(
        self, problem: Problem, attempt: RefinementStep, start: float, raised: list[str]
    ) -> Solution:
        answer, verification, tolerance = attempt.answer, attempt.verification, self._tolerance
        scheme, result = answer.scheme, answer.result
        converged = (
            None if verification is None or tolerance is None else bool(attempt.error <= tolerance)
        )
        unresolved = _unresolved(problem)
        notes = unresolved or _caveats(problem, attempt, tolerance)
        # A warning may have come on one rank alone.
        notes = list(dict.fromkeys(chain(notes, *WORLD.allgather(raised))))
        for note in notes if is_root() else ():
            warnings.warn(note, HeatmixWarning, stacklevel=4)
        return Solution(
            cost=result.cost,
            final_norm=result.final_norm,
            simulated_final_norm=verification.simulated_final_norm if verification else None,
            free_final_norm=verification.free_final_norm if verification else None,
            error_bound=verification.gap.relative_bound(result.cost)
            if verification and verification.gap and not unresolved
            else None,
            converged=False if attempt.out_of_reach or unresolved else converged,
            residual=result.residual,
            epsilon=answer.epsilon if np.isfinite(answer.epsilon) else None,
            formulation=scheme.formulation.name,
            degree=scheme.reported_degree,
            cells=[len(nodes) - 1 for nodes in scheme.grid] or None,
            steps=len(scheme.times) - 1,
            grid=[nodes.tolist() for nodes in scheme.grid] or None,
            times=scheme.times.tolist(),
            r=scheme.r,
            solver=scheme.solver,
            dofs=result.dofs,
            iterations=result.iterations,
            seconds=self._refiner.rounds.seconds | {"total": time.perf_counter() - start},
            tolerance=tolerance,
            warnings=[*(problem.mesh.warnings if problem.mesh else ()), *notes],
            problem=problem,
            _answer=answer,
            _history=verification.history if verification else None,
        )


def _unresolved(problem: Problem) -> list[str]:
    """A note for each key whose function the quadrature cannot follow to the tolerance."""
    model, tolerance = model_of(problem), problem.tolerance or DEFAULT_TOLERANCE
    notes = {
        key: f"{key} varies too fast or too finely to be integrated, so the result may be far "
        "off; smooth it or give its mean, and prefer a formula to a callable"
        for key, functions in model.functions.items()
        if any(model.interfaces(function).unresolved > tolerance for function in functions)
    }
    for key, point in overlooked(model).items():
        place = ", ".join(f"{n} = {x:.8g}" for n, x in zip(model.bounds.names, point, strict=True))
        notes.setdefault(
            key,
            f"{key} has a jump or a peak near {place} that the solve did not follow, so the result "
            "may be far off; name its edges in equation.breakpoints, or give a formula",
        )
    return list(notes.values())


def _caveats(problem: Problem, attempt: RefinementStep, tolerance: float | None) -> list[str]:
    """What a user must know before trusting the figures."""
    answer, verification, notes = attempt.answer, attempt.verification, []
    if answer.epsilon == 0 and not answer.model.weight_blows_up:
        notes.append(
            "a null control with a weight that stays finite at T, such as the uniform one, is "
            "severely ill-posed: the control oscillates near T and its cost does not settle; "
            "prefer the exponential weight, or epsilon > 0"
        )
    if attempt.out_of_reach:
        notes.append(f"control.reach = {problem.reach:g} was not met: {attempt.obstacle}")
    if verification is None:
        return notes
    if tolerance is not None and attempt.error > tolerance:
        cause = (
            attempt.obstacle or "the degree and the grids are fixed; refine them, or leave them out"
        )
        if verification.free_final_norm < 1e-9 * verification.initial_norm:
            cause += ". The free state already ends at the target, so hardly any control is needed"
        notes.append(f"the tolerance of {tolerance:g} was missed: {cause}")
    elif tolerance is None and attempt.error > 0.1:
        notes.append(
            "this grid may be far too coarse: the check cannot vouch for the control to 10%"
        )
    elif tolerance is not None and attempt.mismatch > 10 * tolerance:
        notes.append(
            "final_norm holds detail that this grid does not resolve and the control does not "
            "feel; rely on simulated_final_norm"
        )
    return notes
