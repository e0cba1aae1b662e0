"""Find where a function jumps or kinks, so that grids and quadrature rules can follow it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.bounds import Bounds
from heatmix.expressions.expression import (
    COMPARISONS,
    CONDITIONS,
    STEPS,
    Coordinates,
    Expression,
    apply,
)
from heatmix.expressions.sampling import evaluate, lattice, lowest, scattered

_SAMPLES = 1025


@dataclass(frozen=True)
class Interfaces:
    """Where an expression is not smooth. Each mapping has an entry for x, ..., and t."""

    planes: dict[str, Array]
    """Where seams lie that are perpendicular to the axis."""
    jumps: dict[str, Array]
    """The planes across which the value itself jumps."""
    curved: frozenset[str]
    """The variables that the other seams depend on; empty if there are none."""
    marks: dict[str, Array]
    """Lines that divide what a curved seam encloses, so that no cell hides a small patch."""
    discontinuous: bool
    features: Array
    """Boxes, shaped (box, axis, 2), that cover where it is too narrow for a modest rule."""

    def lines(self, name: str) -> Array:
        """All that a quadrature has to follow on one axis: planes, marks and features' edges."""
        edges = self.features[:, list(self.planes).index(name)].ravel()
        return np.unique(np.concatenate([self.planes[name], self.marks[name], edges]))

    @property
    def smooth(self) -> bool:
        return not self.curved and not any(len(p) for p in self.planes.values())


def piece(
    expression: Expression, x: Coordinates, t: Array | float, cells: Indices | None = None
) -> Array:
    """A number at each point that stays the same as long as the expression stays smooth."""
    value = Expression.evaluator(x, t, cells)

    def label(node: Expression) -> Array | float:
        if node.op in CONDITIONS or node.op in STEPS or _is_stepwise(node):
            return value(node)
        if node.op == "where":
            condition, a, b = node.args
            return np.where(value(condition), 1 + 0.377 * label(a), 0.613 * label(b))
        own: Array | float = 0.0
        if node.op == "abs":
            own = 1.0 * (value(node.args[0]) > 0)
        elif node.op in ("min", "max"):
            own = 1.0 * (value(node.args[0]) > value(node.args[1]))
        for factor, arg in zip((0.731, 1.289), node.args, strict=False):
            if arg in switching:
                own = own + factor * label(arg)
        return own

    switching = _switching(expression)
    return np.nan_to_num(label(expression))


def _is_stepwise(node: Expression) -> bool:
    return node.op == "opaque" and node.leaf.piecewise_constant


def _level(node: Expression) -> Expression | None:
    """A function that changes sign where this one node changes branch."""
    if node.op in COMPARISONS or node.op in ("min", "max"):
        return node.args[0] - node.args[1]
    if node.op in ("abs", "sign"):
        return node.args[0]
    if node.op in STEPS:
        return apply("sin", np.pi * node.args[0])
    return None


@lru_cache(maxsize=64)
def _switching(expression: Expression) -> frozenset[Expression]:
    """The nodes at or above a branch."""
    known: dict[Expression, bool] = {}

    def visit(node: Expression) -> bool:
        if node not in known:
            below = [visit(a) for a in node.args]
            known[node] = any(below) or _is_stepwise(node) or _level(node) is not None
        return known[node]

    visit(expression)
    return frozenset(node for node, found in known.items() if found)


@lru_cache(maxsize=64)
def find_interfaces(expression: Expression, bounds: Bounds) -> Interfaces:
    """Locate the seams inside the bounds, to rounding."""
    found: dict[str, list[float]] = {name: [] for name in bounds.names}
    marks: dict[str, list[float]] = {name: [] for name in bounds.names}
    curved: set[str] = set()
    discontinuous = False
    for node in expression.nodes():
        if node.leaf.known_smooth if node.op == "opaque" else _level(node) is None:
            continue
        for name in sorted(node.variables):
            points = _crossings(node, name, bounds)
            axis = bounds.names.index(name)
            flat = _repeated(points[axis]) | (len(node.variables) == 1)
            found[name] += list(points[axis][flat])
            changes, jumps = _across(expression, points[:, ~flat], axis, bounds)
            discontinuous |= bool(jumps.any())
            if changes.any() or jumps.any():
                curved |= node.variables
                low, high = points[axis][~flat].min(), points[axis][~flat].max()
                marks[name] += list(np.linspace(low, high, 5))
    candidates = {name: _distinct(found[name], *bounds[name]) for name in bounds.names}
    planes, jump_planes = _confirm(expression, candidates, bounds)
    if "t" in curved:
        turns = [*candidates["t"], *_events(expression, bounds)]
        planes["t"] = _distinct(turns, *bounds["t"])
    return Interfaces(
        planes,
        jump_planes,
        frozenset(curved),
        {name: np.array(sorted(marks[name])) for name in bounds.names},
        discontinuous or any(len(p) for p in jump_planes.values()),
        np.zeros((0, len(bounds.names), 2)),
    )


@lru_cache(maxsize=256)
def _crossings(node: Expression, name: str, bounds: Bounds) -> Array:
    """Points where lines along an axis cross the seam of one node."""
    level = _level(node)
    return _steps(node, name, bounds) if level is None else _zeros(level, name, bounds)


