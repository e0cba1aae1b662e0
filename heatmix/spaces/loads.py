"""Integrals of given functions against a space."""

from functools import cached_property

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


class SpaceTimeLoad:
    """∬ f ū over a support, for every function ū of space ⊗ any basis of time."""

    def __init__(self, space: Space, function: Expression, support: Support) -> None:
        self._domain, self._function = space.model.domain, function
        self._sampling = space.whole if support is BODY else space.sampling(support, function)
        self._factors = space_times_time(function)

    def __call__(self, time: Basis) -> Array:
        if self._factors is None:
            return sampled_load(self._domain, self._sampling, self._function, time)
        in_time = moments_in_time(self._domain, self._factors[1], time)
        return np.asarray(np.multiply.outer(in_time, self._in_space))

    @cached_property
    def _in_space(self) -> Array:
        assert self._factors is not None
        return np.asarray(self._sampling.test(self._sampling.weights(self._factors[0], START))[0])

    def at(self, times: Array) -> Array:
        """∫ f ū over space alone."""
        return self._sampling.test(self._sampling.weights(self._function, times))


def moments_in_time(domain: Domain, function: Expression, time: Basis) -> Array:
    rule = Gauss(time.nodes, time.degree + 1)
    weighted = rule.weights * fit_on_axis(domain, rule, "t", function)
    return np.asarray(time.matrix(rule.points).T @ weighted)


def sampled_load(domain: Domain, sampling: Sampling, function: Expression, time: Basis) -> Array:
    """The load against what a sampling takes of the functions of space, such as a slope."""
    if factors := space_times_time(function):
        in_space = sampling.test(sampling.weights(factors[0], START))[0]
        return np.asarray(np.multiply.outer(moments_in_time(domain, factors[1], time), in_space))
    rule = Gauss(time.nodes, time.degree + 1)
    loads = fit_in_time(
        domain, rule, lambda t: sampling.test(sampling.weights(function, t)), function
    )
    return along(time.matrix(rule.points).T * rule.weights, loads, 0)


def left_out(whole: float, held: float) -> float:
    """What a projection misses of a squared norm, or zero if that is only rounding."""
    return float(whole - held) if whole - held > 1e-13 * whole else 0.0
