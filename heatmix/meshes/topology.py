"""Which cells and facets are the same, judged by their corners."""

import numpy as np

from heatmix.arrays import Indices


def identify(corners: Indices) -> Indices:
    """Number the rows so that those with the same nodes, in any order, get the same number."""
    rows = np.sort(corners, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), np.intp)
    numbers[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return numbers


def positions(labels: Indices, named: Indices) -> Indices:
    """Where in `labels` each of the `named` stands."""
    order = np.argsort(labels)
    found = order[np.searchsorted(labels, named, sorter=order).clip(max=len(labels) - 1)]
    if (labels[found] != named).any():
        raise ValueError("a cell names a node that is not there")
    if (np.diff(labels[order]) == 0).any():
        raise ValueError("two nodes have the same number")
    return np.asarray(found)
