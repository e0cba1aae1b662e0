"""The temperatures and the balance of heat, in words."""

from collections.abc import Iterator
from math import floor, log10

import numpy as np

from heatmix.io.units import units_of
from heatmix.meshes.mesh import describe_point
from heatmix.model.model import Model
from heatmix.solution.temperatures import Temperatures

_MOST_WALLS = 6


def heat_rows(shown: Temperatures, model: Model) -> Iterator[tuple[str, str]]:
    """A temperature shows the digits that hold."""
    figures, units = shown.figures, units_of(model.domain)
    is_steady = model.is_steady and not model.inputs
    error, peak = figures["temperature_error"], figures["peak_temperature"]
    size = max([abs(peak), *(abs(probe["min"]) for probe in figures["probes"].values())])
    decimals = min(-floor(log10(error or 1e-300)), 6 - floor(log10(size or 1)))

    def degrees(value: float) -> str:
        return f"{round(value, decimals) + 0:.8g}{units.temperature}"

    for name, probe in figures["probes"].items():
        low, high = degrees(probe["min"]), degrees(probe["max"])
        course = "" if low == high else f" at the end, and between {low} and {high} on the way"
        yield f"probe {name}", degrees(probe["final"]) + course
    place = describe_point(np.array(figures["peak_position"])) + units.length
    when = "" if is_steady else f", t = {figures['peak_time']:.4g}{units.time}"
    yield "hottest", f"{degrees(peak)} at {place}{when}"
    if error is not None:
        yield "temperatures", f"estimated to be within {error:.2g}{units.temperature}"
    walls = sorted(figures["walls"].items(), key=lambda item: -abs(item[1]["heat"]))
    heats = {name: wall["heat"] for name, wall in walls[:_MOST_WALLS]}
    heats["the other walls"] = sum(wall["heat"] for _, wall in walls[_MOST_WALLS:])
    heats["the source and the flow"] = figures["generated"]
    least = 1e-7 * max(map(abs, [*heats.values(), figures["stored"]]))
    heats = {name: heat for name, heat in heats.items() if abs(heat) > least}
    if is_steady:
        watts = units.heat.replace("J", "W")
        parts = [f"{heat / model.horizon:.4g}{watts} by {name}" for name, heat in heats.items()]
        yield "power in", ", ".join(parts)
        return
    parts = [f"{heat:.4g}{units.heat} by {name}" for name, heat in heats.items()]
    stored = figures["stored"] if abs(figures["stored"]) > least else 0
    yield "heat in", ", ".join(parts)
    yield "heat stored", f"{stored:.4g}{units.heat}"
