"""Which column of a table is time."""

from heatmix.tables.headings import names_date, names_time, time_unit
from heatmix.tables.layout import Sheet
from heatmix.tables.numbers import is_numeric
from heatmix.tables.stamps import parse_stamp

_PROBES = 9


def time_columns(sheet: Sheet) -> tuple[int, ...]:
    """That of time, or a date's and a clock's. It is the first if nothing tells."""
    rows = sheet.rows[:: max(1, len(sheet.rows) // _PROBES)]
    named: list[int] = []
    kinds: dict[str, int] = {}
    for column in range(len(sheet.headings)):
        cells, heading = [row.cell(column) for row in rows], sheet.described(column)
        stamps = [stamp for stamp in map(parse_stamp, cells) if stamp]
        if 2 * len(stamps) > len(cells):
            dated, timed = any(s.date for s in stamps), any(s.clock for s in stamps)
            kinds.setdefault("both" if dated and timed else "date" if dated else "clock", column)
        elif 2 * sum(map(is_numeric, cells)) >= len(cells):
            if names_date(heading) and not names_time(heading):
                kinds.setdefault("date", column)
            elif names_time(heading):
                named.append(column)
        elif names_time(heading) and (names_date(heading) or heading.isalpha()):
            kinds.setdefault("unreadable", column)
    if named[:1] == [0]:
        return (0,)
    if "both" in kinds:
        return (kinds["both"],)
    if "clock" in kinds:
        return (kinds["date"], kinds["clock"]) if "date" in kinds else (kinds["clock"],)
    # An elapsed time starts at zero, and "time step" or "time constant" does not change.
    changing = [c for c in named if len({row.cell(c) for row in rows}) > 1] or named
    if not changing:
        return (kinds.get("unreadable", kinds.get("date", 0)),)
    column = changing[0]
    elapsed = time_unit(sheet.described(column)) or not rows[0].cell(column).strip("0.,")
    return (column,) if elapsed or "date" not in kinds else (kinds["date"], column)
