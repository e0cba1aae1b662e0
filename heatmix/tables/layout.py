"""Find the separator, the header and the rows of data in a CSV text.

A file may have a title and a logger's settings above its header, a row of units below it, and
remarks anywhere. Nothing marks these, so the data are found first: rows of numbers or stamps.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from math import nan
from typing import NamedTuple

from heatmix.errors import InputError
from heatmix.tables.headings import (
    UNIT_IN_NAME,
    names_date,
    names_time,
    starts_with_time,
    without_unit,
)
from heatmix.tables.numbers import is_numeric, tidied
from heatmix.tables.stamps import parse_stamp

# In order of preference: a decimal comma makes every table look separated by commas too.
_SEPARATORS = "\t;|,"
# How many lines the separator is judged by. A logger's preamble is far shorter.
_SAMPLE = 2000
# So many characters hold the first two cells of a line.
_FIRST_CELLS = 200
_TIME_UNIT = re.compile(r"[mµμu]?s|se[ck]\w*|min\w*|h|hrs?|hours?|d|days?|units?:?|-?", re.I)
_FORM = re.compile(r"[dmyhs]+(?:[-/.: ][dmyhs]+)+", re.I)
_UNIT = re.compile(r"[°º].*|deg.*|[CFK%-]?|kelvin|celsius|[kMm]?W(?:[/ ·*].*)?")
# A comment starts with one of these, unless it is a spreadsheet's error such as #REF!.
_COMMENT = re.compile(r"(?!#(?:N/?[AV]|[A-Z/0]+[!?])$)(?:#|//|%)")
# Between spaces, a cell goes on through quotes, a date's clock, AM or PM, and a unit in brackets.
_WORD = re.compile(
    r'"[^"]*"|[\[(][^\])]*[\])]|(?:[#%] *)?(?:\d+[-/.]\w+[-/.]\d+ +(?=\d+:)|date +(?=time))?\S+'
    r"(?: [ap]m\b| [\[(][^\])]*[\])])?",
    re.I,
)


class Row(NamedTuple):
    number: int
    """As a spreadsheet counts it."""
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        second = self.cell(1)
        heads_a_counter = self.cells[0] == "#" and (names_date(second) or names_time(second))
        return bool(_COMMENT.match(self.cells[0])) and not heads_a_counter

    @property
    def has_numbers(self) -> bool:
        return any(map(is_numeric, self.cells))


class Sheet(NamedTuple):
    separator: str
    headings: list[str]
    """Of every column. Without a header, they are the columns' letters."""
    units: Row
    """The row under the header, if that is not data."""
    rows: list[Row]
    preamble: list[Row]
    """The rows above the data that have several cells."""
    own_mark: float = nan
    """The number that this logger writes for a missing reading."""

    def described(self, column: int) -> str:
        """The heading, with the unit in brackets if a row of units gives one."""
        heading, unit = self.headings[column], self.units.cell(column).strip("[]() ")
        return f"{heading} ({unit})" if unit and heading == without_unit(heading) else heading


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
    labview = next((i for i, row in enumerate(rows) if row.cells[0] == "X_Value"), None)
    start = _first_data(rows) if labview is None else labview + 1
    # A lone word is a title, but over the second of two columns it is a header that omits time.
    narrow = all(row.filled <= 2 for row in rows[start:])
    above = [row for row in rows[:start] if row.filled > 1 or (narrow and row.cell(1))]
    # What follows the last number is a footer. A logger that is restarted repeats its header.
    end = max((i + 1 for i, row in enumerate(rows) if row.has_numbers), default=0)
    repeated = [row.cells for row in above]
    data = [row for row in rows[start:end] if not row.is_comment and row.cells not in repeated]
    if not any(len(row.cells) > 1 for row in data):
        raise InputError(
            "it has no rows of a time and a value; separate the columns by commas, semicolons, "
            "tabs or spaces"
        )
    headings, units = _headings(above if labview is None else above[-1:], data)
    return Sheet(separator, headings, units, data, above)


def _rows(text: str, separator: str) -> Iterator[Row]:
    if separator == " ":
        for number, line in enumerate(text.split("\n"), 1):
            yield Row(number, [tidied(word.strip('"')) for word in _WORD.findall(line)])
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    # After a stray quote, the reader takes the rows that follow for one cell.
    row_in_a_cell = re.compile(rf'\n\s*"?[-+]?[\d.,]+"?\s*{re.escape(separator)}')
    number = 0
    unclosed = 'opens a quote (") that it does not close; remove the quote'
    try:
        for number, cells in enumerate(reader, 1):
            if row_in_a_cell.search(" ".join(cells)):
                raise InputError(f"row {number} {unclosed}")
            yield Row(number, [tidied(cell) for cell in cells])
    except csv.Error:  # a cell beyond the reader's limit of size
        raise InputError(f"row {number + 1} {unclosed}") from None


