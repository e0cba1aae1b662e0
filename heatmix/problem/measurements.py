"""The section [measurements]."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError
from heatmix.model.inputs import InitialState
from heatmix.model.model import Model
from heatmix.model.outputs import Readings, Trajectory
from heatmix.problem import normalise, tracking
from heatmix.problem.domain import Domain
from heatmix.problem.sections import Section, Shapers, matching, own_names, require_one, shaped
from heatmix.problem.translate import Translator
from heatmix.problem.values import Keys, bad, blaming, is_list, require_moderate
from heatmix.tables.function import TIME_SLACK

_INITIAL = "initial"
_SENSORS = "{ near = [0.01], far = [0.03] }"
# How far outside a box, as a share of its side, a sensor still counts as on its face.
_ROUNDING = 1e-9


def shapers(domain: Domain) -> Shapers:
    return {"measurements": partial(_measurements, domain)}


def _measurements(domain: Domain, value: Any) -> Section | None:
    keys: Shapers = {
        "table": normalise.table,
        "sensors": partial(_sensors, domain.dimension),
        "region": lambda region: normalise.region(region, domain.dimension),
        "values": normalise.function_of_time,
        "find": lambda names: normalise.names(names, '["initial"]'),
        **dict.fromkeys(("noise", "regularisation"), normalise.above_zero),
    }
    if not (section := shaped("measurements", value, keys, '{ table = "readings.csv", ... }')):
        return None
    require = partial(require_one, "measurements", section)
    require({"table": '"thermocouples.csv"', "values": '"exp(-t)*sin(pi*x)"'})
    if "table" in section:
        require({"sensors": _SENSORS})
    for key, partner in (("sensors", "table"), ("region", "values")):
        if key in section and partner not in section:
            reason = f"it goes with measurements.{partner}, which is not given; remove it"
            raise bad(f"measurements.{key}", section[key], reason)
    if "noise" in section and "values" in section:
        reason = "it is that of a sensor's reading; for values on a region, give regularisation"
        raise bad("measurements.noise", section["noise"], reason)
    require({"find": '["initial"], or the names of heaters'})
    require({"regularisation": "1e-5"} | ({"noise": "0.5"} if "table" in section else {}))
    return section


def _sensors(dimension: int, value: Any) -> Section:
    positions = {}
    for name, given in own_names(value, _SENSORS).items():
        with blaming(f"measurements.sensors.{name}", given):
            positions[name] = tuple(map(normalise.scalar, given if is_list(given) else [given]))
            if len(positions[name]) != dimension:
                raise InputError(f"a position has one number for each axis, so {dimension} here")
    if not positions:
        raise InputError(f"give each column's name and its sensor's position, as in {_SENSORS}")
    return Section(positions)


def inputs(keys: Keys) -> tuple[InitialState, ...]:
    """The initial state, if it is to be found. Every heater has to be."""
    if not keys["measurements"]:
        return ()
    words, heaters, found = keys["measurements"]["find"], list(keys["heaters"] or ()), set()
    if _INITIAL in heaters:
        raise InputError("heaters.initial has the name that find keeps for y(0); rename it")
    with blaming("measurements.find", words):
        for word in words:
            if (name := matching(word, known := [_INITIAL, *heaters])) is None:
                raise InputError(f"{word!r} is not known; choose from {', '.join(known)}")
            found.add(name)
        if left := [name for name in heaters if name not in found]:
            raise InputError(
                f"the heater {left[0]} is not in it; add it, or if its curve is known, give that "
                "as equation.source or as a wall's flux"
            )
    return (InitialState(),) if _INITIAL in found else ()


def outputs(keys: Keys, reader: Translator) -> tuple[Readings | Trajectory, ...]:
    if not (section := keys["measurements"]):
        return ()
    if "table" in section:
        return (_readings(section, reader.domain, bool(inputs(keys))),)
    names = "measurements.region", "measurements.values"
    values = reader.function(names[1], section["values"], True)
    support = tracking.support("measurements", section, reader)
    return (Trajectory(support, values, figure="misfit", keys=names),)


def _readings(section: Mapping[str, Any], domain: Domain, finds_start: bool) -> Readings:
    table, positions, columns = section["table"], [], []
    for name, position in section["sensors"].items():
        with blaming(f"measurements.sensors.{name}", position):
            positions.append(_inside(np.array(position), domain))
            columns.append(table.column(name, gaps=True))
    values = np.transpose(columns)
    read = np.isfinite(values).any(axis=1)
    times, values, end = table.times[read], values[read], domain.horizon
    with blaming("measurements.table", table.name):
        if not len(times):
            raise InputError("the sensors' columns hold no reading; check their names")
        if len(outside := times[np.abs(times / end - 0.5) > 0.5 + TIME_SLACK]):
            raise InputError(
                f"the time {outside[0]:.10g}"
                + (f" and {len(outside) - 1:,} more are" if len(outside) > 1 else " is")
                + f" outside the horizon from 0 to {end:.10g}; remove such rows, count time from "
                "the start, or lengthen domain.horizon"
            )
        require_moderate(np.nanmax(np.abs(values)))
        # A point of y(0) can be given any value at no cost, so such a reading tells nothing.
        later = times > TIME_SLACK * end if finds_start else np.ones(len(times), bool)
        if not later.any():
            raise InputError(
                "readings at t = 0 alone cannot give the initial state; add later ones"
            )
    names, left_out = tuple(section["sensors"]), int(np.isfinite(values[~later]).sum())
    return Readings(
        names, np.array(positions), np.clip(times[later], 0, end), values[later], left_out
    )


def _inside(position: Array, domain: Domain) -> Array:
    """The position, moved onto a face of the box if only rounding keeps it off."""
    limits = np.array(domain.bounds.limits[:-1])
    nearest = np.clip(position, *limits.T)
    if domain.mesh is None and (abs(nearest - position) <= _ROUNDING * np.ptp(limits, 1)).all():
        return np.asarray(nearest)
    if domain.mesh is not None and domain.mesh.encloses(position):
        return position
    raise InputError(
        f"the sensor is outside the body, which lies in {limits.tolist()}; check its position "
        "and its units"
    )


def check(model: Model, keys: Keys) -> None:
    if "values" in (keys["measurements"] or ()):
        tracking.check_trajectory(model, keys["measurements"])
