"""The cheapest control that ends within a distance δ of the target: a search on ε."""

from dataclasses import replace

import numpy as np

from heatmix.adapt.augmentation import unit_of_r
from heatmix.adapt.choices import is_fixed
from heatmix.adapt.refiner import Refiner
from heatmix.adapt.step import RefinementStep
from heatmix.errors import SolverError, TooLargeError
from heatmix.formulations import PENALISED
from heatmix.problem.problem import Problem, model_of
from heatmix.runtime.messages import progress
from heatmix.solution.verification import Gap

_MOST_TRIALS = 40
_LONGEST_STRIDE = np.log(300)


def _distance(attempt: RefinementStep) -> float:
    verification = attempt.verification
    return verification.simulated_final_norm if verification else attempt.answer.result.final_norm


def search(
    refiner: Refiner, problem: Problem, tolerance: float | None, first: float | None
) -> RefinementStep:
    """The distance rises with ε, so the secant method on their logarithms finds δ.

    It ends just inside δ. Trials that are still far from it are solved loosely.
    """
    assert problem.reach is not None
    model, reach, accuracy = model_of(problem), problem.reach, tolerance or 1e-6
    typical = unit_of_r(model, PENALISED) / model.horizon  # the Gramian's size
    loose = tolerance and max(tolerance, 1e-2)
    attempt = refiner.run(problem, first or 1e-3 * typical, loose)
    if attempt.verification:
        free = attempt.verification.free_final_norm
    else:
        free = refiner.answer(problem, 1e9 * typical).result.final_norm
    if free <= reach:
        return _idle(refiner.run(problem, 1e9 * typical, loose), free)
    # Near the free distance, a small change of δ is a large change of the cost.
    slack = max(0.1 * accuracy * min(1, free / reach - 1), 1e-11)
    trials: list[tuple[float, float]] = []
    for _ in range(_MOST_TRIALS):
        miss = float(np.log(_distance(attempt) / reach + 1e-300)) + slack / 2
        progress(f"ε = {attempt.answer.epsilon:.8g} ends at a distance of {_distance(attempt):.8g}")
        accurate = attempt.verification is None or is_fixed(problem) or attempt.error <= accuracy
        if abs(miss) <= slack / 2 and (accurate or attempt.obstacle):
            return attempt
        if miss > 1e-2 and (attempt.obstacle or attempt.answer.epsilon < 1e-16 * typical):
            break
        trials.append((np.log(attempt.answer.epsilon), miss))
        wanted = tolerance and max(tolerance, min(1e-2, miss**2))
        try:
            attempt = refiner.run(problem, float(np.exp(_next(trials))), wanted)
        except (SolverError, TooLargeError) as error:
            attempt = replace(attempt, obstacle=str(error))
            break
    cause = attempt.obstacle or "no ε that can be solved for comes closer"
    return replace(attempt, obstacle=cause, out_of_reach=True)


def _next(trials: list[tuple[float, float]]) -> float:
    """The next log ε. The slope of the logarithms lies between 0 and 1."""
    (x, miss), slope = trials[-1], 0.5
    if len(trials) > 1 and x != trials[-2][0]:
        slope = (miss - trials[-2][1]) / (x - trials[-2][0])
        slope = slope if 0 < slope < 1.2 else 0.5
    guess = x - float(np.clip(miss / slope, -_LONGEST_STRIDE, _LONGEST_STRIDE))
    # Only trials that miss clearly bracket the answer, since a change of grid moves the others.
    low = max((x for x, miss in trials if miss < -0.05), default=-np.inf)
    high = min((x for x, miss in trials if miss > 0.05), default=np.inf)
    return guess if low < guess < high or not np.isfinite(low + high) else (low + high) / 2


def _idle(attempt: RefinementStep, free: float) -> RefinementStep:
    """No control at all, from an attempt whose ε is so large that its state is the free one."""
    answer, verification = attempt.answer, attempt.verification
    adjoint = replace(answer.result.adjoint, coefficients=0 * answer.result.adjoint.coefficients)
    residual = answer.result.residual and 0.0
    result = replace(answer.result, adjoint=adjoint, cost=0.0, final_norm=free, residual=residual)
    if verification:
        verification = replace(
            verification, simulated_final_norm=free, free_final_norm=free, gap=Gap(0, 0, 0)
        )
    return RefinementStep(replace(answer, epsilon=np.inf, result=result), verification)
