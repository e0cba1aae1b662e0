"""Points at which to try the data, chosen so that no narrow fault is missed."""

from collections.abc import Callable, Sequence
from itertools import combinations
from math import prod

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import Expression
from heatmix.expressions.interfaces import find_interfaces
from heatmix.expressions.sampling import Bounds, covering, descend, lattice, scattered, subsampled
from heatmix.meshes.mesh import CORNERS, Mesh
from heatmix.tables.function import rows_of

type _Function = Callable[[Array, Indices | None], Array]

_MOST_POINTS = 1_000_000


def telling_points(expression: Expression, bounds: Bounds) -> Array:
    """Points in each narrow feature of a function, and between any two of its planes."""
    if (rows := rows_of(expression)) is not None:  # its extremes, and no search among many rows
        return lattice([*np.mean(bounds.limits[:-1], axis=1, keepdims=True), rows])
    interfaces, axes = find_interfaces(expression, bounds), []
    if interfaces.smooth:
        return np.zeros((len(bounds.names), 0))
    unit = scattered(Bounds(((0, 1),) * len(bounds.names)), 16)[:, None]
    low, high = interfaces.features.T[..., None]
    for name in bounds.names:
        lines = np.linspace(*bounds[name], 18 if name in interfaces.curved else 2)
        edges = np.unique(np.concatenate([lines, interfaces.planes[name], interfaces.marks[name]]))
        axes.append(edges[:-1] + 0.487 * np.diff(edges))
    while prod(map(len, axes)) > _MOST_POINTS:
        axes = [subsampled(x, max(map(len, axes)) // 2) for x in axes]
    # A feature of one condition spans the axes that another may confine, so those are drawn too.
    inside = (low + (high - low) * unit).reshape(len(axes), -1)
    drawn = np.array([np.resize(x, inside.shape[1]) for x in axes])
    free = np.repeat((high - low)[..., 0] == np.diff(bounds.limits), unit.shape[2], axis=1)
    return np.hstack([lattice(axes), inside, np.where(free, drawn, inside)])


def _located(points: Array, corners: Array) -> tuple[Array, Indices]:
    """Those of the points that lie among the corners (cell, corner, axis) of a cell, with it."""
    from scipy.spatial import KDTree

    d, cells = corners.shape[2], np.full(points.shape[1], -1)
    _, nearest = KDTree(corners.mean(axis=1)).query(
        points[:-1].T, [*range(1, min(len(corners), 24) + 1)]
    )
    simplices = list(combinations(range(corners.shape[1]), d + 1))
    for candidates in nearest.T:
        for simplex in simplices:
            left = np.flatnonzero(cells < 0)
            tips = corners[candidates[left]][:, simplex] - points[:-1, left].T[:, None]
            shares = [(-1) ** i * np.linalg.det(np.delete(tips, i, axis=1)) for i in range(d + 1)]
            within = left[np.abs(shares).sum(axis=0) < (1 + 1e-9) * np.abs(np.sum(shares, axis=0))]
            cells[within] = candidates[within]
    return points[:, cells >= 0], cells[cells >= 0]


def variables_of(expressions: Sequence[Expression]) -> frozenset[str]:
    return frozenset().union(*(expression.variables for expression in expressions))


def samples(
    expressions: Sequence[Expression], bounds: Bounds, mesh: Mesh | None
) -> tuple[Array, Indices | None]:
    """Points all over the cylinder and in the narrow features, and on a mesh their cells."""
    variables = variables_of(expressions)
    telling = np.hstack([telling_points(expression, bounds) for expression in expressions])
    if mesh is None or all(expression.variables == {"t"} for expression in expressions):
        return np.hstack([covering(variables, bounds), telling]), None
    corners = mesh.points[mesh.cells[:, : CORNERS[mesh.shape]]]
    centres = corners.mean(axis=1, keepdims=True)
    x = np.concatenate([centres, centres + (1 - 1e-9) * (corners - centres)], axis=1)
    times = np.linspace(*bounds["t"], 17 if "t" in variables else 1)
    index, t = lattice([np.arange(x.shape[0] * x.shape[1]), times])
    index = index.astype(np.intp)
    points, cells = np.vstack([x.reshape(-1, mesh.dimension)[index].T, t]), index // x.shape[1]
    if not telling.size:
        return points, cells
    telling, homes = _located(subsampled(telling.T, _MOST_POINTS // 50).T, corners)
    return np.hstack([points, telling]), np.append(cells, homes)


def lowest(
    function: _Function, expressions: Sequence[Expression], bounds: Bounds, mesh: Mesh | None
) -> tuple[Array, float]:
    points, cells = samples(expressions, bounds, mesh)
    if mesh is None and (variables := variables_of(expressions)):
        return descend(lambda points: function(points, None), variables, bounds, points)
    values = function(points, cells)
    best = np.nan_to_num(values, nan=np.inf).argmin()
    return points[:, best], float(values[best])


def place(point: Array, variables: frozenset[str], bounds: Bounds) -> str:
    named = zip(bounds.names, point, strict=True)
    parts = [f"{name} = {value:.6g}" for name, value in named if name in variables]
    return " near " + ", ".join(parts) if parts else ""
