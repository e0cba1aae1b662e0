"""The relative errors of a solution's control and state, against a reference."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import divided, merged, no_wider_than
from heatmix.elements.points import Points
from heatmix.expressions.expression import ONE, Expression, combine, variable
from heatmix.model.breakpoints import breakpoints
from heatmix.model.inputs import FreeField, Heater, Input, is_bounded
from heatmix.model.support import BODY, Support
from heatmix.research.series import Series
from heatmix.runtime.ranks import allreduce
from heatmix.solution.discrete import DiscreteSolution
from heatmix.spaces.build import space_of
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.space import START

type _PointValues = Callable[[Points, Array], Array]

_CURVE_PARTS = 16  # of a step, for the kinks of a heater's curve at its bounds


def control_error(answer: DiscreteSolution, reference: DiscreteSolution | Series) -> float:
    """‖v − v_ref‖ / ‖v_ref‖ over all inputs, in the norm of the cost."""
    return _ratio(sum(_of_input(answer, reference, given) for given in answer.model.inputs))


def state_error(answer: DiscreteSolution, reference: Callable[[Array, float], Array]) -> float:
    """‖y − y_ref‖ / ‖y_ref‖ over the cylinder, for the formulation's own state."""
    answer = replace(answer, temperatures=None)

    def theirs(points: Points, t: Array) -> Array:
        return reference(points.coordinates(), t[0]).reshape(1, *points.shape)

    return _ratio(_squares(answer, BODY, ONE, _in_time(answer), answer.state_on, theirs))


def _ratio(squares: Array | int) -> float:
    error, size = np.broadcast_to(squares, 2)
    return float(np.sqrt(abs(error / size))) if size else 0.0


def _in_time(answer: DiscreteSolution, parts: int = 1) -> Gauss:
    model = answer.model
    nodes = no_wider_than(merged(answer.scheme.times, breakpoints(model, "t")), model.horizon / 8)
    if silent := model.weight.silent_share(at_end=True):
        # The weight falls by many orders within the last step, and the error may be largest there.
        nodes = merged(nodes, model.horizon * (1 - np.geomspace(silent, 1 / 4, 12)), 0.1)
    return Gauss(divided(nodes, parts), answer.scheme.degrees[-1] + 2)


def _of_input(
    answer: DiscreteSolution, reference: DiscreteSolution | Series, given: Input
) -> Array:
    """The squared norms of one input's error, and of the reference's input."""
    model = answer.model
    if isinstance(given, FreeField):
        theirs = reference._control_on if isinstance(reference, Series) else reference.control_on
        rule = _in_time(answer, 2 if is_bounded(given) else 1)
        squares = np.zeros(2)
        for support in given.supports:
            controls = partial(answer.control_on, support), partial(theirs, support)
            squares += _squares(answer, support, model.weight.inverse_square, rule, *controls)
        return squares
    assert isinstance(reference, DiscreteSolution)
    if isinstance(given, Heater):
        rule = _in_time(answer, _CURVE_PARTS)
        found, exact = (each.heater(given.name, rule.points) for each in (answer, reference))
        weights = given.price * rule.weights / (model.weight.profile(rule.points) + 1e-290)
        if given.order:
            found, exact, weights = np.diff(found), np.diff(exact), 1 / np.diff(rule.points)
            weights *= given.price
        return np.array([np.vdot(weights * e, e) for e in (found - exact, exact)])
    return _squares(answer, BODY, ONE, Gauss(START, 1), *map(_change, (answer, reference)))


def _change(solution: DiscreteSolution) -> _PointValues:
    return lambda points, _: solution.initial_change_on(points)


def _squares(
    answer: DiscreteSolution,
    support: Support,
    weight: Expression,
    rule: Gauss,
    ours: _PointValues,
    reference: _PointValues,
) -> Array:
    """The squares of the error and of the reference, in the norm that divides by the weight."""
    model = answer.model
    squares = np.zeros(2)
    # The reference is no polynomial of this grid, so the rule is that for varying data.
    varying = combine("*", list(map(variable, model.domain.axes)))
    sampling = space_of(model, answer.scheme).sampling(support, varying)
    for t, dt in zip(rule.points[:, None], rule.weights, strict=True):
        exact, found = (f(sampling.points, t) for f in (reference, ours))
        scale = dt * sampling.weights(ONE, t) / (sampling.points.evaluate(weight, t) + 1e-290)
        squares += [np.vdot(scale * e, e) for e in (found - exact, exact)]
    return np.asarray(allreduce(squares))
