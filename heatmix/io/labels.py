"""What the axes of a picture are called: in an engineer's words and units, or else by symbols."""

from math import floor, log10
from typing import NamedTuple

import numpy as np

from heatmix.expressions.expression import ONE
from heatmix.io.snapshots import Snapshots
from heatmix.io.units import units_of
from heatmix.model.inputs import Heater, Input
from heatmix.model.model import Model
from heatmix.problem.domain import REAL_CAPACITIES, REAL_CONDUCTIVITIES
from heatmix.problem.problem import Problem

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PREFIXES = {3: "k", 6: "M", 9: "G"}
_COLDEST_IN_KELVIN = 200  # a part that is ever below this is taken to be in °C


class Quantity(NamedTuple):
    name: str
    unit: str = ""

    def multiple(self, size: float) -> tuple[float, str]:
        """The factor and the name of the unit in which numbers up to `size` read well."""
        if self.unit == "s" and size > 1000:
            return (60, "min") if size <= 3 * 3600 else (3600, "h")
        power = 3 * floor(log10(max(size, 1e-300)) / 3)
        if self.unit.startswith("W") and size >= 1e4 and power in _PREFIXES:
            return 10.0**power, _PREFIXES[power] + self.unit
        if not size or 1e-3 <= size < 1e5:
            return 1, self.unit
        return 10.0**power, f"10{str(power).translate(_RAISED)} {self.unit}".strip()

    def text(self, value: float, size: float | None = None) -> str:
        factor, unit = self.multiple(size or abs(value)) if self.unit else (1, "")
        return f"{value / factor:.4g} {'× ' if unit.startswith('10') else ''}{unit}".strip()


class Labels:
    """A problem has units if it states them, or if its material is a real one in SI units."""

    def __init__(self, problem: Problem, model: Model, body: Snapshots) -> None:
        domain, units = model.domain, units_of(model.domain)
        self._heaters, self._horizon = problem.heaters or {}, model.horizon
        self._watts = units.heat.replace("J", "W").strip() or "W"
        self.has_units = domain.states_units or _is_real(model, body)
        names = "rz" if domain.is_round else domain.axes
        if not self.has_units:
            self.state, self.time = Quantity("state $y$"), Quantity("$t$")
            self.axes = [Quantity(f"${name}$") for name in names]
            return
        is_celsius = min(body.state(t).min() for t in (0.0, model.horizon)) < _COLDEST_IN_KELVIN
        degrees = units.temperature.strip() or ("°C" if is_celsius else "°C or K")
        self.state, self.time = Quantity("temperature", degrees), Quantity("time", "s")
        self.axes = [Quantity(name, domain.length_unit or "m") for name in names]

    @property
    def noun(self) -> str:
        return self.state.name.removesuffix(" $y$")

    def in_degrees(self, name: str) -> Quantity:
        return Quantity(name, self.state.unit)

    def moment(self, t: float) -> str:
        return f"{'t' if self.has_units else '$t$'} = {self.time.text(t, self._horizon)}"

    def plane(self, axis: int, position: float) -> str:
        return f"{self.axes[axis].name} = {self.axes[axis].text(position)}"

    def input(self, given: Input) -> Quantity:
        """A heater's curve, or the free field."""
        heater = given if isinstance(given, Heater) else None
        held = {support.held for support in given.supports}
        if not self.has_units or len(held) > 1:
            return Quantity("$u(t)$" if heater else "control $v$")
        if heater and self._heaters[heater.name].get("power"):
            return Quantity("power", self._watts)
        if heater and heater.transfers:
            name, unit = "rise of the ambient", self.state.unit
        elif any(held):
            name, unit = "rise of the wall", self.state.unit
        else:
            name, unit = ("flux", "W/m²") if given.supports[0].on_wall else ("source", "W/m³")
        return Quantity(f"{name} ÷ shape" if heater and heater.shape is not ONE else name, unit)


def _is_real(model: Model, body: Snapshots) -> bool:
    data = model.equation.capacity, model.equation.diffusion[0][0]
    ranges = zip(data, (REAL_CAPACITIES, REAL_CONDUCTIVITIES), strict=True)
    return all(low <= np.median(body.evaluate(f, 0.0)) <= high for f, (low, high) in ranges)
