"""The types of the keys' values, and what brings a value into one shape however it was written.

A normaliser takes whatever the user gave. It returns floats, strings, tuples and frozen
dictionaries, so that equal problems compare equal, and it leaves its own result unchanged.
"""

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Annotated, TypedDict, TypeGuard, cast

import numpy as np
from numpy.typing import ArrayLike

from heatmix.decoding import PathLike
from heatmix.errors import InputError
from heatmix.expressions.formula import parse
from heatmix.meshes.from_dolfinx import DolfinxMesh, Tags, copy_mesh
from heatmix.meshes.mesh import Mesh
from heatmix.model.domain import Domain
from heatmix.problem.objects import is_dolfinx
from heatmix.problem.sections import (
    FrozenDict,
    Key,
    NeedsDomain,
    declared,
    known_keys,
    matching,
    own_names,
)
from heatmix.problem.values import (
    Derived,
    Formula,
    choice,
    is_list,
    positive,
    real,
    require_moderate,
)
from heatmix.tables.file import TableFile, read_table
from heatmix.tables.headings import SECONDS
from heatmix.tables.stamps import CLOCK_FORMS, DATE_ORDERS, parse_stamp

type Callback = Callable[..., ArrayLike]
"""f(x) or f(x, t), on NumPy arrays."""
type Function = float | str | Callback
"""A number, a formula or a callable."""
type TimeFunction = Function | ColumnKeys
"""It may be a table's column too."""
type Material[V] = V | Mapping[str, Mapping[str, V]]
"""One value, or { groups = { name = value } } on a mesh."""
type Diffusivity = TimeFunction | Sequence[Sequence[TimeFunction]]
type Velocity = Function | Sequence[Function]
type MovingBox = Sequence[Sequence[float | str | ColumnKeys]]
"""[low, high] for each axis. A bound may be a function of time."""
type Region = str | Callback | Mapping[str, str | int] | MovingBox | Sequence[MovingBox]
"""A condition, a callable, { group = name }, a box, or a union of boxes."""

STEADY = "steady"
AUTO = "auto"
WEIGHTS = ("exponential", "uniform")
_TABLE = '{ table = "oven.csv", column = "air" }'
_GROUPS = "{ groups = { core = 0.1, rim = 0.02 } }"


# Numbers and names


def scalar(value: object) -> float:
    """A number, which in quotes may be a formula of constants such as "2*pi"."""
    if isinstance(value, Formula):
        return Derived(real(parse(value, "", value.parameters).constant), str(value))
    if isinstance(value, str):
        try:
            return real(value)
        except InputError:
            return real(parse(value, "", {}).constant)
    return real(value)


def above_zero(value: object) -> float:
    require_moderate(result := positive(scalar(value)))
    return result


def above_zero_or_auto(value: object) -> float | str:
    return AUTO if str(value).strip().lower() == AUTO else above_zero(value)


def limit(value: object) -> float:
    """A bound on a control. An infinite one is as good as none."""
    if isinstance(value, float) and np.isinf(value):
        return float(value)
    require_moderate(abs(result := scalar(value)))
    return result


def epsilon(value: object) -> float:
    if (result := scalar(value)) < 0:
        raise InputError("it cannot be negative; give a small penalty such as 1e-4, or 0")
    require_moderate(result)
    return result


def duration(value: object) -> float:
    if (result := scalar(value)) < 0:
        raise InputError("it cannot be negative")
    return result


def decay(value: object) -> float:
    if (result := above_zero(value)) > 50:
        raise InputError("it silences the control from the start; it must be at most 50")
    return result


def flag(value: object) -> bool:
    if (word := str(value).strip().lower()) not in ("true", "false"):
        raise InputError("write true or false")
    return word == "true"


def name(value: object) -> str:
    """A name, or the number that stands for one."""
    if not isinstance(value, str | Integral) or isinstance(value, bool):
        raise InputError("give a name in quotes")
    return str(value).strip()


def names(value: object, example: str) -> tuple[str, ...]:
    if not (given := as_list(value)):
        raise InputError(f"name at least one, as in {example}")
    return tuple(dict.fromkeys(map(name, given)))


def as_list(value: object) -> list[object]:
    """Where a list is asked for, a single item may stand for it."""
    return list(value) if is_list(value) else [value]


# Tables


