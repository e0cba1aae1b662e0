"""The independent simulation: Lagrange elements, and discontinuous Galerkin steps in time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along, spread
from heatmix.elements.field import Field
from heatmix.expressions.expression import Expression
from heatmix.runtime.ranks import allreduce
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.space import Sampling, Space, load_of
from heatmix.spaces.time_stepper import TimeStepper
from heatmix.spaces.weighted_mass import space_time_load

_EXTRA_POINTS = 5
_HISTORY = np.linspace(0, 1, 21)[1:]


@dataclass(frozen=True)
class Run:
    """The final state of a forward run, and ‖y(t)‖ along the way."""

    final: Array
    times: Array
    norms: Array


class Simulation:
    """Runs the heat equation forward and backward, on a space and steps of its own."""

    def __init__(
        self, space: Space, time: Basis, gain: Expression, rtol: float, frugal: bool = False
    ) -> None:
        self.space, self._gain = space, gain
        self._heat = TimeStepper(space, time, frugal, rtol)
        self._samplings = [space.sampling(window, gain) for window in space.model.windows]
        self._remembered: dict[tuple[Basis, Sampling], Array] = {}

    def forward(self, adjoint: Field | None, source: Expression, initial: Expression) -> Run:
        """Run under the control gain × (what is observed of the adjoint), or under none."""
        space = self.space

        def load(slab: Basis) -> Array:
            result = space_time_load(space, source, slab)
            if adjoint is None:
                return result
            for rule, sampling, weights in self._windows(slab):
                control = weights * _sampled(sampling, adjoint, rule.points)
                result += sampling.test(along(slab.table(rule.points).T, control, 0))
            return result

        times, squares = [], []
        for step in self._heat.march(load_of(space, initial), load):
            slab, u, final = step
            times.append(slab.nodes[0] + _HISTORY * slab.widths)
            table, flat = slab.table(times[-1]), u.reshape(len(u), -1)
            gram = flat @ space.mass(u).reshape(flat.shape).T
            squares.append(((table @ gram) * table).sum(axis=1))
        return Run(
            final, np.concatenate(times), np.sqrt(np.abs(allreduce(np.concatenate(squares))))
        )

    def backward(self, final_load: Array) -> Iterator[tuple[Basis, Array]]:
        """Yield the steps of the adjoint equation, from T down."""
        for slab, u, _ in self._heat.march(final_load, None, backward=True):
            yield slab, u

    def distances(self, slab: Basis, u: Array, others: list[Field]) -> Array:
        """This rank's part of ∬ gain × (u − other)² over q in one step, for each other."""
        squares = np.zeros(len(others))
        for rule, sampling, weights in self._windows(slab):
            values = along(slab.table(rule.points), sampling.values(u), 0)
            for i, other in enumerate(others):
                difference = values - _sampled(sampling, other, rule.points)
                squares[i] += np.vdot(weights * difference, difference)
        return squares

    def _windows(self, slab: Basis) -> Iterator[tuple[Gauss, Sampling, Array]]:
        rule, model = Gauss(slab.nodes, slab.degree + _EXTRA_POINTS), self.space.model
        for window, sampling in zip(model.windows, self._samplings, strict=True):
            weights = self._remembered.get((slab, sampling))
            if weights is None:
                weights = sampling.weights(self._gain, rule.points)
                weights = spread(rule.weights, 0, weights.ndim) * weights
                if "t" in window.support.variables and model.dimension < 3:
                    self._remembered[slab, sampling] = weights
            yield rule, sampling, weights


def _sampled(sampling: Sampling, field: Field, times: Array) -> Array:
    """A field at the points and the times, through the few functions of time that live there."""
    table = field.time.table(times)
    used = np.flatnonzero(table.any(axis=0))
    return along(table[:, used], sampling.of(field.space, field.coefficients[used]), 0)
