"""Solve, check and refine, until the tolerance is met or no longer can be."""

from dataclasses import replace

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.choices import (
    alternative,
    choose_formulation,
    direct_fallback,
    is_fixed,
    with_time_basis,
)
from heatmix.adapt.refinement import refinement_of
from heatmix.adapt.rounds import Rounds
from heatmix.adapt.stopping import ROUNDING, CannotRefine, require_progress
from heatmix.adapt.vanishing import Vanishing
from heatmix.errors import InputError, SolverError, TooLargeError
from heatmix.formulations import Formulation
from heatmix.formulations.scheme import Scheme
from heatmix.problem.problem import DEFAULT_TOLERANCE, Problem, model_of
from heatmix.runtime.krylov import parse_options
from heatmix.runtime.memory import exhaustion_reported
from heatmix.runtime.messages import progress
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solvers.footprint import footprint

_SPARE_ROUNDS = 3  # for the norms, which no bound asks for, so they are kept few
_ANY_CONTROL = 0.1  # the tolerance of a solve that is judged by its final state alone
_MANY_ITERATIONS = 500  # by then the preconditioner has failed, and the next grid would be worse


class Refiner:
    """Keeps the last scheme, as the start for the next problem if it is `reused`."""

    def __init__(self, problem: Problem, checked: bool, petsc: str | None, reused: bool) -> None:
        if not checked and not is_fixed(problem):
            raise InputError(
                "--no-check (check=False) needs a fixed grid, since the check steers refinement; "
                "set method.degree, method.steps and, on a box, method.cells"
            )
        self._checked = checked
        self.rounds = Rounds(parse_options(petsc), reused)
        self._scheme: Scheme | None = None
        self._vanishing: Vanishing | None = None

    def scheme(self, problem: Problem, epsilon: float) -> Scheme:
        """The present discretisation."""
        with self.rounds.timed("solve"):
            self._scheme = self._scheme or refinement_of(problem).first(
                choose_formulation(problem), epsilon, self.rounds.options
            )
        return self._scheme

    def answer(
        self, problem: Problem, epsilon: float, tolerance: float | None = None
    ) -> DiscreteSolution:
        """One solve on the present discretisation."""
        model, options = model_of(problem), self.rounds.options
        scheme = self.scheme(problem, epsilon)
        other_way = options or (self._alternative(problem) and not is_fixed(problem))
        try:
            return self.rounds.solve(model, epsilon, scheme, tolerance)
        except (SolverError, TooLargeError) as error:
            if other_way or (fallback := direct_fallback(problem, scheme)) is None:
                raise
            progress(f"{self._scheme}: {error}; trying the {fallback.solver} solver")
            self._scheme = fallback
            return self.rounds.solve(model, epsilon, fallback, tolerance)

    def once(self, problem: Problem, epsilon: float, tolerance: float | None) -> Attempt:
        """One solve and its check, on the present discretisation."""
        # On a fixed grid the discrete problem itself is what is asked for.
        if epsilon or choose_formulation(problem).strong:
            answer = self.answer(problem, epsilon, None if is_fixed(problem) else tolerance)
        else:
            answer = self._toward_zero(problem, tolerance or DEFAULT_TOLERANCE)
        if not self._checked:
            return Attempt(answer, None)
        return self.rounds.check(answer, tolerance, is_fixed(problem))

    def _toward_zero(self, problem: Problem, tolerance: float) -> DiscreteSolution:
        if self._vanishing is None or self._vanishing.model is not model_of(problem):
            self._vanishing = Vanishing(model_of(problem))
        return self._vanishing.solve(lambda e: self.answer(problem, e, _ANY_CONTROL), tolerance)

    def run(self, problem: Problem, epsilon: float, tolerance: float | None) -> Attempt:
        """The first attempt that meets the tolerance, or else the best."""
        if is_fixed(problem) or tolerance is None:
            return self.once(problem, epsilon, tolerance)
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
            if settled or not (other := self._alternative(problem)):
                break
            progress(f"  starting again with formulation {other.name}")
            self._scheme = refinement_of(problem).first(other, epsilon, {})
        if failure and not attempts:
            raise failure
        best = min(attempts, key=lambda attempt: attempt.error)
        self._scheme = best.answer.scheme
        return best

    def _alternative(self, problem: Problem) -> Formulation | None:
        if not self._scheme or self.rounds.options:
            return None
        return alternative(problem, self._scheme.formulation)

    def _refine(self, problem: Problem, epsilon: float, tolerance: float) -> Attempt:
        """Once the control is good enough, a few more rounds may go to the final norm."""

        def rank(attempt: Attempt) -> tuple[float, float]:
            return max(attempt.error, tolerance), attempt.mismatch

        best = attempt = self.once(problem, epsilon, tolerance)
        history: list[tuple[float, float]] = []
        spare = _SPARE_ROUNDS
        # Five is half of the mismatch at which the user is warned.
        while best.error > tolerance or (best.mismatch > 5 * tolerance and spare):
            if attempt.optimum_is_zero:
                return attempt.idle()
            history.append((attempt.error, footprint(attempt.answer.model, attempt.answer.scheme)))
            stalled = len(history) > 1 and max(tolerance, 0.8 * history[-2][0]) < attempt.error < 1
            try:
                if best.error > tolerance:
                    require_progress(history, tolerance, attempt.noise)
                else:
                    spare -= 1
                attempt = self._next_round(problem, attempt, epsilon, tolerance, stalled)
            except CannotRefine as obstacle:
                progress(f"  refinement stops: {obstacle}")
                return replace(best, obstacle=str(obstacle)) if best.error > tolerance else best
            best = min(best, attempt, key=rank)
        return best

    def _next_round(
        self, problem: Problem, attempt: Attempt, epsilon: float, tolerance: float, stalled: bool
    ) -> Attempt:
        try:
            with exhaustion_reported():
                scheme = refinement_of(problem).next(attempt, tolerance, stalled)
            if attempt.answer.result.iterations > _MANY_ITERATIONS:
                if self._alternative(problem):
                    raise CannotRefine("the iterations grow too many")
                scheme = direct_fallback(problem, scheme) or scheme
            self._scheme = with_time_basis(problem, scheme)
            return self.once(problem, epsilon, tolerance)
        except (SolverError, TooLargeError) as error:
            raise CannotRefine(f"on the next grid, {error}") from None