def table(value: object) -> TableFile:
    if isinstance(value, TableFile):
        return value
    if not isinstance(value, str | os.PathLike):
        raise InputError("give the path of a CSV file, in quotes")
    return read_table(value)


def _time_columns(value: object) -> tuple[object, ...]:
    given = as_list(value)
    if len(given) not in (1, 2) or not all(isinstance(name, str) for name in given):
        raise InputError('name one column, or a date\'s and a clock\'s, as in ["Date", "Time"]')
    return tuple(given)


def _start(value: object) -> str | float:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if parse_stamp(str(value)):
        return str(value)
    try:
        return real(value)
    except InputError:
        raise InputError('give a number, or a stamp such as "2025-03-14 09:59:00"') from None


class TableKeys(TypedDict, total=False):
    """A table, and how its time is read."""

    table: Annotated[PathLike | TableFile, Key(table, "a CSV file")]
    time: Annotated[Sequence[str], Key(_time_columns, "the column of time")]
    start: Annotated[str | float, Key(_start, "the stamp that is t = 0")]
    time_unit: Annotated[str, Key(partial(choice, options=SECONDS), "the unit of its numbers")]
    time_format: Annotated[
        str, Key(partial(choice, options=(*DATE_ORDERS, *CLOCK_FORMS)), "the form of its stamps")
    ]


class ColumnKeys(TableKeys, total=False):
    """A table's column as a function of time, or of the temperature."""

    column: Annotated[str, Key(name, "the column of values")]
    over: Annotated[str, Key(partial(choice, options=("t", "temp")), "what its first column is")]


# Functions


def function(value: object) -> Function:
    if callable(value):
        return value
    if _is_table(value):
        raise InputError("a table gives a function of time, and this cannot depend on the time t")
    if is_list(value) or isinstance(value, Mapping | bool):
        raise InputError('give a number, or a formula in quotes such as "sin(pi*x)"')
    try:
        return real(value)
    except InputError:
        if not isinstance(value, str):
            raise
        return value


def time_function(value: object) -> object:
    if isinstance(value, TableFile):
        value = {"table": value}
    if not isinstance(value, Mapping):
        return function(value)
    keys = declared(ColumnKeys)
    if "table" not in (given := known_keys(value, keys, _TABLE)):
        raise InputError(f"name the file, as in {_TABLE}")
    return FrozenDict({key: keys[key].normalised(given[key]) for key in keys if key in given})


def initial(value: object) -> Function:
    return STEADY if isinstance(value, str) and value.strip().lower() == STEADY else function(value)


class DefaultWeight(str):
    """The name of a weight that was not asked for, so that a varied problem chooses anew."""


def weight(value: object) -> Function:
    """One of `WEIGHTS`, or a function. A word too long to be a variable or π is meant as a name."""
    if isinstance(value, DefaultWeight):
        return value
    word = value.strip().lower() if isinstance(value, str) else ""
    return choice(word, WEIGHTS) if len(word) > 2 and word.isalpha() else function(value)


def capacity(value: object) -> object:
    return _material(_property, value)


def source(value: object) -> object:
    return _material(time_function, value)


def diffusion(value: object) -> object:
    return _material(_matrix, value)


@NeedsDomain
def velocity(value: object, domain: Domain) -> object:
    return _material(partial(_vector, domain.dimension), value)


def _material(normalise: Callable[[object], object], value: object) -> object:
    if not isinstance(value, Mapping) or _is_table(value):
        return normalise(value)
    if not (groups := own_names(known_keys(value, ["groups"], _GROUPS).get("groups"), _GROUPS)):
        raise InputError(f"write it as {_GROUPS}")
    return FrozenDict({"groups": FrozenDict({k: normalise(v) for k, v in groups.items()})})


def _is_table(value: object) -> bool:
    keys = {str(key).strip().lower() for key in value} if isinstance(value, Mapping) else set()
    return not keys.isdisjoint(declared(ColumnKeys))


def _property(value: object) -> object:
    """A function of space and the temperature."""
    if not _is_table(value):
        return function(value)
    if (table := cast(ColumnKeys, time_function(value))).get("over") != "temp":
        raise InputError(
            'it cannot depend on the time t; for a table over the temperature, add over = "temp"'
        )
    return table


