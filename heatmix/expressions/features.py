"""Cover the narrow features of a function with boxes on which it is nearly a polynomial.

A box is halved while the Chebyshev series of the function, or of a node of its tree, has not
decayed on lines through the box, or while interval arithmetic allows a node values far beyond
those sampled. Halvings below which the function itself was never rough are undone.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from heatmix.arrays import Array, Indices
from heatmix.expressions.branches import branch_label, level_of
from heatmix.expressions.expression import (
    CONDITIONS,
    GRADED_TIME,
    SMOOTH_FUNCTIONS,
    STEPS,
    Evaluator,
    Expression,
    number,
    substituted,
)
from heatmix.expressions.intervals import Enclosure
from heatmix.expressions.sample_search import suspects
from heatmix.expressions.sampling import Bounds, halved, lattice, scattered

COARSE_CELL = 1 / 8
"""A coarse rule's cell, as a share of each axis. What such a rule resolves is no narrow feature."""

_ACCURACY = 1e-10
# Eight Gauss points err by the term of degree 16. The samples stay just clear of a box's faces.
_UNIT = 0.5 + (0.5 - 1e-9) * chebyshev.chebpts2(17)
_TAIL = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(17), 16))[-2:].T
_KINK = 0.01  # a kink between gentle slopes leaves a tail below this share of the range
_OVERESTIMATE = 100  # interval arithmetic overestimates a smooth node's range by far less than this
_NARROWEST = 1e-12
# Budgets: the boxes searched, in a few seconds, and the cells in space and the lines they make.
_MOST_BOXES = 100_000
_MOST_CELLS = 40_000
_MOST_LINES = 4_000
_MOST_UNRESOLVED = 0.01  # beyond this share of ∫|f|, following the rest is not worth its cost
_BATCH = 2_000
_NONLINEAR = {*SMOOTH_FUNCTIONS, "/", "^", "atan2", "hypot", "logaddexp", "logabs", "opaque"}


class _Level(NamedTuple):
    """The boxes after some number of halvings. The corners are shaped (axis, box)."""

    low: Array
    high: Array
    parent: Indices
    """Each box's place in the level before."""
    rough: Array
    """Whether the function's own series has not decayed on it."""
    narrow: Array
    """Whether it has been halved to less than a coarse rule's cell."""


@np.errstate(all="ignore")
def find_features(
    expression: Expression, bounds: Bounds, planes: Mapping[str, Array]
) -> tuple[Array, Array, float]:
    """The narrow boxes (box, axis, 2), the broad ones, and the share of ∫|f| left unresolved."""
    expression = substituted(expression, {GRADED_TIME: number(sum(bounds["t"]) / 2)})
    leaves = (node.leaf for node in expression.nodes() if node.leaf and node.variables)
    from_a_solve = any(leaf.known_smooth and not leaf.planes for leaf in leaves)
    if from_a_solve or not expression.variables or expression.op in CONDITIONS:
        no_boxes = np.zeros((0, len(planes), 2))
        return no_boxes, no_boxes, 0.0
    edges = [np.sort([*bounds[name], *planes[name]]) for name in bounds.names]
    if prod(len(e) - 1 for e in edges) > _MOST_BOXES:
        edges = [np.array(ends) for ends in bounds.limits]
    levels, unresolved = _subdivide(expression, bounds, edges)
    return *_needed_boxes(levels if unresolved < _MOST_UNRESOLVED else levels[:1]), unresolved


