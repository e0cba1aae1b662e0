"""The texts of a panel, each clear of the others: ticks, titles, legends and a user's names."""

import textwrap
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from heatmix.arrays import Array
from heatmix.io.labels import Quantity

_TAG = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1}
# Where a name may stand: toward the sides and corners of a square, and so many points away.
_DIRECTIONS = np.array(
    [(x, y) for x in (1, -1, 0, 0.5, -0.5) for y in (1, -1, 0, 0.5, -0.5) if 1 in (x * x, y * y)]
)
_DISTANCES = np.geomspace(2, 2000, 80)
_LENGTHS = np.outer(_DISTANCES, np.linalg.norm(_DIRECTIONS, axis=1))


class Mark(NamedTuple):
    """A name for a point."""

    name: str
    x: Array
    colour: str


def literal(text: str) -> str:
    """A user's name in short lines. Matplotlib would read it as mathematics between dollars."""
    return textwrap.fill(text, 28).replace("$", r"\$")


def make_legible(artist: Artist) -> None:
    """For each letter that the default font lacks, use another font, or write its code point."""
    for text in artist.findobj(Text):
        own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        lacking = {c for c in text.get_text() if c != "\n" and not own.get_char_index(ord(c))}
        if families := {letter: _family_with(letter) for letter in sorted(lacking)}:
            text.set_fontfamily([*text.get_fontfamily(), *filter(None, families.values())])
            codes = {ord(c): f"[U+{ord(c):04X}]" for c, family in families.items() if not family}
            text.set_text(text.get_text().translate(codes))


@cache
def _family_with(letter: str) -> str | None:
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        is_regular = font.style == "normal" and font.weight in (400, "normal")
        is_boxes = "LastResort" in font.name.replace(" ", "")  # it has a box for every letter
        if not is_regular or is_boxes or not Path(font.fname).exists():
            continue
        if font_manager.get_font(font.fname).get_char_index(ord(letter)):
            return font.name
    return None


class _Ticks(MaxNLocator):
    """Round numbers in a multiple of the data's unit."""

    def __init__(self, factor: float) -> None:
        super().__init__(6, steps=[1, 2, 2.5, 5, 10], min_n_ticks=1)
        self._factor = factor

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        ticks = super().tick_values(vmin / self._factor, vmax / self._factor)
        return [tick * self._factor for tick in ticks]

    def text(self, tick: float, _: object = None) -> str:
        return f"{tick / self._factor + 0:.10g}".replace("-", "−")


def label_axis(axis: Axis, quantity: Quantity) -> None:
    """Name an axis whose limits are final, and give it no more ticks than have room.

    The data stay in the problem's units, whichever multiple of them the ticks show.
    """
    unit, (low, high) = quantity.unit, axis.get_view_interval()
    if axis.get_scale() == "linear":
        factor, unit = quantity.multiple(max(abs(low), abs(high)))
        ticks, is_across = _Ticks(factor), axis is axis.axes.xaxis
        points = 72 * axis.axes.bbox.size[0 if is_across else 1] / axis.axes.figure.dpi
        for bins in range(7, 0, -1):
            ticks.set_params(nbins=bins)
            first, second, *_ = values = ticks.tick_values(low, high)
            needed = 6.5 * max(len(ticks.text(tick)) for tick in values) + 8 if is_across else 16
            if points * (second - first) >= needed * abs(high - low):
                break
        axis.set(major_locator=ticks, major_formatter=ticks.text)
    axis.set_label_text(f"{quantity.name} ({unit})" if unit else quantity.name)


def label_panel(axes: Axes, x: Quantity, y: Quantity, title: str) -> None:
    """With a legend below, where it hides nothing, if any curve has a label."""
    label_axis(axes.xaxis, x)
    label_axis(axes.yaxis, y)
    axes.set_title(title, fontsize="medium", y=1, pad=9)
    if names := axes.get_legend_handles_labels()[1]:
        columns = 50 // (6 + max(len(line) for name in names for line in name.splitlines()))
        legend = {"fontsize": "small", "frameon": False, "columnspacing": 1, "borderaxespad": 4.2}
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns or 1, **legend)


def write_names(axes: Axes, marks: Sequence[Mark], parts: Sequence[Array] = ()) -> None:
    """Each at the nearest free place, with a line to its point. Call it last of a panel.

    `parts` are boxes, by two corners. No name covers one that is too narrow to hold it.
    """
    if not marks:
        return
    point, to_data = axes.figure.dpi / 72, axes.transData.inverted()
    spots = axes.transData.transform([mark.x for mark in marks])
    others = axes.xaxis, axes.yaxis, axes.title, axes.get_legend(), *axes.child_axes, *axes.texts
    taken = [box.get_points() for each in others if each and (box := each.get_tightbbox())]
    taken += [spot + 3 * point * np.array([[-1], [1]]) for spot in spots]
    taken += [b for b in map(axes.transData.transform, parts) if (b[1] - b[0]).min() < 30 * point]
    for mark, spot in sorted(zip(marks, spots, strict=True), key=lambda each: len(each[0].name)):
        text = axes.text(0, 0, literal(mark.name), size=8, color=mark.colour, bbox=_TAG, zorder=5)
        make_legible(text)
        half = np.divide(text.get_window_extent().size, 2) + 2 * point
        centres = spot + _DIRECTIONS * (half + point * _DISTANCES[:, None, None])
        low, high, boxes = centres - half, centres + half, np.array(taken)[:, :, None, None]
        is_free = ((high < boxes[:, 0]) | (low > boxes[:, 1])).any(axis=-1).all(axis=0)
        is_out = ((low < axes.bbox.min) | (high > axes.bbox.max)).any(axis=-1)
        costs = np.where(is_free, _LENGTHS + 80 * is_out, np.inf)
        centre = centres.reshape(-1, 2)[costs.argmin()]
        taken.append(centre + half * [[-1], [1]])
        text.set(position=to_data.transform(centre), ha="center", va="center")
        line = to_data.transform([spot, np.clip(spot, *(centre + (half - point) * [[-1], [1]]))])
        axes.plot(*line.T, c="0.15", lw=0.5, zorder=3, clip_on=False, scalex=False, scaley=False)
