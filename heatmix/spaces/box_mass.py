"""The form ∬ w u ū on a box, with the parts of it that the modal preconditioner needs."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along, galerkin_matrix, my_part, over_space, transposed
from heatmix.expressions.expression import Expression
from heatmix.model.domain import Domain
from heatmix.runtime.ranks import allreduce, share
from heatmix.spaces.box_sampling import BoxSampling
from heatmix.spaces.sampled_mass import SampledMass, mass_in_time


class KroneckerMass:
    """Where the weight and the support are products of functions of one variable."""

    def __init__(
        self, domain: Domain, matrices: Sequence[Array], time: Basis, *in_time: Expression
    ) -> None:
        self._matrices, self.in_time = matrices, mass_in_time(domain, time, *in_time)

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
    """Elsewhere. If the support moves, its diagonal is the mean over time."""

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