def _subdivide(
    expression: Expression, bounds: Bounds, edges: list[Array]
) -> tuple[list[_Level], float]:
    """Halve the cells between the edges while they are inaccurate and the budgets last."""
    low, high = lattice([e[:-1] for e in edges]), lattice([e[1:] for e in edges])
    parent = np.arange(low.shape[1])
    narrow = np.zeros(len(parent), dtype=bool)
    lines = edges
    levels = []
    boxes_left = _MOST_BOXES
    finished_integral = missed = 0.0
    while True:
        batches = (slice(i, i + _BATCH) for i in range(0, len(parent), _BATCH))
        estimates = [_Boxes(expression, bounds, low[:, b], high[:, b]).errors() for b in batches]
        size, sampled, errors = (np.concatenate(e, axis=-1) for e in zip(*estimates, strict=True))
        shares = (high - low) / np.diff(bounds.limits)
        volume = shares.prod(axis=0)
        integral = finished_integral + size @ volume
        rough, inaccurate = (e * volume > _ACCURACY * integral for e in (sampled, errors))
        levels.append(_Level(low, high, parent, rough.any(axis=0), narrow))

        # Halving only the worst axes keeps a box long where the function is gentle.
        worst = errors.max(axis=0)
        split = inaccurate & (errors >= 1e-3 * worst) & (shares > _NARROWEST)
        is_halved = split.any(axis=0)
        middles = (low + high) / 2
        lines = [np.union1d(x, m[s]) for x, m, s in zip(lines, middles, split, strict=True)]
        boxes_left -= (2 ** split.sum(axis=0))[is_halved].sum()
        # A series that has not begun to decay says nothing of its own error.
        at_stake = volume * np.where(worst > _KINK * size, worst + 10 * size, worst)
        if boxes_left < 0 or _too_many_lines(lines, edges):
            missed += at_stake[inaccurate.any(axis=0)].sum()
            break
        missed += at_stake[inaccurate.any(axis=0) & ~is_halved & np.isfinite(at_stake)].sum()
        if not is_halved.any():
            break
        finished_integral += size[~is_halved] @ volume[~is_halved]
        low, high, part = halved(low[:, is_halved], high[:, is_halved], split[:, is_halved])
        parent = np.flatnonzero(is_halved)[part]
        narrow = (narrow | (split & (shares < 1.9 * COARSE_CELL)).any(axis=0))[parent]
    return levels, float(np.fmin(missed / integral, 1) if missed else 0)


def _too_many_lines(lines: list[Array], edges: list[Array]) -> bool:
    """Features that stand still put their lines on one grid, so its cells are limited too."""
    added = [len(x) - len(e) + 1 for x, e in zip(lines, edges, strict=True)]
    return max(added) > _MOST_LINES or (added[-1] == 1 and prod(added) > _MOST_CELLS)


def _needed_boxes(levels: Sequence[_Level]) -> tuple[Array, Array]:
    """The largest parts in which no roughness was found at any depth: the narrow, and the rest."""
    divided = [np.zeros(len(level.parent), dtype=bool) for level in levels]
    for depth in range(len(levels) - 1, 0, -1):
        parent = levels[depth].parent
        divided[depth - 1][parent[levels[depth].rough | divided[depth]]] = True
        divided[depth - 1][parent] |= levels[depth - 1].rough[parent]
    narrow, broad = ([np.zeros((0, len(levels[0].low), 2))] for _ in range(2))
    for level, above, own in zip(levels[1:], divided, divided[1:], strict=False):
        boxes = np.transpose([level.low, level.high])
        needed = above[level.parent] & ~own
        narrow.append(boxes[needed & level.narrow])
        broad.append(boxes[needed & ~level.narrow])
    return np.concatenate(narrow), np.concatenate(broad)


def _sample_points(bounds: Bounds, low: Array, high: Array, axes: list[int]) -> Array:
    """Chebyshev points on lines through boxes, shaped (variable, line's axis, box, line, point)."""
    origins = scattered(Bounds(((0, 1),) * len(low)), 1 if len(axes) == 1 else 4)
    unit = np.tile(origins[:, None, None, :, None], (1, len(axes), 1, 1, len(_UNIT)))
    unit[axes, range(len(axes))] = _UNIT
    # A plane is known to 13 digits, so the samples keep that far from a face.
    rounding = _NARROWEST * np.abs(bounds.limits).max(axis=1)[:, None]
    inset = np.minimum(rounding, (high - low) / 4)
    start, width = (a[:, None, :, None, None] for a in (low + inset, high - low - 2 * inset))
    return np.asarray(start + width * unit)


