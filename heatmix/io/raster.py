"""Triangles as pixels, with the nearest in front.

Matplotlib can only paint whole polygons in some order, which hides the wrong ones in a part with a
cavity, and does so anew for each field. A raster is made once, and serves every field and time.
"""

import numpy as np
from scipy.sparse import csr_array

from heatmix.arrays import Array, Indices

_SLACK = 1e-4  # a triangle reaches so far beyond its edges, so that no pixel falls between two


class Raster:
    """`points` hold a column, a row and a nearness. Pixels have their centres at whole numbers."""

    def __init__(self, points: Array, triangles: Indices, shape: tuple[int, int]) -> None:
        x, y, nearness = points[triangles].transpose(2, 0, 1)
        (x1, y1), (x2, y2) = ((np.roll(x, i, 1), np.roll(y, i, 1)) for i in (-1, -2))
        # A corner's barycentric coordinate is (ax + by + c)/area.
        a, b, c = y1 - y2, x2 - x1, x1 * y2 - x2 * y1
        seen = np.flatnonzero(np.abs(area := c.sum(axis=1)) > 1e-7)
        which, row = _whole_numbers(y[seen].min(1) - 1e-3, y[seen].max(1) + 1e-3, shape[0])
        owner = seen[which]
        slope = a[owner] / area[owner, None]
        offset = (b[owner] * row[:, None] + c[owner]) / area[owner, None]
        crossing = -(offset + _SLACK) / np.where(slope, slope, 1)
        left = np.where(slope > 0, crossing, -np.inf).max(axis=1)
        right = np.where(slope < 0, crossing, np.inf).min(axis=1)
        line, column = _whole_numbers(left, right, shape[1])
        owner, pixel = owner[line], row[line] * shape[1] + column
        weights = slope[line] * column[:, None] + offset[line]
        near = np.einsum("ij,ij->i", weights, nearness[owner])
        nearest, winner = np.full(shape, -np.inf), np.full(shape, -1)
        np.maximum.at(nearest.ravel(), pixel, near)
        in_front = np.flatnonzero(near == nearest.ravel()[pixel])
        winner.ravel()[pixel[in_front]] = in_front
        self.covered, self.nearness = winner >= 0, nearest
        self.owners = owner[winners := winner[self.covered]]
        """The triangle of each pixel that is covered."""
        entries = weights[winners].ravel(), triangles[self.owners].ravel()
        starts = 3 * np.arange(len(winners) + 1)
        self._interpolation = csr_array((*entries, starts), (len(winners), len(points)))

    def image(self, values: Array) -> Array:
        """From the values at the points. It is NaN where there is no triangle."""
        image = np.full(self.covered.shape, np.nan)
        image[self.covered] = self._interpolation @ values
        return image


def _whole_numbers(low: Array, high: Array, size: int) -> tuple[Indices, Indices]:
    """Those below `size` in some intervals: the interval of each, and itself."""
    first = np.ceil(low.clip(0, size)).astype(np.intp)
    counts = (np.floor(high.clip(-1, size - 1)).astype(np.intp) - first + 1).clip(0)
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (first - counts.cumsum() + counts)[which]
