"""Search on grids that are held, simulate at what was found, and go on until neither moves it."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from heatmix.adapt.choices import is_fixed
from heatmix.adapt.simulator import Simulated, Simulator
from heatmix.arrays import Array
from heatmix.errors import InputError, SolverError
from heatmix.fitting.estimate import Estimate
from heatmix.fitting.findings import not_noise
from heatmix.fitting.misfit import Eliminated, Misfit
from heatmix.fitting.search import Search
from heatmix.fitting.unknowns import FitUnknowns
from heatmix.model.inputs import InitialState
from heatmix.problem.problem import Problem, model_of

_MOST_ROUNDS = 20
_AT_THE_GUESSES = 0.03  # the tolerance of the first simulation
_ROUNDED = 1e-5  # residuals below this share of the range are those of exact readings
# The grids' error may move the values by this share of a standard error. For that, the tolerance
# is lowered by up to a factor that depends on the dimension.
_OF_THE_GRIDS, _TIGHTER = 0.1, {1: 100, 2: 10, 3: 3}


@dataclass(frozen=True)
class Fitted:
    """The values, with the simulation at just those."""

    estimate: Estimate
    simulator: Simulator
    simulated: Simulated
    obstacle: str | None
    """Why they are not a minimum."""
    faults: list[str]
    """Why the residuals are not noise."""

    @property
    def is_doubtful(self) -> bool:
        return bool(self.obstacle or self.faults or not self.estimate.is_seen.all())


class Fitter:
    def __init__(self, problem: Problem, eliminate: Callable[[Problem], Eliminated] | None) -> None:
        """`eliminate` is for a problem that seeks curves or a start too."""
        self._problem, self._eliminate, self.unknowns = problem, eliminate, FitUnknowns(problem)
        self.iterations, self.seconds = 0, {"solve": 0.0, "check": 0.0}

    def best_fit(self, tolerance: float, checked: bool) -> Fitted:
        start, unknowns, guesses = time.perf_counter(), self.unknowns, self.unknowns.start()
        if model_of(self._problem).nonlinear:  # to refuse what cannot be fitted before any work
            list(unknowns.neighbours(guesses, unknowns.trial(guesses, None), None))
        fits = [self._fit(guesses, tolerance, checked)]
        # A start that is sought can pick the true rates of decay from a body that is far too slow.
        if any(isinstance(each, InitialState) for each in model_of(self._problem).inputs):
            for factor in (10, 0.1) if fits[0].is_doubtful else ():
                with suppress(InputError, SolverError):
                    others = np.clip(factor * guesses, *unknowns.limits)
                    fits.append(self._fit(others, tolerance, checked))
        self.seconds["solve"] = time.perf_counter() - start - self.seconds["check"]
        return next((each for each in fits if not each.is_doubtful), fits[0])

    def _fit(self, values: Array, tolerance: float, checked: bool) -> Fitted:
        unknowns, asked, obstacle = self.unknowns, max(tolerance, _AT_THE_GUESSES), None
        for count in range(_MOST_ROUNDS):
            try:
                first, simulator, found = self._round(values, asked, checked)
            except SolverError as error:
                where = "on the way, at" if count else "at the guesses,"
                raise SolverError(
                    f"the fit failed {where} {unknowns.named(values)}: {error}"
                ) from None
            if count == 0:
                first = self._with_sizes(first)
            misfit = first.at.misfit
            search = Search(first, 1e-4 * tolerance * found.extent * len(misfit.data) ** 0.5)
            is_minimum, best = search.run(), search.best
            self.iterations += search.iterations
            moved = np.linalg.norm(best.at.residuals - first.at.residuals)
            has_settled = moved <= 3 * search.resolution
            obstacle = None if is_minimum else search.failure or "the search makes no progress"
            if search.failure and not is_minimum and self._bound_at_zero(best.values):
                has_settled = False
            wanted = tolerance
            if (count or has_settled) and not found.obstacle:
                excess = first.effect_of(misfit.error)[1] / (_OF_THE_GRIDS * best.least_noise)
                least = tolerance / _TIGHTER[first.at.trial.model.dimension]
                if excess > 1:
                    wanted = min(max(found.relative_error / excess / 2, least), tolerance)
            is_fine = is_fixed(self._problem) or min(asked, found.relative_error) <= wanted
            if has_settled and is_fine:
                break
            values, asked = self._snapped(best), min(asked, wanted)
        else:
            obstacle = f"the values still move after {_MOST_ROUNDS} rounds"
        accuracy = max(3 * float(np.std(misfit.error)), _ROUNDED * found.extent)
        faults = [] if obstacle else list(not_noise(first, accuracy))
        return Fitted(first, simulator, found, obstacle, faults)

    def _round(
        self, values: Array, tolerance: float, checked: bool
    ) -> tuple[Estimate, Simulator, Simulated]:
        problem = self.unknowns.problem(values)
        eliminated = self._eliminate(problem) if self._eliminate else None
        trial = self.unknowns.trial(values, eliminated.plan if eliminated else None)
        simulator = Simulator(trial.model, [], problem)
        scheme = simulator.grids.first(tolerance, eliminated.plan.scheme if eliminated else None)
        if is_fixed(self._problem):
            found = simulator.once(scheme, 1e-5, checked)
        else:
            found = simulator.simulate(scheme, tolerance)
        self.seconds["check"] += sum(simulator.seconds.values()) if checked else 0
        misfit = Misfit(self.unknowns, values, trial, simulator, found, eliminated)
        return Estimate(misfit.first), simulator, found

    def _with_sizes(self, first: Estimate) -> Estimate:
        """A guess of zero tells no size, so that is taken from what the readings feel."""
        unknowns, misfit = self.unknowns, first.at.misfit
        if not (is_zero := unknowns.guesses == 0).any():
            return first
        unknowns.sizes[is_zero] *= 1e3  # so that a small effect stands out of the rounding
        slopes = np.abs(misfit.at(first.values).slopes).max(axis=0)
        felt = (np.ptp(misfit.data) or 1) / 10 / np.where(slopes > 0, slopes, 1)
        unknowns.sizes[is_zero] = np.fmin(felt, unknowns.upper - unknowns.lower)[is_zero]
        return Estimate(misfit.at(unknowns.start()))

    def _bound_at_zero(self, values: Array) -> bool:
        """A search that is stuck at zero has met a bound that was not given, such as h ≥ 0."""
        unknowns = self.unknowns
        is_stuck = (np.abs(values) < 1e-5 * unknowns.sizes) & (unknowns.lower < 0) & (values > 0)
        unknowns.lower[is_stuck] = 0
        return bool(is_stuck.any())

    def _snapped(self, best: Estimate) -> Array:
        """A trust region only nears a bound, so a value that is as good as on one is put there."""
        (low, high), sides = self.unknowns.limits, best.step[1]
        ends = np.where(sides < 0, low, np.where(sides > 0, high, best.values))
        is_near = np.abs(ends - best.values) < 0.01 * np.maximum(self.unknowns.sizes, np.abs(ends))
        return np.clip(np.where(is_near, ends, best.values), low, high)
