"""A better dual unknown for the final state, in the modes that the control cannot see."""

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.verify.box import BoxElements
from heatmix.verify.elements import Elements
from heatmix.verify.gauss import composite


def unseen_share(elements: Elements, epsilon: float) -> Array | float:
    """For each mode of z, the share of its final gap that is closed by changing that mode.

    The bound holds for any z. A mode that dies before the weight lets the control see it can
    cancel its part of the gap at no cost, which makes the bound much closer for rough data.
    """
    model = elements.model
    diagonal = isinstance(elements, BoxElements) and elements.separable and not elements.remainder
    if not diagonal or not isinstance(elements, BoxElements) or not model.is_controllability:
        return 0.0
    points, shortest = (
        scattered(model.domain.bounds, 16),
        min(map(model.domain.bounds.length, model.domain.axes)),
    )
    capacity = evaluate(model.equation.capacity, points).min()
    rates = np.maximum(elements.rates / elements.capacity, 1 / model.horizon)
    to_go, weights = composite(model.horizon * np.append(0, 2.0 ** np.arange(-30, 1)), 4)
    weights = weights * model.weight.profile(model.horizon - to_go) / capacity**2
    ladder = np.geomspace(1 / model.horizon, max(rates.max(initial=0), 2 / model.horizon), 200)
    seen = np.interp(rates, ladder, np.exp(-2 * np.outer(ladder, to_go)) @ weights)
    if walls := [support for support in model.control_supports if support.on_wall]:
        # On a face a mode's square is 2/L, and its flux's 2cCλ/L. Ten times that allows for a c
        # that varies.
        fluxes = (
            np.abs(evaluate(model.conormal(s), points)).max() * capacity * rates if s.held else 1
            for s in walls
        )
        seen *= 20 * sum(fluxes) / shortest
    return np.asarray(epsilon / (epsilon + seen))
