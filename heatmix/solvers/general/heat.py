"""One step of a model's equation on a mesh, for Newton's method."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.family import Family
from heatmix.elements.stages import StageSolver
from heatmix.solvers.general.evolution import radau
from heatmix.spaces.loads import load_of
from heatmix.spaces.mesh_residual import MeshResidual
from heatmix.spaces.mesh_space import MeshSpace
from heatmix.spaces.mesh_terms import Drives
from heatmix.spaces.space import START

# Up to so many unknowns, factorising all stages together costs little more than one stage.
_SMALL = 400


@cache
def at_stages(count: int) -> Array:
    """The values at Radau's points of one step's functions of time, shaped (stage, function)."""
    unit = np.array([0.0, 1.0])
    return Basis(Family("discontinuous", count - 1), unit).table(radau(unit, count).points)


def by_step(matrix: Array, values: Array) -> Array:
    """Apply one small matrix to the rows of each step."""
    steps = values.reshape(len(values) // len(matrix), len(matrix), values[0].size)
    return np.asarray(matrix @ steps).reshape(values.shape)


class HeatResidual(MeshResidual):
    """On a solver's space."""

    def __init__(self, space: MeshSpace) -> None:
        super().__init__(space.model, space.operator, space.terms)
        self.space = space

    def stored_at_start(self) -> Array:
        model = self.space.model
        linear = load_of(self.space, model.equation.capacity * model.initial)
        return linear + self.stored_beyond_linear(lambda x: x.evaluate(model.initial, START))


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

    def weighed(self, change: Array, y: Array) -> Array:
        return change

    def solver(self, y: Array, exact: bool) -> StageSolver:
        every = exact or self.heat.space.unknowns <= _SMALL
        chosen = slice(None) if every else slice(len(y) // 2, len(y) // 2 + 1)
        drives = {drive: values[chosen] for drive, values in self.drives.items()}
        jacobians = list(self.heat.jacobians(self.times[chosen], y[chosen], drives))
        return self.heat.solver(
            self.derivative, jacobians * (1 if every else len(y)), self.times[-1]
        )
