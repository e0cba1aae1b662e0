"""Search the callables again, more finely and at other points, for what the solve overlooks."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from heatmix.arrays import Array
from heatmix.expressions.expression import Expression
from heatmix.expressions.features import COARSE_CELL
from heatmix.expressions.interfaces import find_interfaces
from heatmix.expressions.sample_search import SAMPLES, outliers
from heatmix.expressions.sampling import Bounds, evaluate
from heatmix.model.model import Model

_NODES = chebyshev.chebpts1(16)
# Far above the error of that interpolant on a cell where eight Gauss points are accurate.
_MISFIT = 1e-5
_KINK = 0.1  # the share of the range by which it may miss a kink


def overlooked(model: Model) -> dict[str, Array]:
    """By key, a point where a callable has a jump or a peak that the quadrature does not follow."""
    return {
        key: point
        for key, functions in model.functions.items()
        for function in functions
        for node in function.nodes()
        if node.leaf and not node.leaf.known_smooth
        # A weight counts through ρ⁻², which is tame where ρ itself blows up.
        if (point := _overlooked(function if key.endswith("weight") else node, model.domain.bounds))
        is not None
    }


@lru_cache(maxsize=64)
def _overlooked(leaf: Expression, bounds: Bounds) -> Array | None:
    interfaces = find_interfaces(leaf, bounds)
    low, high = np.transpose(bounds.limits)[..., None]
    points = low + (high - low) * outliers(leaf, bounds, 4 * SAMPLES, seed=1)
    values = evaluate(leaf, points)
    misfit = np.zeros(points.shape[1])
    size = np.abs(values)
    for axis, name in enumerate(bounds.names):
        lines = np.union1d(
            np.linspace(*bounds[name], round(1 / COARSE_CELL) + 1), interfaces.lines(name)
        )
        cell = np.clip(np.searchsorted(lines, points[axis]), 1, len(lines) - 1)
        middle, half = (lines[cell] + lines[cell - 1]) / 2, (lines[cell] - lines[cell - 1]) / 2
        through = np.repeat(points[:, None], len(_NODES), axis=1)
        through[axis] = middle + half * _NODES[:, None]
        samples = np.nan_to_num(evaluate(leaf, through), posinf=0, neginf=0)
        series = np.linalg.solve(chebyshev.chebvander(_NODES, len(_NODES) - 1), samples)
        fitted = chebyshev.chebval((points[axis] - middle) / half, series, tensor=False)
        # A curved interface or kink spoils the interpolant, but then its last terms show it.
        most = np.ptp(samples, axis=0) * (1 if interfaces.curved else _KINK)
        plain = np.minimum(30 * np.abs(series[-2:]).max(axis=0), most)
        misfit = np.fmax(misfit, np.abs(fitted - values) - plain)
        size = np.fmax(size, np.abs(samples).max(axis=0))
    missed = misfit > max(_MISFIT, 30 * interfaces.unresolved) * size.max(initial=0)
    return points[:, missed.argmax()] if missed.any() else None
