"""The section [walls]: which part of the boundary each entry claims, and what it prescribes."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Annotated, TypedDict

from heatmix.errors import InputError
from heatmix.model.domain import Domain
from heatmix.model.support import Support
from heatmix.model.walls import Boundary, FluxWall, HeldWall, Wall
from heatmix.problem.normalise import Callback, TimeFunction, time_function
from heatmix.problem.parts import Part, axis_of, whole_boundary
from heatmix.problem.sections import FrozenDict, Key, NeedsDomain, matching, own_names, read_section
from heatmix.problem.soundness import check_finite_on, check_not_negative
from heatmix.problem.translate import Translator
from heatmix.problem.values import bad, blaming

REST = "rest"
_INSULATED = "insulated"
_EXAMPLES = '"insulated", { temperature = 20 }, { flux = 100 } or { transfer = 80, ambient = 20 }'

_ON_AXIS = "lies on the axis r = 0, which is inside the body and has no area"


def _condition(value: object) -> object:
    if not isinstance(value, str) and not callable(value):
        raise InputError('give a condition in quotes, such as "y > 0.99"')
    return value


class WallKeys(TypedDict, total=False):
    """Each key but `where` is a field of `HeldWall` or of `FluxWall`."""

    where: Annotated[str | Callback, Key(_condition, "a condition in space that picks the wall")]
    temperature: Annotated[TimeFunction, Key(time_function, "the temperature g that is held")]
    transfer: Annotated[TimeFunction, Key(time_function, "the heat transfer coefficient h")]
    ambient: Annotated[TimeFunction, Key(time_function, "the temperature a outside")]
    flux: Annotated[TimeFunction, Key(time_function, "the flux q into the body")]
    emissivity: Annotated[TimeFunction, Key(time_function, "the emissivity e, from 0 to 1")]


type WallEntries = Mapping[str, str | WallKeys]
"""By the wall's name: "insulated", or its keys."""


@NeedsDomain
def read_walls(value: object, domain: Domain) -> WallEntries | None:
    walls = {}
    for written, entry in own_names(value, '{ x_max = "insulated" }').items():
        if (name := matching(written, (*domain.faces, REST)) or written) in walls:
            raise InputError(f"walls.{name} is given twice; keep one")
        walls[name] = _read_wall(name, entry, domain)
    return FrozenDict(walls) or None


def _read_wall(name: str, value: object, domain: Domain) -> str | WallKeys:
    key = f"walls.{name}"
    if isinstance(value, str) and value.strip().lower() == _INSULATED:
        return _INSULATED
    if not isinstance(value, Mapping):
        raise bad(key, value, f"write {_EXAMPLES}")
    wall = read_section(key, value, WallKeys, _EXAMPLES, domain)
    others = [other for other in ("transfer", "ambient", "flux", "emissivity") if other in wall]
    if "temperature" in wall and others:
        raise bad(key, wall, f"a wall that is held at a temperature has no {others[0]}; keep one")
    if "emissivity" in wall and not domain.temperature_unit:
        reason = 'radiation needs absolute temperatures; set domain.temperature_unit, "C" or "K"'
        raise bad(key, wall, reason)
    if "ambient" in wall and "transfer" not in wall and "emissivity" not in wall:
        raise bad(key, wall, "ambient has no effect without transfer; add it, or give temperature")
    if "where" in wall and name == REST:
        raise bad(key, wall, "rest is all that no other entry claims; give this one another name")
    return wall


def _keys_of(entries: WallEntries, name: str) -> WallKeys:
    """An insulated wall has none. The rest, if it has no entry, is held at zero."""
    entry: str | WallKeys = entries.get(name, {"temperature": 0.0})
    return {} if isinstance(entry, str) else entry


