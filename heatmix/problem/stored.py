"""A problem's keys as data that JSON can hold, and back. What holds arrays stands apart."""

from collections.abc import Mapping
from math import isinf
from typing import NamedTuple

from heatmix.elements.mesh_function import MeshFunction
from heatmix.expressions.expression import ONE, ZERO
from heatmix.problem.keys import KEYS, Keys
from heatmix.problem.translate import Computed
from heatmix.problem.values import Derived, bad
from heatmix.tables.file import TableFile

_CALLABLE = {"callable": True}
TABLE = "stored_table"
_FUNCTION = "stored_function"


class Attachments(NamedTuple):
    tables: list[TableFile]
    functions: list[MeshFunction]


def check_storable(keys: Keys) -> None:
    """A control cannot be evaluated without its place, shape and weight, so those must be text."""
    needed: dict[str, object] = {"control.region": keys.region, "control.weight": keys.weight}
    for name, heater in (keys.heaters or {}).items():
        needed |= {f"heaters.{name}.{k}": heater.get(k) for k in ("region", "shape", "curve")}
    for name, wall in (keys.walls or {}).items():
        if not isinstance(wall, str):
            needed[f"walls.{name}.where"] = wall.get("where")
    for key, value in needed.items():
        if callable(value) and not isinstance(value, MeshFunction):
            reason = "a callable cannot be saved; give a formula, or use export() for the control"
            raise bad(key, value, reason)


def has_callables(value: object) -> bool:
    if isinstance(value, Mapping | tuple):
        return any(map(has_callables, value.values() if isinstance(value, Mapping) else value))
    return callable(value) and not isinstance(value, MeshFunction | Computed)


def to_data(keys: Mapping[str, object]) -> tuple[dict[str, object], Attachments]:
    """The keys but the mesh, with a mark for each callable, and what they give by number."""
    apart = Attachments([], [])
    return {key: _plain(value, apart) for key, value in keys.items() if key != "mesh"}, apart


def from_data(data: Mapping[str, object], apart: Attachments) -> dict[str, object]:
    """A callable comes back as a stand-in that passes the checks, but cannot be solved."""
    return {key: _restored(value, (key,), apart) for key, value in data.items()}


def _plain(value: object, apart: Attachments) -> object:
    if isinstance(value, TableFile):
        if value not in apart.tables:
            apart.tables.append(value)
        return {TABLE: apart.tables.index(value)}
    if isinstance(value, MeshFunction):
        apart.functions.append(value)
        return {_FUNCTION: len(apart.functions) - 1}
    if isinstance(value, Mapping):
        return {key: _plain(item, apart) for key, item in value.items()}
    if isinstance(value, tuple):
        items = [_plain(item, apart) for item in value]
        return dict(_CALLABLE) if _CALLABLE in items else items
    if isinstance(value, Derived):
        return value.formula
    if isinstance(value, float) and isinf(value):
        return None  # an infinite bound, which is none
    return dict(_CALLABLE) if callable(value) else value


def _restored(value: object, path: tuple[str, ...], apart: Attachments) -> object:
    if value == _CALLABLE:
        may_be_zero = KEYS[path[0]].may_be_zero and path[-1] != "region"
        return Computed(ZERO if may_be_zero else ONE, lost=True)
    if isinstance(value, list):
        return [_restored(item, path, apart) for item in value]
    if not isinstance(value, dict):
        return value
    if path[-1] == "table" and value.keys() == {TABLE}:
        return apart.tables[value[TABLE]]
    if value.keys() == {_FUNCTION} and isinstance(value[_FUNCTION], int):
        return apart.functions[value[_FUNCTION]]
    return {key: _restored(item, (*path, key), apart) for key, item in value.items()}
