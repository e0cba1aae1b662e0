"""A model's equation on a mesh, as (d/dt) S(y) + A(t, y) = loads, for steppers that iterate.

S is the stored heat. Taking the rate of S, and not C(y) times that of y, conserves the energy
exactly. The linear part is assembled once, and the nonlinear terms are added to it.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.mesh_matrix import MeshMatrix
from heatmix.elements.points import Points
from heatmix.elements.stages import Jacobians, StageSolver, stage_solver
from heatmix.expressions.expression import TEMPERATURE, Expression
from heatmix.model.hamiltonian import POWERS
from heatmix.model.inputs import Heater
from heatmix.model.model import Model
from heatmix.model.nonlinear import Exchange, Generation, NonlinearTerm, Storage
from heatmix.runtime.matrices import DistributedMatrix, each_row
from heatmix.runtime.ranks import allreduce
from heatmix.spaces.mesh_operator import MeshOperator
from heatmix.spaces.mesh_terms import Drives, MeshTerm

type TermAssembler = Callable[[Sequence[NonlinearTerm]], list[MeshTerm]]


class MeshResidual:
    """Arrays are shaped (time, unknown), and they and the matrices have the held walls too."""

    def __init__(self, model: Model, operator: MeshOperator, assembler: TermAssembler) -> None:
        self._operator, self.free = operator, operator.free[0]
        self._holds = bool(allreduce((~self.free).sum()))
        changing = [Generation(-g * TEMPERATURE, where) for where, g in operator.remainder]
        self.terms = assembler([*model.nonlinear.terms, *changing])
        self._storing = [each for each in self.terms if isinstance(each.term, Storage)]
        self._flowing = [each for each in self.terms if each not in self._storing]

    def stored(self, y: Array) -> Array:
        loads = (each.load(np.zeros(len(y)), y, {}) for each in self._storing)
        return sum(loads, self._operator.mass(y))

    def stored_beyond_linear(self, temperature: Callable[[Points], Array]) -> Array:
        """The nonlinear part of S, for a temperature that the elements need not hold."""
        loads = (each.load_at(temperature(each.points)) for each in self._storing)
        return sum(loads, np.zeros((1, len(self.free))))

    def flow(self, times: Array, y: Array, drives: Drives) -> Array:
        return sum((each.load(times, y, drives) for each in self._flowing), self._operator.apply(y))

    def drive_load(self, times: Array, y: Array, drives: Drives, drive: Expression) -> Array:
        """−∂A/∂u, for the curve u of the heater with this drive."""
        return -sum(
            (each.drive_slope(times, y, drives, drive) for each in self._with(drive)), 0 * y
        )

    def drive_powers(self, times: Array, y: Array, drives: Drives, heater: Heater) -> Array:
        """The loads of u, u², u³ and u⁴ in −A, which is a quartic in a heater's curve u."""
        assert heater.drive is not None
        shares, loads = np.linspace(0, 1, len(POWERS) + 1), []
        for share in shares:
            given = {**drives, heater.drive: np.full(len(times), share * heater.upper)}
            loads.append(-sum((t.load(times, y, given) for t in self._with(heater.drive)), 0 * y))
        to_powers = np.linalg.inv(np.vander(shares, increasing=True))[1:]
        return np.tensordot(to_powers / heater.upper ** POWERS[:, None], loads, 1)

    def _with(self, drive: Expression) -> list[MeshTerm]:
        return [t for t in self.terms if isinstance(t.term, Exchange) and t.term.holds(drive)]

    def jacobians(self, times: Array, y: Array, drives: Drives) -> Jacobians:
        """M = ∂S/∂y and K = ∂A/∂y at each time."""
        place, (mass, stiffness) = (times, y, drives), self._operator.matrices
        masses = _sums(mass, self._storing, *place) or [self._linear[0]] * len(y)
        flows = _sums(stiffness, self._flowing, *place) or [self._linear[1]] * len(y)
        return list(zip(masses, flows, strict=True))

    @cached_property
    def _linear(self) -> list[DistributedMatrix]:
        return [DistributedMatrix(each.petsc.copy()) for each in self._operator.matrices]

    def solver(self, derivative: Array, jacobians: Jacobians, t: float) -> StageSolver:
        """Of Σⱼ Dᵢⱼ Mⱼ xⱼ + Kᵢ xᵢ on the free unknowns, for the step around the time t."""
        if self._holds:
            masked = cache(lambda m: DistributedMatrix(m.petsc.copy()).keep(self.free, self.free))
            jacobians = [(masked(mass), masked(stiffness)) for mass, stiffness in jacobians]
        name = f"the step at t = {t:.6g}"
        return stage_solver(derivative, jacobians, self.free, name, conservative=True)


def _sums(
    linear: MeshMatrix, terms: Sequence[MeshTerm], times: Array, y: Array, drives: Drives
) -> list[DistributedMatrix]:
    matrices = [linear.petsc.copy() for _ in times] if terms else []
    for term in terms:
        term.add_jacobians(times, y, drives, matrices)
    for matrix in matrices:
        matrix.assemble()
    return list(map(DistributedMatrix, matrices))


def product(derivative: Array, jacobians: Jacobians, x: Array, transposed: bool = False) -> Array:
    """What `MeshResidual.solver` inverts, on all unknowns."""
    masses, flows = zip(*jacobians, strict=True)
    if transposed:
        return each_row(masses, derivative.T @ x, True) + each_row(flows, x, True)
    return np.asarray(derivative @ each_row(masses, x) + each_row(flows, x))
