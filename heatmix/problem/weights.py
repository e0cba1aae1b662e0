"""The weights ρ₀ and ρ."""

from typing import Any

from heatmix.errors import InputError
from heatmix.expressions.calculus import log_magnitude
from heatmix.expressions.expression import GRADED_TIME, ZERO, Expression, apply
from heatmix.model.domain import Domain
from heatmix.problem.normalise import above_zero, function
from heatmix.problem.sections import Shapers
from heatmix.problem.soundness import check_weight
from heatmix.problem.translate import Translator
from heatmix.problem.values import Keys, bad, blaming, choice

WEIGHTS = ("exponential", "uniform")
DEFAULT_DECAY = 1.5


class DefaultWeight(str):
    """The name of a weight that was not asked for, so that a varied problem chooses anew."""


def default_weight(keys: Keys) -> DefaultWeight:
    """The exponential weight serves y(T), so it is the default only where that is steered."""
    steered = any(keys[key] is not None for key in ("epsilon", "reach", "reach_rms"))
    return DefaultWeight("exponential" if steered else "uniform")


def shapers(domain: Domain) -> Shapers:
    return {"weight": _weight, "decay": _decay, "state_weight": function}


def logarithms(keys: Keys, reader: Translator) -> tuple[Expression, Expression]:
    """log ρ₀ and log ρ."""

    def given(key: str) -> Expression:
        weight = reader.function(key, keys[key], True)
        with blaming(key, keys[key]):
            check_weight(weight, reader.domain)
        return log_magnitude(weight)

    _check_combination(keys)
    if keys["weight"] == "uniform":
        return ZERO, ZERO
    if keys["weight"] == "exponential":
        horizon = reader.domain.horizon
        s = horizon - GRADED_TIME
        growth = (keys["decay"] or DEFAULT_DECAY) * horizon / s
        return 1.5 * apply("log", s / (2 * horizon)) + growth, growth
    return given("weight"), ZERO if keys["state_weight"] is None else given("state_weight")


def _weight(value: Any) -> Any:
    if isinstance(value, DefaultWeight):
        return value
    word = value.strip().lower() if isinstance(value, str) else ""
    return choice(word, WEIGHTS) if len(word) > 2 and word.isalpha() else function(value)


def _decay(value: Any) -> float:
    if (result := above_zero(value)) > 50:
        raise InputError("it silences the control from the start; it must be at most 50")
    return result


def _check_combination(keys: Keys) -> None:
    weight, named = keys["weight"], keys["weight"] in WEIGHTS
    if keys["decay"] is not None and weight != "exponential":
        raise bad("decay", keys["decay"], "it belongs to the exponential weight; remove it")
    if keys["state_weight"] is not None and named:
        reason = f"the {weight} weight brings its own; remove it, or give weight as a formula"
        raise bad("state_weight", keys["state_weight"], reason)
    if keys["epsilon"] != 0:
        return
    for key in ("weight", "state_weight"):
        if callable(keys[key]):
            reason = "epsilon = 0 needs its derivatives; give a formula, or epsilon > 0"
            raise bad(key, keys[key], reason)
    if not named and keys["state_weight"] is None:
        raise bad("weight", weight, "with epsilon = 0 a formula needs control.state_weight; add it")
