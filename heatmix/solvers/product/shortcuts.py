"""Dual problems whose only output is y(T), and which need no march through time."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.subspace import Projected
from heatmix.optimiser.dual import Dual
from heatmix.optimiser.interfaces import Actuator, Adjoint, Linearisation, Loads
from heatmix.runtime.ranks import allgather, broadcast
from heatmix.solvers.product.evolution import HeatEvolution, ProjectedEvolution
from heatmix.solvers.product.outputs import FinalValues
from heatmix.solvers.product.projection import RitzModes
from heatmix.solvers.product.time_stepper import DiagonalStepper

# Woodbury's formula loses as many digits as G is larger than ε. Past this, GMRES does better.
_LARGEST_RATIO = 1e10


class ModalDual(Dual):
    """For modes that do not mix. Each has one curve: its adjoint state for a unit load at T.

    Any adjoint state is a product with those curves, and so by transposition is any state at T.
    """

    def __init__(
        self,
        evolution: HeatEvolution[DiagonalStepper],
        inputs: Sequence[Actuator],
        output: FinalValues,
    ) -> None:
        super().__init__(evolution, inputs, [output])
        self._output = output
        self._curves = evolution.stepper.from_end().reshape(evolution.shape)

    def adjoint(self, z: Array) -> Adjoint:
        return Adjoint(self._curves * self._output.load_at_end(z))

    def response(self, loads: Loads) -> Array:
        end = np.einsum("t...,t...->...", self._curves, loads.forcing)
        return self._output.observe_end(end[None])


@runtime_checkable
class Reducible(Protocol):
    def gramian(self, modes: RitzModes) -> Array | None:
        """A linearised input's part of the Gramian in these modes, if that is cheap to form."""


class ReducedDual(Dual):
    """For a reduced model, whose states all lie in the span of r functions.

    With Q their values at the output's points, the Gramian is Q G Qᵀ for an r × r matrix G, and
    Woodbury's formula inverts ε plus that.
    """

    def __init__(
        self, evolution: ProjectedEvolution, inputs: Sequence[Actuator], output: FinalValues
    ) -> None:
        super().__init__(evolution, inputs, [output])
        self._projection, self._output = evolution.stepper, output
        self._overlaps = Projected(
            lambda u: np.concatenate([output.load_at_end(output.observe_end(r[None])) for r in u])
        )

    def inverse(
        self, residual: Array, penalties: Array, about: Sequence[Linearisation]
    ) -> Array | None:
        if (modes := self._projection.modes()) is None:
            return None
        gramian, subspace = np.zeros_like(modes.vectors), modes.subspace
        for each in about:
            if not isinstance(each, Reducible) or (part := each.gramian(modes)) is None:
                return None
            gramian += modes.vectors @ part @ modes.vectors.T
        epsilon, product = float(allgather(penalties[:1])[0]), gramian @ self._overlaps(subspace)
        if broadcast(not np.trace(product) < _LARGEST_RATIO * epsilon):
            return None
        (load,) = subspace.coordinates(self._output.load_at_end(residual))
        small = broadcast(np.linalg.solve(epsilon * np.eye(len(load)) + product, gramian @ load))
        correction = self._output.observe_end(small[None] @ subspace.basis)
        return np.asarray((residual - correction) / epsilon)
