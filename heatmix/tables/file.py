"""A table of values over time, from a CSV file as a spreadsheet or a logger writes it."""

import os
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Self

import numpy as np

from heatmix.arrays import Array
from heatmix.decoding import read_text
from heatmix.errors import InputError
from heatmix.tables.layout import Sheet, find_sheet, letters, without_unit
from heatmix.tables.numbers import decimal_marks, is_ambiguous, is_gap, number

MAX_BYTES = 100_000_000

# A file does not name its code page. It is read in the first, which can spoil only its headings,
# and a column that is asked for is sought in the others too.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gbk")
# The decimal mark that goes with a separator, where no cell shows it.
_USUAL_MARKS = {";": ","}
_ALL = slice(None)


def read_table(path: str | os.PathLike[str]) -> "TableFile":
    """Read the CSV file at `path`, whose first column is time."""
    path = Path(path)
    try:
        text = read_text(path, "a table", MAX_BYTES, _CODE_PAGES[0]).rstrip("\0")
        if "\0" in text:
            raise InputError("it is not text; in the spreadsheet, save it as CSV")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return _parsed(path.name, text)


@lru_cache(maxsize=2)
def _parsed(name: str, text: str) -> "TableFile":
    """Several keys of a problem often name one file."""
    return TableFile.from_text(name, text)


@dataclass(frozen=True, repr=False)
class TableFile:
    """Columns of values at rising times. No unit is converted.

    The times are checked at once, and another column when it is asked for. Tables with the same
    name and text are equal.
    """

    name: str
    _text: str = field(repr=False)
    times: Array = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        times = self._values(0, gaps=False)
        times.flags.writeable = False
        object.__setattr__(self, "times", times)
        self.require_order(strict=False)

    def require_order(self, *, strict: bool) -> None:
        """A logger's clock may show one time twice, but a function of time cannot have that."""
        steps = np.diff(self.times)
        if (falls := np.flatnonzero(steps <= 0 if strict else steps < 0)).size:
            before, row = self._sheet.rows[falls[0] : falls[0] + 2]
            raise InputError(
                f"{self._place(row.number, 0)}: the time {row.cells[0]} does not come after "
                f"{before.cells[0]} in row {before.number}; sort the rows, one for each time"
            )

    @classmethod
    def from_text(cls, name: str, text: str) -> Self:
        """The table that `to_text` gave as `text`. Messages call it `name`."""
        return cls(name, text)

    def to_text(self) -> str:
        """The whole file, decoded, so that its rows keep their numbers."""
        return self._text

    def __repr__(self) -> str:
        return repr(self.name)

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.name, self._text)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns other than time, without units unless they differ only so."""
        headings = [heading for heading in self._sheet.headings[1:] if heading]
        names = [without_unit(heading) for heading in headings]
        return tuple(n if names.count(n) == 1 else h for n, h in zip(names, headings, strict=True))

    def column(self, name: str | None = None, *, gaps: bool = False, rows: slice = _ALL) -> Array:
        """The values of a column, one for each time, or for each of `times[rows]`.

        `name` is in any letter case, with or without the unit. None stands for the only column.
        With `gaps`, an empty cell or a logger's mark for a missing reading is NaN, not an error.
        """
        if (asked := (self._index(name), gaps, rows)) not in self._read:
            self._read[asked] = self._values(*asked)
        return self._read[asked].copy()

    @cached_property
    def _read(self) -> dict[tuple[int, bool, slice], Array]:
        """The columns read so far, since each variation of a problem asks again."""
        return {}

    @cached_property
    def _sheet(self) -> Sheet:
        try:
            return find_sheet(self._text)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def _index(self, name: str | None) -> int:
        headings = {i: heading for i, heading in enumerate(self._sheet.headings) if i and heading}
        listed = "its columns are " + ", ".join(map(repr, self.columns))
        if name is None:
            if len(headings) != 1:
                raise InputError(f"{self.name}: say which column to use; {listed}")
            return next(iter(headings))
        word = " ".join(str(name).split())
        spellings = [word] + [
            word.encode(page, "replace").decode(_CODE_PAGES[0], "replace") for page in _CODE_PAGES
        ]
        forms: tuple[Callable[[str], str], ...] = (str, _folded)
        for spelling, form in ((s, f) for s in spellings for f in forms):
            found = [
                i for i, h in headings.items() if form(spelling) in (form(h), form(without_unit(h)))
            ]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(
                    f"{self.name}: the columns {' and '.join(map(letters, found))} are each called "
                    f"{word!r}; rename one, or add its unit; {listed}"
                )
        raise InputError(f"{self.name} has no column {word!r}; {listed}")

    def _cells(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self._sheet.rows]

    def _values(self, index: int, gaps: bool, rows: slice = _ALL) -> Array:
        cells = self._cells(index)[rows]
        mark = self._decimal_mark(index) if any(map(is_ambiguous, cells)) else None
        values = np.empty(len(cells))
        for i, cell in enumerate(cells):
            try:
                values[i] = np.nan if gaps and is_gap(cell) else number(cell, mark)
            except ValueError as error:
                raise InputError(
                    f"{self._place(self._sheet.rows[rows][i].number, index)}: {error}"
                ) from None
        return values

    def _decimal_mark(self, index: int) -> str | None:
        """What the column shows, or else the times, or else any other column."""
        for columns in ([index], [0], range(len(self._sheet.headings))):
            if marks := decimal_marks(cell for column in columns for cell in self._cells(column)):
                return marks.pop() if len(marks) == 1 else None
        return _USUAL_MARKS.get(self._sheet.separator, ".")

    def _place(self, row: int, index: int) -> str:
        heading, letter = self._sheet.headings[index], letters(index)
        named = f" ({heading})" if heading not in ("", letter) else ""
        return f"{self.name}, row {row}, column {letter}{named}"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()
