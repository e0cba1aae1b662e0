"""The relative errors of a solution's control and state, against a reference."""

from collections.abc import Callable

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import merged, no_wider_than
from heatmix.elements.points import Points
from heatmix.expressions.expression import ONE, Expression, combine, variable
from heatmix.model.breakpoints import breakpoints
from heatmix.model.support import BODY, Support
from heatmix.runtime.ranks import allreduce
from heatmix.solution.discrete import DiscreteSolution
from heatmix.spaces.build import space_of
from heatmix.spaces.quadrature.gauss import Gauss

type Control = Callable[[Support, Points, Array], Array]
"""v at points and times, continued beyond its support."""


def _relative(
    answer: DiscreteSolution,
    supports: tuple[Support, ...],
    weight: Expression,
    ours: Control,
    reference: Control,
) -> float:
    """The distance in the norm that divides by the weight."""
    model, space, squares = answer.model, space_of(answer.model, answer.scheme), np.zeros(2)
    nodes = no_wider_than(merged(answer.scheme.times, breakpoints(model, "t")), model.horizon / 8)
    rule = Gauss(nodes, answer.scheme.degrees[-1] + 2)
    for support in supports:
        # The reference is no polynomial of this grid, so the rule is that for varying data.
        sampling = space.sampling(support, combine("*", list(map(variable, model.space))))
        for t, dt in zip(rule.points[:, None], rule.weights, strict=True):
            exact, found = (f(support, sampling.points, t) for f in (reference, ours))
            scale = dt * sampling.weights(ONE, t) / (sampling.points.evaluate(weight, t) + 1e-290)
            squares += [np.vdot(scale * e, e) for e in (found - exact, exact)]
    error, size = allreduce(squares)
    return float(np.sqrt(abs(error / size))) if size else 0.0


def control_error(answer: DiscreteSolution, reference: Control) -> float:
    """‖ρ₀(v − v_ref)‖ / ‖ρ₀v_ref‖."""
    supports, weight = answer.model.control_supports, answer.model.inverse_square_weight
    return _relative(answer, supports, weight, answer.control_on, reference)


def state_error(answer: DiscreteSolution, reference: Callable[[Array, float], Array]) -> float:
    """‖y − y_ref‖ / ‖y_ref‖ over the cylinder."""
    return _relative(
        answer,
        (BODY,),
        ONE,
        lambda _, points, t: answer.state_on(points, t),
        lambda _, points, t: reference(points.coordinates(), t[0]).reshape(1, *points.shape),
    )
