"""The section [control]: the free field, and what is asked of y(T)."""

from heatmix.model.domain import Domain
from heatmix.model.inputs import FreeField
from heatmix.model.model import Model
from heatmix.model.outputs import FinalState
from heatmix.problem import inputs as shared
from heatmix.problem import normalise
from heatmix.problem.sections import Shapers
from heatmix.problem.translate import Translator
from heatmix.problem.values import Keys, bad
from heatmix.problem.walls import Layout


def shapers(domain: Domain) -> Shapers:
    return {
        **shared.shapers(domain),
        "epsilon": normalise.epsilon,
        **dict.fromkeys(("reach", "reach_rms"), normalise.above_zero),
    }


def inputs(keys: Keys, reader: Translator, layout: Layout) -> tuple[FreeField, ...]:
    if keys["region"] is not None or keys["boundary"] is not None:
        supports = shared.supports("control", keys, reader, layout)
        return (FreeField(supports, *shared.limits("control", keys)),)
    for key in ("lower", "upper"):
        if keys[key] is not None:
            reason = "it bounds the field on control.region or control.boundary, and there is none"
            raise bad(key, keys[key], f"{reason}; give each heater its own {key}")
    return ()


def outputs(keys: Keys, reader: Translator) -> tuple[FinalState, ...]:
    target = reader.function("target", keys["target"], False)
    if any(keys[key] is not None for key in ("epsilon", "reach", "reach_rms")):
        return (FinalState(target),)
    if target.is_zero:
        return ()
    if keys["measurements"]:
        raise bad("target", keys["target"], "a reconstruction steers nothing; remove it")
    reason = "nothing asks for it; add control.epsilon, control.reach or control.reach_rms"
    raise bad("target", keys["target"], reason)


def check(model: Model, keys: Keys) -> None:
    if model.field is not None:
        shared.check("control", keys, model.field, model)
