"""Rising nodes on one axis."""

import numpy as np

from heatmix.arrays import Array


def merged(nodes: Array, extra: Array, closeness: float = 1e-9) -> Array:
    """The nodes, with those of the extra ones that lie inside a cell and not close to its ends."""
    extra = np.unique(extra[(extra > nodes[0]) & (extra < nodes[-1])])
    cell = np.searchsorted(nodes, extra) - 1
    width = np.diff(nodes)[cell]
    inside = np.minimum(extra - nodes[cell], nodes[cell + 1] - extra) > closeness * width
    extra, width = extra[inside], width[inside]
    return np.union1d(nodes, extra[np.diff(extra, prepend=-np.inf) > closeness * width])


def divided(nodes: Array, parts: Array | int) -> Array:
    """The nodes with each cell cut into so many equal parts."""
    counts = np.broadcast_to(parts, len(nodes) - 1)
    cell = np.repeat(np.arange(len(counts)), counts)
    index = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
    return np.append(nodes[cell] + np.diff(nodes)[cell] * index / counts[cell], nodes[-1])


def no_wider_than(nodes: Array, width: float) -> Array:
    return divided(nodes, np.ceil(np.diff(nodes) / width * (1 - 1e-9)).astype(np.intp))


def within(x: Array, low: Array | float, high: Array | float) -> Array:
    """Which coordinates lie between the ends, give or take their rounding."""
    slack = 1e-9 * (high - low)
    return np.asarray((x >= low - slack) & (x <= high + slack))
