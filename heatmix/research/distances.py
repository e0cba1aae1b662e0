"""The relative errors of a solution's control and state, against a reference."""

from collections.abc import Callable

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import merged, no_wider_than
from heatmix.expressions.expression import ONE, Expression
from heatmix.expressions.sampling import lattice
from heatmix.model.breakpoints import breakpoints
from heatmix.model.model import ControlSupport
from heatmix.solution.discrete import DiscreteSolution
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import GridRule

type Observed = Callable[[Array, Array, int | None], Array]
"""ρ₀v at points and one time, continued beyond the region; on a face, without the factor of c."""


def _rules(
    answer: DiscreteSolution, window: ControlSupport
) -> tuple[Array, Callable[[Expression, Array], Array]]:
    """Points (n, d) over a window, and a function that gives their weights at one time."""
    model, scheme = answer.model, answer.scheme
    if scheme.mesh is not None:
        from heatmix.elements.mesh_basis import geometry_of
        from heatmix.spaces.quadrature.mesh_rule import MeshRule

        geometry, cells = geometry_of(scheme.mesh), np.arange(len(scheme.mesh.cells))
        on_mesh = MeshRule(model, geometry, cells, 2 * scheme.degrees[0] + 2)
        points = geometry.position(cells[:, None], on_mesh.points[None]).reshape(
            -1, model.dimension
        )
        return points, lambda function, t: on_mesh.weights(function, window.support, t).ravel()
    axes = [
        Gauss(np.array([window.position]), 1)
        if axis == window.normal
        else Gauss(merged(nodes, breakpoints(model, name)), degree + 2)
        for axis, (name, nodes, degree) in enumerate(
            zip(model.space, scheme.grid, scheme.degrees, strict=False)
        )
    ]
    rule = GridRule(model, tuple(axes))
    points = lattice([axis.points for axis in axes]).T
    return points, lambda function, t: (
        rule.weights * rule.fit(function, window.support, t)
    ).ravel()


def _time_rule(answer: DiscreteSolution) -> Gauss:
    nodes = merged(answer.scheme.times, breakpoints(answer.model, "t"))
    return Gauss(no_wider_than(nodes, answer.model.horizon / 8), answer.scheme.degrees[-1] + 2)


def _relative(squares: Array) -> float:
    return float(np.sqrt(abs(squares[0] / squares[1]))) if squares[1] else 0.0


def control_error(answer: DiscreteSolution, reference: Observed) -> float:
    """‖ρ₀(v − v_ref)‖ / ‖ρ₀v_ref‖."""
    squares, rule = np.zeros(2), _time_rule(answer)
    for window in answer.model.windows:
        points, weights_at = _rules(answer, window)
        steady = (
            None
            if "t" in window.support.variables
            else weights_at(window.factor**2, rule.points[:1])
        )
        for t, dt in zip(rule.points, rule.weights, strict=True):
            weights = weights_at(window.factor**2, t[None]) if steady is None else steady
            at = (points[weights != 0], np.asarray(t), window.normal)
            if len(at[0]):
                exact = reference(*at)
                squares += dt * (
                    np.array([answer.weighted(*at) - exact, exact]) ** 2 @ weights[weights != 0]
                )
    return _relative(squares)


def state_error(answer: DiscreteSolution, reference: Callable[[Array, float], Array]) -> float:
    """‖y − y_ref‖ / ‖y_ref‖ over the cylinder."""
    (points, weights_at), rule, squares = (
        _rules(answer, ControlSupport()),
        _time_rule(answer),
        np.zeros(2),
    )
    weights = weights_at(ONE, rule.points[:1])
    for t, dt in zip(rule.points, rule.weights, strict=True):
        exact = reference(points, t)
        squares += dt * (np.array([answer.state(points, t) - exact, exact]) ** 2 @ weights)
    return _relative(squares)
