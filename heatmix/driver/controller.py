"""The entry points that solve."""

import time
import warnings
from itertools import chain
from typing import Any

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.choices import is_fixed
from heatmix.adapt.refiner import Refiner
from heatmix.driver import inverse, null_cost, reach, worst_case
from heatmix.driver.caveats import caveats, unresolved_data
from heatmix.driver.figures import figures
from heatmix.driver.solution import Solution
from heatmix.errors import HeatmixWarning, InputError, SolverError, TooLargeError
from heatmix.problem.keys import bad_key
from heatmix.problem.normalise import Function, TimeFunction
from heatmix.problem.problem import (
    DEFAULT_TOLERANCE,
    Problem,
    distance_of,
    lost_keys,
    model_of,
    penalty_of,
    varied,
)
from heatmix.runtime.krylov import collect_garbage
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.messages import held_back
from heatmix.runtime.ranks import is_root
from heatmix.runtime.working import working
from heatmix.solution.noise import NoiseBands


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
    if (problem := varied(problem, **keys)).measurements:
        raise InputError("the problem has measurements; use heatmix.reconstruct for it")
    return _for_one_solve(problem, check, petsc).solve()


def reconstruct(
    problem: Problem, *, check: bool = True, petsc: str | None = None, **keys: Any
) -> Solution:
    """Find the initial state, heaters' curves or both, from the problem's measurements.

    The error bound says how well the regularised problem was solved, and not how near the truth
    is. The arguments, the warnings and the errors are those of `solve`.
    """
    if not (problem := varied(problem, **keys)).measurements:
        raise InputError("the problem has no measurements; give some, or use heatmix.solve")
    return _for_one_solve(problem, check, petsc).solve()


def _for_one_solve(problem: Problem, check: bool, petsc: str | None) -> "Controller":
    controller = Controller(problem, check=check, petsc=petsc)
    controller._refiner.rounds.further_problems = False
    return controller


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
        source: TimeFunction | None = None,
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
            raise bad_key(problem, key, "the worst case needs epsilon > 0; give one")
        if not model.is_controllability or any(support.on_wall for support, _ in model.loads):
            raise InputError(
                "the worst case is defined for a free field with no bounds, a final target alone, "
                "and walls that give no heat; remove the rest"
            )
        if problem.elements == "simplices":
            raise bad_key(
                problem, "elements", "the worst case is found on products; remove the key"
            )
        for key in ("source", "target"):
            if not model.functions[f"equation.{key}"][0].is_zero:
                raise bad_key(problem, key, "the worst case is defined without one; remove it")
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

    def _attempt(self, problem: Problem) -> Attempt:
        for key in lost_keys(problem):
            raise bad_key(
                problem,
                key,
                "a callable is not kept in a saved solution; give it again",
            )
        collect_garbage()
        # No refinement makes up for data that cannot be integrated.
        tolerance = None if unresolved_data(problem) else self._tolerance
        if (epsilon := penalty_of(problem)) is not None:
            return self._refiner.run(problem, epsilon, tolerance)
        distance = distance_of(problem)
        assert distance is not None
        attempt = reach.search(self._refiner, problem, distance, tolerance, self._last_epsilon)
        self._last_epsilon = attempt.answer.epsilon if np.isfinite(attempt.answer.epsilon) else None
        return attempt

    def _noise_bands(self, problem: Problem, attempt: Attempt) -> NoiseBands | None:
        noise, answer = (problem.measurements or {}).get("noise"), attempt.answer
        if (
            not noise
            or not answer.model.heaters
            or attempt.out_of_reach
            or np.isinf(answer.epsilon)
        ):
            return None
        try:
            return inverse.noise_bands(self._refiner.rounds, answer, noise)
        except (SolverError, TooLargeError) as error:
            warnings.warn(f"the bands of noise are left out: {error}", HeatmixWarning, stacklevel=1)
            return None

    def _solution(
        self, problem: Problem, attempt: Attempt, start: float, raised: list[str]
    ) -> Solution:
        answer, verification, tolerance = attempt.answer, attempt.verification, self._tolerance
        converged = (
            None if verification is None or tolerance is None else bool(attempt.error <= tolerance)
        )
        with working(), held_back() as later:
            bands = self._noise_bands(problem, attempt)
        unresolved = unresolved_data(problem)
        notes = [*model_of(problem).notes, *(unresolved or caveats(problem, attempt, tolerance))]
        # A warning may have come on one rank alone.
        notes = list(dict.fromkeys(chain(notes, *WORLD.allgather(raised + later))))
        for note in notes if is_root() else ():
            warnings.warn(note, HeatmixWarning, stacklevel=4)
        bounded = not (unresolved or answer.stands_for_null)
        gap = verification.gap if verification and bounded else None
        null = problem.epsilon == 0 and not answer.scheme.formulation.own_objective
        with working():
            found = figures(attempt)
            if null and not is_fixed(problem):
                found["cost_change"] = null_cost.cost_change(self._refiner.rounds, answer)
        return Solution(
            **found,
            error_bound=gap.relative_bound if gap else None,
            converged=False if attempt.out_of_reach or unresolved else converged,
            lower_bound=null,
            noise_bands=bands,
            seconds=self._refiner.rounds.seconds | {"total": time.perf_counter() - start},
            tolerance=tolerance,
            warnings=[*(mesh.warnings if (mesh := answer.model.domain.mesh) else ()), *notes],
            problem=problem,
            _answer=answer,
            _history=verification.history if verification else None,
        )