def _lines(switch: Expression, name: str, bounds: Bounds, through: Array) -> Array:
    """Samples along lines parallel to an axis, shaped (variable, line, sample)."""
    axis = bounds.names.index(name)
    feet = scattered(bounds, min(32 ** (len(switch.variables) - 1), 256))
    feet = np.concatenate([feet, through], axis=1)
    along = np.union1d(np.linspace(*bounds[name], _SAMPLES), through[axis])
    points = np.repeat(feet[:, :, None], len(along), axis=2)
    points[axis] = along
    return points


def _zeros(level: Expression, name: str, bounds: Bounds) -> Array:
    """Points where the level changes sign. Its extremes are visited, to catch small patches."""
    extremes = [lowest(f, bounds)[0] for f in (level, -level)]
    points = _lines(level, name, bounds, np.transpose(extremes))
    above = evaluate(level, points) > 0
    line, sample = np.nonzero(above[:, 1:] != above[:, :-1])
    left, right, side = points[:, line, sample], points[:, line, sample + 1], above[line, sample]
    for _ in range(46):
        middle = (left + right) / 2
        same = (evaluate(level, middle) > 0) == side
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right


@np.errstate(invalid="ignore")  # a weight may be infinite at the ends of time
def _steps(leaf: Expression, name: str, bounds: Bounds) -> Array:
    """Points where a callable jumps: the changes that survive as the interval shrinks."""
    points = _lines(leaf, name, bounds, scattered(bounds, 0))
    values = evaluate(leaf, points)
    change = np.abs(np.diff(values))
    padded = np.pad(change, ((0, 0), (1, 1)))
    least = 1e-7 * np.abs(values[np.isfinite(values)]).max(initial=0)
    line, sample = np.nonzero(
        (change > least) & (change >= np.maximum(padded[:, :-2], padded[:, 2:]))
    )
    left, right = points[:, line, sample], points[:, line, sample + 1]
    low, high = values[line, sample], values[line, sample + 1]
    for _ in range(46):
        alive = np.abs(high - low) > least
        left, right, low, high = left[:, alive], right[:, alive], low[alive], high[alive]
        if not alive.any():
            break
        middle = (left + right) / 2
        value = evaluate(leaf, middle)
        later = np.abs(high - value) > np.abs(value - low)
        left, right = np.where(later, middle, left), np.where(later, right, middle)
        low, high = np.where(later, value, low), np.where(later, high, value)
    return right


def _events(expression: Expression, bounds: Bounds) -> Array:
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
    # A seam thinner than the lattice flickers, and its events mean nothing.
    return np.array(events if len(events) <= 16 else [])


def _repeated(positions: Array) -> Array:
    """Which positions several unrelated lines share, as only a plane makes them."""
    scale = np.abs(positions).max(initial=0) or 1.0
    _, which, counts = np.unique(
        np.round(positions / scale, 11), return_inverse=True, return_counts=True
    )
    return np.asarray(counts[which] > 3)


def _distinct(positions: list[float], low: float, high: float) -> Array:
    """Interior positions, merged, and rounded so that 0.2 comes out as 0.2."""
    digits = 13 - int(np.floor(np.log10(max(abs(low), abs(high)))))
    rounded = np.unique([round(float(p), digits) for p in positions])
    margin = 1e-10 * (high - low)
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
    changes = piece(expression, list(before[:-1]), before[-1]) != piece(
        expression, list(after[:-1]), after[-1]
    )
    sizes = np.abs(evaluate(expression, scattered(bounds, 256)))
    a, b = evaluate(expression, before), evaluate(expression, after)
    size = np.maximum(sizes[np.isfinite(sizes)].max(initial=0), np.abs(a))
    with np.errstate(invalid="ignore"):
        return np.broadcast_to(changes, a.shape), np.abs(a - b) > 1e-5 * size


def _confirm(
    expression: Expression, candidates: dict[str, Array], bounds: Bounds
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Keep the planes that show in the whole expression, and tell which of them are jumps."""
    planes, jumps = dict(candidates), dict(candidates)
    if not any(len(c) for c in candidates.values()):
        return planes, jumps
    probes = []
    for name in bounds.names:
        edges = np.concatenate([bounds[name][:1], candidates[name], bounds[name][1:]])
        fractions = [0.07, 0.29, 0.53, 0.71, 0.93] if len(edges) < 8 else [0.53]
        inside = (edges[:-1, None] + np.diff(edges)[:, None] * fractions).ravel()
        probes.append(inside if name in expression.variables else inside[:1])
    for axis, name in enumerate(bounds.names):
        points = lattice([candidates[name], *probes[:axis], *probes[axis + 1 :]])
        points = np.insert(points[1:], axis, points[0], axis=0)
        if points.size:
            changes, jump = (
                flags.reshape(len(candidates[name]), -1).any(axis=1)
                for flags in _across(expression, points, axis, bounds)
            )
            planes[name], jumps[name] = candidates[name][changes | jump], candidates[name][jump]
    return planes, jumps
