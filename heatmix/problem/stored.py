"""A problem's keys as data that JSON can hold, and back. Meshes and tables stand apart."""

from collections.abc import Mapping, Sequence
from math import isinf

from heatmix.expressions.expression import ONE, ZERO
from heatmix.problem.keys import KEYS, Keys
from heatmix.problem.translate import Computed
from heatmix.problem.values import bad
from heatmix.tables.file import TableFile

_CALLABLE = {"callable": True}
_TABLE = "stored_table"


def check_storable(keys: Keys) -> None:
    """A control cannot be evaluated without its place, shape and weight, so those must be text."""
    needed: dict[str, object] = {"control.region": keys.region, "control.weight": keys.weight}
    for name, heater in (keys.heaters or {}).items():
        needed |= {f"heaters.{name}.{key}": heater.get(key) for key in ("region", "shape")}
    for name, wall in (keys.walls or {}).items():
        if not isinstance(wall, str):
            needed[f"walls.{name}.where"] = wall.get("where")
    for key, value in needed.items():
        if callable(value):
            reason = "a callable cannot be saved; give a formula, or use export() for the control"
            raise bad(key, value, reason)


def to_data(keys: Mapping[str, object]) -> tuple[dict[str, object], list[TableFile]]:
    """The keys but the mesh, with a mark for each callable, and the tables that they number."""
    tables: list[TableFile] = []
    return {key: _plain(value, tables) for key, value in keys.items() if key != "mesh"}, tables


def from_data(data: Mapping[str, object], tables: Sequence[TableFile]) -> dict[str, object]:
    """A callable comes back as a stand-in that passes the checks, but cannot be solved."""
    return {key: _restored(value, (key,), tables) for key, value in data.items()}


def _plain(value: object, tables: list[TableFile]) -> object:
    if isinstance(value, TableFile):
        if value not in tables:
            tables.append(value)
        return {_TABLE: tables.index(value)}
    if isinstance(value, Mapping):
        return {key: _plain(item, tables) for key, item in value.items()}
    if isinstance(value, tuple):
        items = [_plain(item, tables) for item in value]
        return dict(_CALLABLE) if _CALLABLE in items else items
    if isinstance(value, float) and isinf(value):
        return None  # an infinite bound, which is none
    return dict(_CALLABLE) if callable(value) else value


def _restored(value: object, path: tuple[str, ...], tables: Sequence[TableFile]) -> object:
    if value == _CALLABLE:
        may_be_zero = KEYS[path[0]].may_be_zero and path[-1] != "region"
        return Computed(ZERO if may_be_zero else ONE, lost=True)
    if isinstance(value, list):
        return [_restored(item, path, tables) for item in value]
    if not isinstance(value, dict):
        return value
    if path[-1] == "table" and value.keys() == {_TABLE}:
        return tables[value[_TABLE]]
    return {key: _restored(item, (*path, key), tables) for key, item in value.items()}
