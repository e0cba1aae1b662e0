"""Which nodes are the same, by their labels or places, and which cells, by their corners."""

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError

MISSING_NODE = "a cell names a node that is not there; write the whole mesh again"


def identify(corners: Indices) -> Indices:
    """Number the rows so that those with the same nodes, in any order, get the same number."""
    rows = np.sort(corners, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), np.intp)
    numbers[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return numbers


def positions(labels: Indices, named: Indices) -> Indices:
    """Where in `labels` each of the `named` stands."""
    if not np.isin(named, labels).all():
        raise InputError(MISSING_NODE)
    order = np.argsort(labels)
    if len(twice := labels[order][1:][np.diff(labels[order]) == 0]):
        raise InputError(f"it defines node {twice[0]} twice; give each node a number of its own")
    return np.asarray(order[np.searchsorted(labels, named, sorter=order)])


def join_nodes(parts: list[Array]) -> tuple[Array, list[Indices]]:
    """The nodes of all grids, and each grid's numbers among them. Grids share what coincides."""
    points = np.concatenate(parts)
    if all(np.array_equal(part, parts[0]) for part in parts):
        return parts[0], [np.arange(len(parts[0]))] * len(parts)
    sizes = [len(part) for part in parts]
    grid = np.repeat(np.arange(len(parts)), sizes)
    rounded = np.round(points / (np.ptp(points, axis=0).max() or 1), 10) + 0.0
    _, first, same = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    earliest = first[same.ravel()]
    numbers = np.where(grid[earliest] < grid, earliest, np.arange(len(points)))
    return points, np.split(numbers, np.cumsum(sizes)[:-1])
