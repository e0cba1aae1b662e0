"""Check that each key that is needed is there, and none beside one that excludes it."""

from collections.abc import Mapping
from typing import Any

from heatmix.errors import InputError
from heatmix.problem.values import FULL_NAMES, SECTIONS, Keys, bad

_EXAMPLES = {
    "horizon": "0.5",
    "diffusion": "0.1",
    "initial": '"sin(pi*x)"',
    "box": "[[0, 1]]",
    "region": "[[0.2, 0.5]]",
    "epsilon": "1e-4",
}
_ALTERNATIVES = {
    "box": ("mesh",),
    "diffusion": ("conductivity",),
    "region": ("boundary",),
    "epsilon": ("reach", "reach_rms"),
}
# The section that makes a key optional.
_STAND_INS = {"region": "heaters", "epsilon": "tracking"}


def check_combination(keys: Keys) -> None:
    if reconstructs := _is_given(keys["measurements"]):
        _check_no_control(keys)
    for key, example in _EXAMPLES.items():
        others, section = _ALTERNATIVES.get(key, ()), _STAND_INS.get(key)
        given = [name for name in (key, *others) if keys[name] is not None]
        if len(given) > 1:
            reason = f"{FULL_NAMES[given[0]]} is given too; keep one of the two"
            raise bad(given[1], keys[given[1]], reason)
        if not given and not (section and (reconstructs or _is_given(keys[section]))):
            names = [FULL_NAMES[other] for other in others] + [f"[{section}]"] * bool(section)
            instead = ", or give " + " or ".join(names) if names else ""
            raise InputError(f"{FULL_NAMES[key]} is missing; add {key} = {example}{instead}")


def _is_given(section: Any) -> bool:
    if isinstance(section, Mapping):
        return any(item is not None for item in section.values())
    return section is not None


def _check_no_control(keys: Keys) -> None:
    for key in (*SECTIONS["control"], "tracking"):
        if _is_given(keys[key]) and not (key == "weight" and str(keys[key]).lower() == "uniform"):
            reason = "it belongs to a control problem, and [measurements] to a reconstruction"
            raise bad(key, keys[key], reason + "; keep one of the two")
