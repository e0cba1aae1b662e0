"""The cheapest control that leaves the first output at a distance δ: a search on ε."""

from dataclasses import replace

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.choices import is_fixed
from heatmix.adapt.refiner import Refiner
from heatmix.errors import SolverError, TooLargeError
from heatmix.model.inputs import is_bounded
from heatmix.model.scales import gramian_size
from heatmix.optimiser.secant import LONGEST_STRIDE, Trials, has_levelled_off, next_trial
from heatmix.problem.problem import Problem, model_of
from heatmix.runtime.messages import progress

_MOST_TRIALS = 40
_MOST_UNCHECKED = 8
# Beside the Gramian: an ε at which the output no longer counts, and one at which rounding rules.
_HUGE, _TINY = 1e9, 1e-16


def search(
    refiner: Refiner, problem: Problem, reach: float, tolerance: float | None, first: float | None
) -> Attempt:
    epsilon = first or 1e-3 * gramian_size(model_of(problem))
    attempt = refiner.run(problem, epsilon, loose_tolerance(tolerance))
    return search_from(attempt, refiner, problem, reach, tolerance)


def search_from(
    attempt: Attempt, refiner: Refiner, problem: Problem, reach: float, tolerance: float | None
) -> Attempt:
    """The distance rises with ε, so the secant method on their logarithms finds δ.

    It ends just inside δ. Trials that are still far from it are solved loosely.
    """
    try:
        return _from_first_trial(refiner, problem, reach, tolerance, attempt)
    except (SolverError, TooLargeError) as error:
        return replace(attempt, obstacle=str(error), out_of_reach=True)


def loose_tolerance(tolerance: float | None) -> float | None:
    return tolerance and max(tolerance, 1e-2)


def _from_first_trial(
    refiner: Refiner,
    problem: Problem,
    reach: float,
    tolerance: float | None,
    attempt: Attempt,
) -> Attempt:
    model, accuracy = model_of(problem), tolerance or 1e-6
    typical, loose = gramian_size(model), loose_tolerance(tolerance)
    only_reason = model.may_idle and len(model.outputs) == 1
    if any(heater.order for heater in model.heaters.values()):
        free = np.inf  # the caller has seen that no constant is enough
    elif attempt.verification and attempt.verification.ran_away:
        free = np.inf
    elif attempt.verification and only_reason:
        free = attempt.verification.first.free
    else:
        free = refiner.answer(problem, _HUGE * typical, loose).result.norm(model.outputs[0])
    if free <= reach:
        if not only_reason:
            return refiner.run(problem, _HUGE * typical, tolerance)
        # Only the state of this solve is kept, so its control need not meet any tolerance.
        unaimed = refiner.once(problem, _HUGE * typical, loose)
        return replace(unaimed, answer=replace(unaimed.answer, epsilon=np.inf)).idle()
    # Near the free distance, a small change of δ is a large change of the cost.
    slack = max(0.1 * accuracy * min(1, free / reach - 1), 1e-11)
    aim, trials, nearest = np.log(reach) - slack / 2, list[tuple[float, float]](), attempt
    for _ in range(_MOST_TRIALS):
        epsilon, miss = attempt.answer.epsilon, float(np.log(attempt.distance + 1e-300) - aim)
        progress(f"ε = {epsilon:.8g} ends at a distance of {attempt.distance:.8g}")
        accurate = attempt.verification is None or is_fixed(problem) or attempt.error <= accuracy
        if abs(miss) <= slack / 2 and (accurate or attempt.obstacle):
            return attempt
        gain = _further_gain(attempt, nearest) if miss > 0 and trials else np.inf
        trials.append((np.log(epsilon), miss))
        nearest = nearest if attempt.obstacle and attempt.distance > nearest.distance else attempt
        stuck = gain < min(3 * accuracy, miss) or has_levelled_off(trials)
        if miss > 0 and epsilon < 1e-2 * typical and stuck:
            return replace(nearest, obstacle=None, out_of_reach=True)
        if (miss > 1e-2 and attempt.obstacle) or (miss > 0 and epsilon < _TINY * typical):
            break
        # Go no lower than it takes to see that the bounds are the limit.
        least = epsilon * min(0.1, accuracy / (gain + 1e-300))
        try:
            epsilon, expected = _predicted(refiner, problem, attempt, trials, slack, tolerance)
            needed = tolerance and max(tolerance, min(1e-2, expected**2))
            attempt = refiner.run(problem, max(epsilon, least), needed)
        except (SolverError, TooLargeError) as error:
            attempt = replace(attempt, obstacle=str(error))
            break
    cause = attempt.obstacle or "no ε that can be solved for comes closer"
    return replace(nearest, obstacle=cause, out_of_reach=True)


def _further_gain(attempt: Attempt, before: Attempt) -> float:
    """The share of the squared distance that a lower ε could still take off, if that is known.

    It is at most ε times the rise of cost². Once bounds hold the cost steady, that rise is taken
    as at most ten times the last.
    """
    answer, last = attempt.answer, before.answer.result.cost
    steady = answer.result.cost <= 1.2 * last and answer.epsilon < before.answer.epsilon / 5
    if not steady or not all(map(is_bounded, answer.model.inputs)):
        return np.inf
    rise = min(answer.result.cost**2, 10 * abs(answer.result.cost**2 - last**2))
    return answer.epsilon * rise / attempt.distance**2


def _predicted(
    refiner: Refiner,
    problem: Problem,
    attempt: Attempt,
    trials: Trials,
    slack: float,
    tolerance: float | None,
) -> tuple[float, float]:
    """The next ε and its miss, from solves on the present grid with no check.

    Their distances are scaled to agree with the simulation at the last trial.
    """
    output, (start, miss), own = attempt.answer.model.outputs[0], trials[-1], [trials[-1]]
    offset = miss - np.log(attempt.answer.result.norm(output) + 1e-300)
    x = next_trial(trials)
    for _ in range(_MOST_UNCHECKED if attempt.verification else 0):
        if abs(x - start) >= LONGEST_STRIDE * (1 - 1e-9):
            return float(np.exp(start + np.sign(x - start) * LONGEST_STRIDE)), 1.0
        result = refiner.answer(problem, float(np.exp(x)), tolerance).result
        own.append((x, miss := float(np.log(result.norm(output) + 1e-300) + offset)))
        if abs(miss) < slack / 8:
            break
        x = next_trial(own)
    return float(np.exp(x)), miss
