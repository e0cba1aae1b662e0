"""Bring the value of each key into one shape, whichever way it was written."""

import os
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from heatmix.errors import InputError
from heatmix.expressions.formula import parse
from heatmix.expressions.sampling import Bounds
from heatmix.meshes.mesh import Mesh
from heatmix.problem.sections import Section, known_keys, matching
from heatmix.problem.tables import TIME_KEYS
from heatmix.problem.values import choice, is_list, positive, real, require_moderate
from heatmix.tables.file import TableFile, read_table

_TABLE = '{ table = "oven.csv", column = "air" }'


def scalar(value: Any) -> float:
    """A number, which in quotes may be a formula of constants such as "2*pi"."""
    if isinstance(value, str):
        try:
            return real(value)
        except InputError:
            return real(parse(value, "", {}).constant)
    return real(value)


def box(value: Any) -> tuple[tuple[float, float], ...]:
    if is_list(value) and len(value) == 2 and not any(map(is_list, value)):
        value = [value]
    if not is_list(value) or not 1 <= len(value) <= 3 or not all(map(_is_pair, value)):
        raise InputError(
            "give [low, high] for each of 1 to 3 axes, with decimal points: [[0, 1], [0, 2.5]]"
        )
    pairs = tuple((scalar(low), scalar(high)) for low, high in value)
    if any(low >= high for low, high in pairs):
        raise InputError("an interval is reversed or empty; write [low, high]")
    return pairs


def mesh(value: Any) -> Mesh:
    if isinstance(value, Mesh):
        return value
    if not isinstance(value, str | os.PathLike):
        raise InputError("give the path of a mesh file, such as Gmsh's .msh")
    from heatmix.meshes.mesh_file import read_mesh

    return read_mesh(value)


def function(value: Any) -> Any:
    """A number, a formula or a callable."""
    if callable(value):
        return value
    if isinstance(value, Mapping) and "table" in (str(key).lower() for key in value):
        raise InputError("a table gives a function of time, and this cannot depend on the time t")
    if is_list(value) or isinstance(value, Mapping | bool):
        raise InputError('give a number, or a formula in quotes such as "sin(pi*x)"')
    try:
        return real(value)
    except InputError:
        if not isinstance(value, str):
            raise
        return value


def function_of_time(value: Any) -> Any:
    """A number, a formula, a callable, or a column of a table."""
    if isinstance(value, TableFile):
        value = {"table": value}
    if not isinstance(value, Mapping):
        return function(value)
    entries = known_keys(value, shapers := {"table": table, "column": name, **TIME_KEYS}, _TABLE)
    if "table" not in entries:
        raise InputError(f"name the file, as in {_TABLE}")
    return Section({key: shape(entries[key]) for key, shape in shapers.items() if key in entries})


def table(value: Any) -> TableFile:
    if isinstance(value, TableFile):
        return value
    if not isinstance(value, str | os.PathLike):
        raise InputError("give the path of a CSV file, in quotes")
    return read_table(value)


def name(value: Any) -> str:
    """A name, or the number that stands for one."""
    if not isinstance(value, str | Integral) or isinstance(value, bool):
        raise InputError("give a name in quotes")
    return str(value).strip()


def names(value: Any, example: str) -> tuple[str, ...]:
    given = value if is_list(value) else [value]
    if not len(given):
        raise InputError(f"name at least one, as in {example}")
    return tuple(dict.fromkeys(map(name, given)))


def boundary(value: Any, faces: tuple[str, ...]) -> tuple[str, ...]:
    """Names of walls, of which those of `faces` may be in any letter case."""
    given = names(value, '["x_max"]')
    return tuple(dict.fromkeys(matching(word, faces) or word for word in given))


def limit(value: Any) -> float:
    """A bound on a control. An infinite one is as good as none."""
    if isinstance(value, float) and np.isinf(value):
        return float(value)
    require_moderate(abs(result := scalar(value)))
    return result


def region(value: Any, dimension: int) -> Any:
    """A condition, a callable, a group, or a tuple of boxes."""
    if isinstance(value, str) or callable(value):
        return value
    if isinstance(value, Mapping):
        group = known_keys(value, ["group"], "").get("group")
        if not isinstance(group, str | int) or isinstance(group, bool):
            raise InputError('give the name or number of one group, as in { group = "heater" }')
        return Section({"group": group})
    if _is_pair(value):
        value = [value]
    boxes = [value] if is_list(value) and all(map(_is_pair, value)) else value
    if not is_list(boxes) or not all(is_list(b) and all(map(_is_pair, b)) for b in boxes):
        raise InputError(
            "give [low, high] for each axis with decimal points, a list of such boxes, or a "
            "condition in quotes"
        )
    for b in boxes:
        if len(b) != dimension:
            raise InputError(
                f"a box has one [low, high] pair for each axis, so {dimension} here; write a union "
                f"as a list of boxes, as in {[[[0.1, 0.2]] * dimension, [[0.7, 0.8]] * dimension]}"
            )
    return tuple(tuple((_bound(low), _bound(high)) for low, high in b) for b in boxes)


def _bound(value: Any) -> Any:
    if callable(value):
        raise InputError("a bound is a number, a formula in t, or a table")
    return function_of_time(value)


def epsilon(value: Any) -> float:
    if (result := scalar(value)) < 0:
        raise InputError("it cannot be negative; give a small penalty such as 1e-4, or 0")
    require_moderate(result)
    return result


def breakpoints(value: Any, bounds: Bounds) -> Mapping[str, tuple[float, ...]]:
    """For some axes, the places where a callable jumps or is narrow."""
    if not isinstance(value, Mapping):
        raise InputError("give a list for each axis that has some, as in { x = [0.3], t = [0.1] }")
    named = {}
    for written, given in value.items():
        axis = choice(written, tuple(bounds.names))
        named[axis] = tuple(sorted(map(scalar, given if is_list(given) else [given])))
        low, high = bounds[axis]
        if any(not low <= point <= high for point in named[axis]):
            raise InputError(f"those in {axis} must lie between {low:g} and {high:g}")
    return Section(named)


def above_zero(value: Any) -> float:
    require_moderate(result := positive(scalar(value)))
    return result


def _is_pair(value: Any) -> bool:
    return is_list(value) and len(value) == 2 and not any(map(is_list, value))
