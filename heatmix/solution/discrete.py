"""The control and the state of one solve, as functions of points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.field import Field
from heatmix.elements.points import Points
from heatmix.errors import InputError
from heatmix.expressions.expression import Expression
from heatmix.formulations.discretisation import Discretisation
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.solvers.system import SolveResult


@dataclass(frozen=True, eq=False)
class DiscreteSolution:
    """All that checks and output see of a solve, whichever discretisation made it."""

    model: Model
    epsilon: float
    scheme: Discretisation
    result: SolveResult

    def _control_factor(self, support: Support) -> Expression:
        return self.scheme.formulation.control_factor(self.model) * self.model.conormal(support)

    @cached_property
    def _state_factor(self) -> Expression:
        return self.scheme.formulation.state_factor(self.model)

    @property
    def final_dual(self) -> tuple[float, float, Field]:
        """(a, b, u) such that (y_T − y(T))/ε is a × y_T + b × u(T)."""
        result = self.result
        return self.scheme.formulation.final_dual(result.adjoint, result.multiplier, self.epsilon)

    def control(self, x: Any, t: Any) -> Array:
        points, times = checked_points(self.model, x, t)
        adjoint, inner = self.result.adjoint, self.model.inner_time(times)
        found, control = adjoint.space.find(points), np.zeros(len(points))
        for support in self.model.control_supports:
            acts = self.model.contains(support, list(points.T), times, found.users_cells)
            if (acts := acts & found.inside).any():
                values = adjoint(found[acts], _of(times, acts), support.normal)
                control[acts] = (
                    self._control_factor(support)(list(points[acts].T), _of(inner, acts)) * values
                )
        return control

    def control_on(self, support: Support, points: Points, times: Array) -> Array:
        """The same control on whole sets of points, continued smoothly beyond its support."""
        factor = points.evaluate(self._control_factor(support), self.model.inner_time(times))
        return np.asarray(factor * points.of_field(self.result.adjoint, times, support.normal))

    def state(self, x: Any, t: Any) -> Array:
        points, times = checked_points(self.model, x, t)
        found, state = self.result.multiplier.space.find(points), np.full(len(points), np.nan)
        if (inside := found.inside).any():
            when = _of(times, inside)
            factor = self._state_factor(list(points[inside].T), self.model.inner_time(when))
            state[inside] = factor * self.result.multiplier(found[inside], when)
        return state

    def state_on(self, points: Points, times: Array) -> Array:
        factor = points.evaluate(self._state_factor, self.model.inner_time(times))
        return np.asarray(factor * points.of_field(self.result.multiplier, times))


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
