"""A problem's keys as data that JSON can hold, and back. Meshes and tables stand apart."""

from collections.abc import Mapping, Sequence
from math import isinf
from typing import Any

from heatmix.expressions.expression import ONE, ZERO
from heatmix.problem.translate import Computed
from heatmix.problem.values import Keys, bad
from heatmix.tables.file import TableFile

_CALLABLE = {"callable": True}
_TABLE = "stored_table"
# The keys for which a stand-in of zero would not pass the checks.
_NOT_ZERO = ("capacity", "diffusion", "conductivity", "state_weight", "region")


def check_storable(keys: Keys) -> None:
    """A control cannot be evaluated without its place, shape and weight, so those must be text."""
    needed = {key: keys.get(key) for key in ("region", "weight")}
    for section, own in (("heaters", ("region", "shape")), ("walls", ("where",))):
        for name, entry in (keys.get(section) or {}).items():
            if isinstance(entry, Mapping):
                needed |= {f"{section}.{name}.{key}": entry.get(key) for key in own}
    for key, value in needed.items():
        if callable(value):
            reason = "a callable cannot be saved; give a formula, or use export() for the control"
            raise bad(key, value, reason)


def to_data(keys: Keys) -> tuple[dict[str, Any], list[TableFile]]:
    """The keys but the mesh, with a mark for each callable, and the tables that they number."""
    tables: list[TableFile] = []
    return {key: _plain(value, tables) for key, value in keys.items() if key != "mesh"}, tables


def from_data(data: Mapping[str, Any], tables: Sequence[TableFile]) -> dict[str, Any]:
    """A callable comes back as a stand-in that passes the checks, but cannot be solved."""
    return {key: _restored(value, (key,), tables) for key, value in data.items()}


def lost_in(value: Any) -> bool:
    """Whether a value holds a stand-in."""
    if isinstance(value, Mapping):
        return any(map(lost_in, value.values()))
    return isinstance(value, Computed) and value.lost


def _plain(value: Any, tables: list[TableFile]) -> Any:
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


def _restored(value: Any, path: tuple[str, ...], tables: Sequence[TableFile]) -> Any:
    if value == _CALLABLE:
        return Computed(ONE if path[0] in _NOT_ZERO or path[-1] == "region" else ZERO, lost=True)
    if isinstance(value, list):
        return [_restored(item, path, tables) for item in value]
    if not isinstance(value, dict):
        return value
    if path[-1] == "table" and value.keys() == {_TABLE}:
        return tables[value[_TABLE]]
    return {key: _restored(item, (*path, key), tables) for key, item in value.items()}
