"""The choice of r, the augmentation parameter of I and III."""

import numpy as np

from heatmix.expressions.expression import ONE
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.formulations.strong import Strong
from heatmix.model.model import Model
from heatmix.model.support import Support


def unit_of_r(model: Model, formulation: Strong) -> float:
    """The r at which the two terms of a are alike, on a function that changes over the horizon.

    It carries the units of r, so that no choice depends on those of the problem.
    """
    points = scattered(model.domain.bounds, 64)
    weight = float(evaluate(formulation.operator(model).scale, points).max()) ** -2
    if formulation.observation_weight(model) is not ONE:
        weight *= float(model.weight.peak)
    if any(support.on_wall for support in model.control_supports):
        weight *= max(_on_wall(model, support) for support in model.control_supports)
    return weight * (model.horizon / float(evaluate(model.equation.capacity, points).mean())) ** 2


def _on_wall(model: Model, support: Support) -> float:
    """About the ratio of (B*φ)² on a wall to φ² in the body.

    It is 1/ℓ, or (c/ℓ)²/ℓ on a held wall, and ℓ was found to be near a fifth of the length.
    """
    length = model.domain.bounds.length(model.domain.axes[support.normal or 0])
    if not support.held:
        return 5 / length
    squares = evaluate(model.conormal(support) ** 2, scattered(model.domain.bounds, 64))
    return 100 * float(squares.mean()) / length**3


def range_of_r(model: Model, formulation: Strong) -> tuple[float, float]:
    """Below this range the iterations grow, and above it rounding does."""
    unit = unit_of_r(model, formulation)
    least = formulation.least_r[model.dimension + model.controls_a_temperature >= 3]
    return least * unit, 1e4 * unit


def first_r(model: Model, epsilon: float, formulation: Strong, degrees: tuple[int, ...]) -> float:
    """A fit to the best r on the benchmark, which falls as √ε and rises with the degree."""
    unit = unit_of_r(model, formulation)
    best = 500 * np.sqrt(epsilon * model.horizon * unit) * 10 ** ((min(degrees) - 9) / 3)
    return float(f"{np.clip(best, *range_of_r(model, formulation)):.2g}")
