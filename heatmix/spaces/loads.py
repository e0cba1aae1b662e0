"""Integrals of given functions against a space."""

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.expressions.calculus import space_times_time
from heatmix.expressions.expression import Expression
from heatmix.model.domain import Domain
from heatmix.model.support import BODY, Support
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import fit_in_time, fit_on_axis
from heatmix.spaces.space import START, Sampling, Space


def load_of(space: Space, function: Expression) -> Array:
    """The load of a function of space."""
    if function.is_zero:
        return np.zeros((1, *space.shape))
    return space.whole.test(space.whole.weights(function, START))


def space_time_load(space: Space, function: Expression, time: Basis, support: Support) -> Array:
    """∬ f ū over a support, for every function ū of space ⊗ time."""
    sampling = space.whole if support is BODY else space.sampling(support, function)
    return sampled_load(space.model.domain, sampling, function, time)


def sampled_load(domain: Domain, sampling: Sampling, function: Expression, time: Basis) -> Array:
    """The same, against what a sampling takes of the functions of space, such as a slope."""
    rule = Gauss(time.nodes, time.degree + 1)
    table = time.matrix(rule.points).T * rule.weights
    if factors := space_times_time(function):
        in_time = table @ fit_on_axis(domain, rule, "t", factors[1])
        in_space = sampling.test(sampling.weights(factors[0], START))[0]
        return np.asarray(np.multiply.outer(in_time, in_space))
    loads = fit_in_time(
        domain, rule, lambda t: sampling.test(sampling.weights(function, t)), function
    )
    return along(table, loads, 0)


def left_out(whole: float, held: float) -> float:
    """What a projection misses of a squared norm, or zero if that is only rounding."""
    return float(whole - held) if whole - held > 1e-13 * whole else 0.0
