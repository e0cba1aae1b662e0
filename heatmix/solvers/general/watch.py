"""Watch a nonlinear model's temperature for where its data stop making sense."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.expression import ONE, TEMPERATURE, Evaluator, Expression, apply
from heatmix.expressions.temperature import has_temperature, table_ranges
from heatmix.meshes.mesh import describe_point
from heatmix.model.nonlinear import ABSOLUTE_ZERO, Property
from heatmix.model.support import BODY, Support
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.ranks import largest
from heatmix.spaces.mesh_space import MeshSpace

# A property has run out if it has fallen to this share of its largest value in the body or before.
_VANISHED = 0.02
# A temperature blows up if it would cross its range so many times within the horizon.
_RUNAWAY = 1e5
# Polynomials overshoot, so a temperature may pass a limit by this share of its range.
_SLACK = 2e-3


@dataclass(frozen=True, order=True)
class _Extreme:
    value: float
    temperature: float
    position: tuple[float, ...]

    def at(self, t: float) -> str:
        return f"at t = {t:.6g}, near {describe_point(np.array(self.position))}"


class Watch:
    """It looks at the nodes of the elements, and at the quadrature points of walls."""

    def __init__(self, space: MeshSpace) -> None:
        self._model = model = space.model
        self._properties = [p for p in model.nonlinear.properties if has_temperature(p.function)]
        self._sampling = cache(lambda s: space.nodes if s is BODY else space.sampling(s, ONE))
        self._ranges: dict[Support, tuple[float, float]] = {}

    def _least(self, function: Expression, support: Support, t: float, y: Array) -> _Extreme:
        """NaN counts as −∞."""
        sampling = self._sampling(support)
        points, temperatures = sampling.points, sampling.values(y[None])[0]
        values = Evaluator(points.x, t, points.labels, {TEMPERATURE: temperatures})(function)
        values = np.nan_to_num(values + 0 * temperatures, nan=-np.inf, neginf=-np.inf)
        mine = _Extreme(np.inf, 0, ())
        if values.size:
            best = np.unravel_index(values.argmin(), values.shape)
            scales = np.abs(self._model.domain.extent).max(axis=1)  # so that rounding shows as 0
            position = tuple((np.round([x[best] for x in points.x] / scales, 9) * scales).tolist())
            mine = _Extreme(float(values[best]), float(temperatures[best]), position)
        return min(WORLD.allgather(mine)) if WORLD.size > 1 else mine

    def forget(self) -> None:
        """The states so far were only on the way to one that counts."""
        self._ranges = {}

    def fault(self, t: float, y: Array) -> str | None:
        for support in dict.fromkeys(each.support for each in self._properties):
            values = self._sampling(support).values(y[None])
            low, high = self._ranges.get(support, (np.inf, -np.inf))
            self._ranges[support] = values.min(initial=low), values.max(initial=high)
        for each in (p for p in self._properties if p.sign != "any"):
            least = self._least(each.function, each.support, t, y)
            if least.value < 0 or (least.value == 0 and each.sign == "positive"):
                return self._ran_out(each, least, t)
        if (unit := self._model.domain.temperature_unit) is not None:
            coldest = self._least(TEMPERATURE, BODY, t, y)
            if coldest.value < ABSOLUTE_ZERO[unit] - _SLACK * (largest(y) - coldest.value):
                return (
                    f"the temperature falls below absolute zero {coldest.at(t)}; more heat is "
                    "taken out than the body holds, so check the signs and sizes of its fluxes"
                )
        return None

    def _ran_out(self, given: Property, least: _Extreme, t: float) -> str:
        fault = "turns negative" if least.value > -np.inf else "is undefined"
        return (
            f"{given.key} {fault} {least.at(t)}, where the temperature reaches "
            f"{least.temperature:.6g}; give it values there too, as interp, abs or max do"
        )

    def breakdown(self, t: float, y: Array, rate: Array) -> str:
        extent = max(largest(y) + largest(-y), largest(np.abs(y - self._reference)))
        for each in self._properties:
            # Just beside the temperatures that were reached, it may be undefined.
            beside = y - _SLACK * extent, y + _SLACK * extent
            least = min(self._least(each.function, each.support, t, near) for near in beside)
            usual = -self._least(-each.function, each.support, t, 0 * y + self._reference).value
            if least.value == -np.inf or (
                each.sign == "positive" and least.value < _VANISHED * usual
            ):
                return self._ran_out(each, least, t)
        place = self.place_of(t, rate)
        if largest(np.abs(rate)) * self._model.horizon > _RUNAWAY * extent:
            return (
                f"the temperature blows up {place}: it has reached "
                f"{largest(np.abs(y)):.3g} in size and runs away ever faster, so there is no "
                "solution up to the horizon; shorten the horizon, or cool the body"
            )
        return (
            f"the simulation did not converge {place}, even on very short steps; this may be a "
            "failure of the method. If the data jump in temp, as a thermostat's or a narrow latent "
            "heat's do, spread the jump over a degree or so"
        )

    def place_of(self, t: float, values: Array) -> str:
        """In words: where a function of the space is largest in size."""
        return self._least(-apply("abs", TEMPERATURE), BODY, t, values).at(t)

    @property
    def _reference(self) -> float:
        return self._model.nonlinear.reference

    def notes(self) -> Iterator[str]:
        """A caveat for each table whose range was left, in the states that `fault` was shown."""
        for each in self._properties:
            low, high = self._ranges.get(each.support, (np.inf, -np.inf))
            low, high = -largest(np.array(-low)), largest(np.array(high))
            slack = _SLACK * (high - low)
            for first, last in table_ranges(each.function):
                if low < first - slack or high > last + slack:
                    yield (
                        f"{each.key} is given for temperatures from {first:g} to {last:g}, and "
                        f"they reach {low if low < first - slack else high:.4g}; beyond its ends "
                        "it is taken as constant"
                    )
