"""Read single values as people write them, and word the errors about them."""

import math
import numbers
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Self, TypeGuard

import numpy as np

from heatmix.elements.mesh_function import MeshFunction
from heatmix.errors import InputError, suggestion

_LIBRARIES = {"dolfinx": "DOLFINx", "ufl": "UFL"}


class Formula(str):
    """A text that names parameters, with the values of all."""

    parameters: Mapping[str, float]

    def __new__(cls, text: str, parameters: Mapping[str, float] | None = None) -> Self:
        formula = super().__new__(cls, text)
        formula.parameters = parameters or {}
        return formula


class Derived(float):
    """A number that keeps its formula, so that it follows the parameters when they are varied."""

    formula: str

    def __new__(cls, value: float, formula: str = "") -> Self:
        number = super().__new__(cls, value)
        number.formula = formula
        return number


def bad(key: str, value: object, reason: str) -> InputError:
    """The error for the key of this full name: its value, and the reason with the mend."""
    shown = "a callable" if callable(value) else repr(as_lists(value))
    if isinstance(value, MeshFunction):
        shown = repr(value)
    elif (library := type(value).__module__.partition(".")[0]) in _LIBRARIES:
        shown = f"a {_LIBRARIES[library]} {type(value).__name__}"
    if len(shown) > 80:
        shown = shown[:77] + "..."
    error = InputError(f"{key} = {shown}: {reason}")
    error.names_its_key = True
    return error


@contextmanager
def blaming(key: str, value: object) -> Iterator[None]:
    """Put the key and its value in front of any InputError raised inside that lacks them."""
    try:
        yield
    except InputError as error:
        if error.names_its_key or str(error).startswith(f"{key}."):
            raise
        raise bad(key, value, str(error)) from error.__cause__


def is_list(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def as_lists(value: object) -> object:
    """The value with lists and dictionaries for containers, as a file shows it."""
    if is_list(value):
        return [as_lists(item) for item in value]
    if isinstance(value, Mapping):
        return {key: as_lists(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if isinstance(value, np.generic) else value


def real(value: object) -> float:
    """A finite number, which may be in quotes."""
    if isinstance(value, str):
        if re.search(r"\d,\d", value):
            raise InputError("write decimals with a point, as in 0.5, not with a comma")
        value = value.replace("−", "-")
    elif isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError("it must be a number")
    try:
        result = value if isinstance(value, Derived) else float(value)
    except (ValueError, OverflowError):
        raise InputError("it must be a number") from None
    if not math.isfinite(result):
        raise InputError("it must be a finite number")
    return result


def positive(value: object) -> float:
    if (result := real(value)) <= 0:
        raise InputError("it must be above zero")
    return result


def require_moderate(size: float) -> None:
    """Norms square the data and divide by ε, so sizes near the limits of doubles would be lost."""
    if size and not 1e-50 <= size <= 1e50:
        raise InputError("its size must lie between 1e-50 and 1e50; choose other units")


def count(value: object, most: int) -> int:
    """A whole number from 1 to `most`."""
    result = real(value)
    if not result.is_integer() or not 1 <= result <= most:
        raise InputError(f"it must be a whole number from 1 to {most:,}")
    return int(result)


def choice(value: object, options: Iterable[str]) -> str:
    """One of the options, in any letter case."""
    by_lower = {option.lower(): option for option in options}
    word = str(value).strip().lower()
    if word not in by_lower:
        raise InputError(f"it is not known; {suggestion(word, by_lower.values())}")
    return by_lower[word]
