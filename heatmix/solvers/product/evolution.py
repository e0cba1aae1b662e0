"""The heat equation on space ⊗ time with its held walls: the state, and its exact transpose.

The derivative in time falls on the walls' unknowns too, and meets their jumps between steps. That
is a lift of the walls' data which is orthogonal in the mass matrix, with no need to form one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.model.support import Support
from heatmix.solvers.product.projection import ProjectedStepper
from heatmix.solvers.product.time_stepper import (
    DiagonalStepper,
    SpaceTimeOperator,
    Stepper,
    stepper_of,
)
from heatmix.spaces.box_operator import BoxOperator
from heatmix.spaces.space import Space


@dataclass
class Loads:
    """Integrals against each function of space and time: of heat, and of a wall's temperature."""

    heat: Array
    temperature: Array | None = None

    def add(self, support: Support, load: Array) -> None:
        if not support.held:
            self.heat = self.heat + load
        else:
            self.temperature = load if self.temperature is None else self.temperature + load

    def copy(self) -> "Loads":
        return Loads(self.heat, self.temperature)


@dataclass(frozen=True)
class Adjoint:
    """φ, and −c∇φ·n on the held walls if an input acts there."""

    values: Array
    flux: Array | None

    def on(self, support: Support) -> Array:
        return self.flux if support.held and self.flux is not None else self.values


class Evolution:
    def __init__(self, space: Space, time: Basis) -> None:
        self._space, self._operator = space, SpaceTimeOperator(space, time)
        self._time, self.projection = time, None
        self._stepper: Stepper
        if isinstance(space.operator, BoxOperator):
            self._stepper = stepper_of(space.operator, time, space.weighted_mass)
        else:
            self._stepper = self.projection = ProjectedStepper(space, time, self._operator)

    @cached_property
    def _inverse_mass(self) -> Any:
        return self._operator.inverse_mass_in_time()

    def _trace(self, load: Array) -> Array:
        return self._space.trace(along(self._inverse_mass, load, 0))

    def _lifted(self, loads: Loads) -> tuple[Array, Array | None]:
        """The load that is left for the free unknowns, and the values on the held walls."""
        if loads.temperature is None:
            return loads.heat, None
        held = self._trace(loads.temperature)
        return loads.heat - self._operator(held), held

    def state(self, loads: Loads) -> Array:
        load, held = self._lifted(loads)
        return self._stepper.solve(load) if held is None else held + self._stepper.solve(load)

    def adjoint(self, load: Array) -> Adjoint:
        """The flux is the residual of the weak form on the held walls."""
        values, flux = self._stepper.solve(load, backward=True), None
        if self._space.model.controls_a_temperature:
            flux = self._trace(load - self._operator(values, backward=True))
        return Adjoint(values, flux)

    @cached_property
    def end_kernel(self) -> Array | None:
        """If the modes do not mix: the adjoint state of a unit load at T on each of them.

        It gives any adjoint state from T, and by transposition any state at T, as a product.
        """
        model, time = self._space.model, self._time
        if not isinstance(self._stepper, DiagonalStepper) or model.controls_a_temperature:
            return None
        (at_end,) = time.table(time.nodes[-1:])
        return self._stepper.solve(np.multiply.outer(at_end, np.ones(self._space.shape)), True)

    @property
    def is_exact(self) -> bool:
        """Whether it needs no `improve`."""
        return self.projection is None

    def improve(self, loads: Loads | Array, rtol: float) -> bool:
        """Make it accurate for the loads of a state or an adjoint. Return whether it changed."""
        if self.projection is None:
            return False
        if isinstance(loads, Loads):
            return self.projection.enrich(self._lifted(loads)[0], False, rtol)
        return self.projection.enrich(np.asarray(loads), True, rtol)
