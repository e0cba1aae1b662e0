"""The columns of a CSV file, as a spreadsheet or a logger writes it."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Self

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.decoding import PathLike, read_text
from heatmix.errors import InputError, in_file
from heatmix.tables.headings import short_names, without_unit
from heatmix.tables.layout import Sheet, letters
from heatmix.tables.loggers import read_sheet
from heatmix.tables.numbers import decimal_marks, is_ambiguous, is_gap, marked, number

type _Column = tuple[Array, dict[int, str]]
"""The values, and for each row that is NaN the reason."""

MAX_BYTES = 100_000_000

# A file does not name its code page. It is read in the first, which can spoil only its headings,
# and a column that is asked for is sought in the others too.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gbk")
# The decimal mark that goes with a separator, where no cell shows it.
_USUAL_MARKS = {";": ","}
_MOST_LISTED = 30


def read_table(path: PathLike) -> "TableFile":
    path = Path(path)
    with in_file(path):
        text = read_text(path, "a table", MAX_BYTES, _CODE_PAGES[0]).rstrip("\0")
        if "\0" in text:
            raise InputError("it is not text; in the spreadsheet, save it as CSV")
    return _parsed(path.name, text)


@lru_cache(maxsize=2)
def _parsed(name: str, text: str) -> "TableFile":
    """Several keys of a problem often name one file."""
    return TableFile(name, text)


@dataclass(frozen=True, repr=False)
class TableFile:
    """A column is checked when it is asked for. Rows count from the first of the data."""

    name: str
    text: str
    """The whole file, decoded, so that its rows keep their numbers."""
    verbatim: bool = False
    """Whether its first column is time as it stands, and no number is a logger's mark.

    Solutions of format version 2 were solved so.
    """
    sheet: Sheet = field(init=False, compare=False)
    _columns: dict[int, _Column] = field(init=False, compare=False, default_factory=dict)
    """Those read so far, since each variation of a problem asks again."""

    def __post_init__(self) -> None:
        with in_file(self.name):
            object.__setattr__(self, "sheet", read_sheet(self.text))

    def __repr__(self) -> str:
        return repr(self.name)

    def __reduce__(self) -> tuple[type[Self], tuple[str, str, bool]]:
        return type(self), (self.name, self.text, self.verbatim)

    def index(self, name: str | None, times: tuple[int, ...] = (), by_letter: bool = False) -> int:
        """The column with this name, other than those of `times`. None stands for the only one.

        `name` is in any letter case, with or without the unit. A spreadsheet's letter serves too,
        if `by_letter` is set or the table has just the two columns.
        """
        if name is None:
            others = [
                i for i, heading in enumerate(self.sheet.headings) if heading and i not in times
            ]
            if len(others) != 1:
                raise InputError(f"{self.name}: say which column to use; {self._listed(times)}")
            return others[0]
        word = " ".join(name.split())
        for columns in self._called(word):
            found = [i for i in columns if i not in times]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(
                    f"{self.name}: the columns {' and '.join(map(letters, found[:9]))} are "
                    f"each called {word!r}; rename one, or add its unit; {self._listed(times)}"
                )
        lettered = list(map(letters, range(len(self.sheet.headings))))
        if word in lettered and (by_letter or (word == lettered[-1] == "B" and times == (0,))):
            return lettered.index(word)
        taken = " and ".join(repr(self.sheet.headings[i] or letters(i)) for i in times)
        besides = f" besides its time, {taken}" if times else ""
        raise InputError(f"{self.name} has no column {word!r}{besides}; {self._listed(times)}")

    def _called(self, word: str) -> Iterator[list[int]]:
        """The columns that a name may stand for, from the strictest match to the most lenient."""
        misread = (word.encode(p, "replace").decode(_CODE_PAGES[0], "replace") for p in _CODE_PAGES)
        for spelling in (word, *misread):
            yield self._by_name.get(("exact", spelling), [])
            yield self._by_name.get(("any case", _folded(spelling)), [])
            yield self._by_name.get(("short", _folded(spelling)), [])

    @cached_property
    def _by_name(self) -> dict[tuple[str, str], list[int]]:
        columns = defaultdict(list)
        for i, heading in enumerate(self.sheet.headings):
            if heading:
                whole = heading, without_unit(heading)
                names = {("exact", name) for name in whole}
                names |= {("any case", _folded(name)) for name in whole}
                names |= {("short", _folded(name)) for name in short_names(heading)}
                for name in names:
                    columns[name].append(i)
        return columns

    def _listed(self, times: tuple[int, ...]) -> str:
        names = [repr(h) for i, h in enumerate(self.sheet.headings) if h and i not in times]
        more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
        return f"its columns are {', '.join(names[:_MOST_LISTED])}{more}"

    def cells(self, column: int, rows: Indices | None = None) -> list[str]:
        chosen = self.sheet.rows if rows is None else map(self.sheet.rows.__getitem__, rows)
        return [row.cell(column) for row in chosen]

    def numbers(self, column: int, rows: Indices) -> Array:
        """Those of some rows, which must each hold one."""
        values, faults = self._read(column)
        if len(faulty := rows[np.isnan(values[rows])]):
            raise InputError(f"{self.place(faulty[0], column)}: {faults[faulty[0]]}")
        return values[rows]

    def marks(self, column: int) -> Array:
        """Which rows hold a number that a logger writes in place of a reading."""
        if self.verbatim:
            return np.zeros(len(self.sheet.rows), bool)
        return marked(self._read(column)[0], self.sheet.own_mark)

    def missing(self, column: int) -> Array:
        """Which rows are empty, or hold any mark for a missing reading."""
        missing = self.marks(column)
        for row in self._read(column)[1]:
            missing[row] = is_gap(self.sheet.rows[row].cell(column))
        return missing

    def _read(self, column: int) -> _Column:
        if column not in self._columns:
            cells = self.cells(column)
            mark = self._decimal_mark(cells) if any(map(is_ambiguous, cells)) else None
            values = np.full(len(cells), np.nan)
            faults = {}
            for row, cell in enumerate(cells):
                try:
                    values[row] = number(cell, mark)
                except ValueError as error:
                    faults[row] = str(error)
            self._columns[column] = values, faults
        return self._columns[column]

    def _decimal_mark(self, cells: list[str]) -> str | None:
        """For a cell such as 1,234: the mark that its column's other cells show, or other columns'.

        None if they show both marks. If they show neither, it goes by the separator.
        """
        if marks := decimal_marks(cells) or self._decimal_marks:
            return min(marks) if len(marks) == 1 else None
        return _USUAL_MARKS.get(self.sheet.separator, ".")

    @cached_property
    def _decimal_marks(self) -> set[str]:
        width = len(self.sheet.headings)
        every = (cell for row in self.sheet.rows for cell in row.cells[:width])
        return decimal_marks(self.cells(0)) or decimal_marks(every)

    def place(self, row: int, column: int) -> str:
        heading, letter = self.sheet.headings[column], letters(column)
        named = f" ({heading})" if heading not in ("", letter) else ""
        return f"{self.name}, row {self.sheet.rows[row].number}, column {letter}{named}"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()
