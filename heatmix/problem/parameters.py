"""The section [parameters]: names for numbers, which the other keys may use."""

import re
from collections.abc import Iterator, Mapping
from math import inf
from typing import Annotated, TypedDict

from heatmix.errors import InputError
from heatmix.expressions.formula import RESERVED
from heatmix.problem import normalise
from heatmix.problem.sections import FrozenDict, Key, declared, known_keys, own_names
from heatmix.problem.values import Derived, Formula, blaming, is_list

_EXAMPLE = "h = 900, or h = { guess = 900, lower = 0 }"
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*", re.ASCII)


class ParameterKeys(TypedDict, total=False):
    guess: Annotated[float, Key(normalise.scalar, "its value, and where a fit starts")]
    lower: Annotated[float, Key(normalise.limit, "the least value that a fit may give")]
    upper: Annotated[float, Key(normalise.limit, "the largest value that a fit may give")]


type Parameters = Mapping[str, float | ParameterKeys]


def read_parameters(value: object) -> Parameters | None:
    found = {}
    for name, entry in own_names(value, _EXAMPLE).items():
        with blaming(f"parameters.{name}", entry):
            if not _NAME.fullmatch(name):
                raise InputError("a name has letters a to z, digits and _, and no digit first")
            if name in RESERVED:
                raise InputError(f"{name} means something else in a formula; choose another name")
            found[name] = _read(entry)
    return FrozenDict(found) or None


def _read(entry: object) -> float | ParameterKeys:
    if not isinstance(entry, Mapping):
        return normalise.scalar(entry)
    keys = declared(ParameterKeys)
    given = {k: keys[k].normalised(v) for k, v in known_keys(entry, keys, _EXAMPLE).items()}
    if "guess" not in given:
        raise InputError(f"give it a guess, as in {_EXAMPLE}")
    read: ParameterKeys = FrozenDict(given)  # type: ignore[assignment]
    lower, upper = range_of(read)
    if not lower <= read["guess"] <= upper or lower == upper:
        raise InputError("lower must be below upper, and the guess must lie between them")
    return read


def range_of(entry: float | ParameterKeys) -> tuple[float, float]:
    if isinstance(entry, Mapping):
        return entry.get("lower", -inf), entry.get("upper", inf)
    return -inf, inf


def values_of(parameters: Parameters | None) -> dict[str, float]:
    entries = (parameters or {}).items()
    return {name: each["guess"] if isinstance(each, Mapping) else each for name, each in entries}


def with_values(parameters: Parameters | None, values: Mapping[str, float]) -> dict[str, object]:
    """Each keeps its bounds."""
    changed: dict[str, object] = dict(parameters or {})
    for name, value in values.items():
        entry = changed[name]
        changed[name] = {**entry, "guess": value} if isinstance(entry, Mapping) else value
    return changed


def bound(value: object, parameters: Mapping[str, float]) -> object:
    """A key's value, in which each text that names a parameter knows the values of all."""
    if isinstance(value, Mapping):
        return {key: bound(item, parameters) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [bound(item, parameters) for item in value]
    text = value.formula if isinstance(value, Derived) else value
    if isinstance(text, str) and parameters.keys() & names_in(text):
        return Formula(text, parameters)
    return value


def names_in(value: object) -> Iterator[str]:
    """The words of all the formulas in a key's value."""
    if isinstance(value, Mapping) or is_list(value):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from names_in(item)
    elif isinstance(text := value.formula if isinstance(value, Derived) else value, str):
        yield from _NAME.findall(text)
