"""The time of each row of a table, in the problem's unit.

A column of time holds plain numbers, stamps, or numbers that stand for stamps: seconds since 1970,
or a spreadsheet's serial days. The last are written out as stamps, and then read like any other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError, in_file
from heatmix.tables.file import TableFile
from heatmix.tables.headings import (
    SECONDS,
    names_counter,
    names_date,
    names_time,
    starts_with_time,
    time_forms,
    time_unit,
)
from heatmix.tables.layout import Sheet
from heatmix.tables.numbers import is_numeric
from heatmix.tables.stamps import DAY, Stamp, elapsed, parse_stamp, spreadsheet_damage

type _StampWriter = Callable[[float], str]

TIME_SLACK = 1e-9
"""By this share of the horizon a table's times may miss its ends, as rounded sums of steps do."""

# Seconds since an epoch, and a spreadsheet's days since its own, for the years that logs are from.
_EPOCH_SECONDS = 1e8, 1e11
_SERIAL_DAYS = 2e4, 8e4
_SERIAL_ZERO = datetime(1899, 12, 30)
_SAMPLED_ROWS = 9  # by which a column is judged


@dataclass(frozen=True)
class Timing:
    """What a problem says of a table's time: its keys, its horizon and its units."""

    horizon: float
    states_units: bool = False
    """Whether the problem says that it is in SI units."""
    looks_si: bool = False
    time: tuple[str, ...] = ()
    start: str | float | None = None
    time_unit: str | None = None
    time_format: str | None = None


@dataclass(frozen=True, eq=False)
class Timeline:
    """The rows of a file that have a time, with their times, which never fall."""

    file: TableFile
    columns: tuple[int, ...]
    """Those that hold the time."""
    rows: Indices
    times: Array
    stamped: bool
    notes: list[str]

    def index(self, name: str | None) -> int:
        """The column of values with this name, or the only one."""
        return self.file.index(name, self.columns)

    def caveats(self, times: Array) -> list[str]:
        """What a user should know if the rows at these times are used."""
        with in_file(self.file.name):
            doubt = spreadsheet_damage(times) if self.stamped else None
        return [f"{self.file.name}: {note}" for note in (*self.notes, doubt) if note]


@lru_cache(maxsize=4)
def timeline(file: TableFile, timing: Timing) -> Timeline:
    """Several keys of a problem often name one file, and each variation of it asks again."""
    notes: list[str] = []
    rows = np.arange(len(file.sheet.rows))
    columns = tuple(file.index(name, by_letter=True) for name in timing.time)
    if columns:  # such as Artisan's Time2, which runs only during the roast
        filled = np.flatnonzero([bool(cell) for cell in file.cells(columns[-1], rows)])
        rows = rows[filled[0] : filled[-1] + 1] if len(filled) else rows
        if blank := len(file.sheet.rows) - len(rows):
            notes.append(f"rows with no time are left out, {blank:,} in all")
    columns = columns or ((0,) if file.verbatim else _time_columns(file.sheet))
    writers = [_stamp_writer(file, column, columns, rows, timing) for column in columns]
    if writers[0] and isinstance(timing.start, float):
        timing = replace(timing, start=writers[0](timing.start))
    if stamps := None if file.verbatim else _stamps(file, columns, rows, writers):
        times = _from_stamps(file, columns, stamps, timing)
    else:
        times = _from_numbers(file, columns[0], rows, timing, notes)
    if (is_wrong := np.isnan(times) | (np.diff(times, prepend=times[0]) < 0)).any():
        i = is_wrong.argmax()
        before, row = file.sheet.rows[rows[i - 1]], file.sheet.rows[rows[i]]
        earlier, cell = (" ".join(map(each.cell, columns)) for each in (before, row))
        fault = f"does not come after {earlier} in row {before.number}; sort the rows"
        if np.isnan(times[i]):
            fault = "is not in the form of the others, of start, or of time_format; correct that"
        raise InputError(f"{file.place(rows[i], columns[0])}: the time {cell} {fault}")
    times.flags.writeable = False
    return Timeline(file, columns, rows, times, bool(stamps), notes)


