"""Integrals against the modes of a box: loads, and the form ∬ w u ū over a support.

The form is a Kronecker product if it can be. Either way it offers the parts of itself that the
modal preconditioner needs.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import (
    ProductTable,
    along,
    galerkin_matrix,
    my_part,
    over_space,
    transposed,
)
from heatmix.elements.points import Lattice
from heatmix.expressions.expression import ONE, Expression
from heatmix.model.support import Support
from heatmix.runtime.ranks import allreduce, share
from heatmix.spaces.modes import Eigenbasis
from heatmix.spaces.quadrature.grid_rule import GridRule, finite
from heatmix.spaces.sampled_mass import SampledMass
from heatmix.spaces.space import START


class BoxSampling(ProductTable):
    """A `Sampling` on a lattice, cropped to the support if that stands still."""

    def __init__(
        self,
        modes: Sequence[Eigenbasis],
        support: Support,
        rule: GridRule,
        derivative: int | None = None,
    ) -> None:
        self._indicator, self._rule = support.indicator, rule
        self._crop = [slice(None)] * len(modes)
        self._steady: Array | None = None
        if not support.moves:
            density = self._density(ONE, START)
            if support.indicator is not ONE and density.any():
                self._crop = [slice(i.min(), i.max() + 1) for i in np.nonzero(density[0])]
            self._steady = self._cropped(density)
        x = [axis.points[crop] for axis, crop in zip(rule.axes, self._crop, strict=True)]
        super().__init__([each.table(x[a], int(a == derivative)) for a, each in enumerate(modes)])
        self.points = Lattice([x[0][share(len(x[0]))], *x[1:]])

    def _density(self, function: Expression, times: Array) -> Array:
        return np.asarray(self._rule.weights * self._rule.fit(function, self._indicator, times))

    def _cropped(self, density: Array) -> Array:
        return my_part(density[:, *self._crop]).copy()

    def weights(self, function: Expression, times: Array) -> Array:
        if self._steady is not None and function.variables <= {"t"}:
            return np.asarray(self._steady * finite(self._rule.at_points(function, times)))
        return self._cropped(self._density(function, times))


class KroneckerMass:
    """Where the weight and the support are products of functions of one variable."""

    def __init__(self, matrices: Sequence[Array], in_time: Array) -> None:
        self._matrices, self.in_time = matrices, in_time

    def __call__(self, u: Array) -> Array:
        return over_space(self._matrices, along(self.in_time, u, 0))

    def diagonal(self) -> Array:
        """With `in_time`, the diagonal blocks."""
        return my_part(reduce(np.multiply.outer, map(np.diag, self._matrices), np.ones(1)))

    def on_slowest(self, counts: Sequence[int]) -> Iterator[tuple[Array, Array]]:
        """Terms (in space, in time) that sum to the form on each axis's first modes."""
        blocks = [matrix[:n, :n] for matrix, n in zip(self._matrices, counts, strict=True)]
        yield reduce(np.kron, blocks), self.in_time


class LatticeMass(SampledMass):
    """For any weight and support. If that moves, the diagonal is the mean over time."""

    _sampling: BoxSampling

    def diagonal(self) -> Array:
        squares = transposed([table**2 for table in self._sampling.tables])
        return over_space(squares, self._weights.sum(axis=0, keepdims=True))

    def on_slowest(self, counts: Sequence[int]) -> Iterator[tuple[Array, Array]]:
        tables = [table[:, :n] for table, n in zip(self._sampling.tables, counts, strict=True)]
        tables[0] = tables[0][share(len(tables[0]))]
        for i, weights in enumerate(self._weights):
            in_time = self.in_time if self._table is None else np.outer(*[self._table[i]] * 2)
            yield allreduce(galerkin_matrix(weights, tables, tables)), in_time


type BoxMass = KroneckerMass | LatticeMass