class _Boxes:
    """Bounds of an expression's nodes on boxes, and samples shaped (axis, box, line, point)."""

    def __init__(self, expression: Expression, bounds: Bounds, low: Array, high: Array) -> None:
        self._root, self._bounds = expression, bounds
        self._low, self._high = low, high
        self._axes = [a for a, name in enumerate(bounds.names) if name in expression.variables]
        self._points = _sample_points(bounds, low, high, self._axes)
        self._value = Evaluator(list(self._points[:-1]), self._points[-1])
        self._enclosure = Enclosure(low, high)
        # The rounding of a coordinate, in widths of the box, puts a floor under the tails.
        self._noise = 1e-15 * (np.maximum(-low, high) / (high - low))[self._axes].max(axis=0)

    def errors(self) -> tuple[Array, Array, Array]:
        """The mean of |f| on each box, and by axis two errors: f's own tail, and any node's."""
        sampled, possible = np.zeros((2, *self._low.shape))
        possible[self._axes] = sampled[self._axes] = self._tail(self._root)
        for node, influence in self._influences.items():
            if node.op in _NONLINEAR and node.variables:
                worst = influence * np.fmax(self._tail(node), self._between_samples(node))
                possible[self._axes] = np.fmax(possible[self._axes], worst)
        size = np.nan_to_num(np.abs(self._samples(self._root)), posinf=0).mean(axis=(0, 2, 3))
        return size, sampled, possible

    def _samples(self, node: Expression) -> Array:
        return np.broadcast_to(self._value(node), self._points.shape[1:])

    def _width(self, node: Expression) -> Array:
        low, high = self._enclosure(node)
        return np.asarray(high - low)

    def _size(self, node: Expression) -> Array:
        return np.asarray(np.maximum(*map(np.abs, self._enclosure(node))))

    def _tail(self, node: Expression) -> Array:
        """By axis, the last Chebyshev coefficients, less what rounding or an interface explains."""
        values = self._samples(node)
        tail = np.nan_to_num(np.abs(values @ _TAIL).max(axis=(2, 3)), posinf=0)
        top, bottom = values.max(axis=(0, 2, 3)), values.min(axis=(0, 2, 3))
        is_single_precision = node.is_opaque and np.array_equal(values, values.astype(np.float32))
        rounding = (1e-6 if is_single_precision else 1e-14) * np.maximum(top, -bottom)
        floor = rounding + self._noise * (top - bottom)
        if switches := [n for n in node.nodes() if level_of(n) is not None]:
            labels = branch_label(node, list(self._points[:-1]), self._points[-1], plateaus=False)
            cut = np.ptp(np.broadcast_to(labels, values.shape), axis=(0, 2, 3)) > 0
            kink = all(n.op in ("abs", "min", "max") for n in switches) and node.op == "exp"
            floor = np.where(cut, _KINK * (top - bottom) if kink else np.inf, floor)
        return np.where(tail > floor, tail, 0)

    def _between_samples(self, node: Expression) -> Array:
        """What may lie between the samples, on the axes along which it would be narrow."""
        if node.leaf:
            return np.zeros(()) if node.leaf.known_smooth else self._suspected(node)
        scale: Array | float = 1.0
        if node.op == "/":  # only the divisor can narrow it, and sin(x)/x would be overestimated
            scale, node = self._size(node.args[0]), node.args[1] ** -1
        values, width = self._samples(node), self._width(node)
        spread = np.ptp(values, axis=3).max(axis=2) + 1e-14 * np.abs(values).max(axis=(2, 3))
        change = sum(np.ptp(self._samples(a), axis=3).max(axis=2) for a in node.args)
        steep = change > 0.3 * np.max(change, axis=0)
        return np.where(steep & (width > _OVERESTIMATE * spread), scale * width, 0)

    def _suspected(self, leaf: Expression) -> Array:
        """Infinite while a box is near a place that the search of a callable found, and wider."""
        points, widths = (a[:, None] for a in suspects(leaf, self._bounds))
        low, high = self._low[..., None], self._high[..., None]
        near = ((low < points + 6 * widths) & (high > points - 6 * widths)).all(axis=0)
        return np.where((near & (high - low > 8 * widths)).any(axis=2), np.inf, 0)[self._axes]

    @cached_property
    def _influences(self) -> dict[Expression, Array]:
        """About how far the function moves when a node moves by 1."""
        order: dict[Expression, Array] = {}  # each node after its arguments

        def visit(node: Expression) -> None:
            if node.variables and node not in order:
                for arg in () if node.op in CONDITIONS or node.op in STEPS else node.args:
                    visit(arg)
                order[node] = np.array(1.0 if node is self._root else 0.0)

        visit(self._root)
        for node in reversed(order):
            for i, arg in enumerate(node.args):
                if arg in order and node.op not in CONDITIONS and node.op not in STEPS:
                    order[arg] = order[arg] + np.fmax(order[node] * self._slope(node, i), 0)
        return order

    def _slope(self, node: Expression, i: int) -> Array | float:
        """About how far a node moves when its argument i moves by 1."""
        match node.op, i:
            case "*", _:
                return self._size(node.args[1 - i])
            case "/", 0:
                return np.asarray(1 / np.minimum(*map(np.abs, self._enclosure(node.args[1]))))
            case "where", _:
                surely, maybe = self._enclosure(node.args[0])
                return (0.0, maybe, 1 - surely)[i]
        if node.op in _NONLINEAR:
            return np.nan_to_num(self._width(node) / self._width(node.args[i]), nan=1.0)
        return 1.0
