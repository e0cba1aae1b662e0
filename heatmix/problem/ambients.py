"""Heaters that add to the ambient of walls, as an oven's air does."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from heatmix.expressions.expression import ZERO, Expression, combine, variable
from heatmix.expressions.temperature import has_temperature
from heatmix.model.inputs import Heater
from heatmix.model.support import Support
from heatmix.model.walls import FluxWall, Wall
from heatmix.problem.heaters import HeaterKeys
from heatmix.problem.parts import Part
from heatmix.problem.values import bad
from heatmix.problem.walls import WallParts


class Ambients:
    """Through a transfer h that is data, such a heater is a flux h u. Any other needs a term."""

    def __init__(
        self, keys: Mapping[str, HeaterKeys], walls: Sequence[Wall], parts: WallParts
    ) -> None:
        self._keys, self._walls, self._parts = keys, walls, parts
        self._places: dict[str, Part] = {}
        for name, entry in keys.items():
            if "acts_on" in entry and "boundary" not in entry:
                reason = "only a wall has a flux and an ambient; give boundary, or remove the key"
                raise bad(f"heaters.{name}.acts_on", entry["acts_on"], reason)
            if entry.get("acts_on") == "ambient":
                self._places[name] = parts.part(entry["boundary"])
        self._drives = {name: variable(f"heaters.{name}") for name in self._places}

    def _on(self, wall: Wall) -> dict[str, Part]:
        own = self._parts.by_name[wall.name]
        return {name: shared for name, place in self._places.items() if (shared := own & place)}

    def _is_a_term(self, wall: Wall) -> bool:
        if not isinstance(wall, FluxWall):
            return False
        is_sought = any("curve" not in self._keys[name] for name in self._on(wall))
        varies = has_temperature(wall.transfer) or (is_sought and "t" in wall.transfer.variables)
        return varies or not wall.emissivity.is_zero

    def heater(self, heater: Heater) -> Heater:
        """With a support for each wall that it meets, if it adds to their ambient."""
        if (name := heater.name) not in self._places:
            return heater
        transfers, drive = {}, None
        for wall in (each for each in self._walls if name in self._on(each)):
            is_a_term = self._is_a_term(wall)
            if wall.transfer.is_zero and not is_a_term:
                reason = f"the wall {wall.name} has no transfer or emissivity; give it one"
                raise bad(f"heaters.{name}.acts_on", "ambient", reason)
            drive = self._drives[name] if is_a_term else drive
            for support in self._on(wall)[name].supports(held=False):
                transfers[support] = ZERO if is_a_term else wall.transfer
        gains = tuple(transfers.values())
        return replace(heater, supports=tuple(transfers), transfers=gains, drive=drive)

    def added(self, wall: Wall, heaters: Sequence[Heater]) -> dict[Support, Expression] | None:
        """What the heaters add on each part of a wall, if its exchange is a nonlinear term."""
        if not self._is_a_term(wall):
            return None
        shapes = {heater.name: heater.shape for heater in heaters}
        pieces = [(self._parts.by_name[wall.name], [ZERO])]
        for name, place in self._on(wall).items():
            more = shapes[name] * self._drives[name]
            inside = [(part & place, [*added, more]) for part, added in pieces]
            outside = [(part - place, added) for part, added in pieces]
            pieces = [(part, added) for part, added in inside + outside if part]
        return {s: combine("+", added) for part, added in pieces for s in part.supports(held=False)}
