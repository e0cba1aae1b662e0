"""Find which of many boxes meet, in time n log n however their sizes vary."""

import numpy as np

from heatmix.arrays import Array, Indices


class BoxTree:
    """A balanced hierarchy of bounding boxes, given by their corners (box, axis)."""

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
