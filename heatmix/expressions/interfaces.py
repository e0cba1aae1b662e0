"""Find where a function jumps, kinks or is narrow, so that grids and quadrature can follow it.

An interface is a surface in space and time on which a function jumps or kinks. Each node that
changes branch, such as a comparison or `abs`, is probed along lines parallel to the axes. Where
several lines are crossed at the same coordinate, the interface is a plane, and a grid can have a
line on it. Any other interface is called curved, and the quadrature divides the cells that it cuts.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions import interval_search, sample_search
from heatmix.expressions.branches import branch_label, level_of
from heatmix.expressions.expression import COMPARISONS, CONDITIONS, Expression, apply, combine
from heatmix.expressions.features import COARSE_CELL, find_features
from heatmix.expressions.sampling import Bounds, evaluate, lattice, lowest, scattered, subsampled

_MOST_PROBES = 1_000_000
_MISSED_OF_A_CALLABLE = 1e-3
"""About what a rule misses of a callable's curved jump that has no plateau on either side."""
_CLOSEST = 1e-10
"""Planes nearer than this share of their axis are one."""


@dataclass(frozen=True)
class Interfaces:
    """Where an expression is not smooth, or narrow. Each mapping has entries x, ..., and t."""

    planes: dict[str, Array]
    """Where interfaces lie that are perpendicular to the axis."""
    curved: frozenset[str]
    """The variables that the other interfaces depend on; empty if there are none."""
    marks: dict[str, Array]
    """Lines that divide what a curved interface encloses, so that no cell hides a small patch."""
    discontinuous: bool
    features: Array
    """Boxes, shaped (box, axis, 2), that cover where it is too narrow for a coarse rule."""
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
        """Whether a coarse rule needs no help with it."""
        return not self.curved and not any(len(self.lines(name)) for name in self.planes)


@lru_cache(maxsize=256)
def find_interfaces(expression: Expression, bounds: Bounds) -> Interfaces:
    """Locate the interfaces inside the bounds, to rounding, and cover the narrow features."""
    survey = _Survey(expression, bounds)
    for condition in _curved_conditions(expression):
        survey.add_patches(condition)
    for node in expression.nodes():
        survey.add_node(node)

    candidates = {name: _distinct(survey.planes[name], *bounds[name]) for name in bounds.names}
    planes, jumps_on_a_plane = _confirm(expression, candidates, bounds)
    # Between the probes of `_confirm` there may be a patch on which a plane does show.
    for name in bounds.names:
        if expression.is_opaque:
            planes[name] = candidates[name]
        elif survey.curved:
            planes[name] = _distinct([*planes[name], *survey.outer_planes[name]], *bounds[name])

    narrow = broad = np.zeros((0, len(bounds.names), 2))
    too_fine = survey.over_budget or survey.has_crowded_planes()
    unresolved = 1.0 if too_fine else survey.unresolved
    if not too_fine and not survey.has_curved_callable:
        narrow, broad, unresolved = find_features(expression, bounds, planes)
    if "t" in survey.curved:
        # A patch thinner than the lattice of `_events` flickers on it, and has its boxes instead.
        events = [] if survey.patches or too_fine else _events(expression, bounds)
        planes["t"] = _distinct([*candidates["t"], *events], *bounds["t"])
    return Interfaces(
        planes=planes,
        curved=frozenset(survey.curved),
        marks={name: np.array(sorted(marks)) for name, marks in survey.marks.items()},
        discontinuous=survey.jumps_on_a_curve or jumps_on_a_plane,
        features=np.concatenate([narrow, *survey.patches]) if survey.curved else narrow,
        broad=broad,
        unresolved=unresolved,
    )


