"""The keys that say how a table's time is read."""

import datetime
from collections.abc import Mapping
from typing import Any

from heatmix.errors import InputError
from heatmix.problem.sections import Shapers
from heatmix.problem.values import Keys, choice, is_list, real
from heatmix.tables.headings import SECONDS
from heatmix.tables.stamps import CLOCK_FORMS, DATE_ORDERS, parse_stamp

# From air to water in J/(m³ K), and from aerogel to diamond in W/(m K).
_SI_RANGES = {"capacity": (5e2, 1e7), "conductivity": (5e-3, 2.5e3)}


def is_si(keys: Keys) -> bool:
    """Whether the problem is in SI units, as far as its materials tell."""

    def within(value: Any, low: float, high: float) -> bool:
        if isinstance(value, Mapping):
            return all(within(each, low, high) for each in value.values())
        return isinstance(value, float) and low <= value <= high

    return all(within(keys[key], *limits) for key, limits in _SI_RANGES.items())


def _columns(value: Any) -> tuple[str, ...]:
    given = list(value) if is_list(value) else [value]
    if len(given) not in (1, 2) or not all(isinstance(name, str) for name in given):
        raise InputError('name one column, or a date\'s and a clock\'s, as in ["Date", "Time"]')
    return tuple(given)


def _start(value: Any) -> str | float:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if parse_stamp(str(value)):
        return str(value)
    try:
        return real(value)
    except InputError:
        raise InputError('give a number, or a stamp such as "2025-03-14 09:59:00"') from None


TIME_KEYS: Shapers = {
    "time": _columns,
    "start": _start,
    "time_unit": lambda value: choice(value, SECONDS),
    "time_format": lambda value: choice(value, (*DATE_ORDERS, *CLOCK_FORMS)),
}
