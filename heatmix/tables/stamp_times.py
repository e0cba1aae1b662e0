"""Seconds from a column of stamps, in the one form that fits them all."""

from collections.abc import Sequence

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError
from heatmix.tables.stamps import CLOCK_FORMS, DATE_ORDERS, DAY, Stamp, parse_stamp

# The seconds that stamps are cut to by a spreadsheet: a minute, a day, and a day's decimals.
_CUT_TO = (60, DAY, 8640, 864, 86.4, 8.64)


def elapsed(stamps: Sequence[Stamp], forms: Sequence[str], start: str | float | None) -> Array:
    """The seconds since `start`, or the first stamp. `forms` are those that are known to apply.

    If no form makes them rise, the times fall or are NaN at the stamp that is at fault.
    """
    possible = DATE_ORDERS if stamps[0].date else CLOCK_FORMS
    tried = [form for form in forms if form in possible][:1] or possible
    readings = {form: _elapsed(stamps, form, start) for form in tried}
    faults = {f: np.isnan(t) | (np.diff(t, prepend=t[0]) < 0) for f, t in readings.items()}
    if not (rising := {form: t for form, t in readings.items() if not faults[form].any()}):
        return readings[min(faults, key=lambda form: faults[form].sum())]
    near_start = {form: t for form, t in rising.items() if t[0] < DAY and t[-1] >= 0} or rising
    (form, times), *others = sorted(near_start.items(), key=lambda item: np.ptp(item[1]))
    steps = np.diff(times, prepend=0)
    for other, rival in others:
        differ = np.abs(np.diff(rival, prepend=0) - steps) > 1e-3
        # A log that keeps its pace over midnight did not pause there for a month.
        paced = stamps[0].date and steps[differ].max(initial=0) <= 2 * steps[~differ].max(initial=0)
        if differ.any() and not paced:
            raise InputError(
                f"the times end at {times[-1]:.10g} s if they are written as {form}, and at "
                f'{rival[-1]:.10g} s as {other}; add time_format = "{form}" or "{other}"'
            )
    return times


def _elapsed(stamps: Sequence[Stamp], form: str, start: str | float | None) -> Array:
    first, dated = stamps[0], bool(stamps[0].date)
    seconds = np.array([s.seconds(form) if bool(s.date) == dated else np.nan for s in stamps])
    period = 3600 if not dated and np.nanmax(seconds) < 3600 else DAY
    if not dated and np.nanmax(seconds) < period:  # a clock comes round, at the pace of its rows
        steps = np.diff(seconds, prepend=seconds[0])
        pace = np.clip(2 * np.nanmax(steps), period / 24, period / 2)
        seconds += period * np.cumsum(steps + period <= pace)
    if start is None or (isinstance(start, float) and not dated):
        return np.asarray(np.round(seconds - (seconds[0] if start is None else start), 6))
    origin = parse_stamp(str(start))
    if (
        not origin
        or (origin.date and not dated)
        or (origin.zone is not None and first.zone is None)
    ):
        raise InputError(f"start = {start!r} is not like its times; write it as they are written")
    zone = first.zone if origin.zone is None else origin.zone
    zero = origin._replace(date=origin.date or first.date, zone=zone).seconds(form)
    if not origin.date and zero + period <= seconds[-1] and zero < seconds[0] - period / 2:
        zero += period
    return np.asarray(np.round(seconds - zero, 6))


def damage(times: Array) -> str | None:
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
