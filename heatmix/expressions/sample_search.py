"""Search a function that has no formula for jumps and narrow features, by dense samples.

A fourth difference is tiny where a function is smooth, so the largest ones point to its jumps and
peaks. Bisection along lines through those points then locates each jump.
"""

from functools import lru_cache

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import Bounds, evaluate

SAMPLES = 2**19
"""They take some tens of milliseconds, and all but surely hit a spot of 2e-5 of the cylinder."""

_BATCH = 2**14
_STEP = 1 / 400
_OFFSETS = np.arange(-2.0, 3.0)
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
_MOST_SUSPECTS = 48


@np.errstate(all="ignore")
def _roughness(leaf: Expression, bounds: Bounds, unit: Array, step: Array) -> tuple[Array, Array]:
    """The fourth differences about points of the unit cube, or 0 by a wall; and the values."""
    low, high = np.transpose(bounds.limits).reshape(2, -1, *[1] * unit.ndim)
    stencil = unit[..., None] + step[..., None] * _OFFSETS
    values = evaluate(leaf, low + (high - low) * np.clip(stencil, 1e-12, 1 - 1e-12))
    within = (np.abs(unit - 0.5) + 2 * np.abs(step) <= 0.5).all(axis=0)
    difference = np.nan_to_num(np.abs(values @ _FOURTH_DIFFERENCE), posinf=0)
    return np.where(within, difference, 0), values


def outliers(leaf: Expression, bounds: Bounds, samples: int, seed: int) -> Array:
    """Points (axis, n) of the unit cube, far apart, where it is much rougher than elsewhere."""
    random = np.random.default_rng(seed)
    axes = len(bounds.names)
    found = []
    varies = np.array([name in leaf.variables for name in bounds.names])[:, None]
    for _ in range(samples // (len(_OFFSETS) * _BATCH)):
        step = _STEP * random.uniform(0.3, 1, (axes, 1)) * random.choice([-1, 1], (axes, 1))
        unit = random.random((axes, _BATCH))
        room = (np.minimum(unit, 1 - unit) / (2.001 * _STEP)).min(axis=0)
        step = np.where(varies, step, 0) * np.minimum(1, room)  # a stencil shrinks by a wall
        rough, values = _roughness(leaf, bounds, unit, step)
        size = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).mean()
        stands_out = rough > 30 * np.quantile(rough[::16], 0.9) + 1e-9 * size
        # The fault is at that point of the stencil about which the difference is largest.
        stencil = unit[:, stands_out, None] + step[:, stands_out, None] * _OFFSETS
        rough, _ = _roughness(leaf, bounds, stencil, step[:, stands_out, None])
        centres = stencil[:, np.arange(stands_out.sum()), rough.argmax(axis=1)]
        found.append(np.vstack([centres, rough.max(axis=1)]))
    unit, rough = np.split(np.hstack(found), [axes])
    return unit[:, _spread_out(np.where(varies, unit, 0), rough[0])]


def _spread_out(points: Array, roughness: Array) -> list[int]:
    """Choose alternately the roughest point that is left, and the farthest from those chosen."""
    chosen: list[int] = []
    distance = np.full(len(roughness), np.inf)
    for k in range(min(_MOST_SUSPECTS, len(roughness))):
        merit = distance if k % 2 else roughness * np.minimum(distance, _STEP)
        chosen.append(int(np.argmax(merit)))
        distance = np.minimum(distance, np.abs(points - points[:, chosen[-1:]]).max(axis=0))
    return chosen


@lru_cache(maxsize=64)
def suspects(leaf: Expression, bounds: Bounds) -> tuple[Array, Array]:
    """Points (axis, n) near a jump or a narrow feature, and its width there along each axis."""
    unit = outliers(leaf, bounds, SAMPLES, seed=0)
    steps = 2.0 ** -np.arange(6, 30)
    along = np.eye(len(unit))[:, :, None, None] * steps
    rough, _ = _roughness(leaf, bounds, unit[:, None, :, None], along)
    detects = rough > 0.05 * rough.max(axis=(0, 2), keepdims=True)
    low, high = np.transpose(bounds.limits)[:, :, None]
    return low + (high - low) * unit, (high - low) * np.where(detects, steps, 1).min(axis=2)


@np.errstate(invalid="ignore")  # a weight may be infinite at the ends of time
def jumps(leaf: Expression, origins: Array, axis: int, bounds: Bounds) -> Array | None:
    """Where it jumps on the lines through the origins: changes that survive as intervals shrink.

    None if it jumps all over, as noise does.
    """
    count = max(2**16 // origins.shape[1], 1024)
    points = np.repeat(origins[:, :, None], count, axis=2)
    points[axis, :, 1:] = np.linspace(*bounds.limits[axis], count - 1)
    points[axis].sort()
    values = evaluate(leaf, points)
    change = np.abs(np.diff(values))
    padded = np.pad(change, ((0, 0), (1, 1)))
    least = 1e-7 * np.abs(values[np.isfinite(values)]).max(initial=0)
    # A jump stands out from the slope on either side, even where it runs against it.
    bend = np.abs(2 * change - padded[:, :-2] - padded[:, 2:])
    line, sample = np.nonzero((change > least) & (bend > least + 0.02 * change))
    left, right = points[:, line, sample], points[:, line, sample + 1]
    low, high = values[line, sample], values[line, sample + 1]
    for _ in range(46):
        persists = np.abs(high - low) > least
        left, right, low, high = (a[..., persists] for a in (left, right, low, high))
        if not persists.any():
            break
        middle = (left + right) / 2
        value = evaluate(leaf, middle)
        later = np.abs(high - value) > np.abs(value - low)
        left, right = np.where(later, middle, left), np.where(later, right, middle)
        low, high = np.where(later, value, low), np.where(later, high, value)
    return right if right.shape[1] < change.size / 4 else None
