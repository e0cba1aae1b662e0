"""The section [control]: the free field, its weight, and what is asked of y(T)."""

from heatmix.expressions.calculus import log_magnitude
from heatmix.expressions.expression import ZERO, Expression
from heatmix.model.inputs import FreeField
from heatmix.model.model import Model
from heatmix.model.outputs import FinalState
from heatmix.model.weight import Weight
from heatmix.problem.inputs import check_input, limits_of, supports_of
from heatmix.problem.keys import (
    FULL_NAMES,
    Keys,
    bad_key,
    blaming_key,
    first_given,
    steers_final_state,
)
from heatmix.problem.normalise import WEIGHTS
from heatmix.problem.soundness import check_weight
from heatmix.problem.translate import Translator
from heatmix.problem.walls import WallParts


def inputs(keys: Keys, reader: Translator, parts: WallParts) -> tuple[FreeField, ...]:
    if first_given(keys, "region", "boundary"):
        supports = supports_of("control", keys.region, keys.boundary, reader, parts)
        return (FreeField(supports, *limits_of("control", keys.lower, keys.upper)),)
    if key := first_given(keys, "lower", "upper"):
        reason = "it bounds the field on control.region or control.boundary, and there is none"
        raise bad_key(keys, key, f"{reason}; give each heater its own {key}")
    return ()


def outputs(keys: Keys, reader: Translator) -> tuple[FinalState, ...]:
    target = reader.of_space("equation.target", keys.target)
    is_sought = any("curve" not in heater for heater in (keys.heaters or {}).values())
    # Limits alone get an output with no penalty, since every solve has one.
    has_inputs = is_sought or first_given(keys, "region", "boundary")
    if steers_final_state(keys) or (keys.limits and has_inputs and not keys.tracking):
        return (FinalState(target),)
    if target.is_zero:
        return ()
    if not keys.measurements and not keys.tracking:  # a simulation reports its distance
        return (FinalState(target),)
    if keys.measurements:
        raise bad_key(keys, "target", "a reconstruction steers nothing; remove it")
    reason = "nothing asks for it; add control.epsilon, control.reach or control.reach_rms"
    raise bad_key(keys, "target", reason)


def weight(keys: Keys, reader: Translator) -> Weight:
    """ρ₀ and ρ. With s = T − t, the exponential ones are (s/2T)^(3/2) ρ and ρ = exp(kT/s)."""
    domain = reader.domain

    def logarithm(name: str) -> Expression:
        given = reader.of_space_and_time(FULL_NAMES[name], getattr(keys, name))
        with blaming_key(keys, name):
            check_weight(given, domain)
        return log_magnitude(given)

    _check_weight_keys(keys)
    if keys.weight == "uniform":
        return Weight(domain.bounds, ZERO, ZERO)
    if keys.weight == "exponential":
        return Weight.exponential(domain.bounds, keys.decay)
    log = logarithm("weight")
    return Weight(
        domain.bounds, log, ZERO if keys.state_weight is None else logarithm("state_weight")
    )


def _check_weight_keys(keys: Keys) -> None:
    if keys.decay is not None and keys.weight != "exponential":
        raise bad_key(keys, "decay", "it belongs to the exponential weight; remove it")
    if keys.state_weight is not None and keys.weight in WEIGHTS:
        reason = f"the {keys.weight} weight brings its own; remove it, or give weight as a formula"
        raise bad_key(keys, "state_weight", reason)
    if keys.epsilon != 0:
        return
    for name in ("weight", "state_weight"):
        if callable(getattr(keys, name)):
            reason = "epsilon = 0 needs its derivatives; give a formula, or epsilon > 0"
            raise bad_key(keys, name, reason)
    if keys.weight not in WEIGHTS and keys.state_weight is None:
        reason = "with epsilon = 0 a formula needs control.state_weight; add it"
        raise bad_key(keys, "weight", reason)


def check(model: Model, keys: Keys) -> None:
    if model.field is not None:
        check_input("control", keys.region, model.field, model)
    if model.heaters and model.weight.log.variables - {"t"}:
        reason = (
            "a heater is one curve, so the weight beside it cannot depend on space; give a formula "
            "in t alone, and make a heater dearer by its price"
        )
        raise bad_key(keys, "weight", reason)
