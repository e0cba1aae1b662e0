"""Find where a function jumps, kinks or is narrow, so that grids and quadrature can follow it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions import interval_search, search
from heatmix.expressions.bounds import Bounds
from heatmix.expressions.branches import level_of, piece
from heatmix.expressions.expression import COMPARISONS, CONDITIONS, Expression, apply, combine
from heatmix.expressions.features import MODEST, find_features
from heatmix.expressions.sampling import evaluate, lattice, lowest, scattered, thinned

_MOST_PROBES = 1_000_000
_UNFOLLOWED = 1e-3
"""About what a rule misses of a callable's curved jump that has no plateau on either side."""
_CLOSEST = 1e-10
"""Planes nearer than this share of their axis are one."""


@dataclass(frozen=True)
class Interfaces:
    """Where an expression is not smooth, or narrow. Each mapping has entries x, ..., and t."""

    planes: dict[str, Array]
    """Where seams lie that are perpendicular to the axis."""
    curved: frozenset[str]
    """The variables that the other seams depend on; empty if there are none."""
    marks: dict[str, Array]
    """Lines that divide what a curved seam encloses, so that no cell hides a small patch."""
    discontinuous: bool
    features: Array
    """Boxes, shaped (box, axis, 2), that cover where it is too narrow for a modest rule."""
    broad: Array
    """More such boxes, which matter only to a rule with few cells."""
    unresolved: float
    """The share of ∫|f| that a rule which follows all this may still miss."""

    def lines(self, name: str, during: Array | None = None) -> Array:
        """All that a quadrature has to follow on one axis, always or during some times."""
        boxes = self.features if during is None else self.features_during(during)
        edges = boxes[:, list(self.planes).index(name)].ravel()
        return np.unique(np.concatenate([self.planes[name], self.marks[name], edges]))

    def features_during(self, times: Array) -> Array:
        start, end = self.features[:, -1].T
        return np.asarray(self.features[(start <= times.max()) & (end >= times.min())])

    @property
    def smooth(self) -> bool:
        """Whether a modest rule needs no help with it."""
        return not self.curved and not any(len(self.lines(name)) for name in self.planes)


@lru_cache(maxsize=256)
def find_interfaces(expression: Expression, bounds: Bounds) -> Interfaces:
    """Locate the seams inside the bounds, to rounding, and cover the narrow features."""
    names = bounds.names
    found, shown, marks = ({name: list[float]() for name in names} for _ in range(3))
    curved: set[str] = set()
    covers = [
        interval_search.patches(condition, bounds) for condition in _curved_conditions(expression)
    ]
    boxes = [cover[0] for cover in covers if cover is not None and len(cover[0])]
    discontinuous, lost, searchable = False, any(cover is None for cover in covers), True
    outer, doubt = _outer_nodes(expression), 0.0
    for node in expression.nodes():
        for name, declared in node.leaf.planes.items() if node.op == "opaque" else ():
            found[name] += list(declared)
        if node.leaf.known_smooth if node.op == "opaque" else level_of(node) is None:
            continue
        extent = np.array(bounds.limits)
        for name in sorted(node.variables):
            if (points := _crossings(node, name, bounds)) is None:
                lost = True
                continue
            axis = names.index(name)
            flat = _repeated(points[axis]) | (len(node.variables) == 1)
            found[name] += list(np.unique(points[axis][flat]))
            shown[name] += list(np.unique(points[axis][flat])) if node in outer else []
            if flat.all():
                continue
            changes, jumps = _across(expression, points[:, ~flat], axis, bounds)
            # A seam that shows on none of these lines may still do so for a short time.
            unseen = node in outer and not changes.any()
            discontinuous |= bool(jumps.any()) or (unseen and node.op in COMPARISONS)
            if node in outer or changes.any() or jumps.any():
                curved |= node.variables
                extent[axis] = points[axis][~flat].min(), points[axis][~flat].max()
                marks[name] += list(np.linspace(extent[axis, 0], extent[axis, 1], 5))
                searchable &= node.op != "opaque"
            if node.op == "opaque" and (jumps & ~changes).mean() > 0.1:
                doubt = _UNFOLLOWED
        if node.op == "opaque" and (np.diff(extent) < MODEST * np.diff(bounds.limits)).any():
            boxes.append(extent[None])
    candidates = {name: _distinct(found[name], *bounds[name]) for name in names}
    planes, jumping = _confirm(expression, candidates, bounds)
    for name in names:
        gaps = np.diff(np.unique(found[name])) / bounds.length(name)
        lost |= bool(((gaps > 1e-3 * _CLOSEST) & (gaps < _CLOSEST)).any())
        # Between the probes of `_confirm` there may be a patch on which a plane does show.
        if curved or expression.is_opaque:
            kept = found[name] if expression.is_opaque else [*planes[name], *shown[name]]
            planes[name] = _distinct(kept, *bounds[name])
    features = broad = np.zeros((0, len(names), 2))
    if searchable and not lost:
        features, broad, doubt = find_features(expression, bounds, planes)
    if "t" in curved:
        # A seam thinner than the lattice of `_events` flickers on it, and has its boxes instead.
        events = [] if boxes or lost else _events(expression, bounds)
        planes["t"] = _distinct([*candidates["t"], *events], *bounds["t"])
    return Interfaces(
        planes,
        frozenset(curved),
        {name: np.array(sorted(marks[name])) for name in names},
        discontinuous or jumping,
        np.concatenate([features, *(boxes if curved else ())]),
        broad,
        1.0 if lost else doubt,
    )