def _matrix(value: object) -> object:
    if not is_list(value):
        return _property(value)
    if not all(map(is_list, value)):
        raise InputError("write a matrix row by row, as in [[0.1, 0], [0, 0.2]]")
    return tuple(tuple(map(_property, as_list(row))) for row in value)


def _vector(dimension: int, value: object) -> Velocity:
    if callable(value):
        return value
    if not is_list(value) and function(value) == 0:  # no flow needs no direction
        value = [value] * dimension
    if len(entries := as_list(value)) != dimension:
        raise InputError(f"give a list with one entry for each axis, so {dimension} here")
    return tuple(map(function, entries))


@NeedsDomain
def breakpoints(value: object, domain: Domain) -> Mapping[str, tuple[float, ...]]:
    if not isinstance(value, Mapping):
        raise InputError("give a list for each axis that has some, as in { x = [0.3], t = [0.1] }")
    named = {}
    for written, given in value.items():
        axis = choice(written, domain.bounds.names)
        named[axis] = tuple(sorted(map(scalar, as_list(given))))
        low, high = domain.bounds[axis]
        if any(not low <= point <= high for point in named[axis]):
            raise InputError(f"those in {axis} must lie between {low:g} and {high:g}")
    return FrozenDict(named)


# Bodies and places


def box(value: object) -> tuple[tuple[float, float], ...]:
    if _is_pair(value):
        value = [value]
    if not _is_box(value) or not 1 <= len(value) <= 3:
        raise InputError(
            "give [low, high] for each of 1 to 3 axes, with decimal points: [[0, 1], [0, 2.5]]"
        )
    pairs = tuple((scalar(low), scalar(high)) for low, high in value)
    if any(low >= high for low, high in pairs):
        raise InputError("an interval is reversed or empty; write [low, high]")
    return pairs


def mesh(value: object) -> Mesh:
    if isinstance(value, Mesh):
        return value
    from heatmix.meshes.mesh_file import checked, read_mesh

    if is_dolfinx(value, "mesh.Mesh"):
        return checked(copy_mesh(cast(DolfinxMesh, value)))
    if not isinstance(value, str | os.PathLike):
        raise InputError("give the path of a mesh file, such as Gmsh's .msh, or a DOLFINx mesh")
    return read_mesh(value)


def tags(value: object) -> Tags:
    if not is_dolfinx(value, "mesh.MeshTags"):
        raise InputError("give DOLFINx's MeshTags, in Python; a mesh file brings its own groups")
    return cast(Tags, value)


@NeedsDomain
def boundary(value: object, domain: Domain) -> tuple[str, ...]:
    """Names of walls, of which a box's faces may be in any letter case."""
    given = names(value, '["x_max"]')
    return tuple(dict.fromkeys(matching(word, domain.faces) or word for word in given))


@NeedsDomain
def region(value: object, domain: Domain) -> object:
    """A single box, or an interval in 1D, becomes a union of one box."""
    if isinstance(value, str) or callable(value):
        return value
    if isinstance(value, Mapping):
        group = known_keys(value, ["group"], "").get("group")
        if not isinstance(group, str | int) or isinstance(group, bool):
            raise InputError('give the name or number of one group, as in { group = "heater" }')
        return FrozenDict({"group": group})
    if _is_pair(value):
        value = [value]
    union = [value] if _is_box(value) else as_list(value)
    boxes, d = list(filter(_is_box, union)), domain.dimension
    if len(boxes) < len(union):
        raise InputError(
            "give [low, high] for each axis with decimal points, a list of such boxes, or a "
            "condition in quotes"
        )
    if any(len(each) != d for each in boxes):
        raise InputError(
            f"a box has one [low, high] pair for each axis, so {d} here; write a union "
            f"as a list of boxes, as in {[[[0.1, 0.2]] * d, [[0.7, 0.8]] * d]}"
        )
    return tuple(tuple((_bound(low), _bound(high)) for low, high in each) for each in boxes)


def _bound(value: object) -> object:
    if callable(value):
        raise InputError("a bound is a number, a formula in t, or a table")
    return time_function(value)


def _is_pair(value: object) -> bool:
    return is_list(value) and len(value) == 2 and not any(map(is_list, value))


def _is_box(value: object) -> TypeGuard[Sequence[Sequence[object]]]:
    return is_list(value) and all(map(_is_pair, value))