@dataclass(frozen=True)
class WallParts:
    """The boundary divided among the walls, whose names may then say where an input acts."""

    domain: Domain
    by_name: Mapping[str, Part]
    """The rest comes last, and may be empty."""
    held: tuple[str, ...]
    """The names of the walls that are held at a temperature."""

    def supports(self, names: Iterable[str]) -> tuple[Support, ...]:
        """Those of some faces, groups of facets and walls together, each held or not as a whole."""
        parts = list(map(self._find, names))
        on_held = self._joined(part & self.by_name[wall] for part in parts for wall in self.held)
        return (*on_held.supports(held=True), *(self._joined(parts) - on_held).supports(held=False))

    def part(self, names: Iterable[str]) -> Part:
        return self._joined(map(self._find, names))

    def _joined(self, parts: Iterable[Part]) -> Part:
        whole = whole_boundary(self.domain)
        return reduce(operator.or_, parts, whole - whole)

    def _find(self, word: str) -> Part:
        # A face stands for all of itself, even if its entry has a condition.
        if word not in self.domain.faces and (name := matching(word, self.by_name)):
            if not (part := self.by_name[name]) and name == REST:
                raise InputError(f"the other walls leave nothing for {name}; name one of them")
        else:
            try:
                part = whole_boundary(self.domain).named(word) - axis_of(self.domain)
            except InputError as error:
                raise InputError(f"{error}; and [walls] has {', '.join(self.by_name)}") from None
        if not part:
            raise InputError(f"{word} {_ON_AXIS}; name a wall, or give a region around the axis")
        return part


def divide_boundary(entries: WallEntries, reader: Translator) -> WallParts:
    parts: dict[str, Part] = {}
    axis = axis_of(reader.domain)
    rest = whole_boundary(reader.domain) - axis
    for name in (name for name in entries if name != REST):
        with blaming(f"walls.{name}", entries[name]):
            part = _claimed(name, _keys_of(entries, name), reader) - axis
            if not part and _keys_of(entries, name).keys() - {"where"}:
                raise InputError(f"it {_ON_AXIS}; the axis needs no wall, so remove the entry")
            for other, claimed in parts.items() if part - rest else ():
                if shared := part & claimed:
                    raise InputError(
                        f"it and walls.{other} both claim {shared.describe()}; give each part one "
                        "entry"
                    )
        parts[name], rest = part, rest - part
    parts[REST] = rest
    if reader.domain.states_units and parts[REST] and REST not in entries:
        reader.notes.append(
            f"no entry of [walls] claims {parts[REST].describe()}, so the temperature is held at 0 "
            'there; say what the rest is, as in rest = "insulated" or rest = { temperature = 0 }'
        )
    held = tuple(name for name in parts if "temperature" in _keys_of(entries, name))
    return WallParts(reader.domain, parts, held)


def _claimed(name: str, keys: WallKeys, reader: Translator) -> Part:
    """The face or the group of this name, or what `where` picks: of that face, if it is one."""
    part = whole_boundary(reader.domain)
    if "where" not in keys or name in reader.domain.faces:
        try:
            part = part.named(name)
        except InputError as error:
            raise InputError(f"{error}; or use rest, or pick facets with where") from None
    if "where" in keys:
        key = f"walls.{name}.where"
        if not (part := part.picked(reader.condition(key, keys["where"], reader.domain.axes))):
            reason = (
                f"it picks no part of the boundary, which lies in {reader.domain.extent.tolist()}"
            )
            raise bad(key, keys["where"], reason + "; leave some room, as in y > 0.99 for y = 1")
    return part


def boundary(entries: WallEntries, parts: WallParts, reader: Translator) -> Boundary:
    walls: list[Wall] = []
    for name, part in parts.by_name.items():
        keys, held = _keys_of(entries, name), name in parts.held
        with blaming(f"walls.{name}", entries.get(name, keys)):
            functions = {
                key: reader.of_space_and_time(f"walls.{name}.{key}", value)
                if key in ("temperature", "ambient")
                else reader.of_temperature(f"walls.{name}.{key}", value, timed=True)
                for key, value in keys.items()
                if key != "where"
            }
            if supports := part.supports(held):
                walls.append((HeldWall if held else FluxWall)(name, supports, **functions))
    return Boundary(reader.domain, tuple(walls))


def check(boundary: Boundary, entries: WallEntries) -> None:
    """The walls' data are finite, and no transfer is negative."""
    for wall in boundary.walls:
        for key, value in _keys_of(entries, wall.name).items():
            with blaming(f"walls.{wall.name}.{key}", value):
                if key != "where":
                    check_finite_on(getattr(wall, key), wall.supports, boundary.domain)
                if key == "transfer":
                    check_not_negative(wall.transfer, wall.supports, boundary.domain)
