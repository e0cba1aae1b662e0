"""A model's equation on a mesh, as (d/dt) S(y) + A(t, y) = loads, for the general steppers.

S is the stored heat. Taking the rate of S, and not C(y) times that of y, conserves the energy
exactly. The linear part is the space's operator, and the nonlinear terms are added to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.mesh_matrix import MeshMatrix
from heatmix.elements.stages import Jacobians, StageSolver, stage_solver
from heatmix.expressions.expression import TEMPERATURE
from heatmix.model.nonlinear import Generation, Storage
from heatmix.runtime.matrices import DistributedMatrix
from heatmix.spaces.loads import load_of
from heatmix.spaces.mesh_space import MeshSpace
from heatmix.spaces.mesh_terms import Drives, MeshTerm

# Up to so many unknowns, factorising all stages together costs little more than one stage.
_SMALL = 400


class HeatResidual:
    """Arrays are shaped (time, unknown), with the rows of the held walls too."""

    def __init__(self, space: MeshSpace) -> None:
        self.space, self._operator, model = space, space.operator, space.model
        self.free = self._operator.free[0]
        changing = [Generation(-g * TEMPERATURE, where) for where, g in self._operator.remainder]
        self.terms = space.terms([*model.nonlinear.terms, *changing])
        self._storing = [each for each in self.terms if isinstance(each.term, Storage)]
        self._flowing = [each for each in self.terms if each not in self._storing]

    def stored(self, y: Array) -> Array:
        loads = (each.load(np.zeros(len(y)), y, {}) for each in self._storing)
        return sum(loads, self._operator.mass(y))

    def stored_at_start(self) -> Array:
        model = self.space.model
        loads = (each.load_of_start(model.initial) for each in self._storing)
        return sum(loads, load_of(self.space, model.equation.capacity * model.initial))

    def flow(self, times: Array, y: Array, drives: Drives) -> Array:
        return sum((each.load(times, y, drives) for each in self._flowing), self._operator.apply(y))

    def jacobians(self, times: Array, y: Array, drives: Drives) -> Jacobians:
        """M = ∂S/∂y and K = ∂A/∂y at each time, on the free unknowns."""
        place, (mass, stiffness) = (times, y, drives), self._operator.matrices
        masses = self._with(mass, self._storing, *place) or [self._linear[0]] * len(y)
        flows = self._with(stiffness, self._flowing, *place) or [self._linear[1]] * len(y)
        return list(zip(masses, flows, strict=True))

    @cached_property
    def _linear(self) -> list[DistributedMatrix]:
        copies = (DistributedMatrix(each.petsc.copy()) for each in self._operator.matrices)
        return [each.keep(self.free, self.free) for each in copies]

    def _with(
        self, linear: MeshMatrix, terms: Sequence[MeshTerm], times: Array, y: Array, drives: Drives
    ) -> list[DistributedMatrix]:
        matrices = [linear.petsc.copy() for _ in times] if terms else []
        for term in terms:
            term.add_jacobians(times, y, drives, matrices)
        for matrix in matrices:
            matrix.assemble()
        return [DistributedMatrix(matrix).keep(self.free, self.free) for matrix in matrices]


@dataclass(frozen=True, eq=False)
class HeatStep:
    """`StepEquations`: Σⱼ Dᵢⱼ S(yⱼ) + A(tᵢ, yᵢ) = loadsᵢ, where the loads hold the step's start."""

    heat: HeatResidual
    times: Array
    derivative: Array
    loads: Array
    on_held: Array
    drives: Drives

    @property
    def is_linear(self) -> bool:
        return not self.heat.terms

    def held(self, y: Array) -> Array:
        return np.where(self.heat.free, y, self.on_held)

    def residual(self, y: Array) -> Array:
        rates = self.derivative @ self.heat.stored(y)
        return np.asarray(rates + self.heat.flow(self.times, y, self.drives) - self.loads)

    def solver(self, y: Array, exact: bool) -> StageSolver:
        every = exact or self.heat.space.unknowns <= _SMALL
        chosen = slice(None) if every else slice(len(y) // 2, len(y) // 2 + 1)
        drives = {drive: values[chosen] for drive, values in self.drives.items()}
        jacobians = list(self.heat.jacobians(self.times[chosen], y[chosen], drives))
        jacobians *= 1 if every else len(y)
        name = f"the step to t = {self.times[-1]:.6g}"
        return stage_solver(self.derivative, jacobians, self.heat.free, name, conservative=True)
