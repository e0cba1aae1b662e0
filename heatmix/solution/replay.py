"""A control that was found, as known heat for a simulation."""

from dataclasses import replace
from functools import partial

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import ZERO, Coordinates, Expression, Opaque, opaque
from heatmix.model.inputs import InitialState, is_bounded
from heatmix.model.model import Model
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.switches import switching_times
from heatmix.solution.temperatures import Temperatures
from heatmix.solvers.forward.loads import KnownField
from heatmix.solvers.system import SolveResult


def with_known_heat(model: Model, plan: DiscreteSolution | None) -> tuple[Model, list[KnownField]]:
    """The model with no inputs. They follow the plan, and are off where it has none or is over."""
    planned = plan.model.heaters if plan else {}
    heaters = []
    for name, heater in model.all_heaters.items():
        curve = (
            _curve(plan, name, model.starts_steady) if plan and name in planned else heater.curve
        )
        heaters.append(replace(heater, curve=curve or ZERO))
    known = replace(model, inputs=(), outputs=(), known_heaters=tuple(heaters))
    if plan is None:
        return known, []
    if any(isinstance(each, InitialState) for each in plan.model.inputs):
        known = replace(known, initial=start_of(plan), starts_steady=False)
    if (field := model.field) is None or plan.model.field is None:
        return known, []
    times, bounded = plan.scheme.times, is_bounded(field)
    return known, [
        KnownField(s, partial(plan.control_until_its_end, s), times, bounded)
        for s in field.supports
    ]


def as_answer(
    model: Model, plan: DiscreteSolution | None, temperatures: Temperatures
) -> DiscreteSolution:
    """A simulation, in the form that pictures and files take."""
    known, fields = with_known_heat(model, plan)
    inputs = (model.field,) if fields and model.field else ()
    shown, state = replace(known, inputs=inputs, outputs=model.outputs), temperatures.field
    nothing = replace(state, coefficients=np.broadcast_to(0.0, state.coefficients.shape))
    result = SolveResult(nothing, state, 0.0, None, None, state.coefficients.size, 0)
    scheme = temperatures.scheme
    return DiscreteSolution(shown, np.inf, scheme, result, temperatures=temperatures, plan=plan)


def start_of(answer: DiscreteSolution) -> Expression:
    """Its state at t = 0, as a function of space."""

    def values(x: Coordinates, t: Array, cells: Indices | None) -> Array:
        points = np.stack(np.broadcast_arrays(*x), axis=-1)
        return answer.state(points.reshape(-1, len(x)), 0.0).reshape(points.shape[:-1])

    axes = answer.model.domain.axes
    planes = dict(zip(axes, answer.scheme.grid, strict=False))
    return opaque(Opaque(values, frozenset(axes), planes, known_smooth=True))


def _curve(plan: DiscreteSolution, name: str, is_off_at_start: bool) -> Expression:
    """It kinks between the plan's steps, and where it meets a bound."""
    horizon = plan.model.horizon

    def values(x: Coordinates, t: Array, cells: Indices | None) -> Array:
        is_on = (t <= horizon * (1 + 1e-12)) & ((t > 0) | (not is_off_at_start))
        return np.where(is_on, plan.heater(name, np.clip(t, 0, horizon)), 0)

    planes = {"t": np.union1d(plan.scheme.times[1:], switching_times(plan, name))}
    return opaque(Opaque(values, frozenset("t"), planes, known_smooth=True))
