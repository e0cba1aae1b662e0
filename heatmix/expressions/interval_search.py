"""Find where a condition changes, by interval arithmetic: along lines, and around small patches."""

from functools import lru_cache

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.bounds import Bounds
from heatmix.expressions.expression import Expression
from heatmix.expressions.intervals import Enclosure
from heatmix.expressions.sampling import evaluate, halved, scattered

# Budgets of open boxes, each about a second's work.
_MOST_CROSSINGS = 200_000
_MOST_DOUBTS = 20_000
_MOST_PATCHES = 50_000
# A seam is in plain view from a box if each side holds this share of the box's surroundings. A
# plane through a corner of the box leaves 1/8 in four variables.
_PLAIN_SHARE = 0.08
_MODEST_DEPTH = 3


def crossings(condition: Expression, feet: Array, axis: int, bounds: Bounds) -> Array | None:
    """Every point at which the condition changes on the lines through the feet along an axis.

    None if they are too many to list.
    """
    low, high = feet.copy(), feet.copy()
    low[axis], high[axis] = bounds.limits[axis]
    # A single line is cut into more parts at once, since its cost is that of the calls.
    parts, rounds = (64, 8) if feet.shape[1] == 1 else (8, 16)
    for _ in range(rounds):
        points = np.repeat(low[:, :, None], parts + 1, axis=2)
        points[axis] = np.linspace(low[axis], high[axis], parts + 1, axis=1)
        holds, low, high = evaluate(condition, points), points[..., :-1], points[..., 1:]
        changes = holds[:, 1:] != holds[:, :-1]
        if changes.sum() > _MOST_CROSSINGS:
            return None
        kept = changes | Enclosure(low, high).undecided(condition)
        if (kept & ~changes).sum() > _MOST_DOUBTS + 8 * changes.sum():
            kept = changes  # the two sides agree on a whole stretch, as in max(x, 0) > x
        low, high, changes = low[:, kept], high[:, kept], changes[kept]
        if not len(changes):
            break
    return high[:, changes]


@lru_cache(maxsize=256)
def patches(condition: Expression, bounds: Bounds) -> tuple[Array, Array] | None:
    """Boxes (box, axis, 2) that cover the small or thin sets where a condition holds or fails.

    With them comes a point (axis, box) of such a set for each. None if they are too many.
    """
    varies = np.array([name in condition.variables for name in bounds.names])[:, None]
    cube = Bounds(((0, 1),) * len(varies))
    start, end = low, high = np.transpose(bounds.limits)[:, :, None]
    boxes, inside = [np.zeros((0, len(varies), 2))], [np.zeros((len(varies), 0))]
    for depth in range(1, 40):
        low, high, _ = halved(low, high, np.broadcast_to(varies, low.shape))
        if low.shape[1] > _MOST_PATCHES:
            return None
        if depth < _MODEST_DEPTH:
            continue
        # Each box has its own points, since lines that share a coordinate would suggest a plane.
        around = (scattered(cube, 48)[:, None] + scattered(cube, low.shape[1])[..., None]) % 1
        points = low[..., None] + (high - low)[..., None] * (3 * around - 1)
        holds = evaluate(condition, points) != 0
        rare = holds == (holds.mean(axis=1, keepdims=True) < 0.5)
        plain = rare.mean(axis=1) >= _PLAIN_SHARE
        if depth == _MODEST_DEPTH:
            first = depth + 1 + plain.any()  # a large shape has some boxes left for one more round
        elif depth >= first:
            boxes.append(np.transpose([low, high])[plain])
            inside.append(np.clip(points[:, plain, rare[plain].argmax(axis=1)], start, end))
        undecided = Enclosure(low, high).undecided(condition)
        if condition.op in ("and", "or") and (plain & undecided).mean() > undecided.mean() / 2:
            break  # what is left are the tips and cusps where two seams meet
        low, high = low[:, undecided & ~plain], high[:, undecided & ~plain]
        if not low.size:
            break
    return np.concatenate(boxes), np.concatenate(inside, axis=1)
