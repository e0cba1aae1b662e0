"""Find where the boundary of a mesh runs through a cell, or along one.

If neighbours lie on opposite sides of the facets that they share, the number of cells over a point
changes only at the boundary. So parts overlap if a boundary facet, moved a little into its cell,
meets another cell, and they touch if it does so when moved a little outward.
"""

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.meshes.cell_maps import CellMaps

# How far a facet is moved, as a share of its cell: above the rounding of single precision.
_SHIFT = 1e-4
# A facet is shrunk by this share, which keeps it clear of the sides of a sharp notch.
_SHRINK = 0.02
# How many facets are searched at once. It bounds the memory.
_BATCH = 2048


class ContactSearch:
    """`cells` and `facets` give the cell of each boundary facet, and its number in that cell."""

    def __init__(self, maps: CellMaps, cells: Indices, facets: Indices) -> None:
        self._maps, self._cells = maps, cells
        corners = maps.reference_nodes[maps.facets]
        self._corners = (corners + _SHRINK * (maps.facet_middles[:, None] - corners))[facets]
        # A curved cell can bulge beyond its nodes.
        self._bulge = 0.1 if maps.cells.shape[1] > maps.facets.max() + 1 else 0.0
        self._tree = BoxTree(*self._boxes(maps.nodes))

    def overlaps(self) -> Array:
        """A point for each boundary facet that another cell covers."""
        return self._search(1 - _SHIFT)

    def touches(self) -> Array:
        """A point for each boundary facet that has a cell just outside it."""
        return self._search(1 + _SHIFT)

    def _boxes(self, points: Array) -> tuple[Array, Array]:
        low, high = points.min(axis=1), points.max(axis=1)
        padding = self._bulge * (high - low)
        return low - padding, high + padding

    def _search(self, scale: float) -> Array:
        moved = self._maps.centre + scale * (self._corners - self._maps.centre)
        batches = (slice(start, start + _BATCH) for start in range(0, len(moved), _BATCH))
        return np.concatenate([self._contacts(self._cells[b], moved[b]) for b in batches])

    def _contacts(self, owners: Indices, corners: Array) -> Array:
        """Where the edges of facets, given by reference corners in their owners, meet other cells.

        Two facets cannot cross unless an edge of one passes through the other.
        """
        maps = self._maps
        with_centre = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
        x, _ = maps.mapped(owners[:, None], with_centre)
        facet, cell = self._tree.meeting(*self._boxes(x))
        facet, cell = (a[cell != owners[facet]] for a in (facet, cell))

        reference, least = self._roughly_pulled_back(cell, x[facet])
        near = (maps.margins(reference).max(axis=1) >= least).all(axis=1)
        facet, cell, reference = facet[near], cell[near], reference[near, :-1]
        if not maps.is_affine:
            better, last_step = maps.pulled_back(cell, x[facet, :-1], reference)
            # Far from its cell, a map may have no inverse.
            reference = np.where(last_step[..., None] < _SHIFT, better, reference)
        pair, start, share = _clipped_edges(maps.margins(reference))

        def on_edge(ends: Array, rows: Indices) -> Array:
            first, second = ends[rows, start], ends[rows, (start + 1) % ends.shape[1]]
            return np.asarray(first + share[:, None] * (second - first))[:, None]

        # The edges were taken as straight. Confirm each contact with the true maps.
        facet = facet[pair]
        points, _ = maps.mapped(owners[facet, None], on_edge(corners, facet))
        reference, last_step = maps.pulled_back(cell[pair], points, on_edge(reference, pair))
        inside = maps.margins(reference).min(axis=-1) > last_step
        _, first = np.unique(facet[inside[:, 0]], return_index=True)
        return np.asarray(points[inside][first])

    def _roughly_pulled_back(self, cells: Indices, x: Array) -> tuple[Array, Array]:
        """Reference points by the affine part of each map, and the cell's least margins by it."""
        maps = self._maps
        distinct, index = np.unique(cells, return_inverse=True)
        origin, jacobian = maps.mapped(distinct[:, None], maps.centre)
        inverse = np.linalg.inv(jacobian[:, 0]).swapaxes(1, 2)
        nodes = maps.centre + (maps.nodes[distinct] - origin) @ inverse
        margins = maps.margins(nodes)
        warp = np.abs(margins - maps.margins(maps.reference_nodes)).max(axis=1)
        least = margins.min(axis=1) - self._bulge * warp
        return maps.centre + (x - origin[index]) @ inverse[index], least[index]


def _clipped_edges(margins: Array) -> tuple[Indices, Indices, Array]:
    """Clip the edges of polygons, whose margins are (polygon, corner, side), to the cell.

    For each edge that is left: its polygon, its first corner, and how far along it the middle of
    what is left lies.
    """
    start, end = margins, np.roll(margins, -1, axis=1)
    crossing = start / np.where(start == end, 1, start - end)
    low = np.where(start < 0, np.where(end < 0, np.inf, crossing), 0).max(axis=2)
    high = np.where(end < 0, crossing, 1).min(axis=2)
    polygon, corner = np.nonzero(low < high)
    return polygon, corner, (low + high)[polygon, corner] / 2


class BoxTree:
    """A balanced hierarchy of bounding boxes, given by their corners (box, axis).

    It finds which of many boxes meet in time n log n, however their sizes vary.
    """

    def __init__(self, low: Array, high: Array) -> None:
        depth = (len(low) - 1).bit_length()
        # Empty boxes fill the last level up to a power of two.
        padding = ((0, 2**depth - len(low)), (0, 0))
        order = self._order = _balanced_order(np.pad(low + high, padding, mode="edge").T.copy())
        # With the upper corner negated, one minimum joins boxes and one comparison tests them.
        boxes = np.pad(np.hstack([low, -high]), padding, constant_values=np.inf)[order].T.copy()
        self._levels = [boxes]
        for _ in range(depth):
            boxes = np.minimum(boxes[:, ::2], boxes[:, 1::2])
            self._levels.insert(0, boxes)

    def meeting(self, low: Array, high: Array) -> tuple[Indices, Indices]:
        """The pairs of one of these boxes and one of the tree's that meet."""
        limits = np.hstack([high, -low]).T.copy()
        query, branch = np.arange(len(low)), np.zeros(len(low), np.intp)
        for level, boxes in enumerate(self._levels):
            if level:
                query, branch = np.tile(query, 2), np.concatenate([2 * branch, 2 * branch + 1])
            meet = (boxes.take(branch, axis=1) <= limits.take(query, axis=1)).all(axis=0)
            query, branch = query[meet], branch[meet]
        return query, self._order[branch]


def _balanced_order(centres: Array) -> Indices:
    """Order 2^k points (axis, point) by halving each run at the median of its longest axis."""
    order = np.arange(centres.shape[1])
    for level in range(len(order).bit_length() - 1):
        branches = np.arange(2**level)
        inside = centres.take(order, axis=1).reshape(len(centres), len(branches), -1)
        along = inside[np.ptp(inside, axis=2).argmax(axis=0), branches]
        halves = along.argpartition(along.shape[1] // 2, axis=1)
        order = np.take_along_axis(order.reshape(along.shape), halves, axis=1).ravel()
    return order
