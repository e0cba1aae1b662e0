"""Bring the value of each key into one shape, whichever way it was written."""

import os
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from heatmix.errors import InputError, suggestion
from heatmix.expressions.bounds import FACES, Bounds
from heatmix.expressions.formula import parse
from heatmix.formulations import FORMULATIONS
from heatmix.meshes.mesh import Mesh
from heatmix.problem.values import choice, count, is_list, positive, real, require_moderate

MAX_CELLS = 100_000
MAX_DEGREE = 16
WEIGHTS = ("exponential", "uniform")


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
    if is_list(value) or isinstance(value, Mapping | bool):
        raise InputError('give a number, or a formula in quotes such as "sin(pi*x)"')
    try:
        return real(value)
    except InputError:
        if not isinstance(value, str):
            raise
        return value


def diffusion(value: Any) -> Any:
    if isinstance(value, Mapping):
        groups = _only_entry(value, "groups")
        if not isinstance(groups, Mapping) or not groups:
            raise InputError("write it as { groups = { core = 0.1, rim = 0.02 } }")
        by_name = {str(name): _material(c) for name, c in groups.items()}
        return MappingProxyType({"groups": MappingProxyType(by_name)})
    return _material(value)


def _material(value: Any) -> Any:
    if not is_list(value):
        return function(value)
    if not all(map(is_list, value)):
        raise InputError("write a matrix row by row, as in [[0.1, 0], [0, 0.2]]")
    return tuple(tuple(function(entry) for entry in row) for row in value)


def region(value: Any, dimension: int) -> Any:
    """A condition, a callable, a group, or a tuple of boxes."""
    if isinstance(value, str) or callable(value):
        return value
    if isinstance(value, Mapping):
        group = _only_entry(value, "group")
        if not isinstance(group, str | int) or isinstance(group, bool):
            raise InputError('give the name or number of one group, as in { group = "heater" }')
        return MappingProxyType({"group": group})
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
        raise InputError("a bound is a number or a formula in t")
    return function(value)


def boundary(value: Any, dimension: int) -> tuple[str, ...]:
    names = value if is_list(value) else [value]
    if not len(names):
        raise InputError('name at least one face, as in ["x_max"]')
    return tuple(dict.fromkeys(choice(name, FACES[: 2 * dimension]) for name in names))


def epsilon(value: Any) -> float:
    if (result := scalar(value)) < 0:
        raise InputError("it cannot be negative; give a small penalty such as 1e-4, or 0")
    require_moderate(result)
    return result


def weight(value: Any) -> Any:
    word = value.strip().lower() if isinstance(value, str) else ""
    return choice(word, WEIGHTS) if len(word) > 2 and word.isalpha() else function(value)


def decay(value: Any) -> float:
    if (result := above_zero(value)) > 50:
        raise InputError("it silences the control from the start; it must be at most 50")
    return result


def tolerance(value: Any) -> float:
    if (result := positive(value)) >= 1:
        raise InputError("it is a relative error, so it must be below 1, such as 1e-4")
    return result


def formulation(value: Any) -> str:
    return choice({"1": "I", "2": "II", "3": "III"}.get(str(value), value), FORMULATIONS)


def solver(value: Any) -> str:
    return choice(value, ("fieldsplit", "direct", "tensor"))


def per_axis(value: Any, axes: int, most: int) -> int | tuple[int, ...]:
    """A whole number, or one for each of so many axes."""
    if not is_list(value):
        return count(value, most)
    if len(value) != axes:
        raise InputError(f"give one number, or a list of {axes}")
    return tuple(count(item, most) for item in value)


def nodes(value: Any, low: float, high: float) -> tuple[float, ...]:
    """Rising nodes from one end of an axis to the other."""
    if not is_list(value) or not 2 <= len(value) <= MAX_CELLS + 1:
        raise InputError(f"give a list of 2 to {MAX_CELLS + 1:,} nodes, from {low:g} to {high:g}")
    points = [real(item) for item in value]
    slack = 1e-9 * (high - low)
    if abs(points[0] - low) > slack or abs(points[-1] - high) > slack:
        raise InputError(f"the nodes must start at {low:g} and end at {high:g}")
    points[0], points[-1] = low, high
    if (np.diff(points) <= 1e-13 * (high - low)).any():
        raise InputError("the nodes must rise strictly; sort them and drop repeated ones")
    return tuple(points)


def grid(value: Any, limits: tuple[tuple[float, float], ...]) -> tuple[tuple[float, ...], ...]:
    if is_list(value) and not any(map(is_list, value)):
        value = [value]
    if not is_list(value) or len(value) != len(limits):
        raise InputError(f"give one list of nodes for each of the {len(limits)} axes of space")
    return tuple(nodes(axis, *ends) for axis, ends in zip(value, limits, strict=True))


def breakpoints(value: Any, bounds: Bounds) -> Mapping[str, tuple[float, ...]]:
    """For some axes, the places where a callable jumps or is narrow."""
    if not isinstance(value, Mapping):
        raise InputError("give a list for each axis that has some, as in { x = [0.3], t = [0.1] }")
    named = {}
    for axis, given in value.items():
        name = choice(axis, tuple(bounds.names))
        named[name] = tuple(sorted(map(scalar, given if is_list(given) else [given])))
        low, high = bounds[name]
        if any(not low <= point <= high for point in named[name]):
            raise InputError(f"those in {name} must lie between {low:g} and {high:g}")
    return MappingProxyType(named)


def above_zero(value: Any) -> float:
    require_moderate(result := positive(scalar(value)))
    return result


def for_keys(limits: tuple[tuple[float, float], ...]) -> dict[str, Callable[[Any], Any]]:
    """The function that shapes each key outside [domain], given the cylinder's limits."""
    d = len(limits) - 1
    return {
        "diffusion": diffusion,
        **dict.fromkeys(("potential", "source", "initial", "target", "state_weight"), function),
        "breakpoints": lambda value: breakpoints(value, Bounds(limits)),
        "region": lambda value: region(value, d),
        "boundary": lambda value: boundary(value, d),
        "epsilon": epsilon,
        **dict.fromkeys(("reach", "r"), above_zero),
        "decay": decay,
        "weight": weight,
        "tolerance": tolerance,
        "formulation": formulation,
        "degree": lambda value: per_axis(value, d + 1, MAX_DEGREE),
        "cells": lambda value: per_axis(value, d, MAX_CELLS),
        "steps": lambda value: count(value, MAX_CELLS),
        "grid": lambda value: grid(value, limits[:-1]),
        "times": lambda value: nodes(value, *limits[-1]),
        "solver": solver,
    }


def _is_pair(value: Any) -> bool:
    return is_list(value) and len(value) == 2 and not any(map(is_list, value))


def _only_entry(table: Mapping[Any, Any], name: str) -> Any:
    for key in table:
        if str(key).lower() != name:
            raise InputError(f"the key {key!r} is unknown here; {suggestion(str(key), [name])}")
    if len(table) != 1:
        raise InputError(f"the table must have the one key {name}")
    return next(iter(table.values()))
