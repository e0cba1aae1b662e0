"""Find where a condition changes, by interval arithmetic: along lines, and around small patches."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.expression import Expression
from heatmix.expressions.intervals import Enclosure
from heatmix.expressions.sampling import Bounds, evaluate, halved, scattered

# Budgets of open boxes, each about a second's work.
_MOST_CROSSINGS = 200_000
_MOST_UNDECIDED = 20_000
_MOST_PATCHES = 50_000
# A box resolves an interface if each side holds this share of the box's surroundings. A plane
# through a corner of the box leaves 1/8 in four variables.
_RESOLVED_SHARE = 0.08
# What is resolved after this many halvings is large enough for a coarse rule.
_COARSE_DEPTH = 3


class Patches(NamedTuple):
    """The small or thin sets where a condition holds, or fails."""

    boxes: Array
    """(box, axis, 2): they cover the sets"""
    points: Array
    """(axis, box): a point of such a set for each box"""


def crossings(condition: Expression, origins: Array, axis: int, bounds: Bounds) -> Array | None:
    """Every point at which the condition changes on the lines through the origins along an axis.

    None if they are too many to list.
    """
    low, high = origins.copy(), origins.copy()
    low[axis], high[axis] = bounds.limits[axis]
    # A single line is cut into more parts at once, since its cost is that of the calls.
    parts, rounds = (64, 8) if origins.shape[1] == 1 else (8, 16)
    for _ in range(rounds):
        points = np.repeat(low[:, :, None], parts + 1, axis=2)
        points[axis] = np.linspace(low[axis], high[axis], parts + 1, axis=1)
        holds = evaluate(condition, points)
        low, high = points[..., :-1], points[..., 1:]
        changes = holds[:, 1:] != holds[:, :-1]
        if changes.sum() > _MOST_CROSSINGS:
            return None
        kept = changes | Enclosure(low, high).undecided(condition)
        if (kept & ~changes).sum() > _MOST_UNDECIDED + 8 * changes.sum():
            kept = changes  # the two sides agree on a whole stretch, as in max(x, 0) > x
        low, high, changes = low[:, kept], high[:, kept], changes[kept]
        if not len(changes):
            break
    return high[:, changes]


@lru_cache(maxsize=256)
def patches(condition: Expression, bounds: Bounds) -> Patches | None:
    """Halve each box until it resolves the interface or has none. None if they grow too many."""
    varies = np.array([name in condition.variables for name in bounds.names])[:, None]
    cube = Bounds(((0, 1),) * len(varies))
    start, end = low, high = np.transpose(bounds.limits)[:, :, None]
    boxes, inside = [np.zeros((0, len(varies), 2))], [np.zeros((len(varies), 0))]
    for depth in range(1, 40):
        low, high, _ = halved(low, high, np.broadcast_to(varies, low.shape))
        if low.shape[1] > _MOST_PATCHES:
            return None
        if depth < _COARSE_DEPTH:
            continue
        # Each box has its own points, since lines that share a coordinate would suggest a plane.
        around = (scattered(cube, 48)[:, None] + scattered(cube, low.shape[1])[..., None]) % 1
        points = low[..., None] + (high - low)[..., None] * (3 * around - 1)
        holds = evaluate(condition, points) != 0
        minority = holds == (holds.mean(axis=1, keepdims=True) < 0.5)
        resolved = minority.mean(axis=1) >= _RESOLVED_SHARE
        if depth == _COARSE_DEPTH:
            # A large shape has some boxes left for one more round, and they are no patches.
            first_small = depth + 2 if resolved.any() else depth + 1
        elif depth >= first_small:
            boxes.append(np.transpose([low, high])[resolved])
            inside.append(
                np.clip(points[:, resolved, minority[resolved].argmax(axis=1)], start, end)
            )
        undecided = Enclosure(low, high).undecided(condition)
        if condition.op in ("and", "or") and (resolved & undecided).mean() > undecided.mean() / 2:
            break  # what is left are the tips and cusps where two interfaces meet
        low, high = low[:, undecided & ~resolved], high[:, undecided & ~resolved]
        if not low.size:
            break
    return Patches(np.concatenate(boxes), np.concatenate(inside, axis=1))
