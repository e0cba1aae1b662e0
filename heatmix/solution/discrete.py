"""The control and the state of one solve, as functions of points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from heatmix.arrays import Array
from heatmix.elements.contraction import spread
from heatmix.elements.field import AnyField
from heatmix.elements.points import Points
from heatmix.errors import InputError
from heatmix.expressions.expression import ONE, Expression
from heatmix.formulations.scheme import Scheme
from heatmix.model.hamiltonian import Hamiltonian
from heatmix.model.inputs import InitialState, is_bounded
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.solution.temperatures import Temperatures, early
from heatmix.solvers.system import SolveResult


@dataclass(frozen=True, eq=False)
class DiscreteSolution:
    """All that checks and output see of a solve, whichever discretisation made it."""

    model: Model
    epsilon: float
    scheme: Scheme
    result: SolveResult
    stands_for_null: bool = False
    """Whether ε = 0 was asked for, so that it is judged by its final state."""
    knows_first_guess: bool = True
    """False in a reopened solution whose initial state or capacity was a callable."""
    temperatures: Temperatures | None = None
    """A simulation of the control, which is shown in place of the solve's own state."""
    plan: "DiscreteSolution | None" = None
    """In a simulation, the solve whose control it replays."""

    @property
    def final_dual(self) -> tuple[float, float, AnyField]:
        """(a, b, u) such that (y_T − y(T))/ε is a × y_T + b × `at_end(u)`."""
        result = self.result
        return self.scheme.formulation.final_dual(result.adjoint, result.multiplier, self.epsilon)

    def at_end(self, field: AnyField, points: Points) -> Array:
        """The field of `final_dual` at T, times the formulation's factor in space."""
        end, factor = self.scheme.times[-1:], self.scheme.formulation.final_factor(self.model)
        return np.asarray(points.evaluate(factor, end) * field.on(points, end))

    def _adjoint(self, support: Support) -> tuple[AnyField, int | None, Expression]:
        """The field that a free field is a multiple of, its derivative, and the factor."""
        factor = self.scheme.formulation.control_factor(self.model)
        if not support.held:
            return self.result.adjoint, None, factor
        if self.result.flux is not None:
            return self.result.flux, None, factor
        return self.result.adjoint, support.normal, factor * self.model.conormal(support)

    def _clipped(self, control: Array) -> Array:
        field = self.model.field
        return (
            np.clip(control, field.lower, field.upper) if field and is_bounded(field) else control
        )

    def control(self, x: ArrayLike, t: ArrayLike) -> Array:
        points, times = checked_points(self.model, x, t)
        return self.free_field(points, times) + self.heating(points, times)

    def free_field(self, points: Array, times: Array) -> Array:
        """At points (n, d), and one time or n."""
        if (plan := self.plan) is not None:
            horizon = plan.model.horizon
            return np.where(
                times <= horizon, plan.free_field(points, np.minimum(times, horizon)), 0
            )
        model = self.model
        found, inner = self.result.adjoint.space.find(points), model.domain.inner_time(times)
        control = np.zeros(len(points))
        for support in model.field.supports if model.field else ():
            acts = found.inside & model.domain.contains(
                support, list(points.T), times, found.users_cells
            )
            if acts.any():
                field, derivative, factor = self._adjoint(support)
                values = field(found[acts], _of(times, acts), derivative)
                control[acts] = self._clipped(
                    factor(list(points[acts].T), _of(inner, acts)) * values
                )
        return control

    def control_on(self, support: Support, points: Points, times: Array) -> Array:
        """The free field on whole sets of points, continued smoothly beyond its support."""
        if (plan := self.plan) is not None:
            return plan.control_until_its_end(support, points, times)
        field, derivative, factor = self._adjoint(support)
        values = field.on(points, times, derivative)
        return self._clipped(points.evaluate(factor, self.model.domain.inner_time(times)) * values)

    def control_until_its_end(self, support: Support, points: Points, times: Array) -> Array:
        """`control_on`, and zero beyond the horizon."""
        control = self.control_on(support, points, np.minimum(times, self.model.horizon))
        return np.asarray(spread(times <= self.model.horizon, 0, control.ndim) * control)

    def heater(self, name: str, t: Array) -> Array:
        """A heater's curve, at an array of times within the horizon."""
        heater, time = self.model.all_heaters[name], self.scheme.adjoint_bases[-1]
        if heater.curve is not None:
            return np.asarray(heater.curve((), t) + 0 * t)
        if self.result.plan is not None:
            return np.asarray(self.result.plan.at(t)[list(self.model.heaters).index(name)])
        weight = self.model.weight.profile(t.ravel()) / heater.price
        signal = self.result.curves[name]
        if self.model.switches(heater):
            seen = np.array([time.combined(row, t.ravel()) for row in signal])
            return (
                Hamiltonian.of(weight, seen).minimiser(heater.lower, heater.upper).reshape(t.shape)
            )
        unclipped = weight * time.combined(signal, t.ravel())
        return np.clip(unclipped, heater.lower, heater.upper).reshape(t.shape)

    def heating(self, points: Array, times: Array) -> Array:
        """The sum of each heater's curve times its shape, at points (n, d) and one or n times."""
        model, x, total = self.model, list(points.T), np.zeros(len(points))
        found = self.result.adjoint.space.find(points) if model.all_heaters else None
        for name, heater in model.all_heaters.items():
            assert found is not None
            parts = [
                model.domain.contains(s, x, times, found.users_cells) & found.inside
                for s in heater.supports
            ]
            shape = np.where(np.any(parts, axis=0), heater.shape(x, 0.0, found.users_cells), 0)
            total += self.heater(name, times) * shape
        return total

    def initial_change_on(self, points: Points) -> Array:
        """What a reconstruction adds to the first guess of y(0): Cφ(0)."""
        start = np.zeros(1)
        return np.asarray(self.capacity_at_start(points) * self.result.adjoint.on(points, start))

    def capacity_at_start(self, points: Points) -> Array:
        """C, at the solve's own temperature just after t = 0."""
        temperature = self.result.multiplier.on(points, np.zeros(1))
        return self.model.capacity_at(points.x, points.labels, temperature)

    def state(self, x: ArrayLike, t: ArrayLike) -> Array:
        points, times = checked_points(self.model, x, t)
        field, factor = self._state
        found, state = field.space.find(points), np.full(len(points), np.nan)
        if (inside := found.inside).any():
            when = _of(times, inside)
            weight = factor(list(points[inside].T), self.model.domain.inner_time(when))
            state[inside] = weight * field(found[inside], self._in_step(when))
        if self._knows_start and (at_start := inside & (times == 0)).any():
            where = Points(list(points[at_start].T), found.users_cells[at_start])
            (state[at_start],) = self.start_on(where)
        return state

    def state_on(self, points: Points, times: Array) -> Array:
        field, factor = self._state
        weight = points.evaluate(factor, self.model.domain.inner_time(times))
        state = np.asarray(weight * field.on(points, self._in_step(times)))
        if self._knows_start and not times.all():
            state[times == 0] = self.start_on(points)
        return state

    @cached_property
    def _state(self) -> tuple[AnyField, Expression]:
        """The state is the product of the two."""
        if self.temperatures is not None:
            return self.temperatures.field, ONE
        return self.result.multiplier, self.scheme.formulation.state_factor(self.model)

    def _in_step(self, times: Array) -> Array:
        return early(times) if self.temperatures else times

    @property
    def _finds_start(self) -> bool:
        return any(isinstance(each, InitialState) for each in self.model.inputs)

    @property
    def has_exact_start(self) -> bool:
        return self.knows_first_guess and not self.model.starts_steady

    @property
    def _knows_start(self) -> bool:
        """The solve's own state is left as it is, unless its start is what was sought."""
        return self.has_exact_start and (self._finds_start or self.temperatures is not None)

    def start_on(self, points: Points) -> Array:
        """The y(0) that the error bound is for. A field takes it on only weakly."""
        given = points.evaluate(self.model.initial, np.zeros(1))
        return given + self.initial_change_on(points) if self._finds_start else given


def _of(times: Array, chosen: Array) -> Array:
    return times[chosen] if times.ndim else times


def checked_points(model: Model, x: ArrayLike, t: ArrayLike) -> tuple[Array, Array]:
    """Points shaped (n, d), and one time or n of them."""
    d = model.dimension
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
    return points, checked_times(model.horizon, times)


def checked_times(horizon: float, t: ArrayLike) -> Array:
    try:
        times = np.asarray(t, dtype=float)
    except (TypeError, ValueError):
        raise InputError("t must be a number, or an array of numbers") from None
    if not (np.abs(times / horizon - 0.5) <= 0.5 + 1e-12).all():
        raise InputError(f"t must lie between 0 and the horizon, {horizon:g}")
    return np.asarray(np.clip(times, 0, horizon))


def one_time(horizon: float, t: float) -> Array:
    """As an array of length 1."""
    if (times := checked_times(horizon, t)).ndim:
        raise InputError("t must be one number")
    return times[None]