def _is_value(cell: str) -> bool:
    return is_numeric(cell) or bool(parse_stamp(cell))


def _separator(text: str) -> str:
    """The first that splits a number or a stamp from the rest in a good share of the lines."""
    lines = [line.replace('"', "") for line in islice(io.StringIO(text), _SAMPLE)]
    if labview := re.search(r"^X_Value([\t;,])", "".join(lines), re.M):
        return labview[1]
    starts = (line[:_FIRST_CELLS] for line in lines)
    spaced = (_WORD.findall(line) for line in starts if not re.search(r"[\t;|]|, |,.*:", line))
    split_by_spaces = sum(
        len(words) > 1 and all(_is_value(w) for w in words[:2]) for words in spaced
    )
    counts = {}
    for separator in _SEPARATORS:
        split = (line.split(separator, 3) for line in lines)
        rests = [parts[1:] for parts in split if any(_is_value(tidied(p)) for p in parts[:-1])]
        only_ends_lines = not any("".join(rest).strip(f"\n {separator}") for rest in rests)
        counts[separator] = 0 if only_ends_lines else len(rests)
    if split_by_spaces and split_by_spaces >= max(counts.values()):
        return " "
    if re.search(r'^\s*"[-+]?\d+,\d+"\s*,', text[: sum(map(len, lines))], re.M):
        return ","  # with decimal commas in quotes
    if not any(counts.values()):
        return next((s for s in _SEPARATORS if s in text), ",")
    return next(s for s in _SEPARATORS if 2 * counts[s] >= max(counts.values()))


def _first_data(rows: list[Row]) -> int:
    """Where the data start. A first row whose time is mistyped is among them, to be refused."""
    # The last rows show in which column the values begin, and whether with a number or a stamp.
    last = islice((row for row in reversed(rows) if row.has_numbers and not row.is_comment), 3)
    column, stamped = min(
        (next((i, not is_numeric(c)) for i, c in enumerate(r.cells) if _is_value(c)) for r in last),
        default=(0, False),
    )

    def timed(row: Row) -> bool:
        return bool(parse_stamp(row.cell(column))) if stamped else is_numeric(row.cell(column))

    def is_data(i: int) -> bool:
        """A number or a date above a row of words is a title, or a logger's setting."""
        row = rows[i]
        next_too = all(map(timed, rows[i + 1 : i + 2]))
        values = sum(map(_is_value, row.cells)) if stamped or column else row.filled
        return timed(row) and (values > 1 or (next_too and (stamped or not column)))

    start = next(filter(is_data, range(len(rows))), len(rows))
    # Rows with numbers just above it belong to the data too, as far up as the first wide row.
    first_wide = next((i for i, row in enumerate(rows) if row.filled > 1), start)
    while start - 1 > first_wide:
        row = rows[start - 1]
        if row.is_comment or starts_with_time(row.cells[0]) or not (row.has_numbers or timed(row)):
            break
        start -= 1
    return start


def _headings(above: list[Row], data: list[Row]) -> tuple[list[str], Row]:
    """The last row above the data that is neither units nor a remark, and the row after it."""
    width = max(row.filled for row in data)
    above = [row for row in above if not row.is_comment] or [
        Row(number, [cells[0].lstrip("#/% "), *cells[1:]])
        for number, cells in above
        if len(cells) >= width
    ]
    if not above:
        width = max(i + 1 for row in data for i, cell in enumerate(row.cells) if cell)
        return [letters(column) for column in range(width)], Row(0, [])
    names = list(above)
    while len(names) > 1 and _is_units(names[-1]) and names[-2].filled >= names[-1].filled:
        names.pop()
    header = next((row for row in names[::-1] if starts_with_time(row.cells[0])), names[-1])
    if header.filled < names[-1].filled or any(map(parse_stamp, header.cells)):
        header = names[-1]
    # PicoLog gives its stamps no heading.
    stamps = [i for i, cell in enumerate(data[0].cells) if parse_stamp(cell)]
    last = max([*stamps[:1], *(i for i, cell in enumerate(header.cells) if cell)])
    units = next((row for row in above if row.number > header.number), Row(0, []))
    return [" ".join(header.cell(i).split()) for i in range(last + 1)], units


def _is_units(row: Row) -> bool:
    if starts_with_time(row.cells[0]):
        return False
    times = [
        _TIME_UNIT.fullmatch(cell.strip("[]()")) or _FORM.fullmatch(cell) for cell in row.cells
    ]
    units = [UNIT_IN_NAME.fullmatch(cell) or _UNIT.fullmatch(cell) for cell in row.cells]
    return bool(times[0]) or all(units[1:]) or all(map(any, zip(times, units, strict=True)))
