"""Check the values that the data take over the cylinder."""

from functools import partial

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.expressions.calculus import log_magnitude
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import Bounds, evaluate, scattered
from heatmix.meshes.mesh import Mesh
from heatmix.model.equation import Matrix
from heatmix.model.model import Model
from heatmix.model.samples import lowest, place, samples, variables_of
from heatmix.problem.values import require_moderate


def check_weight(weight: Expression, bounds: Bounds, mesh: Mesh | None) -> None:
    """A weight is bounded away from zero, and finite except at the ends of time."""
    logarithm = log_magnitude(weight)
    start, end = bounds["t"]
    inner = Bounds((*bounds.limits[:-1], (start + 1e-14 * end, end * (1 - 1e-14))))
    points, cells = samples([weight], inner, mesh)
    logs = evaluate(logarithm, points, cells)
    middle = np.abs(points[-1] / end - 0.5) < 0.45
    wrong = (evaluate(weight, points, cells) < 0) | (np.isnan(logs) & middle)
    if wrong.any():
        where = place(points[:, wrong.argmax()], weight.variables, bounds)
        raise InputError(f"it is negative or undefined{where}; a weight must be positive")
    if np.isposinf(logs[middle]).all():
        raise InputError("it is infinite; a weight may be so at the ends of time only")
    point, least = lowest(partial(evaluate, logarithm), [weight], inner, mesh)
    nearby = point[:, None] + 1e-4 * (scattered(inner, 1) - point[:, None])
    if least == -np.inf or least < evaluate(logarithm, nearby)[0] - 2:
        where = place(point, weight.variables, bounds)
        raise InputError(f"it falls to zero{where}; a weight must be bounded away from zero")
    require_moderate(np.exp(np.clip(least, -200, 200)))


def check_finite(expression: Expression, model: Model) -> None:
    if expression.constant is not None and np.isfinite(expression.constant):
        require_moderate(abs(expression.constant))
        return
    function, variables = partial(evaluate, expression), expression.variables
    points, cells = samples([expression], model.domain.bounds, model.domain.mesh)
    values = function(points, cells).copy()
    if model.domain.mesh is None and (undefined := np.isnan(values)).any():
        # A value such as sin(x)/x at an end of its interval has a limit, which is all that counts.
        low, high = np.transpose(model.domain.bounds.limits)[:, :, None]
        margin = 1e-13 * (high - low)
        values[undefined] = function(
            np.clip(points[:, undefined], low + margin, high - margin), None
        )
    if not np.isfinite(values).all():
        point = points[:, np.isfinite(values).argmin()]
    else:
        point, peak = lowest(
            lambda *at: -np.abs(function(*at)), [expression], model.domain.bounds, model.domain.mesh
        )
        nearby = point[:, None] + 1e-7 * (scattered(model.domain.bounds, 16) - point[:, None])
        if model.domain.mesh is not None or -peak <= 30 * np.nanmax(np.abs(function(nearby, None))):
            require_moderate(-peak)
            return
    where = place(point, variables, model.domain.bounds)
    raise InputError(f"it is NaN or infinite{where}; give data that are finite everywhere")


def check_definite(matrix: Matrix, model: Model, wanted: str = "positive definite") -> None:
    """A matrix of functions is symmetric and positive definite, or a single one is positive."""
    entries = tuple(dict.fromkeys(entry for row in matrix for entry in row))

    def matrices(points: Array, cells: Indices | None) -> Array:
        rows = [[evaluate(entry, points, cells) for entry in row] for row in matrix]
        return np.nan_to_num(np.moveaxis(np.array(rows), -1, 0), nan=1.0)

    sampled = matrices(*samples(entries, model.domain.bounds, model.domain.mesh))
    size = np.abs(sampled).max()
    if np.abs(sampled - sampled.transpose(0, 2, 1)).max() > 1e-10 * size:
        raise InputError("the matrix is not symmetric; make c[i][j] equal to c[j][i]")
    point, least = lowest(
        lambda *at: np.linalg.eigvalsh(matrices(*at))[:, 0],
        entries,
        model.domain.bounds,
        model.domain.mesh,
    )
    if least <= 1e-12 * size:
        where = place(point, variables_of(entries), model.domain.bounds)
        raise InputError(f"it is not {wanted}{where}; it must be above zero everywhere")


def check_region(region: Expression, model: Model) -> None:
    """The region holds a point strictly inside the cylinder."""
    if not is_somewhere(region, model):
        limits = list(map(list, model.domain.bounds.limits[:-1]))
        raise InputError(f"it never meets the domain, which lies in {limits}; move it inside")


def is_somewhere(expression: Expression, model: Model) -> bool:
    """Whether a function is not zero at some point strictly inside the cylinder."""
    points, cells = samples([expression], model.domain.bounds, model.domain.mesh)
    low, high = np.transpose(model.domain.bounds.limits)[:, :, None]
    inside = ((low < points) & (points < high)).all(axis=0) | (cells is not None)
    return bool(evaluate(expression, points, cells)[inside].any())
