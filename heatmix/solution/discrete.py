"""The control and the state of one solve, as functions of points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.points import Points
from heatmix.errors import InputError
from heatmix.expressions.expression import ONE, Expression, exp
from heatmix.formulations.discretisation import Discretisation
from heatmix.model.model import ControlSupport, Model
from heatmix.solvers.system import SolveResult


@dataclass(frozen=True, eq=False)
class DiscreteSolution:
    """All that checks and output see of a solve, whichever discretisation made it."""

    model: Model
    epsilon: float
    scheme: Discretisation
    result: SolveResult

    @cached_property
    def gain(self) -> Expression:
        """What turns the observed adjoint into the control: ρ₀⁻², or ρ₀⁻¹ for the ψ of III."""
        if self.scheme.formulation == "III":
            return exp(-self.model.log_weight)
        return self.model.inverse_square_weight

    @cached_property
    def state_gain(self) -> Expression:
        """What turns the multiplier into the state: 1, or ρ⁻¹ in III."""
        return exp(-self.model.log_state_weight) if self.scheme.formulation == "III" else ONE

    def control(self, x: Any, t: Any) -> Array:
        points, times = checked_points(self.model, x, t)
        adjoint, inner = self.result.adjoint, self.model.inner_time(times)
        found = adjoint.space.find(points)
        control = np.zeros(len(points))
        for window in self.model.windows:
            acts = found.inside & acting(self.model, window, points, times, found.users_cells)
            if acts.any():
                factor = (self.gain * window.factor)(list(points[acts].T), _of(inner, acts))
                control[acts] = factor * adjoint(found[acts], _of(times, acts), window.normal)
        return control

    def control_on(self, window: ControlSupport, points: Points, times: Array) -> Array:
        """The same control on whole sets of points, continued smoothly beyond its support."""
        factor = points.evaluate(self.gain * window.factor, self.model.inner_time(times))
        return np.asarray(factor * points.of_field(self.result.adjoint, times, window.normal))

    def weighted(self, points: Array, t: Array, normal: int | None) -> Array:
        """ρ₀v, continued beyond the region. On a face it lacks the window's factor."""
        weight = ONE if self.scheme.formulation == "III" else exp(-self.model.log_weight)
        return np.asarray(weight(list(points.T), t) * self.result.adjoint(points, t, normal))

    def state(self, x: Any, t: Any) -> Array:
        points, times = checked_points(self.model, x, t)
        multiplier = self.result.multiplier
        found = multiplier.space.find(points)
        state = np.full(len(points), np.nan)
        if (inside := found.inside).any():
            where, when = points[inside], _of(times, inside)
            gain = self.state_gain(list(where.T), self.model.inner_time(when))
            state[inside] = gain * multiplier(found[inside], when)
        return state


def acting(
    model: Model, window: ControlSupport, points: Array, times: Array, cells: Indices | None = None
) -> Array:
    """Which of the points are in the window."""
    if window.normal is None:
        return np.broadcast_to(window.support(list(points.T), times, cells) != 0, len(points))
    slack = 1e-9 * model.bounds.length(model.space[window.normal])
    return np.asarray(np.abs(points[:, window.normal] - window.position) <= slack)


def _of(times: Array, chosen: Array) -> Array:
    return times[chosen] if times.ndim else times


def checked_points(model: Model, x: Any, t: Any) -> tuple[Array, Array]:
    """Points shaped (n, d), and one time or n of them."""
    d, horizon = model.dimension, model.horizon
    try:
        points, times = np.asarray(x, dtype=float), np.asarray(t, dtype=float)
    except (TypeError, ValueError):
        raise InputError("x and t must be numbers, or arrays of numbers") from None
    if points.ndim <= 1 and (d == 1 or points.size in (0, d)):
        points = points.reshape(-1, d)
    if points.ndim != 2 or points.shape[1] != d:
        wanted = "(n,) or (n, 1)" if d == 1 else f"(n, {d})"
        raise InputError(f"x has shape {points.shape}; give n points in shape {wanted}")
    if times.ndim == 1 and len(points) == 1:
        points = np.repeat(points, len(times), axis=0)
    if times.shape not in ((), (len(points),)):
        raise InputError(
            f"t has shape {times.shape}; give one time, or one for each of the {len(points)} points"
        )
    if not np.isfinite(points).all():
        raise InputError("x has NaN or infinite coordinates; give finite ones")
    if not (np.abs(times / horizon - 0.5) <= 0.5 + 1e-12).all():
        raise InputError(f"t must lie between 0 and the horizon, {horizon:g}")
    return points, np.asarray(np.clip(times, 0, horizon))
