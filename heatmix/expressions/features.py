"""Cover the narrow features of a function with boxes on which it is nearly a polynomial.

A box is halved while the Chebyshev series of the function, or of a node of its tree, has not
decayed on lines through the box, or while interval arithmetic allows a node values far beyond
those seen. Halvings that brought nothing to light are undone.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from heatmix.arrays import Array
from heatmix.expressions.bounds import Bounds
from heatmix.expressions.branches import level_of, piece
from heatmix.expressions.expression import (
    CONDITIONS,
    GRADED_TIME,
    SMOOTH_FUNCTIONS,
    STEPS,
    Evaluator,
    Expression,
    apply,
    number,
)
from heatmix.expressions.intervals import Enclosure
from heatmix.expressions.sampling import halved, lattice, scattered
from heatmix.expressions.search import suspects

MODEST = 1 / 8
"""A function that is resolved on this share of each axis has no features."""

_ACCURACY = 1e-10
# Eight Gauss points err by the term of degree 16. The samples stay just clear of a box's faces.
_UNIT = 0.5 + (0.5 - 1e-9) * chebyshev.chebpts2(17)
_TAIL = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(17), 16))[-2:].T
_KINK = 0.01  # a kink between gentle slopes leaves a tail below this share of the range
_HIDDEN = 100  # interval arithmetic overestimates a smooth node's range by far less than this
_NARROWEST = 1e-12
# Budgets: the boxes searched, in a few seconds, and the cells in space and the lines they make.
_MOST_BOXES = 100_000
_MOST_CELLS = 40_000
_MOST_LINES = 4_000
_HOPELESS = 0.01  # with this share in doubt, following the rest is not worth its cost
_BATCH = 2_000
_NONLINEAR = {*SMOOTH_FUNCTIONS, "/", "^", "atan2", "hypot", "logaddexp", "logabs", "opaque"}


@np.errstate(all="ignore")
def find_features(
    expression: Expression, bounds: Bounds, planes: Mapping[str, Array]
) -> tuple[Array, Array, float]:
    """The narrow boxes (box, axis, 2), the broad ones, and the share of ∫|f| still in doubt."""
    expression = _steadied(expression, sum(bounds["t"]) / 2, {})
    leaves = (node.leaf for node in expression.nodes() if node.op == "opaque" and node.variables)
    computed = any(leaf.known_smooth and not leaf.planes for leaf in leaves)  # on a solve's grid
    if computed or not expression.variables or expression.op in CONDITIONS:
        return (none := np.zeros((0, len(planes), 2))), none, 0.0
    edges = [np.sort([*bounds[name], *planes[name]]) for name in bounds.names]
    if prod(len(e) - 1 for e in edges) > _MOST_BOXES:
        edges = [np.array(ends) for ends in bounds.limits]
    low, high = lattice([e[:-1] for e in edges]), lattice([e[1:] for e in edges])
    lengths, parent = np.diff(bounds.limits), np.arange(low.shape[1])
    budget, closed, doubt, levels, lines = _MOST_BOXES, 0.0, 0.0, [], list(edges)
    thin = np.zeros(len(parent), dtype=bool)
    while True:
        batches = (slice(i, i + _BATCH) for i in range(0, len(parent), _BATCH))
        verdicts = [_Boxes(expression, bounds, low[:, b], high[:, b]).errors() for b in batches]
        size, own, errors = (np.concatenate(v, axis=-1) for v in zip(*verdicts, strict=True))
        shares = (high - low) / lengths
        volume = shares.prod(axis=0)
        mean = closed + size @ volume
        rough, split = (e * volume > _ACCURACY * mean for e in (own, errors))
        levels.append((low, high, parent, rough.any(axis=0), thin))
        # Halving only the worst axes keeps a box long where the function is gentle.
        wanted, split = split.any(axis=0), split & (errors >= 1e-3 * errors.max(axis=0))
        split &= shares > _NARROWEST
        middles = (low + high) / 2
        lines = [np.union1d(x, m[s]) for x, m, s in zip(lines, middles, split, strict=True)]
        added = [len(x) - len(e) + 1 for x, e in zip(lines, edges, strict=True)]
        budget -= (2 ** split.sum(axis=0))[split.any(axis=0)].sum()
        # A series that has not begun to decay says nothing of its own error.
        worst = errors.max(axis=0)
        left = volume * (worst + 10 * size * (worst > _KINK * size))
        if budget < 0 or max(added) > _MOST_LINES or (added[-1] == 1 and prod(added) > _MOST_CELLS):
            doubt += left[wanted].sum()
            break
        going = split.any(axis=0)
        doubt += left[wanted & ~going & np.isfinite(left)].sum()
        if not going.any():
            break
        closed += size[~going] @ volume[~going]
        low, high, part = halved(low[:, going], high[:, going], split[:, going])
        parent = np.flatnonzero(going)[part]
        thin = (thin | (split & (shares < 1.9 * MODEST)).any(axis=0))[parent]
    share = float(np.fmin(doubt / mean, 1) if doubt else 0)
    return *_needed(levels if share < _HOPELESS else levels[:1]), share


def _needed(levels: Sequence[tuple[Any, ...]]) -> tuple[Array, Array]:
    """The largest parts in which no roughness was found at any depth: the thin, and the rest."""
    divided = [np.zeros(len(level[2]), dtype=bool) for level in levels]
    for depth in range(len(levels) - 1, 0, -1):
        _, _, parent, rough, _ = levels[depth]
        divided[depth - 1][parent[rough | divided[depth]]] = True
        divided[depth - 1][parent] |= levels[depth - 1][3][parent]
    narrow, broad = ([np.zeros((0, len(levels[0][0]), 2))] for _ in range(2))
    nested = zip(levels[1:], divided, divided[1:], strict=False)
    for (low, high, parent, _, thin), above, own in nested:
        for boxes, kind in ((narrow, thin), (broad, ~thin)):
            boxes.append(np.transpose([low, high])[above[parent] & ~own & kind])
    return np.concatenate(narrow), np.concatenate(broad)


def _steadied(node: Expression, time: float, known: dict[Expression, Expression]) -> Expression:
    """The expression with the built-in weight held at one time."""
    if node not in known:
        args = tuple(_steadied(a, time, known) for a in node.args)
        same = number(time) if node is GRADED_TIME else node
        known[node] = same if args == node.args else apply(node.op, *args)
    return known[node]


class _Boxes:
    """Bounds of an expression's nodes on boxes, and samples shaped (axis, box, line, point)."""

    def __init__(self, expression: Expression, bounds: Bounds, low: Array, high: Array) -> None:
        self._root, self._bounds, self._low, self._high = expression, bounds, low, high
        self._axes = [a for a, name in enumerate(bounds.names) if name in expression.variables]
        feet = scattered(Bounds(((0, 1),) * len(low)), 1 if len(self._axes) == 1 else 4)
        unit = np.tile(feet[:, None, None, :, None], (1, len(self._axes), 1, 1, len(_UNIT)))
        unit[self._axes, range(len(self._axes))] = _UNIT
        # A plane is known to 13 digits, so the samples keep that far from a face.
        rounding = _NARROWEST * np.abs(bounds.limits).max(axis=1)[:, None]
        inset = np.minimum(rounding, (high - low) / 4)
        start, width = (a[:, None, :, None, None] for a in (low + inset, high - low - 2 * inset))
        self._points = start + width * unit
        self._value = Evaluator(list(self._points[:-1]), self._points[-1])
        self._enclosure = Enclosure(low, high)
        # The rounding of a coordinate, in widths of the box, puts a floor under the tails.
        self._noise = 1e-15 * (np.maximum(-low, high) / (high - low))[self._axes].max(axis=0)

    def errors(self) -> tuple[Array, Array, Array]:
        """The mean of |f| on each box, and by axis the error in f: that seen, and that feared."""
        own, feared = np.zeros((2, *self._low.shape))
        feared[self._axes] = own[self._axes] = self._tail(self._root)
        for node, influence in self._influences.items():
            if node.op in _NONLINEAR and node.variables:
                worst = influence * np.fmax(self._tail(node), self._hidden(node))
                feared[self._axes] = np.fmax(feared[self._axes], worst)
        size = np.nan_to_num(np.abs(self._samples(self._root)), posinf=0).mean(axis=(0, 2, 3))
        return size, own, feared

    def _samples(self, node: Expression) -> Array:
        return np.broadcast_to(self._value(node), self._points.shape[1:])

    def _width(self, node: Expression) -> Array:
        low, high = self._enclosure(node)
        return np.asarray(high - low)

    def _size(self, node: Expression) -> Array:
        return np.asarray(np.maximum(*map(np.abs, self._enclosure(node))))

    def _tail(self, node: Expression) -> Array:
        """By axis, the last Chebyshev coefficients, less what rounding or a seam explains."""
        values = self._samples(node)
        tail = np.nan_to_num(np.abs(values @ _TAIL).max(axis=(2, 3)), posinf=0)
        top, bottom = values.max(axis=(0, 2, 3)), values.min(axis=(0, 2, 3))
        single = node.is_opaque and np.array_equal(values, values.astype(np.float32))
        rounding = (1e-6 if single else 1e-14) * np.maximum(top, -bottom)
        floor = rounding + self._noise * (top - bottom)
        if switches := [n for n in node.nodes() if level_of(n) is not None]:
            labels = piece(node, list(self._points[:-1]), self._points[-1], plateaus=False)
            cut = np.ptp(np.broadcast_to(labels, values.shape), axis=(0, 2, 3)) > 0
            kink = all(n.op in ("abs", "min", "max") for n in switches) and node.op == "exp"
            floor = np.where(cut, _KINK * (top - bottom) if kink else np.inf, floor)
        return np.where(tail > floor, tail, 0)

    def _hidden(self, node: Expression) -> Array:
        """What may lie between the samples, on the axes along which it would be narrow."""
        if node.op == "opaque":
            return self._suspected(node)
        scale: Array | float = 1.0
        if node.op == "/":  # only the divisor can narrow it, and sin(x)/x would be overestimated
            scale, node = self._size(node.args[0]), node.args[1] ** -1
        values, width = self._samples(node), self._width(node)
        seen = np.ptp(values, axis=3).max(axis=2) + 1e-14 * np.abs(values).max(axis=(2, 3))
        change = sum(np.ptp(self._samples(a), axis=3).max(axis=2) for a in node.args)
        steep = change > 0.3 * np.max(change, axis=0)
        return np.where(steep & (width > _HIDDEN * seen), scale * width, 0)

    def _suspected(self, leaf: Expression) -> Array:
        """Infinite while a box is near a place that the search of a callable found, and wider."""
        if leaf.leaf.known_smooth:
            return np.zeros(())
        points, widths = (a[:, None] for a in suspects(leaf, self._bounds))
        low, high = self._low[..., None], self._high[..., None]
        near = ((low < points + 6 * widths) & (high > points - 6 * widths)).all(axis=0)
        return np.where((near & (high - low > 8 * widths)).any(axis=2), np.inf, 0)[self._axes]

    @cached_property
    def _influences(self) -> dict[Expression, Array]:
        """About how far the function moves when a node moves by 1."""
        order: dict[Expression, Array] = {}

        def visit(node: Expression) -> None:
            if node.variables and node not in order:
                for arg in () if node.op in CONDITIONS or node.op in STEPS else node.args:
                    visit(arg)
                order[node] = np.array(float(node is self._root))

        visit(self._root)
        for node in reversed(order):
            for i, arg in enumerate(node.args):
                if arg in order and node.op not in CONDITIONS and node.op not in STEPS:
                    order[arg] = order[arg] + np.fmax(order[node] * self._slope(node, i), 0)
        return order

    def _slope(self, node: Expression, i: int) -> Array | float:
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
