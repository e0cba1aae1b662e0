"""The section [walls]."""

import operator
from collections.abc import Iterable, Mapping
from functools import partial, reduce
from typing import Any

from heatmix.errors import InputError
from heatmix.model.domain import Domain
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.model.walls import FluxWall, HeldWall, Wall
from heatmix.problem.box_parts import BoxPart
from heatmix.problem.mesh_parts import MeshPart
from heatmix.problem.normalise import function_of_time
from heatmix.problem.parts import Part
from heatmix.problem.sections import Section, Shapers, matching, own_names, shaped
from heatmix.problem.soundness import check_finite_on, check_not_negative
from heatmix.problem.translate import Translator
from heatmix.problem.values import Keys, bad, blaming

REST = "rest"
_INSULATED = "insulated"
_FLUX_KEYS = ("transfer", "ambient", "flux")
_EXAMPLES = '"insulated", { temperature = 20 }, { flux = 100 } or { transfer = 80, ambient = 20 }'


def shapers(domain: Domain) -> Shapers:
    return {"walls": partial(_walls, domain)}


def _walls(domain: Domain, value: Any) -> Section | None:
    walls = {}
    for written, entry in own_names(value, '{ x_max = "insulated" }').items():
        if (name := matching(written, (*domain.faces, REST)) or written) in walls:
            raise InputError(f"walls.{name} is given twice; keep one")
        walls[name] = _wall(name, entry)
    return Section(walls) or None


def _wall(name: str, value: Any) -> str | Section:
    if isinstance(value, str) and value.strip().lower() == _INSULATED:
        return _INSULATED
    if not isinstance(value, Mapping):
        raise bad(f"walls.{name}", value, f"write {_EXAMPLES}")
    keys = {"where": _condition} | dict.fromkeys(("temperature", *_FLUX_KEYS), function_of_time)
    wall = shaped(key := f"walls.{name}", value, keys, _EXAMPLES)
    if "temperature" in wall and (other := next((k for k in _FLUX_KEYS if k in wall), None)):
        raise bad(key, wall, f"a wall that is held at a temperature has no {other}; keep one")
    if "ambient" in wall and "transfer" not in wall:
        raise bad(key, wall, "ambient has no effect without transfer; add it, or give temperature")
    if "where" in wall and name == REST:
        raise bad(key, wall, "rest is all that no other entry claims; give this one another name")
    return wall


def _condition(value: Any) -> Any:
    if not isinstance(value, str) and not callable(value):
        raise InputError('give a condition in quotes, such as "y > 0.99"')
    return value


class Layout:
    """The walls, and the part of the boundary that each has."""

    def __init__(self, entries: Mapping[str, Any], reader: Translator) -> None:
        self._reader, domain = reader, reader.domain
        self._whole: Part = (
            BoxPart.whole(domain.bounds) if domain.mesh is None else MeshPart.whole(domain.mesh)
        )
        given: dict[str, Any] = {
            name: {} if entry == _INSULATED else entry for name, entry in entries.items()
        }
        rest = given.pop(REST, {"temperature": 0.0})
        self._parts: dict[str, Part] = {}
        for name, entry in given.items():
            with blaming(f"walls.{name}", entries[name]):
                self._parts[name] = self._claim(name, entry)
        self._parts[REST], given[REST] = (
            reduce(operator.sub, self._parts.values(), self._whole),
            rest,
        )
        walls = []
        for name, entry in given.items():
            with blaming(f"walls.{name}", entries.get(name, entry)):
                walls.append(self._wall(name, entry))
        self.walls: tuple[Wall, ...] = tuple(wall for wall in walls if wall.supports)

    def supports(self, names: Iterable[str]) -> tuple[Support, ...]:
        """Those of some faces, groups of facets and walls together, each held or not as a whole."""
        parts = list(map(self._find, names))
        held = [self._parts[wall.name] for wall in self.walls if wall.supports[0].held]
        on_held = self._joined(part & wall for part in parts for wall in held)
        return (*on_held.supports(True), *(self._joined(parts) - on_held).supports(False))

    def _joined(self, parts: Iterable[Part]) -> Part:
        return reduce(operator.or_, parts, self._whole - self._whole)

    def _find(self, word: str) -> Part:
        # A face stands for all of itself, even if its entry has a condition.
        if word not in self._reader.domain.faces and (name := matching(word, self._parts)):
            if not self._parts[name]:
                raise InputError(f"the other walls leave nothing for {name}; name one of them")
            return self._parts[name]
        try:
            return self._whole.named(word)
        except InputError as error:
            raise InputError(f"{error}; and [walls] has {', '.join(self._parts)}") from None

    def _claim(self, name: str, entry: Mapping[str, Any]) -> Part:
        part = self._whole
        if "where" not in entry or name in self._reader.domain.faces:
            try:
                part = part.named(name)
            except InputError as error:
                raise InputError(f"{error}; or use rest, or pick facets with where") from None
        if "where" in entry:
            key, where = f"walls.{name}.where", entry["where"]
            if not (part := part.picked(self._reader.region(key, where, in_time=False))):
                limits = list(map(list, self._reader.domain.bounds.limits[:-1]))
                reason = f"it picks no part of the boundary, which lies in {limits}"
                raise bad(key, where, reason + "; leave some room, as in y > 0.99 for y = 1")
        for other, claimed in self._parts.items():
            if shared := part & claimed:
                raise InputError(
                    f"it and walls.{other} both claim {shared.describe()}; give each part one entry"
                )
        return part

    def _wall(self, name: str, entry: Mapping[str, Any]) -> Wall:
        functions = {
            key: self._reader.function(f"walls.{name}.{key}", value, True)
            for key, value in entry.items()
            if key != "where"
        }
        held = "temperature" in entry
        return (HeldWall if held else FluxWall)(name, self._parts[name].supports(held), **functions)


def check(model: Model, keys: Keys) -> None:
    """The walls' data are finite, and no transfer is negative."""
    for wall in model.boundary.walls:
        entry = (keys["walls"] or {}).get(wall.name)
        if not isinstance(entry, Mapping):
            continue
        for key in (key for key in entry if key != "where"):
            with blaming(f"walls.{wall.name}.{key}", entry[key]):
                check_finite_on(getattr(wall, key), wall.supports, model.domain)
                if key == "transfer":
                    check_not_negative(wall.transfer, wall.supports, model.domain)
