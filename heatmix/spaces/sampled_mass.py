"""The form ∬ w u ū over a support, on any space ⊗ time, by values at quadrature points."""

from functools import partial

import numpy as np

from heatmix.arrays import Array, SparseArray
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along, spread
from heatmix.expressions.calculus import space_times_time
from heatmix.expressions.expression import Expression
from heatmix.model.domain import Domain
from heatmix.model.support import Support
from heatmix.runtime.ranks import allreduce
from heatmix.spaces.quadrature.gauss import product_rule
from heatmix.spaces.quadrature.grid_rule import fit_in_time, fit_on_axis
from heatmix.spaces.space import START, Sampling


def gram(table: Array | SparseArray, weights: Array) -> Array | SparseArray:
    return (table.T * weights) @ table


def mass_in_time(domain: Domain, time: Basis, *parts: Expression) -> Array | SparseArray:
    """∫ u ū times a product of functions of time."""
    rule = product_rule(time)
    return gram(time.matrix(rule.points), rule.weights * fit_on_axis(domain, rule, "t", *parts))


class SampledMass:
    """If the weight is a product and the support stands still, time is a matrix, not samples."""

    def __init__(
        self, domain: Domain, sampling: Sampling, support: Support, weight: Expression, time: Basis
    ) -> None:
        self._sampling = sampling
        self._table = None
        if not support.moves and (factors := space_times_time(weight)):
            self._weights = sampling.weights(factors[0], START)
            self.in_time = mass_in_time(domain, time, factors[1])
            return
        rule = product_rule(time)
        at = partial(sampling.weights, weight)
        weights = fit_in_time(domain, rule, at, weight, support.indicator)
        self._weights = spread(rule.weights, 0, weights.ndim) * weights
        self._table = time.matrix(rule.points)
        profile = allreduce(self._weights.sum(axis=tuple(range(1, weights.ndim))))
        self.in_time = gram(self._table, profile / (np.abs(profile).sum() or 1))

    @property
    def separates(self) -> bool:
        """Whether it is the product of `in_time` and `in_space`."""
        return self._table is None

    def in_space(self, u: Array) -> Array:
        return self._sampling.test(self._weights * self._sampling.values(u))

    def __call__(self, u: Array) -> Array:
        values = self._sampling.values(u)
        if self._table is None:
            return self._sampling.test(self._weights * along(self.in_time, values, 0))
        values = self._weights * along(self._table, values, 0)
        return self._sampling.test(along(self._table.T, values, 0))
