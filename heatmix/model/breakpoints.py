"""Where the data ask for grid lines, in space and in time."""

from itertools import chain

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.features import MODEST
from heatmix.expressions.sampling import covering, evaluate, scattered, thinned
from heatmix.model.model import Model

# What one function may ask of a grid on one axis. Quadrature follows the lines that are left out.
_MOST_PLANES = 64
_MOST_FEATURE_LINES = {1: 16, 2: 8, 3: 4}


def breakpoints(model: Model, name: str) -> Array:
    """The ends of an axis, and a few lines on the interfaces and narrow features across it."""
    axis, length, found = model.bounds.names.index(name), model.bounds.length(name), []
    for function in chain(*model.functions.values()):
        interfaces = model.interfaces(function)
        # The flux kinks where c jumps, which no degree makes up for.
        most = _MOST_PLANES * (4 if function in model.equation.diffusion_entries else 1)
        spans = interfaces.features[:, axis]
        edges = np.unique(spans[np.diff(spans)[:, 0] < MODEST / 3 * length])
        wanted = min(len(edges) // 2 + 1, _MOST_FEATURE_LINES[model.dimension])
        found += [thinned(interfaces.planes[name], most), thinned(edges, wanted)]
    lines = np.unique(np.concatenate([model.bounds[name], *found]))
    return lines[np.diff(lines, prepend=-np.inf) > 1e-10 * length]


def weight_profile(model: Model, times: Array) -> Array:
    """The largest ρ₀⁻² over space at each time."""
    x = covering(model.log_weight.variables - {"t"}, model.bounds)[:-1]
    x = x[:, :: max(1, x.shape[1] // 200), None]
    values = model.inverse_square_weight(list(x), model.inner_time(times))
    return np.asarray(np.broadcast_to(values, (x.shape[1], len(times))).max(axis=0))


def silent_share(model: Model, at_end: bool) -> float:
    """The share of the horizon, at one of its ends, over which the weight silences the control."""
    shares = 2.0 ** -np.arange(1, 30)
    profile = weight_profile(model, model.horizon * (1 - shares if at_end else shares))
    peak = weight_profile(model, np.linspace(0, model.horizon, 65)).max()
    silent = np.logical_and.accumulate((profile < 1e-20 * peak)[::-1])[::-1]
    return float(shares[silent].max(initial=0))


def longest_step(model: Model) -> float:
    """A step within which a negative potential cannot make the heat operator singular."""
    points = scattered(model.bounds, 512)
    growth = -np.nanmin(evaluate(model.equation.potential, points), initial=0)
    if growth <= 0:
        return model.horizon
    if model.mesh is None:
        capacity = evaluate(model.equation.capacity, points)
    else:  # where it may be given by groups
        centres = model.mesh.points[model.mesh.cells].mean(axis=1)
        capacity = model.equation.capacity(list(centres.T), 0.0, np.arange(len(centres)))
    return float(min(model.horizon, 1.5 * np.nanmin(capacity) / growth))
