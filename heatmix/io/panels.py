"""Colours for a field, with their bar, and a field over a lattice."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.image import NonUniformImage

from heatmix.arrays import Array
from heatmix.io.labels import Quantity
from heatmix.io.lettering import label_axis

RED, GREY = "#b2182b", "0.35"
INPUT_COLOUR = "#1b7837"  # of where an input acts
OUTPUT_COLOUR = "#542788"  # of where the state is tracked, measured or probed
# A field whose least size is over this share of its largest does not come near zero.
_CLEAR_OF_ZERO = 1e-3
# One that varies by less than this share of its size shows only the errors of the solve.
_UNIFORM = 1e-6


def scale(values: Sequence[Array]) -> ScalarMappable:
    """Colours for all the values: about zero, or if they keep clear of it, over their range."""
    low, high = min(float(v.min()) for v in values), max(float(v.max()) for v in values)
    limit = max(-low, high)
    if max(low, -high) > _CLEAR_OF_ZERO * limit and high - low > _UNIFORM * limit:
        return over_range(low, high)
    return about_zero(limit)


def about_zero(limit: float) -> ScalarMappable:
    return ScalarMappable(Normalize(-(limit or 1), limit or 1), "RdBu_r")


def over_range(low: float, high: float, error: float = 0.0) -> ScalarMappable:
    """It spans at least the values' error, which would otherwise look like a pattern."""
    span = max(high - low, error, _UNIFORM * abs(high)) or 1.0
    return ScalarMappable(Normalize((low + high - span) / 2, (low + high + span) / 2), "YlOrRd")


def colour_bar(axes: Axes, colours: ScalarMappable, quantity: Quantity) -> None:
    """Beside the axes, and long enough to read however flat they are."""
    width, height = np.divide(axes.bbox.size, axes.figure.dpi)
    length = max(1, 1.3 / height)
    bar = axes.inset_axes((1 + 0.22 / width, 1 - length, 0.13 / width, length))
    axes.figure.colorbar(colours, cax=bar)
    label_axis(bar.yaxis, quantity)


def draw_map(axes: Axes, x: Array, y: Array, values: Array, colours: ScalarMappable) -> None:
    """Values shaped (y, x)."""
    image = NonUniformImage(axes, interpolation="bilinear", cmap=colours.cmap, norm=colours.norm)
    image.set_data(x, y, values)
    axes.add_image(image).set_in_layout(False)
    axes.axis((x[0], x[-1], y[0], y[-1]))
