"""Dates and clock times in the spellings of loggers and spreadsheets, and a column's as seconds.

One stamp cannot tell whether 03/04 is in March, or 01:30 is ninety minutes. So a `Stamp` keeps both
meanings, and `elapsed` picks the one form that fits the whole column.
"""

import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from math import isnan, nan
from typing import NamedTuple

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError

DAY = 86400
DATE_ORDERS = ("dmy", "mdy", "ymd")
CLOCK_FORMS = ("hh:mm", "mm:ss")

_CLOCK = re.compile(
    r"(?:^|(?<=\d)[T_]|,?\s+)(?P<hours>\d+):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-5]?\d))?"
    r"(?:[.,:](?P<fraction>\d+))?(?!\d)\s*(?:(?P<half>[apfe])\.?\s?m\b\.?)?"  # fm, em: Swedish
    r"\s*(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone>\d\d?):?(?P<zone_minutes>\d\d)?)?",
    re.I | re.ASCII,
)
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T_ ]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z?)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_DATE = re.compile(r"(\d+|[^\W\d]+)[-/.年 ]+(\d+|[^\W\d]+)[-/.,月 ]+(\d+)[.日]?")
# In English, and where it differs in German, French and Spanish.
_MONTHS = (
    *("jan|ene", "feb|fév", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun|juin", "jul|juil"),
    *("aug|aoû|ago", "sep", "oct|okt", "nov", "dec|dez|déc|dic"),
)
# The seconds that stamps are cut to by a spreadsheet: a minute, a day, and a day's decimals.
_CUT_TO = (60, DAY, 8640, 864, 86.4, 8.64)


class Stamp(NamedTuple):
    date: str
    """As it is written, or empty."""
    clock: float
    """Seconds since midnight, if a clock of two fields is hh:mm."""
    may_be_minutes: bool
    """Whether it could be mm:ss too."""
    zone: float | None
    """Seconds ahead of UTC."""

    def seconds(self, form: str) -> float:
        """Since 1970, or without a date since midnight. NaN if the date is not of this form."""
        clock = self.clock / 60 if self.may_be_minutes and form == "mm:ss" else self.clock
        return (_days(self.date, form) * DAY if self.date else 0) + clock - (self.zone or 0)


def parse_stamp(cell: str) -> Stamp | None:
    """None unless the cell is a date, a clock time or both."""
    if len(cell) > 60:
        return None
    if compact := _COMPACT.fullmatch(cell):
        cell = "{}-{}-{} {}:{}:{:0>2}{}".format(*compact.groups(""))
    found = _CLOCK.search(cell := " ".join(cell.split()))
    day = f"{cell[: found.start()]} {cell[found.end() :]}".strip() if found else cell
    if day and all(isnan(_days(day, order)) for order in DATE_ORDERS):
        return None
    if not found:
        return Stamp(day, 0, False, None) if day else None
    hours, fraction = int(found["hours"]), float(f"0.{found['fraction'] or 0}")
    if found["half"]:
        is_afternoon = found["half"] in "pPeE" or hours > 12
        hours = hours % 12 + (12 if is_afternoon else 0)
    clock = 3600.0 * hours + 60 * int(found["minutes"])
    zone = 0 if found["utc"] else None
    if found["sign"]:
        zone = 3600 * int(found["zone"]) + 60 * int(found["zone_minutes"] or 0)
        zone = -zone if found["sign"] == "-" else zone
    if found["seconds"] or day or found["half"]:
        return Stamp(day, clock + int(found["seconds"] or 0) + fraction, False, zone)
    if found["fraction"]:  # only seconds are written with one
        return Stamp("", clock / 60 + fraction, False, zone)
    return Stamp("", clock, True, zone)


@lru_cache(maxsize=4096)
def _days(text: str, order: str) -> float:
    """Since 1970, or NaN. A month's name, or a year of four digits in front, overrules `order`."""
    if not (found := _DATE.fullmatch(_WEEKDAY.sub("", text.lower()))):
        return nan
    fields = list(found.groups())
    for place, field in enumerate(fields[:2]):
        if month := next((i for i, names in enumerate(_MONTHS, 1) if re.match(names, field)), 0):
            fields[place], order = str(month), "dmy" if place else "mdy"
    named = dict(zip("ymd" if len(fields[0]) == 4 else order, fields, strict=True))
    try:
        year = {2: 2000, 4: 0}[len(named["y"])] + int(named["y"])
        if len(named["y"]) == 2 and year > 2068:  # as POSIX has it
            year -= 100
        return (date(year, int(named["m"]), int(named["d"])) - date(1970, 1, 1)).days
    except (KeyError, ValueError, OverflowError):
        return nan


def elapsed(stamps: Sequence[Stamp], forms: Sequence[str], start: str | float | None) -> Array:
    """The seconds since `start`, or the first stamp. `forms` are those that are known to apply.

    If no form makes them rise, the times fall or are NaN at the stamp that is at fault.
    """
    possible = DATE_ORDERS if stamps[0].date else CLOCK_FORMS
    tried = [form for form in forms if form in possible][:1] or possible
    by_form = {form: _elapsed(stamps, form, start) for form in tried}
    faults = {f: np.isnan(t) | (np.diff(t, prepend=t[0]) < 0) for f, t in by_form.items()}
    if not (rising := {form: t for form, t in by_form.items() if not faults[form].any()}):
        return by_form[min(faults, key=lambda form: faults[form].sum())]
    # Of the forms that put `start` near the log, that with the shortest span is tried on the rest.
    near_start = {form: t for form, t in rising.items() if t[0] < DAY and t[-1] >= 0} or rising
    (form, times), *others = sorted(near_start.items(), key=lambda item: np.ptp(item[1]))
    steps = np.diff(times, prepend=0)
    for other, rival in others:
        differ = np.abs(np.diff(rival, prepend=0) - steps) > 1e-3
        # Read with days and months swapped, a log pauses for a month at midnight. So a form of
        # date is right if it has no long step where the other differs.
        longest = 2 * steps[~differ].max(initial=0)
        is_even = stamps[0].date and steps[differ].max(initial=0) <= longest
        if differ.any() and not is_even:
            raise InputError(
                f"the times end at {times[-1]:.10g} s if they are written as {form}, and at "
                f'{rival[-1]:.10g} s as {other}; add time_format = "{form}" or "{other}"'
            )
    return times


def _elapsed(stamps: Sequence[Stamp], form: str, start: str | float | None) -> Array:
    first, dated = stamps[0], bool(stamps[0].date)
    seconds = np.array([s.seconds(form) if bool(s.date) == dated else np.nan for s in stamps])
    period = 3600 if not dated and np.nanmax(seconds) < 3600 else DAY
    if not dated and np.nanmax(seconds) < period:  # a clock that falls may have wrapped around
        steps = np.diff(seconds, prepend=seconds[0])
        longest_step = np.clip(2 * np.nanmax(steps), period / 24, period / 2)
        seconds += period * np.cumsum(steps + period <= longest_step)
    if start is None or (isinstance(start, float) and not dated):
        return np.asarray(np.round(seconds - (seconds[0] if start is None else start), 6))
    origin = parse_stamp(str(start))
    adds_zone = origin and origin.zone is not None and first.zone is None
    if not origin or (origin.date and not dated) or adds_zone:
        raise InputError(f"start = {start!r} is not like its times; write it as they are written")
    zone = first.zone if origin.zone is None else origin.zone
    zero = origin._replace(date=origin.date or first.date, zone=zone).seconds(form)
    if not origin.date and zero + period <= seconds[-1] and zero < seconds[0] - period / 2:
        zero += period
    return np.asarray(np.round(seconds - zero, 6))


def spreadsheet_damage(times: Array) -> str | None:
    """A caveat if a spreadsheet may have spoiled these stamps, or an error if it plainly has."""
    steps = np.diff(times).round(6)
    sizes, counts = np.unique(steps, return_counts=True)
    mend = "export it again from the logger, or save it with a format that shows the whole time"
    repeats = int((steps == 0).sum())
    if repeats > len(steps) / 10 and (len(sizes) == 1 or sizes[1] in _CUT_TO):
        raise InputError(
            f"{repeats:,} of its {len(times):,} times repeat the one before, as when a spreadsheet "
            f"has dropped the seconds or the clock; {mend}"
        )
    if repeats > len(steps) / 10 and (sizes[1] <= 1 or repeats > 0.6 * len(steps)):
        return f"{repeats:,} of its times repeat the one before; if they were rounded, {mend}"
    if len(steps) and sizes[-1] > 27 * DAY and np.median(steps) <= DAY:
        return f"it pauses for {sizes[-1] / DAY:.0f} days; if days and months were swapped, {mend}"
    alternate = len(sizes) == 2 and min(counts) > len(steps) / 10
    if alternate and sizes[0] % 60 == 0 and np.ptp(sizes) == 60:
        return f"its steps are {sizes[0]:g} and {sizes[1]:g} s; if the seconds were dropped, {mend}"
    return None
