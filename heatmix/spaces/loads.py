"""Integrals of given functions against a space."""

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.expressions.expression import Expression
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import fit_in_time
from heatmix.spaces.space import START, Space


def load_of(space: Space, function: Expression) -> Array:
    """The load of a function of space."""
    if function.is_zero:
        return np.zeros((1, *space.shape))
    return space.whole.test(space.whole.weights(function, START))


def space_time_load(space: Space, function: Expression, time: Basis) -> Array:
    """∬ f ū for every function ū of space ⊗ time."""
    if function.is_zero:
        return np.zeros((time.size, *space.shape))
    rule, whole = Gauss(time.nodes, time.degree + 1), space.whole
    in_space = fit_in_time(
        space.model, rule, lambda times: whole.test(whole.weights(function, times)), function
    )
    table = time.table(rule.points).T * rule.weights
    return along(table.sum(axis=1, keepdims=True) if len(in_space) == 1 else table, in_space, 0)


def left_out(whole: float, held: float) -> float:
    """What a projection misses of a squared norm, or zero if that is only rounding."""
    return float(whole - held) if whole - held > 1e-13 * whole else 0.0
