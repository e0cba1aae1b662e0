"""Quadrature on cells that a curved interface cuts.

Along the last axis each line is split exactly where the function changes branch. Along the axes
before it, the rule is split where the pattern of those lines changes. So every Gauss rule sees a
smooth integrand, and only the branch at a point need be known, not the interface's equation.
"""

from collections.abc import Callable

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.spaces.quadrature.gauss import unit_cube_gauss, unit_gauss

type Branch = Callable[[Indices, Array], Array]
"""Labels the smooth piece at points of the unit cube, given as (cell, coordinates (axis, ...))."""

_INSET = 1e-9


def probes(dimension: int, samples: int) -> Array:
    """A lattice just inside the unit cube, shaped (axis, samples, ..., samples)."""
    return np.stack(np.meshgrid(*[_line(samples)] * dimension, indexing="ij"))


def steepest_last(labels: Array) -> Indices:
    """For labels on `probes` in each cell, the axes ordered by how often the label changes."""
    axes = tuple(range(1, labels.ndim))
    crossings = [(np.diff(labels, axis=a) != 0).sum(axis=axes) for a in axes]
    return np.argsort(np.transpose(crossings), axis=1, kind="stable")


def plain_rule(cells: Indices, dimension: int, count: int) -> tuple[Indices, Array, Array]:
    """Gauss's rule for cells that nothing cuts, in the form that `cut_rule` returns."""
    unit, weights = unit_cube_gauss([count] * dimension)
    return cells.repeat(len(weights)), np.tile(unit, len(cells)), np.tile(weights, len(cells))


def cut_rule(
    branch: Branch, orders: Indices, count: int, samples: int
) -> tuple[Indices, Array, Array]:
    """Return the cell, the coordinates (axis, point) and the weight of each point, cell by cell.

    `orders` gives each cell's axes from the outermost to the innermost, each piece of a line gets
    `count` points, and a feature is found if it is wider than 1/`samples` of its cell.
    """
    dimension = orders.shape[1]
    line = _line(samples)
    places = np.argsort(orders, axis=1)

    def in_own_order(cell: Indices, x: Array) -> Array:
        return np.take_along_axis(x, np.broadcast_to(np.moveaxis(places[cell], -1, 0), x.shape), 0)

    def pattern(cell: Indices, x: Array) -> Array:
        """A label for the sequence of pieces met along the axes that x leaves free."""
        if len(x) == dimension:
            return np.broadcast_to(branch(cell, in_own_order(cell, x)), x.shape[1:])
        labels = pattern(cell[..., None], _extend(x[..., None], line))
        fresh = np.diff(labels, axis=-1, prepend=np.nan) != 0
        position = np.cumsum(fresh, axis=-1)
        return np.asarray(np.round((fresh * np.sin(labels + 0.7 * position)).sum(axis=-1), 9))

    cell, x, weight = np.arange(len(orders)), np.zeros((0, len(orders))), np.ones(len(orders))
    for axis in range(dimension):
        innermost = axis == dimension - 1
        owner, start, end = _pieces(pattern, cell, x, line, 34 if innermost else 20)
        unit, unit_weights = unit_gauss(count)
        if dimension == 2 and not innermost:
            # A chord grows as a root from where a line touches the interface. This cures that.
            angle, unit_weights = unit_gauss(2 * count + 2)
            unit = np.sin(np.pi / 2 * angle) ** 2
            unit_weights = unit_weights * np.pi / 2 * np.sin(np.pi * angle)
        points = start[:, None] + np.outer(end - start, unit)
        weight = (weight[owner, None] * np.outer(end - start, unit_weights)).ravel()
        x = _extend(x[:, owner, None], points).reshape(axis + 1, -1)
        cell = np.repeat(cell[owner], len(unit))
    return cell, in_own_order(cell, x), weight


def _line(samples: int) -> Array:
    return np.linspace(_INSET, 1 - _INSET, samples)


def _extend(x: Array, last: Array) -> Array:
    """Coordinates with one more axis."""
    shape = np.broadcast_shapes(x.shape[1:], last.shape)
    parts = np.broadcast_to(x, (len(x), *shape)), np.broadcast_to(last, (1, *shape))
    return np.concatenate(parts)


def _pieces(
    pattern: Branch, cell: Indices, x: Array, line: Array, halvings: int
) -> tuple[Indices, Array, Array]:
    """Split the line through each x where the pattern changes. Return (line, start, end)."""
    labels = pattern(cell[:, None], _extend(x[..., None], line))
    owner, sample = np.nonzero(np.diff(labels) != 0)
    left, limit = line[sample], line[sample + 1]
    label, final = labels[owner, sample], labels[owner, sample + 1]
    owners, cuts = [np.arange(len(cell))], [np.zeros(len(cell))]
    for _ in range(3):  # so many changes are told apart between two samples
        if not len(owner):
            break
        right, cells, feet = limit, cell[owner], x[:, owner]
        for _ in range(halvings):
            middle = (left + right) / 2
            same = pattern(cells, _extend(feet, middle)) == label
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        owners.append(owner)
        cuts.append((left + right) / 2)
        label = pattern(cells, _extend(feet, right))
        more = label != final
        owner, left, limit, label, final = (a[more] for a in (owner, right, limit, label, final))
    owner, start = np.concatenate(owners), np.concatenate(cuts)
    order = np.lexsort((start, owner))
    owner, start = owner[order], start[order]
    return owner, start, np.where(np.diff(owner, append=-1) == 0, np.roll(start, -1), 1.0)
