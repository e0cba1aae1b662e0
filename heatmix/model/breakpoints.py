"""Where the data ask for grid lines, in space and in time."""

from itertools import chain

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.features import COARSE_CELL
from heatmix.expressions.sampling import evaluate, scattered, subsampled
from heatmix.model.model import Model

# What one function may ask of a grid on one axis. Quadrature follows the lines that are left out.
_MOST_PLANES = 64
_MOST_FEATURE_LINES = {1: 16, 2: 8, 3: 4}


def breakpoints(model: Model, name: str) -> Array:
    """The ends of an axis, and a few lines on the interfaces and narrow features across it."""
    axis, length, found = (
        model.domain.bounds.names.index(name),
        model.domain.bounds.length(name),
        [],
    )
    for function in chain(*model.functions.values()):
        interfaces = model.domain.interfaces(function)
        # The flux kinks where c jumps, which no degree makes up for.
        most = _MOST_PLANES * (4 if function in model.equation.diffusion_entries else 1)
        spans = interfaces.features[:, axis]
        edges = np.unique(spans[np.diff(spans)[:, 0] < COARSE_CELL / 3 * length])
        count = min(len(edges) // 2 + 1, _MOST_FEATURE_LINES[model.dimension])
        found += [subsampled(interfaces.planes[name], most), subsampled(edges, count)]
    lines = np.unique(np.concatenate([model.domain.bounds[name], *found]))
    return lines[np.diff(lines, prepend=-np.inf) > 1e-10 * length]


def longest_step(model: Model) -> float:
    """A step within which a negative potential cannot make the heat operator singular."""
    points = scattered(model.domain.bounds, 512)
    growth = -np.nanmin(evaluate(model.equation.potential, points), initial=0)
    if growth <= 0:
        return model.horizon
    if model.domain.mesh is None:
        capacity = evaluate(model.equation.capacity, points)
    else:  # where it may be given by groups
        centres = model.domain.mesh.points[model.domain.mesh.cells].mean(axis=1)
        capacity = model.equation.capacity(list(centres.T), 0.0, np.arange(len(centres)))
    return float(min(model.horizon, 1.5 * np.nanmin(capacity) / growth))
