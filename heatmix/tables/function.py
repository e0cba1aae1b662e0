"""A column of a table as a function of time."""

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.expressions.expression import Coordinates, Expression, Opaque, number, opaque
from heatmix.tables.file import TableFile

TIME_SLACK = 1e-9
"""By this share of the horizon a table's times may miss its ends, as rounded sums of steps do."""


def interpolant(table: TableFile, column: str | None, horizon: float) -> Expression:
    """Linear between the rows, which must cover the horizon. Other rows are not read."""
    table.require_order(strict=True)
    first, last, slack = table.times[0], table.times[-1], TIME_SLACK * horizon
    if first > slack or last < horizon - slack:
        raise InputError(
            f"{table.name} runs from t = {first:.10g} to {last:.10g}, and does not cover the "
            f"horizon from 0 to {horizon:.10g}; add rows, and check that the units of time agree"
        )
    start = int(np.searchsorted(table.times, slack, side="right")) - 1
    rows = slice(start, int(np.searchsorted(table.times, horizon - slack)) + 1)
    times, values = table.times[rows], table.column(column, rows=rows)
    if not np.ptp(values):
        return number(values[0])

    def between_rows(x: Coordinates, t: Array, cells: Indices | None) -> Array:
        return np.asarray(np.interp(t, times, values))

    return opaque(Opaque(between_rows, frozenset("t"), {"t": times[1:-1]}, known_smooth=True))


def rows_of(expression: Expression) -> Array | None:
    """If it is a table's column, the times of the rows strictly inside the horizon."""
    is_table = expression.op == "opaque" and expression.leaf.known_smooth
    return expression.leaf.planes.get("t") if is_table and expression.variables == {"t"} else None
