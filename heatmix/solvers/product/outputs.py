"""Each output as a list of numbers, scaled so that their sum of squares is its norm."""

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.expressions.expression import ONE
from heatmix.model.outputs import FinalState
from heatmix.runtime.ranks import allreduce
from heatmix.spaces.loads import left_out
from heatmix.spaces.space import START, Space


class FinalValues:
    """y(T) at the quadrature points, times the roots of their weights."""

    def __init__(self, space: Space, time: Basis) -> None:
        self._sampling, self._table = space.whole, time.table(time.nodes[-1:])
        weights = self._sampling.weights(ONE, START)
        self._roots = np.sqrt(np.abs(weights))
        self._signed_roots = np.sign(weights) * self._roots
        self.size = weights.size

    def wanted(self, output: FinalState) -> tuple[Array, float]:
        """The numbers that are asked for, and the squared norm that no such numbers can hold."""
        weighted = self._sampling.weights(output.target, START)
        whole = allreduce(self._sampling.weights(output.target * output.target, START).sum())
        wanted = (weighted / self._signed_roots).ravel()
        return wanted, left_out(whole, self.squared_norm(wanted))

    def squared_norm(self, values: Array) -> float:
        return float(allreduce(np.vdot(np.sign(self._signed_roots), values**2)))

    def observe(self, state: Array) -> Array:
        return np.ravel(self._roots * self._sampling.values(along(self._table, state, 0)))

    def load(self, values: Array) -> Array:
        """The adjoint of `observe`."""
        weighted = self._signed_roots * values.reshape(self._roots.shape)
        return along(self._table.T, self._sampling.test(weighted), 0)
