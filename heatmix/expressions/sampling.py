"""The box around the space-time cylinder, and points at which to probe an expression in it.

Points are arrays shaped (variable, ...), with time last.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import SPACE, Expression

_LATTICE_SIZE = {0: 1, 1: 1025, 2: 129, 3: 33, 4: 17}
FACES = tuple(f"{name}_{end}" for name in SPACE for end in ("min", "max"))


@dataclass(frozen=True)
class Bounds:
    """The smallest box around the space-time cylinder: (low, high) for each axis, time last."""

    limits: tuple[tuple[float, float], ...]

    @property
    def names(self) -> str:
        return SPACE[: len(self.limits) - 1] + "t"

    def __getitem__(self, name: str) -> tuple[float, float]:
        return self.limits[self.names.index(name)]

    def length(self, name: str) -> float:
        return self[name][1] - self[name][0]

    def inner_time(self, t: Array) -> Array:
        """t moved off the ends of time by a rounding error, since a weight may be ∞ − ∞ there."""
        return np.clip(t, 1e-16 * self.length("t"), np.nextafter(self.length("t"), 0))


def evaluate(expression: Expression, points: Array, cells: Indices | None = None) -> Array:
    return np.broadcast_to(expression(list(points[:-1]), points[-1], cells), points.shape[1:])


def lattice(axes: Sequence[Array]) -> Array:
    """Every combination of the coordinates, the first varying slowest."""
    return np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)


def lattice_cells(sizes: Sequence[int]) -> Indices:
    """The cells between the points of a lattice. Each lists its corners with x varying fastest."""
    dimension = len(sizes)
    first = np.indices([size - 1 for size in sizes]).reshape(dimension, -1, 1)
    corners = np.indices((2,) * dimension).reshape(dimension, 1, -1)[::-1]
    return np.asarray(np.ravel_multi_index(tuple(first + corners), tuple(sizes)))


def scattered(bounds: Bounds, count: int) -> Array:
    """Evenly spread points with no symmetry: a Kronecker sequence."""
    low, high = np.transpose(bounds.limits)[:, :, None]
    slopes = np.sqrt([2.0, 3.0, 5.0, 7.0])[: len(low), None]
    return np.asarray(low + (high - low) * (slopes * np.arange(1, count + 1) % 1))


def covering(variables: frozenset[str], bounds: Bounds) -> Array:
    """A lattice over the closed cylinder, fine along the given variables only."""
    size = _LATTICE_SIZE[len(variables)]
    fine = {name: np.linspace(*bounds[name], size) for name in bounds.names if name in variables}
    return lattice([fine.get(name, np.mean(bounds[name], keepdims=True)) for name in bounds.names])


def lowest(expression: Expression, bounds: Bounds) -> tuple[Array, float]:
    """Where the expression is lowest, and its value there."""
    start = covering(expression.variables, bounds)
    return descend(lambda points: evaluate(expression, points), expression.variables, bounds, start)


def descend(
    function: Callable[[Array], Array], variables: frozenset[str], bounds: Bounds, points: Array
) -> tuple[Array, float]:
    """Zoom in on the lowest of the points, so that a zero or a pole between them is found."""
    low, high = np.transpose(bounds.limits)[:, :, None]
    stencil = lattice([np.linspace(-1, 1, 9 if n in variables else 1) for n in bounds.names])
    reach = (high - low) * [[n in variables] for n in bounds.names] / _LATTICE_SIZE[len(variables)]
    for _ in range(22):
        values = np.nan_to_num(function(points), nan=np.inf, posinf=np.inf, neginf=-np.inf)
        best = int(np.argmin(values))
        centre = points[:, best]
        points = np.clip(centre[:, None] + reach * stencil, low, high)
        reach = reach / 4
    return centre, float(values[best])


def halved(low: Array, high: Array, split: Array) -> tuple[Array, Array, Indices]:
    """Halve boxes along the axes flagged, all shaped (axis, box). Also return each part's box."""
    parent = np.arange(low.shape[1])
    for axis in np.flatnonzero(split.any(axis=1)):
        which = np.flatnonzero(split[axis, parent])
        upper_low, upper_high, high = low[:, which], high[:, which], high.copy()
        high[axis, which] = upper_low[axis] = (upper_low[axis] + upper_high[axis]) / 2
        low, high = np.hstack([low, upper_low]), np.hstack([high, upper_high])
        parent = np.append(parent, parent[which])
    return low, high, parent


def subsampled(items: Array, most: int) -> Array:
    """At most so many of the items, evenly chosen, with the first and the last."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(np.intp)]
