"""Find the separator, the header and the rows of data in a CSV text."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from heatmix.errors import InputError
from heatmix.tables.numbers import is_numeric, tidied

# In order of preference: a decimal comma makes every table look separated by commas too.
_SEPARATORS = "\t;|,"
# How many lines the separator is judged by. A logger's preamble is far shorter.
_SAMPLE = 2000
_UNIT_IN_NAME = re.compile(r"\s*(?:\[[^\[\]]*\]|\([^()]*\)|\{[^{}]*\})$")
_TIME = re.compile(r"t|(?:elapsed|time|zeit|temps|tiempo|tempo|tijd)(?:stamp)?(?:[\W_].*)?", re.I)
_TIME_UNIT = re.compile(r"[mµμu]?s|se[ck]\w*|min\w*|h|hrs?|hours?|d|days?|units?:?|-?", re.I)
_UNIT = re.compile(r"[°º].*|deg.*|[CFK%-]?|kelvin|celsius|[kMm]?W(?:[/ ·*].*)?")
# A comment starts with one of these, unless it is a spreadsheet's error such as #REF!.
_COMMENT = re.compile(r"(?!#(?:N/?[AV]|[A-Z/0]+[!?])$)(?:#|//|%)")


class Row(NamedTuple):
    number: int
    """As a spreadsheet counts it."""
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.cells[0]))

    @property
    def has_numbers(self) -> bool:
        return any(map(is_numeric, self.cells))


class Sheet(NamedTuple):
    separator: str
    headings: list[str]
    """Of every column, time first. Without a header, they are the columns' letters."""
    rows: list[Row]


def without_unit(heading: str) -> str:
    return _UNIT_IN_NAME.sub("", heading) or heading


def letters(column: int) -> str:
    """A spreadsheet's name for the column with this index."""
    return (letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def find_sheet(text: str) -> Sheet:
    """Raises InputError with the reason alone."""
    if declared := re.match(r'\s*"?sep=(.)"?[,;\t ]*\n', text, re.I):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text)
    rows = [row for row in _rows(text, separator) if row.filled]
    start = _first_data(rows)
    above = [row for row in rows[:start] if row.filled > 1]
    # What follows the last number is a footer. A logger that is restarted repeats its header.
    end = max((i + 1 for i, row in enumerate(rows) if row.has_numbers), default=0)
    repeated = [row.cells for row in above]
    data = [row for row in rows[start:end] if not row.is_comment and row.cells not in repeated]
    if not any(len(row.cells) > 1 for row in data):
        raise InputError(
            "it has no rows of a time and a value; give the times as numbers in the first column, "
            "and separate the columns by commas, semicolons or tabs"
        )
    if (headings := _headings(above, data)) is None:
        width = max(i + 1 for row in data for i, cell in enumerate(row.cells) if cell)
        headings = [letters(column) for column in range(width)]
    _refuse_misplaced_time(headings)
    if separator == ",":
        _refuse_split_numbers(data, len(headings))
    return Sheet(separator, headings, data)


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    swallowed, number = re.compile(rf'\n\s*"?[-+]?[\d.,]+"?\s*{re.escape(separator)}'), 0
    unclosed = 'opens a quote (") that it does not close; remove the quote'
    try:
        for number, cells in enumerate(reader, 1):
            if swallowed.search(" ".join(cells)):
                raise InputError(f"row {number} {unclosed}")
            yield Row(number, [tidied(cell) for cell in cells])
    except csv.Error:  # a cell beyond the reader's limit of size
        raise InputError(f"row {number + 1} {unclosed}") from None


def _separator(text: str) -> str:
    """The first that splits a number from the rest in a good share of the lines."""
    lines = [line.replace('"', "") for line in islice(io.StringIO(text), _SAMPLE)]
    quoted = re.search(r'^\s*"[-+]?\d+,\d+"\s*,', text[: sum(map(len, lines))], re.M)
    counts = {}
    for separator in _SEPARATORS:
        parts = (line.partition(separator) for line in lines)
        rests = [rest for first, found, rest in parts if found and is_numeric(tidied(first))]
        counts[separator] = len(rests) if any(r.strip(f"\n {separator}") for r in rests) else 0
    if quoted or not any(counts.values()):
        return "," if quoted else next((s for s in _SEPARATORS if s in text), ",")
    return next(s for s in _SEPARATORS if 2 * counts[s] >= max(counts.values()))


def _first_data(rows: list[Row]) -> int:
    """Where the data start. A first row whose time is mistyped is among them, to be refused."""
    timed = [is_numeric(row.cells[0]) for row in rows]
    # A number alone above a row of words is a title.
    start = next(
        (i for i, row in enumerate(rows) if timed[i] and (row.filled > 1 or all(timed[i : i + 2]))),
        len(rows),
    )
    first_wide = next((i for i, row in enumerate(rows) if row.filled > 1), start)
    while start - 1 > first_wide:
        row = rows[start - 1]
        if row.is_comment or _is_time(row.cells[0]) or not row.has_numbers:
            break
        start -= 1
    return start


def _headings(above: list[Row], data: list[Row]) -> list[str] | None:
    """The last row above the data that is neither units nor a remark."""
    width = max(row.filled for row in data)
    above = [row for row in above if not row.is_comment] or [
        Row(number, [cells[0].lstrip("#/% "), *cells[1:]])
        for number, cells in above
        if len(cells) >= width
    ]
    while len(above) > 1 and _is_units(above[-1]) and above[-2].filled >= above[-1].filled:
        above.pop()
    if not above:
        return None
    header = next((row for row in above[::-1] if _is_time(row.cells[0])), above[-1])
    cells = (header if header.filled >= above[-1].filled else above[-1]).cells
    last = max(i for i, cell in enumerate(cells) if cell)
    return [" ".join(cell.split()) for cell in cells[: last + 1]]


def _is_time(heading: str) -> bool:
    return bool(_TIME.fullmatch(without_unit(heading)))


def _is_units(row: Row) -> bool:
    first, *others = row.cells
    if _is_time(first):
        return False
    return bool(_TIME_UNIT.fullmatch(first.strip("[]()"))) or all(
        _UNIT_IN_NAME.fullmatch(cell) or _UNIT.fullmatch(cell) for cell in others
    )


def _refuse_misplaced_time(headings: list[str]) -> None:
    first, *others = headings
    words = re.findall(r"\w+", first)
    if _is_time(first) or any(_TIME_UNIT.fullmatch(word) for word in words):
        return
    for heading in others:
        name = without_unit(heading)
        if _is_time(name) and name.isalpha() and name != "T":  # which is a temperature
            raise InputError(
                f"time has to be its first column, but that is {first!r}; move {heading!r} to the "
                "front, or name the first column time"
            )


def _refuse_split_numbers(rows: list[Row], width: int) -> None:
    for number, cells in rows:
        for column, cell in enumerate(cells[width:], width):
            if is_numeric(cell):
                raise InputError(
                    f"row {number}, column {letters(column)}: {cell!r} has no heading. A comma "
                    "within a number splits it in two; write decimal points and no thousands "
                    "separators, or name the column"
                )
