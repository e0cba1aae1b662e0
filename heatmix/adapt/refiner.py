"""Solve, check and refine, until the tolerance is met or no longer can be."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module

import numpy as np

from heatmix.adapt.choices import (
    allows_weak_form,
    choose_formulation,
    first_scheme,
    is_fixed,
    sturdier,
)
from heatmix.adapt.next_round import ROUNDING, following, hopeless
from heatmix.adapt.step import RefinementStep, describe
from heatmix.errors import InputError, SolverError, TooLargeError
from heatmix.formulations.discretisation import Discretisation
from heatmix.model.model import Model
from heatmix.problem.problem import Problem, model_of
from heatmix.runtime.krylov import collect_garbage, parse_options
from heatmix.runtime.memory import budget
from heatmix.runtime.messages import progress
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Verification
from heatmix.solvers.build import build_system, footprint, uses_dolfinx
from heatmix.solvers.system import SolveResult, System
from heatmix.verify.check import check

_SPARE_ROUNDS = 3  # for the final norm alone, which no bound asks for, so they are kept few
_MOST_EFFORT = 2  # of the check, whose cost multiplies with each level
_MANY_ITERATIONS = 500  # by then the preconditioner has failed, and the next grid would be worse
_LARGE = 2e8  # bytes; a system of this size takes seconds, so the user is told of it first


class Refiner:
    """Keeps the last scheme and its system, for problems that differ only in their right side."""

    def __init__(self, problem: Problem, checked: bool, petsc: str | None) -> None:
        if not checked and not is_fixed(problem):
            raise InputError(
                "--no-check (check=False) needs a fixed grid, since the check steers refinement; "
                "set method.degree, method.steps and, on a box, method.cells"
            )
        self._checked, self._options, self._effort = checked, parse_options(petsc), 0
        self._scheme: Discretisation | None = None
        self._system: tuple[Discretisation, float, System] | None = None
        self.seconds = {"solve": 0.0, "check": 0.0}

    @contextmanager
    def _timed(self, kind: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[kind] += time.perf_counter() - start

    def answer(self, problem: Problem, epsilon: float) -> DiscreteSolution:
        """One solve on the present scheme."""
        model = model_of(problem)
        if self._scheme is None:
            with self._timed("solve"):
                self._scheme = first_scheme(
                    problem, epsilon, self._options, choose_formulation(problem)
                )
        scheme = self._scheme
        other_way = self._options or (self._may_turn_weak(problem) and not is_fixed(problem))
        fallback = None if other_way else sturdier(problem, scheme)
        try:
            result = self._solve(model, epsilon, scheme)
        except (SolverError, TooLargeError) as error:
            if fallback is None:
                raise
            progress(f"{describe(scheme)}: {error}; trying the {fallback.solver} solver")
            scheme = self._scheme = fallback
            result = self._solve(model, epsilon, scheme)
        if not np.isfinite([result.cost, result.final_norm]).all():
            raise SolverError("the solve overflowed; scale the data, or use a milder weight")
        return DiscreteSolution(model, epsilon, scheme, result)

    def _solve(self, model: Model, epsilon: float, scheme: Discretisation) -> SolveResult:
        if uses_dolfinx(model, scheme):  # imports are kept out of the time
            import_module("heatmix.solvers.cylinder.system")
            import_module("heatmix.spaces.mesh_space")
        with self._timed("solve"):
            if self._system is None or self._system[:2] != (scheme, epsilon):
                self._system = None
                collect_garbage()
                if _LARGE < footprint(model, scheme) <= budget():
                    progress(f"  solving with {describe(scheme)}")
                self._system = scheme, epsilon, build_system(model, epsilon, scheme, self._options)
            return self._system[2].solve(model)

    def _attempt(self, problem: Problem, epsilon: float, tolerance: float | None) -> RefinementStep:
        answer = self.answer(problem, epsilon)
        if not self._checked:
            return RefinementStep(answer, None)
        with self._timed("check"):
            verification = self._evidence(answer, tolerance, is_fixed(problem))
        attempt = RefinementStep(answer, verification)
        if not np.isfinite(
            [verification.simulated_final_norm, verification.free_final_norm]
        ).all() or np.isnan(attempt.error):
            raise SolverError(
                "the simulation overflowed; the state grows too much over the horizon"
            )
        measure = "final state" if epsilon == 0 else "error bound"
        size = f"{attempt.error:.1e}" if attempt.error < 1e3 else "none"
        progress(
            f"{describe(answer.scheme)}: {answer.result.dofs:,} unknowns, "
            f"cost {answer.result.cost:.8g}, {measure} {size}"
        )
        return attempt

    def _evidence(
        self, answer: DiscreteSolution, tolerance: float | None, last: bool
    ) -> Verification:
        """Check, and check more finely while the simulation's own error stands in the way."""
        verification = check(answer, self._effort, tolerance)
        while self._effort < _MOST_EFFORT and answer.scheme.mesh is None:
            error, own = verification.errors(answer.result.cost)
            hopeful = last or error - own < (tolerance or 0)
            # A finer check pays only if most of the error is its own, and if that then falls.
            if error <= (tolerance or ROUNDING) or own < max(0.75 * error, ROUNDING) or not hopeful:
                break
            try:
                finer = check(answer, self._effort + 1, tolerance)
            except TooLargeError as refusal:
                progress(f"  no finer check: {refusal}")
                break
            if finer.errors(answer.result.cost)[1] > own / 1.5:
                break
            verification, self._effort = finer, self._effort + 1
        return verification

    def run(self, problem: Problem, epsilon: float, tolerance: float | None) -> RefinementStep:
        """The first attempt that meets the tolerance, or else the best."""
        if is_fixed(problem) or tolerance is None:
            return self._attempt(problem, epsilon, tolerance)
        attempts, failure = [], None
        for _ in range(2):
            try:
                attempts.append(self._refine(problem, epsilon, tolerance))
            except (SolverError, TooLargeError) as error:
                progress(f"  this attempt failed: {error}")
                failure = failure or error
            # No formulation does better near the floor that rounding sets for the bound.
            settled = any(
                a.error <= max(tolerance, 1e3 * ROUNDING) or a.noise > 0.03 for a in attempts
            )
            if settled or not self._may_turn_weak(problem):
                break
            progress("  starting again with formulation II")
            # II forms no square of L*, so it goes further before rounding stops it.
            self._scheme = first_scheme(problem, epsilon, self._options, "II")
        if failure and not attempts:
            raise failure
        best = min(attempts, key=lambda attempt: attempt.error)
        self._scheme = best.answer.scheme
        return best

    def _may_turn_weak(self, problem: Problem) -> bool:
        strong = self._scheme is not None and self._scheme.formulation == "I"
        return strong and allows_weak_form(problem) and not self._options

    def _refine(self, problem: Problem, epsilon: float, tolerance: float) -> RefinementStep:
        """Once the control is good enough, a few more rounds may go to the final norm."""

        def rank(attempt: RefinementStep) -> tuple[float, float]:
            return max(attempt.error, tolerance), attempt.mismatch

        best = attempt = self._attempt(problem, epsilon, tolerance)
        trail, obstacle, spare = [], None, _SPARE_ROUNDS
        # Five is half of the mismatch at which the user is warned.
        while best.error > tolerance or (best.mismatch > 5 * tolerance and spare):
            spare -= best.error <= tolerance
            trail.append((attempt.error, footprint(attempt.answer.model, attempt.answer.scheme)))
            if best.error > tolerance and (obstacle := hopeless(trail, tolerance, attempt.noise)):
                break
            scheme = following(problem, attempt, tolerance)
            if isinstance(scheme, str):
                obstacle = scheme
                break
            slow = attempt.answer.result.iterations > _MANY_ITERATIONS
            if slow and self._may_turn_weak(problem):
                obstacle = "the iterations grow too many"
                break
            self._scheme = (slow and sturdier(problem, scheme)) or scheme
            try:
                attempt = self._attempt(problem, epsilon, tolerance)
            except (SolverError, TooLargeError) as error:
                obstacle = f"on the next grid, {error}"
                break
            best = min(best, attempt, key=rank)
        if obstacle:
            progress(f"  refinement stops: {obstacle}")
        return replace(best, obstacle=obstacle) if best.error > tolerance else best
