"""Check the values that the data take over the cylinder."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.expressions.bounds import Bounds
from heatmix.expressions.calculus import log_magnitude
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import covering, descend, evaluate, lattice, scattered
from heatmix.meshes.mesh import CORNERS, Mesh
from heatmix.model.model import Model
from heatmix.problem.values import bad, blaming, require_moderate

type _Function = Callable[[Array, Indices | None], Array]


def check_data(model: Model, keys: Mapping[str, Any]) -> None:
    """The data are finite, c is positive definite, and the control can act somewhere."""
    for key in ("potential", "source", "initial", "target"):
        with blaming(key, keys[key]):
            _check_finite(getattr(model, key), model)
    rates = evaluate(
        model.potential, *_samples(model.potential.variables, model.bounds, model.mesh)
    )
    if np.nanmin(rates) * model.horizon < -1e4:
        reason = (
            "times the horizon it falls below -1e4, a growth that no grid follows; check its units"
        )
        raise bad("potential", keys["potential"], reason)
    with blaming("diffusion", keys["diffusion"]):
        for entry in model.diffusion_entries:
            _check_finite(entry, model)
        _check_definite(model)
    if not model.on_boundary and not _meets_domain(model.windows[0].support, model):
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
    points, cells = _samples(weight.variables, inner, mesh)
    logs = evaluate(logarithm, points, cells)
    middle = np.abs(points[-1] / end - 0.5) < 0.45
    wrong = (evaluate(weight, points, cells) < 0) | (np.isnan(logs) & middle)
    if wrong.any():
        where = _place(points[:, wrong.argmax()], weight.variables, bounds)
        raise InputError(f"it is negative or undefined{where}; a weight must be positive")
    if np.isposinf(logs[middle]).all():
        raise InputError("it is infinite; a weight may be so at the ends of time only")
    point, least = _lowest(partial(evaluate, logarithm), weight.variables, inner, mesh)
    nearby = point[:, None] + 1e-4 * (scattered(inner, 1) - point[:, None])
    if least == -np.inf or least < evaluate(logarithm, nearby)[0] - 2:
        where = _place(point, weight.variables, bounds)
        raise InputError(f"it falls to zero{where}; a weight must be bounded away from zero")
    require_moderate(np.exp(np.clip(least, -200, 200)))


def _samples(
    variables: frozenset[str], bounds: Bounds, mesh: Mesh | None
) -> tuple[Array, Indices | None]:
    """Points all over the cylinder, and on a mesh the cells that they lie in."""
    if mesh is None:
        return covering(variables, bounds), None
    corners = mesh.points[mesh.cells[:, : CORNERS[mesh.shape]]]
    centres = corners.mean(axis=1, keepdims=True)
    x = np.concatenate([centres, centres + (1 - 1e-9) * (corners - centres)], axis=1)
    times = np.linspace(*bounds["t"], 17 if "t" in variables else 1)
    index, t = lattice([np.arange(x.shape[0] * x.shape[1]), times])
    index = index.astype(np.intp)
    return np.vstack([x.reshape(-1, mesh.dimension)[index].T, t]), index // x.shape[1]


def _lowest(
    function: _Function, variables: frozenset[str], bounds: Bounds, mesh: Mesh | None
) -> tuple[Array, float]:
    if mesh is None and variables:
        return descend(lambda points: function(points, None), variables, bounds)
    points, cells = _samples(variables, bounds, mesh)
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
    points, cells = _samples(variables, model.bounds, model.mesh)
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
            lambda *at: -np.abs(function(*at)), variables, model.bounds, model.mesh
        )
        nearby = point[:, None] + 1e-7 * (scattered(model.bounds, 16) - point[:, None])
        if model.mesh is not None or -peak <= 30 * np.nanmax(np.abs(function(nearby, None))):
            require_moderate(-peak)
            return
    where = _place(point, variables, model.bounds)
    raise InputError(f"it is NaN or infinite{where}; give data that are finite everywhere")


def _check_definite(model: Model) -> None:
    variables = frozenset().union(*(entry.variables for entry in model.diffusion_entries))

    def matrices(points: Array, cells: Indices | None) -> Array:
        rows = [[evaluate(entry, points, cells) for entry in row] for row in model.diffusion]
        return np.nan_to_num(np.moveaxis(np.array(rows), -1, 0), nan=1.0)

    sampled = matrices(*_samples(variables, model.bounds, model.mesh))
    size = np.abs(sampled).max()
    if np.abs(sampled - sampled.transpose(0, 2, 1)).max() > 1e-10 * size:
        raise InputError("the matrix is not symmetric; make c[i][j] equal to c[j][i]")
    point, least = _lowest(
        lambda *at: np.linalg.eigvalsh(matrices(*at))[:, 0], variables, model.bounds, model.mesh
    )
    if least <= 1e-12 * size:
        where = _place(point, variables, model.bounds)
        raise InputError(f"it is not positive definite{where}; it must be above zero everywhere")


def _meets_domain(region: Expression, model: Model) -> bool:
    """Whether the region holds a point strictly inside the cylinder."""
    interfaces = model.interfaces(region)
    if model.mesh is not None:
        return bool(evaluate(region, *_samples(region.variables, model.bounds, model.mesh)).any())
    axes = []
    for name in model.bounds.names:
        lines = np.linspace(*model.bounds[name], 18 if name in region.variables else 2)
        edges = np.unique(np.concatenate([lines, interfaces.planes[name], interfaces.marks[name]]))
        axes.append(edges[:-1] + 0.487 * np.diff(edges))
    return bool(evaluate(region, lattice(axes)).any())


def _check_null_control(model: Model, keys: Mapping[str, Any]) -> None:
    """ε = 0 is solved for ψ = φ/ρ₀, which asks more of the data."""
    instead = "give epsilon > 0, or control.reach in its place"
    if evaluate(model.target, *_samples(model.target.variables, model.bounds, model.mesh)).any():
        reason = f"with epsilon = 0 no control of finite cost reaches a target; {instead}"
        raise bad("target", keys["target"], reason)
    x = list(covering(frozenset(model.space), model.bounds)[:-1, ::7, None])
    to_go = 2.0 ** -np.arange(1, 40)

    def near_end(logarithm: Expression) -> Array:
        values = logarithm(x, model.horizon * (1 - to_go)) + np.zeros((len(x[0]), len(to_go)))
        return np.asarray(np.nan_to_num(values, nan=-np.inf, neginf=-np.inf).max(axis=0))

    # The integral of (ρ₀f)² is a sum over these halvings of the time to go.
    shares = 2 * near_end(log_magnitude(model.source) + model.log_weight) + np.log(to_go)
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
