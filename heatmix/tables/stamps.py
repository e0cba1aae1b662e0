"""Dates and clock times, in the spellings of loggers and spreadsheets."""

import re
from datetime import date
from functools import lru_cache
from math import isnan, nan
from typing import NamedTuple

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
        hours = hours % 12 + (12 if found["half"] in "pPeE" or hours > 12 else 0)
    clock, zone = 3600.0 * hours + 60 * int(found["minutes"]), 0 if found["utc"] else None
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
        year -= 100 if len(named["y"]) == 2 and year > 2068 else 0  # as POSIX has it
        return (date(year, int(named["m"]), int(named["d"])) - date(1970, 1, 1)).days
    except (KeyError, ValueError, OverflowError):
        return nan
