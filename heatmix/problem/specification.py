"""The keys that ask for a plan within limits, and which of them go together."""

from collections.abc import Iterator
from math import inf

import numpy as np

from heatmix.expressions.expression import ZERO
from heatmix.model.limits import Limit, Specification
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.problem.keys import Keys, bad_key, first_given, steers_final_state
from heatmix.problem.limits import limit, place
from heatmix.problem.translate import Translator
from heatmix.problem.values import bad
from heatmix.problem.walls import WallParts

PLANNING = ("limits", "reach_max", "reach_on", "hold", "supply", "segments")
"""With those of `curve_keys`, the keys that ask for a plan."""


def curve_keys(keys: Keys) -> dict[str, object]:
    """By their full names, the keys that only a program in the heaters' curves can serve."""
    found: dict[str, object] = {"control.supply": keys.supply, "control.segments": keys.segments}
    found["control.minimise"] = None if keys.minimise == "effort" else keys.minimise
    for name, heater in (keys.heaters or {}).items():
        if "curve" not in heater:
            found |= {f"heaters.{name}.{key}": heater.get(key) for key in ("rate", "start")}
    return {key: value for key, value in found.items() if value is not None}


def specification(keys: Keys, reader: Translator, parts: WallParts) -> Specification | None:
    if not curve_keys(keys) and not first_given(keys, *PLANNING):
        return None
    named = (keys.limits or {}).items()
    reach_on, band = place("control.reach_on", keys.reach_on or {}, reader, parts), None
    if miss := keys.reach_max:
        aim = reader.of_space("equation.target", keys.target)
        band = Limit("control.reach_max", reach_on, aim - miss, aim + miss, None, keys.hold or 0)
    return Specification(
        tuple(limit(f"limits.{name}", entry, reader, parts) for name, entry in named),
        reach_on,
        keys.reach,
        keys.reach_rms,
        keys.reach_max,
        band,
        keys.minimise or "effort",
        keys.supply or inf,
        keys.segments,
        keys.epsilon,
        keys.tracking["epsilon"] if keys.tracking else None,
    )


def check(model: Model, keys: Keys) -> None:
    for key, value in curve_keys(keys).items():
        if keys.measurements:
            raise bad(key, value, "it belongs to a control problem; remove it")
        if model.field:
            reason = "it is for heaters alone; put a heater in place of control.region or boundary"
            raise bad(key, value, reason)
    for key, applies, reason in _faults(model, keys):
        if applies and getattr(keys, key) is not None:
            raise bad_key(keys, key, reason)


def _least_drawn(model: Model) -> float:
    """At the start, or when the known curves peak."""
    known = sum((each.curve or ZERO for each in model.supplied.values()), ZERO)
    sought = [each for each in model.supplied.values() if each.curve is None]
    first = sum(each.lower if each.start is None else each.start for each in sought)
    peak = -model.domain.lowest_on(ZERO - known, Support())[1]
    return max(first + np.max(known((), np.zeros(1))), sum(each.lower for each in sought) + peak)


def _faults(model: Model, keys: Keys) -> Iterator[tuple[str, object, str]]:
    """Yield a key, whether it is at fault if it is given, and why."""
    is_timed, steers, hold = keys.minimise == "time", steers_final_state(keys), keys.hold or 0
    yield "hold", not keys.reach_max, "it is how long reach_max is met; give control.reach_max"
    too_long = hold >= model.horizon if is_timed else hold > model.horizon
    yield "hold", too_long, "it does not fit in domain.horizon; shorten it"
    yield "reach_on", not steers, "it needs control.reach_max, reach_rms, reach or epsilon"
    is_idle = keys.limits and model.inputs and keys.target and not steers
    yield "target", is_idle, "nothing asks for it; add control.reach_max or control.reach_rms"
    heaters = model.heaters.values()
    if keys.supply:
        taking = (n for n, each in model.supplied.items() if each.curve or each.lower or each.start)
        least, names = _least_drawn(model), " and ".join(f"heaters.{n}" for n in taking)
        yield "supply", keys.supply < least, f"{names} would take {least:g} at the least; raise it"
    is_aimless = is_timed and not first_given(keys, "reach", "reach_rms", "reach_max")
    yield "minimise", is_aimless, "nothing tells when it is done; give control.reach_max"
    yield "tracking", is_timed, "its miss has no price in time; keep near the profile by [limits]"
    yield "times", is_timed, "the horizon is yet to be found; give method.steps"
    is_unused = keys.minimise in ("energy", "time") and keys.weight != "uniform"
    yield "weight", is_unused, f"it prices the effort, and not the {keys.minimise}; remove it"
    fades = keys.segments and model.weight.blows_up
    yield "weight", fades, 'it would silence the last of the segments; write "uniform"'
    for heater in heaters if keys.minimise == "energy" else ():
        name, is_held = f"heaters.{heater.name}", any(each.held for each in heater.supports)
        reason = f'the heat of {name} is not proportional to its curve; minimise "effort" or "time"'
        yield "minimise", is_held or heater.drive, reason
        yield "minimise", heater.lower == -inf, f"cooling would be a gain; give {name}.lower"
