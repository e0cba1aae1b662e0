"""Solve, check and refine, until the tolerance is met or no longer can be."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from heatmix.checks.check import check
from heatmix.discretisation.scheme import Scheme
from heatmix.driver.choices import (
    allows_weak_form,
    choose_formulation,
    first_scheme,
    is_fixed,
    sturdier,
)
from heatmix.driver.grid_refinement import next_on_box
from heatmix.errors import InputError, SolverError, TooLargeError
from heatmix.problem.data import Data
from heatmix.problem.problem import Problem, data_of
from heatmix.runtime.krylov import collect_garbage, parse_options
from heatmix.runtime.memory import budget
from heatmix.runtime.ranks import agreed, progress
from heatmix.solution.answer import Answer
from heatmix.solution.evidence import Evidence
from heatmix.solvers.build import build_system, footprint, uses_dolfinx
from heatmix.solvers.system import Outcome, System

_MOST_ROUNDS = 25
_MOST_EFFORT = 2
_ROUNDING = 1e-11
_MANY_ITERATIONS = 500
_LARGE = 2e8


@dataclass(frozen=True)
class Attempt:
    """An answer, with what is known of it."""

    answer: Answer
    evidence: Evidence | None
    obstacle: str | None = None
    """Why the refinement stopped short of the tolerance."""
    out_of_reach: bool = False

    @property
    def error(self) -> float:
        assert self.evidence is not None
        return self.evidence.errors(self.answer.outcome.cost)[0]


class Refiner:
    """Keeps the last scheme and its system, for problems that differ only in their right side."""

    def __init__(self, problem: Problem, checked: bool, petsc: str | None) -> None:
        if not checked and not is_fixed(problem):
            raise InputError(
                "--no-check (check=False) needs a fixed grid, since the check steers refinement; "
                "set method.degree, method.steps and, on a box, method.cells"
            )
        self._checked, self._options, self._effort = checked, parse_options(petsc), 0
        self._scheme: Scheme | None = None
        self._system: tuple[Scheme, float, System] | None = None
        self.seconds = {"solve": 0.0, "check": 0.0}

    @contextmanager
    def _timed(self, kind: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[kind] += time.perf_counter() - start

    def answer(self, problem: Problem, epsilon: float) -> Answer:
        """One solve on the present scheme."""
        data = data_of(problem)
        if self._scheme is None:
            with self._timed("solve"):
                self._scheme = first_scheme(
                    problem, epsilon, self._options, choose_formulation(problem)
                )
        scheme = self._scheme
        fallback = None if self._options else sturdier(problem, scheme)
        try:
            outcome = self._solve(data, epsilon, scheme)
        except SolverError:
            if fallback is None:
                raise
            scheme = self._scheme = fallback
            outcome = self._solve(data, epsilon, scheme)
        if not np.isfinite([outcome.cost, outcome.final_norm]).all():
            raise SolverError("the solve overflowed; scale the data, or use a milder weight")
        return Answer(data, epsilon, scheme, outcome)

    def _solve(self, data: Data, epsilon: float, scheme: Scheme) -> Outcome:
        if uses_dolfinx(data, scheme):  # imports are kept out of the time
            import_module("heatmix.solvers.cylinder.system")
            import_module("heatmix.discretisation.mesh_space")
        with self._timed("solve"):
            if self._system is None or self._system[:2] != (scheme, epsilon):
                self._system = None
                collect_garbage()
                if _LARGE < footprint(data, scheme) <= budget():
                    progress(f"  solving with {describe(scheme)}")
                self._system = scheme, epsilon, build_system(data, epsilon, scheme, self._options)
            return self._system[2].solve(data)

    def _attempt(self, problem: Problem, epsilon: float, tolerance: float | None) -> Attempt:
        answer = self.answer(problem, epsilon)
        if not self._checked:
            return Attempt(answer, None)
        with self._timed("check"):
            evidence = self._evidence(answer, tolerance, is_fixed(problem))
        attempt = Attempt(answer, evidence)
        measure = "final state" if epsilon == 0 else "error bound"
        size = f"{attempt.error:.1e}" if attempt.error < 1e3 else "none"
        progress(
            f"{describe(answer.scheme)}: {answer.outcome.dofs:,} unknowns, "
            f"cost {answer.outcome.cost:.8g}, {measure} {size}"
        )
        return attempt

    def _evidence(self, answer: Answer, tolerance: float | None, last: bool) -> Evidence:
        """Check, and check more finely while the simulation's own error stands in the way."""
        evidence = check(answer, self._effort, tolerance)
        while self._effort < _MOST_EFFORT and answer.scheme.mesh is None:
            error, own = evidence.errors(answer.outcome.cost)
            hopeful = last or error - own < (tolerance or 0)
            if (
                error <= (tolerance or _ROUNDING)
                or own < max(0.75 * error, _ROUNDING)
                or not hopeful
            ):
                break
            try:
                finer = check(answer, self._effort + 1, tolerance)
            except TooLargeError:
                break
            if finer.errors(answer.outcome.cost)[1] > own / 1.5:
                break
            evidence, self._effort = finer, self._effort + 1
        return evidence

    def run(self, problem: Problem, epsilon: float, tolerance: float | None) -> Attempt:
        """The first attempt that meets the tolerance, or else the best."""
        best = self._attempt(problem, epsilon, tolerance)
        if is_fixed(problem) or tolerance is None:
            return best
        best = self._refine(problem, best, tolerance)
        weak_is_untried = best.answer.scheme.formulation == "I" and allows_weak_form(problem)
        if best.obstacle and weak_is_untried and best.error > 1e3 * _ROUNDING:
            # II forms no square of L*, so it goes further before rounding stops it.
            self._scheme = first_scheme(problem, epsilon, self._options, "II")
            try:
                other = self._refine(problem, self._attempt(problem, epsilon, tolerance), tolerance)
                best = min(best, other, key=lambda attempt: attempt.error)
            except (SolverError, TooLargeError):
                pass
        self._scheme = best.answer.scheme
        return best

    def _refine(self, problem: Problem, attempt: Attempt, tolerance: float) -> Attempt:
        best, trail = attempt, []
        while best.error > tolerance:
            trail.append((attempt.error, footprint(attempt.answer.data, attempt.answer.scheme)))
            if obstacle := _hopeless(trail, tolerance):
                return replace(best, obstacle=obstacle)
            following = _following(problem, attempt, tolerance)
            if isinstance(following, str):
                return replace(best, obstacle=following)
            slow = attempt.answer.outcome.iterations > _MANY_ITERATIONS
            self._scheme = (slow and sturdier(problem, following)) or following
            try:
                attempt = self._attempt(problem, attempt.answer.epsilon, tolerance)
            except (SolverError, TooLargeError) as error:
                return replace(best, obstacle=f"on the next grid, {error}")
            best = min(best, attempt, key=lambda attempt: attempt.error)
        return best


