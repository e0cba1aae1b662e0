"""Where the data ask for grid lines, in space and in time."""

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import covering, evaluate, scattered
from heatmix.model.model import Model


def _functions(data: Model) -> list[Expression]:
    supports = [window.support for window in data.windows]
    given = [data.potential, data.source, data.initial, data.target, data.log_weight]
    return [*data.diffusion_entries, *supports, *given]


def seam_lines(data: Model, name: str) -> Array:
    """The ends of an axis, and every plane across it where the data or the region have a seam."""
    planes = [data.seams(function).planes[name] for function in _functions(data)]
    lines = np.unique(np.concatenate([data.bounds[name], *planes]))
    return lines[np.diff(lines, prepend=-np.inf) > 1e-10 * data.bounds.length(name)]


def weight_profile(data: Model, times: Array) -> Array:
    """The largest ρ₀⁻² over space at each time."""
    x = covering(data.log_weight.variables - {"t"}, data.bounds)[:-1]
    x = x[:, :: max(1, x.shape[1] // 200), None]
    values = data.inverse_square_weight(list(x), data.inner_time(times))
    return np.asarray(np.broadcast_to(values, (x.shape[1], len(times))).max(axis=0))


def silent_share(data: Model, at_end: bool) -> float:
    """The share of the horizon, at one of its ends, over which the weight silences the control."""
    shares = 2.0 ** -np.arange(1, 30)
    profile = weight_profile(data, data.horizon * (1 - shares if at_end else shares))
    peak = weight_profile(data, np.linspace(0, data.horizon, 65)).max()
    silent = np.logical_and.accumulate((profile < 1e-20 * peak)[::-1])[::-1]
    return float(shares[silent].max(initial=0))


def longest_step(data: Model) -> float:
    """A step within which a negative potential cannot make the heat operator singular."""
    points = scattered(data.bounds, 512)
    growth = -np.nanmin(evaluate(data.potential, points), initial=0)
    return float(min(data.horizon, 1.5 / growth) if growth > 0 else data.horizon)