def _outer_nodes(expression: Expression) -> set[Expression]:
    """The nodes whose seams are the expression's: those that no comparison holds."""
    outer, stack = set(), [expression]
    while stack:
        if (node := stack.pop()) not in outer:
            outer.add(node)
            stack += () if node.op in COMPARISONS else node.args
    return outer


@lru_cache(maxsize=256)
def _side(node: Expression) -> Expression:
    """The condition that changes where this one node changes branch."""
    level = level_of(node)
    assert level is not None
    return apply(">", level, 0)


def _curved_conditions(expression: Expression) -> Iterator[Expression]:
    """The conditions on several variables that may enclose a patch, alone or joined."""

    def joined(node: Expression, op: str) -> list[Expression]:
        if node.op == op:
            return [part for arg in node.args for part in joined(arg, op)]
        several = any(n.op in COMPARISONS and len(n.variables) > 1 for n in node.nodes())
        return [node] if several else []

    nodes = [n for n in expression.nodes() if len(n.variables) > 1 and not n.is_opaque]
    inner = {a for n in nodes if n.op in CONDITIONS for a in n.args if a.op == n.op}
    for node in nodes:
        if level_of(node) is not None:
            yield _side(node)
        elif node.op in ("and", "or") and node not in inner and joined(node, node.op)[1:]:
            yield combine(node.op, joined(node, node.op))


@lru_cache(maxsize=256)
def _crossings(node: Expression, name: str, bounds: Bounds) -> Array | None:
    """Points where lines along an axis cross the seam of one node; None if there are too many."""
    axis, level = bounds.names.index(name), level_of(node)
    feet = [scattered(bounds, min(32 ** (len(node.variables) - 1), 256))]
    if level is None:
        # Four lines close together tell a plane from a curved seam, however small it is.
        points, _ = search.suspects(node, bounds)
        feet += [points + 1e-6 * (scattered(bounds, 4)[:, [i]] - points) for i in range(4)]
        return search.jumps(node, np.hstack(feet), axis, bounds)
    if len(node.variables) > 1:
        feet += [lowest(f, bounds)[0][:, None] for f in (level, -level)]
        if not node.is_opaque and (cover := interval_search.patches(_side(node), bounds)):
            feet.append(thinned(cover[1].T, 64).T)
    return interval_search.crossings(_side(node), np.hstack(feet), axis, bounds)


