"""The section [measurements]."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError
from heatmix.meshes.mesh import describe_point
from heatmix.model.domain import Domain
from heatmix.model.inputs import InitialState
from heatmix.model.model import Model
from heatmix.model.outputs import Readings, Trajectory
from heatmix.problem import normalise, tracking
from heatmix.problem.sections import Section, Shapers, matching, own_names, require_one, shaped
from heatmix.problem.tables import TIME_KEYS
from heatmix.problem.translate import Translator
from heatmix.problem.values import Keys, bad, blaming, is_list, require_moderate
from heatmix.tables.timeline import TIME_SLACK, Timeline

_INITIAL = "initial"
_SENSORS = "{ near = [0.01], far = [0.03] }"
# Readings that span less of the horizon may be in another unit: minutes span a sixtieth.
_BRIEF = 0.02
_OTHER_UNIT = 'time_unit if they are in another unit, with "d" for the dates of a spreadsheet'


def shapers(domain: Domain) -> Shapers:
    return {"measurements": partial(_measurements, domain)}


def _measurements(domain: Domain, value: Any) -> Section | None:
    keys: Shapers = {
        "table": normalise.table,
        **TIME_KEYS,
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
    partners = dict.fromkeys(("sensors", *TIME_KEYS), "table") | {"region": "values"}
    for key, partner in partners.items():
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
        return (_readings(section, reader, bool(inputs(keys))),)
    names = "measurements.region", "measurements.values"
    values = reader.function(names[1], section["values"], True)
    support = tracking.support("measurements", section, reader)
    return (Trajectory(support, values, figure="misfit", keys=names),)


def _readings(section: Mapping[str, Any], reader: Translator, finds_start: bool) -> Readings:
    table, end, positions, columns = section["table"], reader.domain.horizon, [], []
    with blaming("measurements.table", table.name):
        line = reader.timeline(section)
    within = np.abs(line.times / end - 0.5) <= 0.5 + TIME_SLACK
    held = np.zeros(len(within), int)
    for name, position in section["sensors"].items():
        with blaming(f"measurements.sensors.{name}", position):
            positions.append(_inside(name, np.array(position), reader))
            held += ~table.missing(line.index(name))[line.rows]
            columns.append(_column(line, name, within, reader.notes))
    read = held[within] > 0
    times, values = line.times[within][read], np.transpose(columns)[read]
    with blaming("measurements.table", table.name):
        if not held.any():
            raise InputError("the sensors' columns hold no reading; check their names")
        first, last = line.times[held > 0][[0, -1]]
        span = f"from t = {first:.10g} to {last:.10g}, and the horizon from 0 to {end:.10g}"
        if not len(times):
            raise InputError(f"its readings run {span}; set start, or {_OTHER_UNIT}")
        reader.notes += line.caveats(line.times[held > 0])
        if beyond := held[~within].sum():
            reader.notes.append(
                f"{table.name}: readings beyond the horizon are left out, {beyond:,} of "
                f"{held.sum():,}: they run {span}"
            )
        elif 0 < last - first < _BRIEF * end and "time_unit" not in section:
            reader.notes.append(f"{table.name}: its readings run only {span}; set {_OTHER_UNIT}")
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


def _column(line: Timeline, name: str, within: Array, notes: list[str]) -> Array:
    """A sensor's readings within the horizon, with NaN for those that are missing."""
    table, column, rows = line.file, line.index(name), line.rows[within]
    present, values = ~table.missing(column)[rows], np.full(len(rows), np.nan)
    values[present] = table.numbers(column, rows[present])
    if len(marks := rows[table.marks(column)[rows]]):
        notes.append(
            f"{table.place(marks[0], column)}: {table.sheet.rows[marks[0]].cell(column)} is a "
            f"logger's mark for no reading; such cells are left out, {len(marks):,} in all"
        )
    if not present.any():
        notes.append(
            f"{table.name}: the sensor {name} has no reading at all within the horizon, so the "
            "others alone are fitted; check its column, or remove it from measurements.sensors"
        )
    return values


def _inside(name: str, position: Array, reader: Translator) -> Array:
    """The position, moved onto the boundary if only rounding or flat facets keep it off."""
    point, moved = reader.domain.place_sensor(position)
    if moved:
        reader.notes.append(
            f"the sensor {name} is {moved:.3g} outside the mesh, whose facets are flat, and was "
            f"moved onto its wall at {describe_point(point)}"
        )
    return point


def check(model: Model, keys: Keys) -> None:
    if "values" in (keys["measurements"] or ()):
        tracking.check_trajectory(model, keys["measurements"])
