"""The dual problem: εz + O y(z) = w, where y(z) is the state under the control that z asks for.

The two rows of formulation II are a forward and a backward heat equation, and this is what
eliminating both leaves. z holds the numbers of all outputs, one after another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.product.evolution import Adjoint, Evolution, Loads
from heatmix.solvers.product.inputs import actuators
from heatmix.solvers.product.outputs import FinalValues, observer
from heatmix.solvers.product.reduced import ReducedGramian
from heatmix.spaces.space import Space


@dataclass(frozen=True)
class Iterate:
    """A dual unknown, and all that follows from it."""

    z: Array
    adjoint: Adjoint
    seen: list[Array]
    loads: Loads
    state: Array
    observed: Array
    cost: float


class Dual:
    """The maps between the outputs and the inputs, on one space and one basis of time."""

    def __init__(self, space: Space, time: Basis) -> None:
        self.model, self._shape = space.model, (time.size, *space.shape)
        model = self.model
        self.evolution = Evolution(space, time)
        self.inputs = [each for given in model.inputs for each in actuators(space, time, given)]
        self.outputs = [observer(space, time, output) for output in model.outputs]
        self.signs = np.concatenate([output.signs for output in self.outputs])
        self._ends = np.cumsum([len(output.signs) for output in self.outputs])

    @cached_property
    def _shortcut(self) -> tuple[FinalValues, Array] | None:
        """For y(T) as the only output, where no march through time is needed."""
        output, *others = self.outputs
        if others or not isinstance(output, FinalValues) or self.evolution.end_kernel is None:
            return None
        return output, self.evolution.end_kernel

    @cached_property
    def reduced(self) -> ReducedGramian | None:
        """For y(T) as the only output on a mesh, where the Gramian is a small matrix."""
        (output, *others), projection = self.outputs, self.evolution.projection
        if others or not isinstance(output, FinalValues) or self.model.controls_a_temperature:
            return None
        return ReducedGramian(projection, output, self.inputs) if projection else None

    def split(self, z: Array) -> list[Array]:
        return np.split(z, self._ends[:-1])

    def spread(self, values: Sequence[float]) -> Array:
        """One value for each output, as one for each of its numbers."""
        return np.repeat(values, np.diff(self._ends, prepend=0))

    def dot(self, a: Array, b: Array) -> float:
        return float(allreduce(np.vdot(self.signs * a, b)))

    def no_loads(self) -> Loads:
        return Loads(np.zeros(self._shape))

    def load(self, z: Array) -> Array:
        parts = zip(self.outputs, self.split(z), strict=True)
        return np.asarray(reduce(add, (output.load(part) for output, part in parts)))

    def seen(self, z: Array) -> list[Array]:
        if self._shortcut:
            output, kernel = self._shortcut
            adjoint = Adjoint(kernel * output.load_at_end(z), None)
        else:
            adjoint = self.evolution.adjoint(self.load(z))
        return [each.observe(adjoint) for each in self.inputs]

    def observe(self, state: Array) -> Array:
        return np.concatenate([output.observe(state) for output in self.outputs])

    def linearise(self, seen: Sequence[Array | None]) -> None:
        for each, part in zip(self.inputs, seen, strict=True):
            each.linearise(part)

    def _linear_loads(self, z: Array) -> Loads:
        loads = self.no_loads()
        for each, part in zip(self.inputs, self.seen(z), strict=True):
            each.apply(part, loads, linear=True)
        return loads

    def gramian(self, z: Array) -> Array:
        """O S B B* S* O* z, with B held to where no bound was active when last linearised."""
        loads = self._linear_loads(z)
        if self._shortcut:
            output, kernel = self._shortcut
            return output.observe_end(np.einsum("t...,t...->...", kernel, loads.heat)[None])
        return self.observe(self.evolution.state(loads))

    def improve_for(self, z: Array, rtol: float) -> None:
        """Make `gramian` accurate for the likes of z."""
        self.evolution.improve(self.load(z), rtol)
        self.evolution.improve(self._linear_loads(z), rtol)

    def iterate(self, z: Array, given: Loads) -> Iterate:
        """Follow z to its state, and linearise there."""
        adjoint, loads = self.evolution.adjoint(self.load(z)), given.copy()
        seen = [each.observe(adjoint) for each in self.inputs]
        self.linearise(seen)
        for each, part in zip(self.inputs, seen, strict=True):
            each.apply(part, loads, linear=False)
        state = self.evolution.state(loads)
        return Iterate(z, adjoint, seen, loads, state, self.observe(state), self.cost(seen))

    def cost(self, seen: Sequence[Array]) -> float:
        pairs = zip(self.inputs, seen, strict=True)
        return float(np.sqrt(sum(each.squared_cost(part) for each, part in pairs)))
