"""Fit readings as closely as their noise, and no closer than they bear: the discrepancy principle.

That principle is fragile. If the stated noise is a little too low, it is met by fitting hundreds of
modes that hold noise alone. So the noise is also read from the data, and takes its place then.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.refiner import Refiner
from heatmix.driver import prices, reach
from heatmix.driver.inverse import dual_problem
from heatmix.driver.noise_level import NoiseLevel, noise_level
from heatmix.model.inputs import is_bounded
from heatmix.model.model import Model
from heatmix.model.outputs import Readings
from heatmix.model.scales import gramian_size
from heatmix.optimiser.spectrum import Spectrum
from heatmix.problem.problem import Problem, model_of, penalty_of

_MOST_GRIDS = 3
_FIRST = 1e-5  # of the Gramian: an ε whose answer is smooth, and near enough to linearise about
# A stated noise is met if the data's is at most so much higher, and two standard errors.
_LENIENCE = 0.15


def reconstruction(refiner: Refiner, problem: Problem, tolerance: float | None) -> Attempt:
    """The answer's model has the prices and the noise that were used, and notes on them."""
    problem, notes = prices.balanced(problem)
    if (epsilon := penalty_of(problem)) is None:
        return _search(refiner, problem, tolerance)
    model = model_of(problem)
    if isinstance(model.outputs[0], Readings) and any(h.order for h in model.heaters.values()):
        # It refuses levels that the readings do not fix.
        Spectrum(*dual_problem(refiner.rounds, model, refiner.scheme(problem, epsilon)))
    return _noted(refiner.run(problem, epsilon, tolerance), model, notes)


def _noted(attempt: Attempt, model: Model, notes: Iterable[str]) -> Attempt:
    model = replace(model, notes=(*model.notes, *notes))
    return replace(attempt, answer=replace(attempt.answer, model=model))


def _search(refiner: Refiner, problem: Problem, tolerance: float | None) -> Attempt:
    model, loose = model_of(problem), reach.loose_tolerance(tolerance)
    readings = model.outputs[0]
    assert isinstance(readings, Readings)
    stated, root = readings.noise or 0.0, readings.count**0.5
    about = (
        refiner.answer(problem, _FIRST * gramian_size(model), loose) if model.nonlinear else None
    )
    # The error of a coarse grid, or of a linearisation that is far off, would pass for noise.
    for count in range(_MOST_GRIDS):
        scheme = refiner.scheme(problem, gramian_size(model))
        with refiner.rounds.timed("solve"):
            spectrum = Spectrum(*dual_problem(refiner.rounds, model, scheme, about))
            level = noise_level(spectrum, readings, (tolerance or 0) / 20)  # as `reach` aims
        if any(map(is_bounded, model.inputs)):
            level = _within_bounds(refiner, problem, level, root, loose)
        attempt = refiner.run(problem, level.epsilon, loose)
        about = attempt.answer
        if level.noise == stated or (about.scheme is scheme and (count or not model.nonlinear)):
            break
    floats = any(heater.order for heater in model.heaters.values())
    notes = tuple(_notes(level, stated, floats))
    if stated and level.noise > stated * (1 + _LENIENCE + (2 / level.spare) ** 0.5):
        attempt, notes = replace(attempt, out_of_reach=True), ()
        level = replace(level, noise=attempt.distance / root)
    elif level.is_flat and floats:
        attempt = refiner.run(problem, level.epsilon, tolerance)
    else:
        attempt = reach.search_from(attempt, refiner, problem, level.noise * root, tolerance)
    if level.noise != stated:
        readings = replace(readings, noises=level.noise / readings.weights)
    return _noted(attempt, replace(model, outputs=(readings,)), notes)


def _notes(level: NoiseLevel, stated: float, floats: bool) -> Iterator[str]:
    if stated and level.noise != stated:
        yield (
            f"the readings show a noise of {level.noise:.3g}, and were fitted that closely, since "
            f'a fit to the stated {stated:.3g} would follow their noise; noise = "auto" does so too'
        )
    if not stated and not level.is_clear:
        yield (
            f"the noise of {level.noise:.3g} is a rough estimate, and may be far off: the "
            "readings are too few to tell it from their signal; give measurements.noise if you can"
        )
    if level.is_flat and floats:
        yield "a constant for each heater fits the readings within their noise, so that is given"


def _within_bounds(
    refiner: Refiner, problem: Problem, level: NoiseLevel, root: float, tolerance: float | None
) -> NoiseLevel:
    """Bounds may call for a lower ε. If that gains next to nothing, they leave a higher noise."""
    before = np.inf
    for epsilon in level.epsilon / 10.0 ** np.arange(4):
        misfit = refiner.answer(problem, epsilon, tolerance).result.norms["misfit"]
        if (excess := misfit - level.noise * root) <= 0:
            return replace(level, epsilon=epsilon * 10 ** (-excess / (before - misfit)))
        level = replace(level, is_flat=False)
        if before - misfit < excess / 10:
            break
        before = misfit
    return replace(level, noise=misfit / level.spare**0.5, epsilon=10 * epsilon)
