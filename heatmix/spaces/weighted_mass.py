"""The form ∬ w u ū over a window, on space ⊗ time: the observation term, or a potential."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import (
    along,
    galerkin_matrix,
    my_part,
    over_space,
    spread,
    transposed,
)
from heatmix.expressions.calculus import separated
from heatmix.expressions.expression import ONE, Expression
from heatmix.model.model import ControlSupport, Model
from heatmix.runtime.ranks import allreduce, share
from heatmix.spaces.box_space import BoxSampling, BoxSpace
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import fit_in_time, fit_on_axis
from heatmix.spaces.space import START, Sampling, Space


def product_rule(basis: Basis) -> Gauss:
    """The rule whose fits integrate the product of any two functions of the basis."""
    return Gauss(basis.nodes, 2 * basis.degree + 1)


def _gram(table: Array, weights: Array) -> Array:
    return np.asarray((table.T * weights) @ table)


class KroneckerMass:
    """On a box, where the weight and the window are products of functions of one variable."""

    def __init__(
        self,
        space: BoxSpace,
        window: ControlSupport,
        factors: Sequence[Sequence[Expression]],
        time: Basis,
    ) -> None:
        model, self._matrices = space.model, []
        for axis, (name, modes) in enumerate(zip(model.space, space.modes, strict=True)):
            normal = axis == window.normal
            rule = Gauss(np.array([window.position]), 1) if normal else product_rule(modes.basis)
            weights = rule.weights * fit_on_axis(model, rule, name, *factors[axis])
            self._matrices.append(_gram(modes.table(rule.points, int(normal)), weights))
        self.in_time = _in_time(model, time, *factors[-1])

    def __call__(self, u: Array) -> Array:
        return over_space(self._matrices, along(self.in_time, u, 0))

    def diagonal(self) -> Array:
        return my_part(reduce(np.multiply.outer, map(np.diag, self._matrices), np.ones(1)))

    def on_slowest(self, counts: Sequence[int]) -> Iterator[tuple[Array, Array]]:
        blocks = [matrix[:n, :n] for matrix, n in zip(self._matrices, counts, strict=True)]
        yield reduce(np.kron, blocks), self.in_time


class SampledMass:
    """Anywhere, by values at quadrature points. Time is sampled too only if it must be."""

    def __init__(
        self,
        model: Model,
        sampling: Sampling,
        window: ControlSupport,
        weight: Expression,
        time: Basis,
    ) -> None:
        self._sampling, self._table = sampling, None
        steady = "t" not in weight.variables
        if "t" not in window.support.variables and (steady or weight.variables == {"t"}):
            self._weights = sampling.weights(weight if steady else ONE, START)
            self.in_time = _in_time(model, time, ONE if steady else weight)
            return
        rule = product_rule(time)
        weights = fit_in_time(
            model, rule, partial(sampling.weights, weight), weight, window.support
        )
        self._weights = spread(rule.weights, 0, weights.ndim) * weights
        self._table = time.table(rule.points)
        profile = allreduce(self._weights.sum(axis=tuple(range(1, weights.ndim))))
        self.in_time = _gram(self._table, profile / (np.abs(profile).sum() or 1))

    def __call__(self, u: Array) -> Array:
        values = self._sampling.values(u)
        if self._table is None:
            return self._sampling.test(self._weights * along(self.in_time, values, 0))
        values = self._weights * along(self._table, values, 0)
        return self._sampling.test(along(self._table.T, values, 0))

    def diagonal(self) -> Array:
        """On a box: with `in_time`, the diagonal blocks, or their mean if the window moves."""
        assert isinstance(self._sampling, BoxSampling)
        squares = transposed([table**2 for table in self._sampling.tables])
        return over_space(squares, self._weights.sum(axis=0, keepdims=True))

    def on_slowest(self, counts: Sequence[int]) -> Iterator[tuple[Array, Array]]:
        """On a box: terms (in space, in time) that sum to the form on each axis's first modes."""
        assert isinstance(self._sampling, BoxSampling)
        tables = [table[:, :n] for table, n in zip(self._sampling.tables, counts, strict=True)]
        tables[0] = tables[0][share(len(tables[0]))]
        for i, weights in enumerate(self._weights):
            in_time = self.in_time if self._table is None else np.outer(*[self._table[i]] * 2)
            yield allreduce(galerkin_matrix(weights, tables, tables)), in_time


type WeightedMass = KroneckerMass | SampledMass


def _in_time(model: Model, time: Basis, *parts: Expression) -> Array:
    rule = product_rule(time)
    return _gram(time.table(rule.points), rule.weights * fit_on_axis(model, rule, "t", *parts))


def weighted_mass(
    space: Space, window: ControlSupport, weight: Expression, time: Basis
) -> WeightedMass:
    model = space.model
    if isinstance(space, BoxSpace):
        parts = (weight, window.support, window.factor, window.factor)
        factors = [found for part in parts if (found := separated(part, model.bounds.names))]
        if len(factors) == len(parts):
            return KroneckerMass(space, window, list(zip(*factors, strict=True)), time)
    return SampledMass(model, space.sampling(window, weight), window, weight, time)


def space_time_load(space: Space, function: Expression, time: Basis) -> Array:
    """∬ f ū for every function ū of space ⊗ time."""
    load = np.zeros((time.size, *space.shape))
    if function.is_zero:
        return load
    rule, whole = Gauss(time.nodes, time.degree + 1), space.whole
    in_space = fit_in_time(
        space.model, rule, lambda times: whole.test(whole.weights(function, times)), function
    )
    table = time.table(rule.points).T * rule.weights
    return along(table.sum(axis=1, keepdims=True) if len(in_space) == 1 else table, in_space, 0)
