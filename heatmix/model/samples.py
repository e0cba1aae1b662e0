"""Points at which to try a user's function, chosen so that no narrow fault is missed.

Points are arrays shaped (variable, point), with time last.
"""

from collections.abc import Sequence
from itertools import combinations
from math import prod

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import Expression
from heatmix.expressions.interfaces import find_interfaces
from heatmix.expressions.sampling import Bounds, lattice, scattered, subsampled
from heatmix.tables.function import rows_of

_MOST_POINTS = 1_000_000
# A point's cell is sought among so many, whose centres are nearest to it.
_CANDIDATE_CELLS = 24


def between(edges: Array) -> Array:
    """A point in each interval. It is off the middle, where a symmetric function may vanish."""
    return np.asarray(edges[:-1] + 0.487 * np.diff(edges))


def feature_points(expression: Expression, bounds: Bounds) -> Array:
    """Points in each narrow feature of a function, and between any two of its planes."""
    if (rows := rows_of(expression)) is not None:  # a table's extremes are at its rows
        return lattice([*np.mean(bounds.limits[:-1], axis=1, keepdims=True), rows])
    interfaces = find_interfaces(expression, bounds)
    if interfaces.smooth:
        return np.zeros((len(bounds.names), 0))
    axes = []
    for name in bounds.names:
        lines = np.linspace(*bounds[name], 18 if name in interfaces.curved else 2)
        edges = np.unique(np.concatenate([lines, interfaces.planes[name], interfaces.marks[name]]))
        axes.append(between(edges))
    while prod(map(len, axes)) > _MOST_POINTS:
        axes = [subsampled(x, max(map(len, axes)) // 2) for x in axes]
    unit = scattered(Bounds(((0, 1),) * len(bounds.names)), 16)[:, None]
    low, high = interfaces.features.T[..., None]
    inside = (low + (high - low) * unit).reshape(len(axes), -1)
    # In "narrow in x and 0.1 < t < 0.2" the feature spans all of t, but the function is zero on
    # most of it. So on an axis that a feature spans, the lattice's coordinates are tried too.
    on_lattice = np.array([np.resize(x, inside.shape[1]) for x in axes])
    spans = np.repeat((high - low)[..., 0] == np.diff(bounds.limits), unit.shape[2], axis=1)
    return np.hstack([lattice(axes), inside, np.where(spans, on_lattice, inside)])


def located(points: Array, corners: Array) -> tuple[Array, Indices]:
    """Those of the points that lie among the corners (cell, corner, axis) of a cell, with it.

    A point is in a simplex of corners if its barycentric coordinates all have one sign.
    """
    from scipy.spatial import KDTree

    d = corners.shape[2]
    cells = np.full(points.shape[1], -1)
    ranks = list(range(1, min(len(corners), _CANDIDATE_CELLS) + 1))
    _, nearest = KDTree(corners.mean(axis=1)).query(points[:-1].T, ranks)
    for candidates in nearest.T:
        for simplex in combinations(range(corners.shape[1]), d + 1):
            left = np.flatnonzero(cells < 0)
            tips = corners[candidates[left]][:, simplex] - points[:-1, left].T[:, None]
            shares = [(-1) ** i * np.linalg.det(np.delete(tips, i, axis=1)) for i in range(d + 1)]
            within = left[np.abs(shares).sum(axis=0) < (1 + 1e-9) * np.abs(np.sum(shares, axis=0))]
            cells[within] = candidates[within]
    return points[:, cells >= 0], cells[cells >= 0]


def variables_of(expressions: Sequence[Expression]) -> frozenset[str]:
    return frozenset().union(*(expression.variables for expression in expressions))
