"""Check the values that the data take over the cylinder."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations
from math import prod
from typing import Any

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.expressions.bounds import Bounds
from heatmix.expressions.calculus import log_magnitude
from heatmix.expressions.expression import Expression
from heatmix.expressions.interfaces import find_interfaces
from heatmix.expressions.sampling import covering, descend, evaluate, lattice, scattered, thinned
from heatmix.meshes.mesh import CORNERS, Mesh
from heatmix.model.model import Model
from heatmix.problem.values import bad, blaming, require_moderate

type _Function = Callable[[Array, Indices | None], Array]

_MOST_POINTS = 1_000_000


def check_data(model: Model, keys: Mapping[str, Any]) -> None:
    """The data are finite, c is positive definite, and the control can act somewhere."""
    for key in ("potential", "source", "initial", "target"):
        with blaming(key, keys[key]):
            _check_finite(model.functions[f"equation.{key}"][0], model)
    rates = evaluate(
        model.equation.potential, *_samples([model.equation.potential], model.bounds, model.mesh)
    )
    if np.nanmin(rates) * model.horizon < -1e4:
        reason = (
            "times the horizon it falls below -1e4, a growth that no grid follows; check its units"
        )
        raise bad("potential", keys["potential"], reason)
    with blaming("diffusion", keys["diffusion"]):
        for entry in model.equation.diffusion_entries:
            _check_finite(entry, model)
        _check_definite(model)
    if not model.controls_a_temperature and not _meets_domain(
        model.control_supports[0].indicator, model
    ):
        reason = (
            f"it never meets the domain, which lies in {list(map(list, model.bounds.limits[:-1]))}"
        )
        raise bad("region", keys["region"], reason + "; move it inside")
    if keys["epsilon"] == 0:
        _check_null_control(model, keys)


def check_positive(weight: Expression, bounds: Bounds, mesh: Mesh | None) -> None:
    """A weight is bounded away from zero, and finite except at the ends of time."""
    logarithm = log_magnitude(weight)
    start, end = bounds["t"]
    inner = Bounds((*bounds.limits[:-1], (start + 1e-14 * end, end * (1 - 1e-14))))
    points, cells = _samples([weight], inner, mesh)
    logs = evaluate(logarithm, points, cells)
    middle = np.abs(points[-1] / end - 0.5) < 0.45
    wrong = (evaluate(weight, points, cells) < 0) | (np.isnan(logs) & middle)
    if wrong.any():
        where = _place(points[:, wrong.argmax()], weight.variables, bounds)
        raise InputError(f"it is negative or undefined{where}; a weight must be positive")
    if np.isposinf(logs[middle]).all():
        raise InputError("it is infinite; a weight may be so at the ends of time only")
    point, least = _lowest(partial(evaluate, logarithm), [weight], inner, mesh)
    nearby = point[:, None] + 1e-4 * (scattered(inner, 1) - point[:, None])
    if least == -np.inf or least < evaluate(logarithm, nearby)[0] - 2:
        where = _place(point, weight.variables, bounds)
        raise InputError(f"it falls to zero{where}; a weight must be bounded away from zero")
    require_moderate(np.exp(np.clip(least, -200, 200)))


def _telling_points(expression: Expression, bounds: Bounds) -> Array:
    """Points in each narrow feature of a function, and between any two of its planes."""
    interfaces, axes = find_interfaces(expression, bounds), []
    if interfaces.smooth:
        return np.zeros((len(bounds.names), 0))
    unit = scattered(Bounds(((0, 1),) * len(bounds.names)), 16)[:, None]
    low, high = interfaces.features.T[..., None]
    for name in bounds.names:
        lines = np.linspace(*bounds[name], 18 if name in interfaces.curved else 2)
        edges = np.unique(np.concatenate([lines, interfaces.planes[name], interfaces.marks[name]]))
        axes.append(edges[:-1] + 0.487 * np.diff(edges))
    while prod(map(len, axes)) > _MOST_POINTS:
        axes = [thinned(x, max(map(len, axes)) // 2) for x in axes]
    # A feature of one condition spans the axes that another may confine, so those are drawn too.
    inside = (low + (high - low) * unit).reshape(len(axes), -1)
    drawn = np.array([np.resize(x, inside.shape[1]) for x in axes])
    free = np.repeat((high - low)[..., 0] == np.diff(bounds.limits), unit.shape[2], axis=1)
    return np.hstack([lattice(axes), inside, np.where(free, drawn, inside)])


def _located(points: Array, corners: Array) -> tuple[Array, Indices]:
    """Those of the points that lie among the corners (cell, corner, axis) of a cell, with it."""
    from scipy.spatial import KDTree

    d, cells = corners.shape[2], np.full(points.shape[1], -1)
    _, nearest = KDTree(corners.mean(axis=1)).query(
        points[:-1].T, [*range(1, min(len(corners), 24) + 1)]
    )
    simplices = list(combinations(range(corners.shape[1]), d + 1))
    for candidates in nearest.T:
        for simplex in simplices:
            left = np.flatnonzero(cells < 0)
            tips = corners[candidates[left]][:, simplex] - points[:-1, left].T[:, None]
            shares = [(-1) ** i * np.linalg.det(np.delete(tips, i, axis=1)) for i in range(d + 1)]
            within = left[np.abs(shares).sum(axis=0) < (1 + 1e-9) * np.abs(np.sum(shares, axis=0))]
            cells[within] = candidates[within]
    return points[:, cells >= 0], cells[cells >= 0]


def _variables(expressions: Sequence[Expression]) -> frozenset[str]:
    return frozenset().union(*(expression.variables for expression in expressions))


def _samples(
    expressions: Sequence[Expression], bounds: Bounds, mesh: Mesh | None
) -> tuple[Array, Indices | None]:
    """Points all over the cylinder and in the narrow features, and on a mesh their cells."""
    variables = _variables(expressions)
    telling = np.hstack([_telling_points(expression, bounds) for expression in expressions])
    if mesh is None:
        return np.hstack([covering(variables, bounds), telling]), None
    corners = mesh.points[mesh.cells[:, : CORNERS[mesh.shape]]]
    centres = corners.mean(axis=1, keepdims=True)
    x = np.concatenate([centres, centres + (1 - 1e-9) * (corners - centres)], axis=1)
    times = np.linspace(*bounds["t"], 17 if "t" in variables else 1)
    index, t = lattice([np.arange(x.shape[0] * x.shape[1]), times])
    index = index.astype(np.intp)
    points, cells = np.vstack([x.reshape(-1, mesh.dimension)[index].T, t]), index // x.shape[1]
    if not telling.size:
        return points, cells
    telling, homes = _located(thinned(telling.T, _MOST_POINTS // 50).T, corners)
    return np.hstack([points, telling]), np.append(cells, homes)


def _lowest(
    function: _Function, expressions: Sequence[Expression], bounds: Bounds, mesh: Mesh | None
) -> tuple[Array, float]:
    points, cells = _samples(expressions, bounds, mesh)
    if mesh is None and (variables := _variables(expressions)):
        return descend(lambda points: function(points, None), variables, bounds, points)
    values = function(points, cells)
    best = np.nan_to_num(values, nan=np.inf).argmin()
    return points[:, best], float(values[best])


def _place(point: Array, variables: frozenset[str], bounds: Bounds) -> str:
    named = zip(bounds.names, point, strict=True)
    parts = [f"{name} = {value:.6g}" for name, value in named if name in variables]
    return " near " + ", ".join(parts) if parts else ""


def _check_finite(expression: Expression, model: Model) -> None:
    if expression.constant is not None and np.isfinite(expression.constant):
        require_moderate(abs(expression.constant))
        return
    function, variables = partial(evaluate, expression), expression.variables
    points, cells = _samples([expression], model.bounds, model.mesh)
    values = function(points, cells).copy()
    if model.mesh is None and (undefined := np.isnan(values)).any():
        # A value such as sin(x)/x at an end of its interval has a limit, which is all that counts.
        low, high = np.transpose(model.bounds.limits)[:, :, None]
        margin = 1e-13 * (high - low)
        values[undefined] = function(
            np.clip(points[:, undefined], low + margin, high - margin), None
        )
    if not np.isfinite(values).all():
        point = points[:, np.isfinite(values).argmin()]
    else:
        point, peak = _lowest(
            lambda *at: -np.abs(function(*at)), [expression], model.bounds, model.mesh
        )
        nearby = point[:, None] + 1e-7 * (scattered(model.bounds, 16) - point[:, None])
        if model.mesh is not None or -peak <= 30 * np.nanmax(np.abs(function(nearby, None))):
            require_moderate(-peak)
            return
    where = _place(point, variables, model.bounds)
    raise InputError(f"it is NaN or infinite{where}; give data that are finite everywhere")


def _check_definite(model: Model) -> None:
    entries = model.equation.diffusion_entries

    def matrices(points: Array, cells: Indices | None) -> Array:
        rows = [
            [evaluate(entry, points, cells) for entry in row] for row in model.equation.diffusion
        ]
        return np.nan_to_num(np.moveaxis(np.array(rows), -1, 0), nan=1.0)

    sampled = matrices(*_samples(entries, model.bounds, model.mesh))
    size = np.abs(sampled).max()
    if np.abs(sampled - sampled.transpose(0, 2, 1)).max() > 1e-10 * size:
        raise InputError("the matrix is not symmetric; make c[i][j] equal to c[j][i]")
    point, least = _lowest(
        lambda *at: np.linalg.eigvalsh(matrices(*at))[:, 0], entries, model.bounds, model.mesh
    )
    if least <= 1e-12 * size:
        where = _place(point, _variables(entries), model.bounds)
        raise InputError(f"it is not positive definite{where}; it must be above zero everywhere")


def _meets_domain(region: Expression, model: Model) -> bool:
    """Whether the region holds a point strictly inside the cylinder."""
    points, cells = _samples([region], model.bounds, model.mesh)
    low, high = np.transpose(model.bounds.limits)[:, :, None]
    inside = ((low < points) & (points < high)).all(axis=0) | (cells is not None)
    return bool(evaluate(region, points, cells)[inside].any())


def _check_null_control(model: Model, keys: Mapping[str, Any]) -> None:
    """ε = 0 is solved for ψ = φ/ρ₀, which asks more of the data."""
    instead = "give epsilon > 0, or control.reach in its place"
    if evaluate(model.target, *_samples([model.target], model.bounds, model.mesh)).any():
        reason = f"with epsilon = 0 no control of finite cost reaches a target; {instead}"
        raise bad("target", keys["target"], reason)
    x = list(covering(frozenset(model.space), model.bounds)[:-1, ::7, None])
    to_go = 2.0 ** -np.arange(1, 40)

    def near_end(logarithm: Expression) -> Array:
        values = logarithm(x, model.horizon * (1 - to_go)) + np.zeros((len(x[0]), len(to_go)))
        return np.asarray(np.nan_to_num(values, nan=-np.inf, neginf=-np.inf).max(axis=0))

    # The integral of (ρ₀f)² is a sum over these halvings of the time to go.
    shares = 2 * near_end(log_magnitude(model.equation.source) + model.log_weight) + np.log(to_go)
    if shares[10:].max() > shares[:10].max():
        reason = (
            f"it does not die out at T as fast as the weight grows, as epsilon = 0 needs; {instead}"
        )
        raise bad("source", keys["source"], reason)
    if keys["state_weight"] is None:
        return
    ratio = near_end(model.log_weight - model.log_state_weight)
    if ratio[20:30].max() > ratio[:20].max() + 1:
        reason = "it must grow at T at least as fast as control.weight"
        raise bad("state_weight", keys["state_weight"], reason)
    for key, logarithm in (("weight", model.log_weight), ("state_weight", model.log_state_weight)):
        if not np.isfinite(logarithm(x, 0.0)).all() or model.interfaces(logarithm).discontinuous:
            reason = f"with epsilon = 0 it must be continuous, and finite at t = 0; or {instead}"
            raise bad(key, keys[key], reason)
