"""The numbers in a table's cells, whichever decimal mark they use."""

import math
import re
from collections.abc import Iterable

import numpy as np

from heatmix.arrays import Array

_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[ed][+-]?\d+)?", re.I | re.ASCII)
# 1,234 and 1.234 are each a number near one to some readers, and over a thousand to others.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:([.,'’ \u202f\u2009])\d{3})(?:\1\d{3})*(?:[.,]\d+)?")
_GAP = re.compile(r"[-–—*?+]*|[+-]?nan|#?n\.?/?[adv]\.?|null|none|nil|missing|no data", re.I)
_FAULT = re.compile(
    r"[+-]?(?:inf|infinity|∞|over|ovr|ovf|ovld|overload|ol|under)|open|burnout|err|error", re.I
)
_CLOCK = re.compile(r"\d:\d\d|\d[-/.]\d+[-/.]\d")
# What loggers write for an open or overloaded channel. Instruments that speak SCPI write ±9.9E+37.
_MARKS = (-127, -888.88, -999, -999.9, -999.99, -32768, 32767, 65535)
_SIGNED_MARKS = (6999, 7999, 9999, 9999.9, 9999.99, 99999, 999999)
_HUGE_MARKS = 9e36, 4e38
_NAMES = {",": "comma", ".": "point"}


def tidied(cell: str) -> str:
    """Without padding, typographic minus signs, or what makes a spreadsheet keep it as text."""
    cell = cell.strip().replace("−", "-")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def is_numeric(cell: str) -> bool:
    """Whether the cell is meant as a number, even as one that will be refused."""
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Whether the cell is empty, or holds a logger's mark for a missing reading."""
    return bool(_GAP.fullmatch(cell)) or is_fault(cell)


def is_fault(cell: str) -> bool:
    """Whether it is a logger's word for a channel that is out of its range, or broken."""
    return bool(_FAULT.fullmatch(cell))


def marked(values: Array, own_mark: float) -> Array:
    """Which values are loggers' marks. One that lies among the column's others is a reading."""
    sizes = np.abs(values)
    marks = np.isin(values, _MARKS) | np.isin(sizes, _SIGNED_MARKS) | (values == own_mark)
    marks |= (_HUGE_MARKS[0] < sizes) & (sizes < _HUGE_MARKS[1])
    if marks.any() and len(others := values[~marks & np.isfinite(values)]):
        margin = np.ptp(others) / 10 if math.isnan(own_mark) else 0
        marks &= (values < others.min() - margin) | (values > others.max() + margin)
    return np.asarray(marks)


def is_ambiguous(cell: str) -> bool:
    return bool(_AMBIGUOUS.fullmatch(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these cells use where they can only be decimal."""
    plain = "".join(cell for cell in cells if _NUMBER.fullmatch(cell) and not is_ambiguous(cell))
    return {mark for mark in _NAMES if mark in plain}


def number(cell: str, decimal_mark: str | None) -> float:
    """The value of a cell, or ValueError with the reason and the mend.

    An ambiguous cell is read only if its mark is `decimal_mark`.
    """
    if _NUMBER.fullmatch(cell):
        if is_ambiguous(cell) and cell[-4] != decimal_mark:
            raise ValueError(
                f"{cell!r} is ambiguous, since its {_NAMES[cell[-4]]} may separate thousands; "
                f"write {cell[:-4]}{cell[-3:]}, or {cell}0 if it is a decimal"
            )
        if not math.isfinite(value := float(cell.lower().replace(",", ".").replace("d", "e"))):
            raise ValueError(f"{cell!r} is too large; correct it")
        return value
    if _GROUPED.fullmatch(cell):
        raise ValueError(f"{cell!r} has a thousands separator; write the number without it")
    if not cell:
        raise ValueError("the cell is empty; fill it in, or delete the row")
    if _CLOCK.search(cell):
        raise ValueError(
            f"{cell[:40]!r} is a date or a clock time, where a number is needed; correct it"
        )
    raise ValueError(f"{cell[:40]!r} is not a number; write the number alone, or delete the row")
