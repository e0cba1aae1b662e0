"""The heat equation on space ⊗ time with its held walls: the state, and its exact transpose.

The derivative in time falls on the walls' unknowns too, and meets their jumps between steps. That
is a lift of the walls' data which is orthogonal in the mass matrix, with no need to form one.
"""

from functools import cached_property
from typing import Any

from heatmix.arrays import Array, SparseArray
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.optimiser.interfaces import Adjoint, Evolution, Loads
from heatmix.solvers.product.projection import ProjectedStepper, SparseOperator
from heatmix.solvers.product.time_stepper import (
    DiagonalStepper,
    MarchingStepper,
    SpaceTimeOperator,
    Stepper,
)
from heatmix.spaces.box_operator import BoxOperator
from heatmix.spaces.space import Space


class HeatEvolution[S: Stepper](Evolution):
    """The stepper solves for the unknowns off the held walls."""

    def __init__(self, space: Space, time: Basis, stepper: S, operator: SpaceTimeOperator) -> None:
        self._space, self.stepper, self._operator = space, stepper, operator
        self.shape = (time.size, *space.shape)

    @cached_property
    def _inverse_mass(self) -> SparseArray:
        return self._operator.inverse_mass_in_time()

    def _trace(self, load: Array) -> Array:
        return self._space.trace(along(self._inverse_mass, load, 0))

    def _lifted(self, loads: Loads) -> tuple[Array, Array | None]:
        """The load that is left for the free unknowns, and the values on the held walls."""
        if loads.dirichlet is None:
            return loads.forcing, None
        held = self._trace(loads.dirichlet)
        return loads.forcing - self._operator(held), held

    def state(self, loads: Loads) -> Array:
        load, held = self._lifted(loads)
        return self.stepper.solve(load) if held is None else held + self.stepper.solve(load)

    def adjoint(self, load: Array) -> Adjoint:
        """The flux is the residual of the weak form on the held walls."""
        values = self.stepper.solve(load, backward=True)
        if not self._space.model.controls_a_temperature:
            return Adjoint(values)
        return Adjoint(values, self._trace(load - self._operator(values, backward=True)))


class ProjectedEvolution(HeatEvolution[ProjectedStepper]):
    """A reduced model, whose subspace grows with the loads that it is shown."""

    is_exact = False

    def improve_state(self, loads: Loads, rtol: float) -> bool:
        return self.stepper.enrich(self._lifted(loads)[0], False, rtol)

    def improve_adjoint(self, load: Array, rtol: float) -> bool:
        return self.stepper.enrich(load, True, rtol)


def heat_evolution(space: Space, time: Basis) -> HeatEvolution[Any]:
    """The one place that picks how the linear equation is solved: by modes, or by projection."""
    whole, operator = SpaceTimeOperator(space, time), space.operator
    if isinstance(operator, SparseOperator):
        return ProjectedEvolution(
            space, time, ProjectedStepper(space, operator, time, whole), whole
        )
    assert isinstance(operator, BoxOperator)
    if operator.exact and operator.symmetric and not operator.remainder:
        rates, scale = operator.rates / operator.capacity, operator.free / operator.capacity
        return HeatEvolution(space, time, DiagonalStepper(rates, scale, time), whole)
    return HeatEvolution(space, time, MarchingStepper(operator, time, space.weighted_mass), whole)