def _time_columns(sheet: Sheet) -> tuple[int, ...]:
    """That of time, or a date's and a clock's. It is the first if nothing tells."""
    rows = sheet.rows[:: max(1, len(sheet.rows) // _SAMPLED_ROWS)]
    named: list[int] = []  # the columns of numbers whose heading says time
    kinds: dict[str, int] = {}  # the first column of each other kind
    for column in range(len(sheet.headings)):
        cells, heading = [row.cell(column) for row in rows], sheet.described(column)
        stamps = [stamp for stamp in map(parse_stamp, cells) if stamp]
        if 2 * len(stamps) > len(cells):
            dated, timed = any(s.date for s in stamps), any(s.clock for s in stamps)
            if dated:
                kinds.setdefault("both" if timed else "date", column)
            else:
                kinds.setdefault("clock", column)
        elif 2 * sum(map(is_numeric, cells)) >= len(cells):
            if names_date(heading) and not names_time(heading):
                kinds.setdefault("date", column)
            elif names_time(heading):
                named.append(column)
        elif names_time(heading) and (names_date(heading) or heading.isalpha()):
            kinds.setdefault("unreadable", column)
    if named[:1] == [0]:
        return (0,)
    if "both" in kinds:
        return (kinds["both"],)
    if "clock" in kinds:
        return (kinds["date"], kinds["clock"]) if "date" in kinds else (kinds["clock"],)
    # An elapsed time starts at zero, and "time step" or "time constant" does not change.
    changing = [c for c in named if len({row.cell(c) for row in rows}) > 1] or named
    if not changing:
        return (kinds.get("unreadable", kinds.get("date", 0)),)
    column = changing[0]
    is_elapsed = time_unit(sheet.described(column)) or not rows[0].cell(column).strip("0.,")
    return (column,) if is_elapsed or "date" not in kinds else (kinds["date"], column)


def _stamps(
    file: TableFile, columns: tuple[int, ...], rows: Indices, writers: list[_StampWriter | None]
) -> list[Stamp] | None:
    """None for numbers that count from the problem's own zero."""
    parts = [
        list(map(write, file.numbers(column, rows))) if write else file.cells(column, rows)
        for column, write in zip(columns, writers, strict=True)
    ]
    if len(parts) == 1 and not any(map(parse_stamp, parts[0][:: max(1, len(rows) // 2)])):
        return None
    stamps = []
    for row, cells in zip(rows, zip(*parts, strict=True), strict=True):
        day = parse_stamp(cells[0])
        stamp = parse_stamp(cells[-1]) if len(cells) > 1 else day
        if not day or not stamp:
            raise InputError(
                f"{file.place(row, columns[-1 if day else 0])}: {cells[-1 if day else 0][:40]!r} "
                "is not a date or a clock time; correct it, or name the column of time with time"
            )
        stamps.append(stamp._replace(date=day.date) if len(cells) > 1 else stamp)
    return stamps


def _stamp_writer(
    file: TableFile, column: int, columns: tuple[int, ...], rows: Indices, timing: Timing
) -> _StampWriter | None:
    """If the column's numbers stand for dates or clock times, what writes them as such."""
    cells, heading = file.cells(column, rows), file.sheet.described(column)
    if file.verbatim or not all(map(is_numeric, cells)) or parse_stamp(cells[0]):
        return None
    values = file.numbers(column, rows)
    unit = timing.time_unit or time_unit(heading)

    def within(limits: tuple[float, float], scale: float = 1) -> bool:
        return bool(limits[0] <= scale * values.min() and scale * values.max() < limits[1])

    def since(zero: datetime, scale: float, digits: int) -> _StampWriter:
        def write(value: float) -> str:
            try:
                return str(zero + timedelta(seconds=round(value * scale, digits)))
            except OverflowError:
                return str(value)

        return write

    if column != columns[0]:  # a share of a day, whose date is taken from the other column
        return since(_SERIAL_ZERO, DAY, 3) if within((0, 1)) else None
    starts_after_horizon = values[0] > timing.horizon
    dated = names_date(heading) and not unit and (starts_after_horizon or (values % 1).any())
    if within(_SERIAL_DAYS) and (dated or unit == "d" or len(columns) > 1):
        return since(_SERIAL_ZERO, DAY, 3)
    for scale in (SECONDS[each] for each in ([unit] if unit else ["s", "ms", "us", "ns"])):
        if starts_after_horizon and within(_EPOCH_SECONDS, scale):
            return since(datetime(1970, 1, 1, tzinfo=UTC), scale, 6)
    return None


def _from_stamps(
    file: TableFile, columns: tuple[int, ...], stamps: list[Stamp], timing: Timing
) -> Array:
    heading = " ".join(map(file.sheet.described, columns))
    forms = [timing.time_format] if timing.time_format else time_forms(heading)
    if forms[:1] == ["mm:ss"] and not any(s.date or s.clock % 60 for s in stamps):
        # A spreadsheet takes 01:30 for hh:mm, and saves it as 01:30:00.
        stamps = [stamp._replace(may_be_minutes=True) for stamp in stamps]
    forms += {"h": ["hh:mm"], "s": ["mm:ss"]}.get(timing.time_unit or time_unit(heading) or "", [])
    with in_file(file.name):
        return elapsed(stamps, forms, timing.start)


def _from_numbers(
    file: TableFile, column: int, rows: Indices, timing: Timing, notes: list[str]
) -> Array:
    values, heading = file.numbers(column, rows), file.sheet.described(column)
    if isinstance(timing.start, str):
        raise InputError(f"{file.name}: its times are numbers, so give start as a number too")
    times = values - (timing.start or 0)
    if file.verbatim:
        return times
    unit = time_unit(heading)
    counts_up = (
        len(times) > 2 and np.median(np.diff(times)) == 1 and not (unit or names_time(heading))
    )
    if not timing.time and not starts_with_time(heading) and (column or counts_up):
        mend = f'name the column of time, with time = "{heading or "A"}" if this is it'
        if counts_up and names_counter(heading):
            raise InputError(f"{file.name}: {heading!r} counts rows, and is not time; {mend}")
        doubt = "may only count rows" if counts_up else "is not its first"
        notes.append(f"the column {heading or 'A'!r} is taken as time, but {doubt}; {mend}")
    if timing.time_unit or unit is None or unit == "s":
        return times * SECONDS[timing.time_unit or "s"]
    if timing.states_units:
        return times * SECONDS[unit]
    # A problem in minutes has the same capacity as one in seconds, so it only seems to be in SI
    # units. The times are converted only if that also brings their end nearer to the horizon.
    scale = SECONDS[unit]
    span = float(times[-1]) / timing.horizon
    converts = timing.looks_si and span > 0 and abs(np.log(span * scale)) < abs(np.log(span))
    verdict = "not converted, since the problem may be in that unit"
    if converts:
        verdict = "converted to seconds, since the problem seems to be in SI units"
    notes.append(
        f'{heading!r} is {verdict}; add time_unit = "{unit}" to convert it, or time_unit = "s" to '
        "keep its numbers"
    )
    return times * scale if converts else times
