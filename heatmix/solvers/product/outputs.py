"""Each output on space ⊗ time, as values whose sum of squares is its squared norm."""

from functools import partial
from typing import Any, Protocol

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along, spread
from heatmix.elements.field import Field
from heatmix.elements.points import Points
from heatmix.expressions.expression import ONE, Expression
from heatmix.model.outputs import FinalState, Output, Readings, Trajectory
from heatmix.model.support import BODY, Support
from heatmix.optimiser.interfaces import Observer
from heatmix.runtime.ranks import allgather, allreduce, share
from heatmix.spaces.loads import left_out
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import fit_in_time
from heatmix.spaces.space import START, Sampling, Space


class HeatObserver(Observer, Protocol):
    def target(self, output: Any) -> tuple[Array, float]:
        """The values that its kind of output asks for, and the squared norm that they miss."""

    def observe_field(self, state: Field) -> Array:
        """`observe`, for a state on another grid."""


class _Values:
    """y at quadrature points and at some times, times the roots of their weights.

    A rule that is fitted to an interface may have negative weights, so the squares have signs.
    """

    spans_time = False

    def __init__(self, sampling: Sampling, time: Basis, times: Array, weights: Array) -> None:
        self._sampling, self._times, self._table = sampling, times, time.matrix(times)
        self._roots = np.sqrt(np.abs(weights))
        self._signed_roots = np.sign(weights) * self._roots
        self._signs = np.sign(weights).ravel()
        self.size, self.is_euclidean = len(self._signs), bool((self._signs >= 0).all())

    def gram(self, values: Array) -> Array:
        return np.asarray(self._signs * values)

    def _target(self, weighted: Array, weighted_squares: Array) -> tuple[Array, float]:
        counted = self._roots > 1e-7 * self._roots.max(initial=0)
        values = np.ravel(counted * weighted / np.where(counted, self._signed_roots, 1))
        return values, left_out(*allreduce([weighted_squares.sum(), self._signs @ values**2]))

    def observe(self, state: Array) -> Array:
        if len(self._times) < len(state):
            return np.ravel(self._roots * self._sampling.values(along(self._table, state, 0)))
        return np.ravel(self._roots * along(self._table, self._sampling.values(state), 0))

    def observe_field(self, state: Field) -> Array:
        return np.ravel(self._roots * state.on(self._sampling.points, self._times))

    def load(self, values: Array) -> Array:
        weighted = self._signed_roots * values.reshape(self._roots.shape)
        if len(self._times) < self._table.shape[1]:
            return along(self._table.T, self._sampling.test(weighted), 0)
        return self._sampling.test(along(self._table.T, weighted, 0))


class FinalValues(_Values):
    def __init__(self, space: Space, time: Basis, support: Support = BODY) -> None:
        sampling = space.whole if support is BODY else space.sampling(support, ONE)
        super().__init__(sampling, time, time.nodes[-1:], sampling.weights(ONE, START))

    def observe_end(self, end: Array) -> Array:
        """`observe`, given y(T) alone."""
        return np.ravel(self._roots * self._sampling.values(end))

    def load_at_end(self, values: Array) -> Array:
        return self._sampling.test(self._signed_roots * values.reshape(self._roots.shape))

    def target(self, output: FinalState) -> tuple[Array, float]:
        if output.target.is_zero:
            return np.zeros(self.size), 0.0
        functions = output.target, output.target * output.target
        return self._target(*(self._sampling.weights(f, START) for f in functions))


class _TrajectoryValues(_Values):
    spans_time = True

    def __init__(self, space: Space, time: Basis, output: Trajectory) -> None:
        self._model, self._indicator = space.model, output.support.indicator
        self._sampling = space.sampling(
            output.support, output.profile if output.support.on_wall else ONE
        )
        self._rule = Gauss(time.nodes, time.degree * (1 + output.support.moves) + 1)
        super().__init__(self._sampling, time, self._rule.points, self._weights(ONE))

    def _weights(self, function: Expression) -> Array:
        at = partial(self._sampling.weights, function)
        weights = fit_in_time(self._model.domain, self._rule, at, function, self._indicator)
        return np.asarray(spread(self._rule.weights, 0, weights.ndim) * weights)

    def target(self, output: Trajectory) -> tuple[Array, float]:
        return self._target(*map(self._weights, (output.profile, output.profile * output.profile)))


class _SensorValues:
    """The readings that are there, weighted. Their times need not be those of any step."""

    spans_time, is_euclidean = False, True

    def __init__(self, space: Space, time: Basis, output: Readings) -> None:
        self._output, self._present = output, np.isfinite(output.values)
        probes = space.point_loads(output.positions)
        self._probes = spread(output.weights, 0, probes.ndim) * probes
        self._table = time.matrix(output.instants)
        self._mine = share(output.count)
        self.size = self._mine.stop - self._mine.start

    def gram(self, values: Array) -> Array:
        return values

    def target(self, output: Readings) -> tuple[Array, float]:
        return (output.weights * output.values)[self._present][self._mine], 0.0

    def observe(self, state: Array) -> Array:
        axes = range(1, state.ndim)
        curves = allreduce(np.tensordot(state, self._probes, (axes, axes)))
        return np.asarray((self._table @ curves)[self._present][self._mine])

    def observe_field(self, state: Field) -> Array:
        points = Points(list(self._output.positions.T))
        values = self._output.weights * state.on(points, self._output.instants)
        return np.asarray(values[self._present][self._mine])

    def load(self, values: Array) -> Array:
        masses = np.zeros(self._present.shape)
        masses[self._present] = allgather(values)
        return np.tensordot(self._table.T @ masses, self._probes, 1)


def observer(space: Space, time: Basis, output: Output) -> HeatObserver:
    if isinstance(output, FinalState):
        return FinalValues(space, time, output.support)
    if isinstance(output, Trajectory):
        return _TrajectoryValues(space, time, output)
    return _SensorValues(space, time, output)
