"""The choice of r, the augmentation parameter of I and III."""

import numpy as np

from heatmix.expressions.sampling import evaluate, scattered
from heatmix.formulations.strong import AdjointOperator
from heatmix.model.breakpoints import weight_profile
from heatmix.model.model import Model


def unit_of_r(model: Model, formulation: str) -> float:
    """The r at which the two terms of a are alike, on a function that changes over the horizon.

    It carries the units of r, so that no choice depends on those of the problem.
    """
    points = scattered(model.bounds, 64)
    if formulation == "III":
        weight = float(evaluate(AdjointOperator.of(model, "III").gain, points).max()) ** -2
    else:
        weight = float(weight_profile(model, np.linspace(0, model.horizon, 65)).max())
    if model.on_boundary:
        weight *= 100 * max(
            evaluate(w.factor**2, points).mean()
            / model.bounds.length(model.space[w.normal or 0]) ** 3
            for w in model.windows
        )
    return weight * model.horizon**2


def range_of_r(model: Model, formulation: str) -> tuple[float, float]:
    """Below this range the iterations grow, and above it rounding does."""
    unit = unit_of_r(model, formulation)
    least = 0.1
    if formulation == "III":
        least = 0.05 * (10 if model.dimension + model.on_boundary >= 3 else 1)
    return least * unit, 1e4 * unit


def first_r(model: Model, epsilon: float, formulation: str, degrees: tuple[int, ...]) -> float:
    """The best r falls about as √ε, and rises with the degree."""
    unit = unit_of_r(model, formulation)
    best = 500 * np.sqrt(epsilon * model.horizon * unit) * 10 ** ((min(degrees) - 9) / 3)
    return float(f"{np.clip(best, *range_of_r(model, formulation)):.2g}")
