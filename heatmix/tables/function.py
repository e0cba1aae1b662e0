"""A column of a table as a function of time, or of the temperature."""

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.expressions.expression import (
    TEMPERATURE,
    Coordinates,
    Expression,
    Knots,
    Opaque,
    interp,
    number,
    opaque,
)
from heatmix.tables.file import TableFile
from heatmix.tables.timeline import TIME_SLACK, Timeline


def interpolant(line: Timeline, name: str | None, horizon: float) -> tuple[Expression, list[str]]:
    """Linear between the rows, which must cover the horizon, with its caveats.

    A time given twice is a jump. Rows beyond the horizon may hold anything.
    """
    file, column = line.file, line.index(name)
    present = ~file.missing(column)[line.rows]
    rows, times = line.rows[present], line.times[present]
    if not len(rows):
        raise InputError(f"{file.name}: {file.sheet.headings[column]!r} holds no value; fill it in")
    notes = line.caveats(times)
    slack = TIME_SLACK * horizon
    if times[0] > slack or times[-1] < horizon - slack:
        raise InputError(
            f"{file.name} runs from t = {times[0]:.10g} to {times[-1]:.10g}, and does not cover "
            f"the horizon from 0 to {horizon:.10g}; add rows, or set start or time_unit"
        )
    start = int(np.searchsorted(times, slack, side="right")) - 1
    used = slice(start, int(np.searchsorted(times, horizon - slack)) + 1)
    rows, times, values = rows[used], times[used], file.numbers(column, rows[used])
    if len(third := rows[2:][times[2:] == times[:-2]]):
        raise InputError(
            f"{file.place(third[0], line.columns[0])}: this time is given three times; give it "
            "twice for a jump, or write the times with more digits"
        )
    if len(gaps := np.setdiff1d(np.arange(rows[0], rows[-1]), rows)):
        notes.append(
            f"{file.place(gaps[0], column)} has no value, or a logger's mark for none; such rows, "
            f"{len(gaps):,} in all, are bridged by straight lines"
        )
    if not np.ptp(values):
        return number(values[0]), notes

    def between_rows(x: Coordinates, t: Array, cells: Indices | None) -> Array:
        return np.asarray(np.interp(t, times, values))

    planes = {"t": times[1:-1]}
    return opaque(Opaque(between_rows, frozenset("t"), planes, known_smooth=True)), notes


def over_temperature(file: TableFile, name: str | None) -> Expression:
    """Linear between the rows, and constant beyond them. The first column is the temperature."""
    column = file.index(name, (0,))
    if len(rows := np.flatnonzero(~file.missing(column))) < 2:
        raise InputError(f"{file.name}: {file.sheet.headings[column]!r} needs two values or more")
    if file.numbers(0, rows[:1]) > file.numbers(0, rows[-1:]):
        rows = rows[::-1]
    temperatures = file.numbers(0, rows)
    if len(falls := rows[1:][np.diff(temperatures) < 0]):
        raise InputError(f"{file.place(falls[0], 0)}: the temperatures are out of order; sort them")
    return interp(TEMPERATURE, Knots(temperatures, file.numbers(column, rows)))


def rows_of(expression: Expression) -> Array | None:
    """If it is a table's column, the times of the rows strictly inside the horizon."""
    leaf = expression.leaf
    if not leaf or not leaf.known_smooth or leaf.variables != {"t"} or "t" not in leaf.planes:
        return None
    times = leaf.planes["t"]
    before_jump = np.diff(times, append=np.inf) == 0
    return np.asarray(np.where(before_jump, np.nextafter(times, -np.inf), times))