def _events(expression: Expression, bounds: Bounds) -> list[float]:
    """The times at which a moving seam appears, vanishes, or meets the boundary."""
    *space, _ = bounds.limits
    size = {1: 2049, 2: 97, 3: 17}[len(space)]
    x = np.meshgrid(*(np.linspace(*ends, size) for ends in space), indexing="ij", sparse=True)

    def pattern(t: float) -> list[int]:
        labels = np.broadcast_to(piece(expression, x, t), (size,) * len(space))
        if len(space) == 1:
            return [labels[0], int(np.count_nonzero(np.diff(labels)))]
        faces = (labels.take(end, axis) for axis in range(len(space)) for end in (0, -1))
        return [np.ptp(part) > 0 for part in (labels, *faces)]

    times = np.linspace(*bounds["t"], 129)
    times[[0, -1]] += 1e-6 * bounds.length("t") * np.array([1, -1])
    patterns, events = [pattern(t) for t in times], []
    for early, late, before, after in zip(times, times[1:], patterns, patterns[1:], strict=False):
        if before != after:
            for _ in range(30):
                middle = (early + late) / 2
                early, late = (middle, late) if pattern(middle) == before else (early, middle)
            events.append(late)
    return events


def _repeated(positions: Array) -> Array:
    """Which positions several unrelated lines share, as only a plane makes them."""
    scale = np.abs(positions).max(initial=0) or 1.0
    rounded = np.round(positions / scale, 11)
    _, which, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    return np.asarray(counts[which] > 3)


def _distinct(positions: list[float], low: float, high: float) -> Array:
    """Interior positions, merged, and rounded so that 0.2 comes out as 0.2."""
    digits = 13 - int(np.floor(np.log10(max(abs(low), abs(high)))))
    rounded = np.unique([round(float(p), digits) for p in positions])
    margin = _CLOSEST * (high - low)
    rounded = rounded[(rounded > low + margin) & (rounded < high - margin)]
    return rounded[np.diff(rounded, prepend=low) > margin]


def _across(
    expression: Expression, points: Array, axis: int, bounds: Bounds
) -> tuple[Array, Array]:
    """Whether the branch changes, and whether the value jumps, on passing each point."""
    if not points.size:
        return np.zeros(0, dtype=bool), np.zeros(0, dtype=bool)
    low, high = bounds.limits[axis]
    step = np.zeros((len(points), 1))
    step[axis] = 1e-11 * max(high - low, abs(low), abs(high))
    before, after = points - step, points + step
    one, other = (piece(expression, list(side[:-1]), side[-1]) for side in (before, after))
    sizes = np.abs(evaluate(expression, scattered(bounds, 256)))
    a, b = evaluate(expression, before), evaluate(expression, after)
    size = np.maximum(sizes[np.isfinite(sizes)].max(initial=0), np.abs(a))
    with np.errstate(invalid="ignore"):
        return np.broadcast_to(one != other, a.shape), np.abs(a - b) > 1e-5 * size


def _confirm(
    expression: Expression, candidates: dict[str, Array], bounds: Bounds
) -> tuple[dict[str, Array], bool]:
    """Keep the planes that show in the whole expression, and tell whether it jumps on any."""
    planes, jumps = dict(candidates), False
    if not any(len(c) for c in candidates.values()):
        return planes, False
    probes = []
    for name in bounds.names:
        edges = np.concatenate([bounds[name][:1], candidates[name], bounds[name][1:]])
        fractions = [0.07, 0.29, 0.53, 0.71, 0.93] if len(edges) < 8 else [0.53]
        inside = (edges[:-1, None] + np.diff(edges)[:, None] * fractions).ravel()
        probes.append(inside if name in expression.variables else inside[:1])
    if prod(map(len, probes)) > _MOST_PROBES:
        return planes, True
    for axis, name in enumerate(bounds.names):
        points = lattice([candidates[name], *probes[:axis], *probes[axis + 1 :]])
        points = np.insert(points[1:], axis, points[0], axis=0)
        if points.size:
            changes, jump = (
                flags.reshape(len(candidates[name]), -1).any(axis=1)
                for flags in _across(expression, points, axis, bounds)
            )
            planes[name], jumps = candidates[name][changes | jump], jumps or bool(jump.any())
    return planes, jumps