class _Survey:
    """Gathers the interfaces of an expression's nodes, not all of which show in its value."""

    def __init__(self, expression: Expression, bounds: Bounds) -> None:
        self._expression, self._bounds = expression, bounds
        self._outer = _outer_nodes(expression)
        self.planes: dict[str, list[float]] = {name: [] for name in bounds.names}
        self.outer_planes: dict[str, list[float]] = {name: [] for name in bounds.names}
        self.marks: dict[str, list[float]] = {name: [] for name in bounds.names}
        self.curved: set[str] = set()
        self.patches: list[Array] = []
        self.jumps_on_a_curve = False
        self.has_curved_callable = False
        self.over_budget = False
        self.unresolved = 0.0

    def add_patches(self, condition: Expression) -> None:
        if (patches := interval_search.patches(condition, self._bounds)) is None:
            self.over_budget = True
        elif len(patches.boxes):
            self.patches.append(patches.boxes)

    def add_node(self, node: Expression) -> None:
        if node.leaf:
            for name, declared in node.leaf.planes.items():
                self.planes[name] += list(declared)
            if node.leaf.known_smooth:
                return
        elif level_of(node) is None:
            return
        extent = np.array(self._bounds.limits)
        for name in sorted(node.variables):
            if (points := _crossings(node, name, self._bounds)) is None:
                self.over_budget = True
                continue
            axis = self._bounds.names.index(name)
            on_plane = _repeated(points[axis]) | (len(node.variables) == 1)
            self.planes[name] += list(points[axis, on_plane])
            if node in self._outer:
                self.outer_planes[name] += list(points[axis, on_plane])
            if not on_plane.all() and self._add_curved(node, points[:, ~on_plane], axis):
                extent[axis] = points[axis, ~on_plane].min(), points[axis, ~on_plane].max()
                self.marks[name] += list(np.linspace(extent[axis, 0], extent[axis, 1], 5))
        is_small = (np.diff(extent) < COARSE_CELL * np.diff(self._bounds.limits)).any()
        if node.op == "opaque" and is_small:
            self.patches.append(extent[None])

    def _add_curved(self, node: Expression, points: Array, axis: int) -> bool:
        """Record a curved interface through these points, if it is the expression's, and say so."""
        changes, jumps = _across(self._expression, points, axis, self._bounds)
        # An interface that shows on none of these lines may still do so for a short time.
        may_jump = node in self._outer and node.op in COMPARISONS and not changes.any()
        self.jumps_on_a_curve |= bool(jumps.any()) or may_jump
        if node.op == "opaque" and (jumps & ~changes).mean() > 0.1:
            self.unresolved = _MISSED_OF_A_CALLABLE
        if node not in self._outer and not (changes | jumps).any():
            return False
        self.curved |= node.variables
        self.has_curved_callable |= node.op == "opaque"
        return True

    def has_crowded_planes(self) -> bool:
        """Whether two planes differ by more than rounding, yet are too close to be kept apart."""
        gaps = [np.diff(np.unique(at)) / self._bounds.length(n) for n, at in self.planes.items()]
        return any(((gap > 1e-3 * _CLOSEST) & (gap < _CLOSEST)).any() for gap in gaps)


def _outer_nodes(expression: Expression) -> set[Expression]:
    """The nodes whose interfaces are the expression's: those that no comparison holds."""
    outer = set()
    stack = [expression]
    while stack:
        if (node := stack.pop()) not in outer:
            outer.add(node)
            if node.op not in COMPARISONS:
                stack += node.args
    return outer


@lru_cache(maxsize=256)
def _is_above_level(node: Expression) -> Expression:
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
            yield _is_above_level(node)
        elif node.op in ("and", "or") and node not in inner and len(joined(node, node.op)) > 1:
            yield combine(node.op, joined(node, node.op))


@lru_cache(maxsize=256)
def _crossings(node: Expression, name: str, bounds: Bounds) -> Array | None:
    """Where lines along an axis cross the interface of one node. None if that is too often."""
    axis = bounds.names.index(name)
    origins = [scattered(bounds, min(32 ** (len(node.variables) - 1), 256))]
    if (level := level_of(node)) is None:
        # Four lines close together tell a plane from a curved interface, however small it is.
        points, _ = sample_search.suspects(node, bounds)
        origins += [points + 1e-6 * (scattered(bounds, 4)[:, [i]] - points) for i in range(4)]
        return sample_search.jumps(node, np.hstack(origins), axis, bounds)
    if len(node.variables) > 1:
        origins += [lowest(f, bounds)[0][:, None] for f in (level, -level)]
        if not node.is_opaque and (
            patches := interval_search.patches(_is_above_level(node), bounds)
        ):
            origins.append(subsampled(patches.points.T, 64).T)
    return interval_search.crossings(_is_above_level(node), np.hstack(origins), axis, bounds)


def _events(expression: Expression, bounds: Bounds) -> list[float]:
    """The times at which a moving interface appears, vanishes, or meets the boundary."""
    *space, _ = bounds.limits
    size = {1: 2049, 2: 97, 3: 17}[len(space)]
    x = np.meshgrid(*(np.linspace(*ends, size) for ends in space), indexing="ij", sparse=True)

    def pattern(t: float) -> list[int]:
        """On a line, its first branch and count of interfaces. Else, which faces have any."""
        labels = np.broadcast_to(branch_label(expression, x, t), (size,) * len(space))
        if len(space) == 1:
            return [labels[0], int(np.count_nonzero(np.diff(labels)))]
        faces = (labels.take(end, axis) for axis in range(len(space)) for end in (0, -1))
        return [np.ptp(part) > 0 for part in (labels, *faces)]

    times = np.linspace(*bounds["t"], 129)
    times[[0, -1]] += 1e-6 * bounds.length("t") * np.array([1, -1])
    patterns = [pattern(t) for t in times]
    events = []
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
    one, other = (branch_label(expression, list(side[:-1]), side[-1]) for side in (before, after))
    sizes = np.abs(evaluate(expression, scattered(bounds, 256)))
    a, b = evaluate(expression, before), evaluate(expression, after)
    size = np.maximum(sizes[np.isfinite(sizes)].max(initial=0), np.abs(a))
    with np.errstate(invalid="ignore"):
        return np.broadcast_to(one != other, a.shape), np.abs(a - b) > 1e-5 * size


def _confirm(
    expression: Expression, candidates: dict[str, Array], bounds: Bounds
) -> tuple[dict[str, Array], bool]:
    """Keep the planes that show in the whole expression, and tell whether it jumps on any."""
    planes = dict(candidates)
    jumps = False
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
            planes[name] = candidates[name][changes | jump]
            jumps |= bool(jump.any())
    return planes, jumps
