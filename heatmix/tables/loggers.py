"""What particular loggers leave unsaid, and rows that do not fit their header."""

import re

from heatmix.errors import InputError
from heatmix.tables.layout import Row, Sheet, find_sheet, letters
from heatmix.tables.numbers import is_numeric, number
from heatmix.tables.stamps import parse_stamp


def read_sheet(text: str) -> Sheet:
    """Raises InputError with the reason alone."""
    sheet = find_sheet(text)
    first = [heading.lower() for heading in sheet.headings[:2]]
    if sheet.headings[0] == "X_Value":
        sheet = _labview(sheet)
    elif first == ["time1", "time2"] and parse_stamp(sheet.rows[0].cells[0]):
        sheet = sheet._replace(units=Row(0, ["mm:ss"] * 2), own_mark=-1)  # Artisan
    elif first == ["date/time", "unit"] and len(sheet.headings) == 3:
        sheet = sheet._replace(rows=list(map(_ibutton, sheet.rows)))
    for row in sheet.rows if sheet.separator in ", " else ():
        _require_fit(row, len(sheet.headings), sheet.separator)
    return sheet


def _labview(sheet: Sheet) -> Sheet:
    """Where X_Value is empty, the times are X0 + i Delta_X of the header."""
    clocks = [i for i, heading in enumerate(sheet.headings) if heading == "X_Value"]
    settings = {row.cells[0]: set(filter(None, row.cells[1:])) for row in sheet.preamble}
    if any(len({row.cell(i) for i in clocks} - {""}) > 1 for row in sheet.rows):
        raise InputError("its channels have different times; save each to a file of its own")
    if sheet.rows[0].cells[0]:
        return sheet
    values = [settings.get(key, set()) for key in ("X0", "Delta_X")]
    single = all(len(each) == 1 and is_numeric(min(each)) for each in values)
    if not single or any(row.cells[0] for row in sheet.rows):
        raise InputError(
            "X_Value is empty, and no single X0 and Delta_X hold for all its rows and channels; "
            "in LabVIEW, write one header only, and one column of X values"
        )
    try:
        start, step = (number(min(each), "," if "," in min(each) else ".") for each in values)
    except ValueError as error:
        raise InputError(f"in its header, {error}") from None
    rows = (Row(n, [f"{start + i * step:.16e}", *c[1:]]) for i, (n, c) in enumerate(sheet.rows))
    return sheet._replace(rows=list(rows))


def _ibutton(row: Row) -> Row:
    """Its viewer does not quote the comma after a date, nor a decimal one."""
    parts = re.fullmatch(r"(.+),(C|F|%RH),(.*?),*", ",".join(row.cells))
    return Row(row.number, [parts[1].replace(",", " "), parts[2], parts[3]]) if parts else row


def _require_fit(row: Row, width: int, separator: str) -> None:
    if separator == " " and len(row.cells) != width:
        raise InputError(
            f"row {row.number} has {len(row.cells)} cells between its spaces, for {width} "
            "headings; write NaN for a missing reading, and quote a heading that holds a space"
        )
    for column, cell in enumerate(row.cells[width:], width):
        if is_numeric(cell):
            raise InputError(
                f"row {row.number}, column {letters(column)}: {cell!r} has no heading. A comma "
                "within a number splits it in two; write decimal points and no thousands "
                "separators, or name the column"
            )
