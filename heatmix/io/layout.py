"""Panels of fixed sizes, set in tables on a figure that grows to hold them and their texts.

Matplotlib's constrained layout shrinks the axes to fit a given figure, and gives up if they vanish.
Here a panel knows its size as it is drawn, so it can fit its ticks and its names to that.
"""

from collections.abc import Callable, Sequence
from itertools import batched
from math import ceil
from typing import NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D, Bbox

from heatmix.io.lettering import make_legible

CHART = 3.0, 2.2
_GAP = 0.2  # inches between the texts of two panels


class Panel(NamedTuple):
    draw: Callable[[Axes], object]
    inches: tuple[float, float] = CHART
    """The width and the height of its axes, without their texts."""


type Table = Sequence[Sequence[Panel]]


def in_rows(panels: Sequence[Panel], most: int = 3) -> Table:
    """As few rows as hold them, about equally full."""
    return list(batched(panels, ceil(len(panels) / ceil(len(panels) / most)))) if panels else []


def arrange(figure: Figure, tables: Sequence[Table]) -> None:
    """Draw the tables one below another, each centred."""
    with rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
    figure.set_size_inches(1, 1)  # so that positions are in inches, until the size is known
    moves, width, y = [], 0.0, -_GAP / 2
    for table in filter(None, tables):
        rows = [[_drawn(figure, panel) for panel in row] for row in table]
        most = max(map(len, rows))
        columns = [Bbox.union([r[i][1] for r in rows if i < len(r)]) for i in range(most)]
        edges = np.cumsum([0, *(column.width + _GAP for column in columns)])
        width = max(width, edges[-1])
        for row in rows:
            whole = Bbox.union([box for _, box in row])
            for (own, _), column, edge in zip(row, columns, edges, strict=False):
                x = edge - column.x0 + (_GAP - edges[-1]) / 2
                moves += [(axes, axes.get_position().translated(x, y - whole.y1)) for axes in own]
            y -= whole.height + _GAP
    figure.set_size_inches(width, height := -y - _GAP / 2)
    to_shares = Affine2D().translate(width / 2, height).scale(1 / width, 1 / height)
    for axes, position in moves:
        axes.set_position(position.transformed(to_shares))


def _drawn(figure: Figure, panel: Panel) -> tuple[list[Axes], Bbox]:
    """The axes that it made, and the box around their texts, from its top left corner."""
    (width, height), before = panel.inches, len(figure.axes)
    panel.draw(figure.add_axes((0, -height, width, height)))
    own = figure.axes[before:]
    for axes in own:
        make_legible(axes)
    box = Bbox.union([axes.get_tightbbox() or axes.bbox for axes in own])
    return own, box.transformed(figure.dpi_scale_trans.inverted())
