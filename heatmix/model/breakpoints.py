"""Where the data ask for grid lines, in space and in time."""

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import covering, evaluate, scattered
from heatmix.model.model import Model


def _functions(model: Model) -> list[Expression]:
    supports = [window.support for window in model.windows]
    given = [model.potential, model.source, model.initial, model.target, model.log_weight]
    return [*model.diffusion_entries, *supports, *given]


def breakpoints(model: Model, name: str) -> Array:
    """The ends of an axis, and every plane across it where the data or the region have a seam."""
    planes = [model.interfaces(function).planes[name] for function in _functions(model)]
    lines = np.unique(np.concatenate([model.bounds[name], *planes]))
    return lines[np.diff(lines, prepend=-np.inf) > 1e-10 * model.bounds.length(name)]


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
    growth = -np.nanmin(evaluate(model.potential, points), initial=0)
    return float(min(model.horizon, 1.5 / growth) if growth > 0 else model.horizon)
