"""A field on a body as an image, with outlines. This is a plate's view; solid.py has the others."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgba
from scipy.ndimage import minimum_filter

from heatmix.arrays import Array, Indices
from heatmix.io.labels import Labels, Quantity
from heatmix.io.lettering import label_panel
from heatmix.io.raster import Raster
from heatmix.io.snapshots import Snapshots
from heatmix.model.support import Support

type Part = tuple[Support, ...]
"""Where a heater is, or what is tracked."""

_PIXELS = 240  # to the inch, which is more than a file has, so that edges come out smooth
_AREA, _LONGEST = 5.3, 3.8  # of a panel, in inches
_ASPECTS = 1 / 7, 5  # a body that is thinner than this is stretched


class Shown(NamedTuple):
    """A field at one time, on the points of some snapshots."""

    title: str
    t: float
    values: Array
    quantity: Quantity
    colours: ScalarMappable
    within: Part = ()
    """Where it counts, unless that is everywhere. The rest is grey."""


class View:
    """Triangles, whose points hold how far to the right and how high they are, and how near."""

    caption = ""
    _along: Sequence[int] = (0, 1)

    def __init__(self, body: Snapshots, points: Array, triangles: Indices, corners: Array) -> None:
        """It shows the box around the points and the corners."""
        spread = np.vstack([points[:, :2], corners])
        self._body, self._low, self._span = body, spread.min(axis=0), np.ptp(spread, axis=0)
        aspect = float(np.clip(true := self._span[1] / self._span[0], *_ASPECTS))
        width = min((_AREA / aspect) ** 0.5, _LONGEST, _LONGEST / aspect)
        self.inches, self._is_stretched = (width, width * aspect), aspect != true
        columns, rows = (round(_PIXELS * length) for length in self.inches)
        self._pixel = self._span / (columns, rows)
        self._raster = Raster(self._in_pixels(points), triangles, (rows, columns))
        self._outlines: dict[tuple[Part, float], Array] = {}

    def _in_pixels(self, points: Array) -> Array:
        nearness = points[:, 2:].sum(axis=1)  # zero in a plane
        return np.column_stack([(points[:, :2] - self._low) / self._pixel - 0.5, nearness])

    def image(self, values: Array) -> Array:
        """Of a field at the body's points, with the lowest row first."""
        return self._raster.image(values)

    def place(self, x: Array) -> tuple[Array, bool]:
        """Where a point of the body is drawn, and whether it is in sight."""
        return x, True

    def mask(self, part: Part, t: float) -> Array:
        """Which pixels it covers. A wall is seen edge on, and covers none."""
        if part[0].on_wall:
            return np.zeros_like(self._raster.covered)
        return self.image(1.0 * self._body.inside(part, t)) > 0.5

    def frame(self, axes: Axes, labels: Labels, title: str) -> None:
        """Draw what does not depend on the field."""
        x, y = np.transpose([self._low, self._low + self._span])
        axes.set(xlim=x, ylim=y, box_aspect=self.inches[1] / self.inches[0])
        title += "\n(not to scale)" if self._is_stretched else ""
        label_panel(axes, labels.axes[self._along[0]], labels.axes[self._along[1]], title)

    def paint(self, axes: Axes, shown: Shown, outlines: dict[Part, str]) -> None:
        """The field, and some parts outlined in their colours."""
        pixels = shown.colours.to_rgba(self.image(shown.values), bytes=True)
        if shown.within:
            pixels[~self.mask(shown.within, shown.t), :3] = 215
        pixels[..., :3] = pixels[..., :3] * self._light[..., None]
        for part, colour in outlines.items():
            if (key := (part, shown.t if part[0].moves else 0.0)) not in self._outlines:
                self._outlines[key] = self._outline(*key)
            pixels[self._outlines[key]] = np.multiply(255, to_rgba(colour))
        (left, bottom), (right, top) = self._low, self._low + self._span
        axes.imshow(pixels, origin="lower", extent=(left, right, bottom, top), aspect="auto")

    def outlined(self) -> list[Array]:
        """The box around each outline that has been painted."""
        pixels = (np.argwhere(line)[:, ::-1] for line in self._outlines.values() if line.any())
        return [self._low + self._pixel * [x.min(axis=0), x.max(axis=0) + 1] for x in pixels]

    def _outline(self, part: Part, t: float) -> Array:
        return rim(self.mask(part, t), 4)

    @cached_property
    def _light(self) -> Array:
        """The factor on each pixel's colour, which draws the body's edges."""
        return np.where(rim(self._raster.covered, 2), 0.3, 1)


def rim(mask: Array, pixels: int) -> Array:
    return mask & ~minimum_filter(mask, 2 * pixels + 1, mode="constant") if mask.any() else mask