def _following(problem: Problem, attempt: Attempt, tolerance: float) -> Scheme | str:
    """The next scheme, or why there is none."""
    answer, pinned = attempt.answer, "the [method] keys that are set leave nothing to refine"
    if answer.scheme.mesh is None:
        return (
            agreed(next_on_box(problem, answer, attempt.error, 3 * attempt.error / tolerance))
            or pinned
        )
    from heatmix.driver.mesh_refinement import CURVED, next_on_mesh

    gap = attempt.evidence.gap if attempt.evidence else None
    assert gap is not None
    scheme = next_on_mesh(problem, answer, gap, tolerance * answer.outcome.cost)
    return scheme or (CURVED if answer.scheme.mesh.is_curved else pinned)


def _hopeless(trail: list[tuple[float, float]], tolerance: float) -> str | None:
    """Why to stop, given the (error, bytes) of the rounds so far."""
    errors, sizes = np.transpose(trail)
    patience = 2 if errors.min() < 1e3 * _ROUNDING else 3 if errors.min() < 0.3 else 6
    if len(trail) <= patience:
        return None
    earlier, now = errors[:-patience].min(), errors.min()
    if now > 0.7 * earlier:
        cause = "rounding" if now < 1e-6 else "rounding, or data that are too rough"
        return f"refining no longer helps, because of {cause}"
    order = np.log(earlier / now) / max(np.log(sizes[-1] / sizes[-1 - patience]), 1e-3)
    if now < 0.3 and np.log(now / tolerance) / order > np.log(100 * budget() / sizes[-1]):
        return "at the rate of convergence seen, the grid that it needs would not fit in memory"
    return f"{_MOST_ROUNDS} refinements were not enough" if len(trail) >= _MOST_ROUNDS else None


def describe(scheme: Scheme) -> str:
    degree = scheme.reported_degree
    cells = (
        f"{len(scheme.mesh.cells):,}"
        if scheme.mesh
        else " × ".join(str(len(x) - 1) for x in scheme.grid)
    )
    r = "" if scheme.r is None else f", r = {scheme.r:g}"
    return f"{scheme.formulation}, degree {degree}, {cells} cells, {len(scheme.times) - 1} steps{r}"
