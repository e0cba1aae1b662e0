"""The section [measurements]: what was measured, and what is to be found from it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError
from heatmix.meshes.mesh import describe_point
from heatmix.model import depths
from heatmix.model.domain import Domain
from heatmix.model.inputs import InitialState
from heatmix.model.model import Model
from heatmix.model.outputs import Readings, Trajectory
from heatmix.problem import normalise
from heatmix.problem.normalise import Region, TableKeys, TimeFunction
from heatmix.problem.sections import (
    FrozenDict,
    Key,
    NeedsDomain,
    declared,
    matching,
    own_names,
    read_section,
    require_one,
)
from heatmix.problem.translate import Translator
from heatmix.problem.values import bad, blaming, require_moderate
from heatmix.tables.numbers import is_fault
from heatmix.tables.timeline import TIME_SLACK, Timeline

_INITIAL = "initial"
_EXAMPLE = '{ table = "readings.csv", ... }'
_SENSORS = "{ near = [0.01], far = [0.03] }"
_NOISES = "{ near = 0.5, far = 0.1 }"
# Readings that span less of the horizon may be in another unit: minutes span a sixtieth.
_BRIEF = 0.02
_STUCK = 10  # so many equal readings, and no other, look like a broken sensor
# A sensor is shallow if heat reaches it within these shares of a reading's interval and of T.
_SHALLOW, _SHALLOW_OF_HORIZON = 0.1, 1e-4
_OTHER_UNIT = 'time_unit if they are in another unit, with "d" for the dates of a spreadsheet'


@NeedsDomain
def _sensors(value: object, domain: Domain) -> Mapping[str, Sequence[float]]:
    positions = {}
    for name, given in own_names(value, _SENSORS).items():
        with blaming(f"measurements.sensors.{name}", given):
            positions[name] = tuple(map(normalise.scalar, normalise.as_list(given)))
            if len(positions[name]) != (d := domain.dimension):
                raise InputError(f"a position has one number for each axis, so {d} here")
    if not positions:
        raise InputError(f"give each column's name and its sensor's position, as in {_SENSORS}")
    return FrozenDict(positions)


def _noise(value: object) -> float | str | Mapping[str, float]:
    if not isinstance(value, Mapping):
        return normalise.above_zero_or_auto(value)
    noises = {}
    for name, given in own_names(value, _NOISES).items():
        with blaming(f"measurements.noise.{name}", given):
            noises[name] = normalise.above_zero(given)
    return FrozenDict(noises)


def _order(value: object) -> int:
    if (order := normalise.scalar(value)) not in (0, 1):
        raise InputError("give 0 to keep a heater's curve small, or 1 to keep its slope small")
    return int(order)


class MeasurementKeys(TableKeys, total=False):
    sensors: Annotated[Mapping[str, Sequence[float]], Key(_sensors, "each sensor's position")]
    region: Annotated[Region, Key(normalise.region, "where `values` were measured")]
    values: Annotated[TimeFunction, Key(normalise.time_function, "the measured state")]
    find: Annotated[
        Sequence[str], Key(partial(normalise.names, example='["initial"]'), "what is unknown")
    ]
    noise: Annotated[
        float | str | Mapping[str, float], Key(_noise, "a reading's standard deviation")
    ]
    regularisation: Annotated[float, Key(normalise.above_zero, "the factor on cost²")]
    order: Annotated[int, Key(_order, "the derivative of a heater's curve that has a cost")]


@NeedsDomain
def read_measurements(value: object, domain: Domain) -> MeasurementKeys | None:
    if not (keys := read_section("measurements", value, MeasurementKeys, _EXAMPLE, domain)):
        return None
    require = partial(require_one, "measurements", keys)
    require(table='"thermocouples.csv"', values='"exp(-t)*sin(pi*x)"')
    if "table" in keys:
        require(sensors=_SENSORS)
    partners = dict.fromkeys(("sensors", *declared(TableKeys)), "table") | {"region": "values"}
    for key, partner in partners.items():
        if key in keys and partner not in keys:
            reason = f"it goes with measurements.{partner}, which is not given; remove it"
            raise bad(f"measurements.{key}", keys.get(key), reason)
    if "noise" in keys and "values" in keys:
        reason = "it is that of a sensor's reading; for values on a region, give regularisation"
        raise bad("measurements.noise", keys["noise"], reason)
    require(find='["initial"], or the names of heaters or of parameters')
    return keys


def inputs(
    keys: MeasurementKeys | None, heaters: Sequence[str], parameters: Collection[str]
) -> tuple[InitialState, ...]:
    """The initial state, if it is to be found. All the heaters must be among what is to be."""
    if not keys:
        return ()
    if _INITIAL in heaters:
        raise InputError("heaters.initial has the name that find keeps for y(0); rename it")
    known = [_INITIAL, *heaters]
    found = set()
    with blaming("measurements.find", keys["find"]):
        for word in keys["find"]:
            if word in parameters and word not in known:
                continue
            if (name := matching(word, known)) is None:
                choices = ", ".join([*known, *parameters])
                raise InputError(f"{word!r} is not known; choose from {choices}")
            found.add(name)
        if left := [name for name in heaters if name not in found]:
            raise InputError(
                f"the heater {left[0]} is not in it; add it, or if its curve is known, give that "
                f"as heaters.{left[0]}.curve"
            )
    if found and "table" in keys:
        require_one("measurements", keys, regularisation="1e-5", noise="0.5")
    elif found:
        require_one("measurements", keys, regularisation="1e-5")
    elif "table" in keys and "regularisation" in keys:
        reason = "it is for a heater's curve or the start, and parameters have none; remove it"
        raise bad("measurements.regularisation", keys["regularisation"], reason)
    return (InitialState(),) if _INITIAL in found else ()


def with_order(model: Model, keys: MeasurementKeys) -> Model:
    """The order is 1 if it is given, or if a sensor is too near a heated wall for order 0.

    A regularisation is in the units of its order, so beside one the order is never changed.
    """
    order, readings = keys.get("order"), model.outputs[0]
    if order or "noise" not in keys or not isinstance(readings, Readings):
        return model.with_costs(order or 0, {})
    brief = min(_SHALLOW * readings.interval, _SHALLOW_OF_HORIZON * model.horizon)
    limit = depths.penetration(model, brief) if order is None else 0
    if (shallow := next(depths.within(model, limit), None)) is None:
        return model
    place = "just below" if shallow.depth else "on"
    note = (
        f"order = 1 is used, since the sensor {shallow.sensor} lies {place} the wall that "
        f"{shallow.heater} heats, where order = 0 would fit each reading by a spike; set "
        "measurements.order = 1 to confirm it"
    )
    return replace(model.with_costs(1, {}), notes=(*model.notes, note))


def output(keys: MeasurementKeys, reader: Translator, finds_start: bool) -> Readings | Trajectory:
    if "table" in keys:
        return _readings(keys, reader, finds_start)
    names = "measurements.region", "measurements.values"
    values = reader.of_space_and_time(names[1], keys["values"])
    support = reader.support(names[0], keys.get("region"))
    return Trajectory(support, values, figure="misfit", keys=names)


def _readings(keys: MeasurementKeys, reader: Translator, finds_start: bool) -> Readings:
    horizon = reader.domain.horizon
    with blaming("measurements.table", table_name := normalise.table(keys["table"]).name):
        line = reader.timeline(keys)
    within = np.abs(line.times / horizon - 0.5) <= 0.5 + TIME_SLACK
    counts = np.zeros(len(within), int)  # of the readings in each row
    positions, columns = [], []
    for name, position in keys["sensors"].items():
        with blaming(f"measurements.sensors.{name}", position):
            positions.append(_placed(name, np.array(position), reader))
            counts += ~line.file.missing(line.index(name))[line.rows]
            columns.append(_column(line, name, within, reader.notes))
    is_read = counts[within] > 0
    times, values = line.times[within][is_read], np.transpose(columns)[is_read]
    with blaming("measurements.table", table_name):
        reader.notes += _check_span(line, counts, within, horizon, "time_unit" in keys)
        require_moderate(np.nanmax(np.abs(values)))
        # A point of y(0) can be given any value at no cost, so such a reading tells nothing.
        used = times > TIME_SLACK * horizon if finds_start else np.ones(len(times), bool)
        if not used.any():
            raise InputError(
                "readings at t = 0 alone cannot give the initial state; add later ones"
            )
    left_out = int(np.isfinite(values[~used]).sum())
    times = np.clip(times[used], 0, horizon)
    names = tuple(keys["sensors"])
    noises = _of_each_sensor(keys.get("noise"), names)
    return Readings(names, np.array(positions), times, values[used], left_out, noises)


def _of_each_sensor(noise: object, names: Sequence[str]) -> Array | None:
    if not isinstance(noise, Mapping):
        return np.full(len(names), noise) if isinstance(noise, float) else None
    given = {matching(word, names): value for word, value in noise.items()}
    if given.keys() != set(names) or len(given) < len(noise):
        reason = f"give one for each of the sensors {', '.join(names)}, and no other"
        raise bad("measurements.noise", noise, reason)
    return np.array([given[name] for name in names])


def _check_span(
    line: Timeline, counts: Array, within: Array, horizon: float, has_unit: bool
) -> list[str]:
    """Some readings lie within the horizon. Returns the caveats about their times."""
    if not counts.any():
        raise InputError("the sensors' columns hold no reading; check their names")
    first, last = line.times[counts > 0][[0, -1]]
    span = f"from t = {first:.10g} to {last:.10g}, and the horizon from 0 to {horizon:.10g}"
    if not counts[within].any():
        raise InputError(f"its readings run {span}; set start, or {_OTHER_UNIT}")
    notes = line.caveats(line.times[counts > 0])
    if beyond := counts[~within].sum():
        notes.append(
            f"{line.file.name}: readings beyond the horizon are left out, {beyond:,} of "
            f"{counts.sum():,}: they run {span}"
        )
    elif 0 < last - first < _BRIEF * horizon and not has_unit:
        notes.append(f"{line.file.name}: its readings run only {span}; set {_OTHER_UNIT}")
    return notes


def _column(line: Timeline, name: str, within: Array, notes: list[str]) -> Array:
    """A sensor's readings within the horizon, with NaN for those that are missing."""
    table, column, rows = line.file, line.index(name), line.rows[within]
    present = ~table.missing(column)[rows]
    values = np.full(len(rows), np.nan)
    values[present] = table.numbers(column, rows[present])
    is_mark, cells = table.marks(column), table.sheet.rows
    if marks := [
        row for row in rows[~present] if is_mark[row] or is_fault(cells[row].cell(column))
    ]:
        notes.append(
            f"{table.place(marks[0], column)}: {cells[marks[0]].cell(column)} is a "
            f"logger's mark for no reading; such cells are left out, {len(marks):,} in all"
        )
    if not present.any():
        notes.append(
            f"{table.name}: the sensor {name} has no reading at all within the horizon, so the "
            "others alone are fitted; check its column, or remove it from measurements.sensors"
        )
    elif present.sum() >= _STUCK and not np.ptp(values[present]):
        notes.append(
            f"{table.name}: the sensor {name} reads {values[present][0]:g} throughout; if it is "
            "broken, remove it from measurements.sensors, since the fit follows it too"
        )
    return values


def _placed(name: str, position: Array, reader: Translator) -> Array:
    """The position, moved onto the boundary if only rounding or flat facets keep it off."""
    point, moved = reader.domain.place_sensor(position)
    if moved:
        reader.notes.append(
            f"the sensor {name} is {moved:.3g} outside the mesh, whose facets are flat, and was "
            f"moved onto its wall at {describe_point(point)}"
        )
    return point
