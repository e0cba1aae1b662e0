"""From a problem to its `Solution`: choose what to search for, and say what was found."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.choices import is_fixed
from heatmix.adapt.refiner import Refiner
from heatmix.driver import inverse, null_cost, reach
from heatmix.driver.caveats import caveats, unresolved_data
from heatmix.driver.discrepancy import reconstruction
from heatmix.driver.figures import report_of, with_energies
from heatmix.driver.solution import Solution
from heatmix.driver.temperatures import with_steady_start, with_temperatures
from heatmix.errors import HeatmixWarning, InputError
from heatmix.problem.keys import bad_key, check_combination
from heatmix.problem.problem import (
    DEFAULT_TOLERANCE,
    Problem,
    distance_of,
    given_keys,
    lost_keys,
    model_of,
    penalty_of,
)
from heatmix.problem.stored import has_callables
from heatmix.runtime.krylov import collect_garbage
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.messages import held_back
from heatmix.runtime.ranks import is_root
from heatmix.runtime.working import working


class Runner:
    """Solves problems that differ only in their data. Each starts from the last one's scheme."""

    def __init__(self, problem: Problem, check: bool, petsc: str | None, reused: bool) -> None:
        check_combination(problem, to_solve=True)
        if not model_of(problem).inputs:
            raise InputError(
                "every heater has its curve, so nothing is left to choose; remove a curve, or run "
                "heatmix simulate"
            )
        default = DEFAULT_TOLERANCE
        if asked := model_of(problem).specification:
            if not check:
                raise InputError("only the check tells whether limits hold; leave out --no-check")
            default = asked.default_tolerance
        self.refiner = Refiner(problem, check, petsc, reused)
        self._tolerance = problem.tolerance or (
            None if is_fixed(problem) and not asked else default
        )
        self._last_epsilon: float | None = None

    def attempt(self, problem: Problem) -> tuple[Problem, Attempt]:
        """Refine at the given ε, or search for the ε that meets a distance."""
        for key in lost_keys(problem):
            reason = "a callable is not kept in a saved solution; give it again"
            raise bad_key(problem, key, reason)
        collect_garbage()
        worked_out, notes = with_steady_start(problem)
        for note in notes:
            warnings.warn(note, HeatmixWarning, stacklevel=1)
        return problem, self._attempt(worked_out)

    def _attempt(self, problem: Problem) -> Attempt:
        # No refinement makes up for data that cannot be integrated.
        tolerance = None if unresolved_data(problem) else self._tolerance
        if problem.measurements:
            return reconstruction(self.refiner, problem, tolerance)
        if model_of(problem).specification and self._tolerance:
            from heatmix.driver import planning  # it imports Clarabel and SciPy's optimisers

            return planning.attempt(problem, self.refiner.rounds, self._tolerance, self._attempt)
        if (epsilon := penalty_of(problem)) is not None:
            return self.refiner.run(problem, epsilon, tolerance)
        distance = distance_of(problem)
        assert distance is not None
        attempt = reach.search(self.refiner, problem, distance, tolerance, self._last_epsilon)
        self._last_epsilon = attempt.answer.epsilon if np.isfinite(attempt.answer.epsilon) else None
        return attempt

    def solution(self, work: "Callable[[Runner], tuple[Problem, Attempt]]") -> Solution:
        """Time the work on all ranks, add what follows from its answer, and warn once."""
        rounds, start = self.refiner.rounds, time.perf_counter()
        rounds.seconds = {"solve": 0.0, "check": 0.0}
        with working(), held_back() as raised:
            problem, attempt = work(self)
            answer, verification = attempt.answer, attempt.verification
            unresolved = unresolved_data(problem)
            report = report_of(attempt, self._tolerance, trusted=not unresolved)
            bands = inverse.noise_bands(rounds, attempt)
            null = problem.epsilon == 0 and not answer.scheme.formulation.own_objective
            change = (
                null_cost.cost_change(rounds, answer) if null and not is_fixed(problem) else None
            )
            is_shown, more = bool(verification or answer.model.probes), list[str]()
            if is_shown and not _can_wait(problem):
                answer, energies, more = with_temperatures(answer, self._tolerance)
                report, is_shown = with_energies(report, answer, energies), False
            if answer.model.specification:
                from heatmix.driver import planning

                report, notes = planning.completed(report, attempt)
            else:
                notes = caveats(problem, attempt, self._tolerance)
            notes = [*answer.model.notes, *(unresolved or notes), *more]
        # A warning may have come on one rank alone.
        notes = list(dict.fromkeys(chain(notes, *WORLD.allgather(raised))))
        for note in notes if is_root() else ():
            warnings.warn(note, HeatmixWarning, stacklevel=3)
        mesh = answer.model.domain.mesh
        figures = replace(
            report,
            lower_bound=null,
            cost_change=change,
            seconds=rounds.seconds | {"total": time.perf_counter() - start},
            warnings=[*(mesh.warnings if mesh else ()), *notes],
        ).to_dict()
        history = verification.history if verification else None
        return Solution(
            **figures,
            problem=problem,
            noise_bands=bands,
            _answer=answer,
            _history=history,
            _is_to_be_simulated=is_shown,
        )


def _can_wait(problem: Problem) -> bool:
    """Whether the temperatures can be simulated later.

    They cannot if that takes other ranks, if the report needs them, or if they depend on a
    callable, whose values may have changed by then.
    """
    model = model_of(problem)
    if WORLD.size > 1 or model.nonlinear or model.known_heaters:
        return False
    return not has_callables(given_keys(problem))
