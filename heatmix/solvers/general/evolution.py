"""The general evolution: a residual, linearised about a trajectory, with its exact transpose.

On each step, Radau IIA asks F(t, y, y_t, v) = 0 at q stages, where y_t is the slope of the
polynomial through the step's start and its stages. It has order 2q − 1, damps stiff modes, and
meets an equation with no time derivative at every stage. It is also the discontinuous Galerkin
method with Radau's quadrature, which is why its transpose solves the adjoint equation.

The unknown is the change δ of the trajectory, which is zero wherever the state is held.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Legendre

from heatmix.arrays import Array
from heatmix.elements.stages import Jacobians, StageSolver, cardinal, stage_solver
from heatmix.optimiser.interfaces import Adjoint, Evolution, Loads
from heatmix.runtime.matrices import DistributedMatrix, each_row
from heatmix.runtime.memory import budget, require
from heatmix.runtime.messages import counted
from heatmix.runtime.ranks import allreduce
from heatmix.systems.assembly import Assembler
from heatmix.systems.stages import Stages

# The share of the memory that stored factors may take. Slabs beyond it are factorised at each use.
_FACTORS_SHARE = 0.4


def radau(nodes: Array, count: int) -> Stages:
    return Stages(nodes, *_radau_rule(count))


@cache
def _radau_rule(count: int) -> tuple[Array, Array]:
    roots = np.sort((Legendre.basis(count) - Legendre.basis(count - 1)).roots().real)
    points = np.append((roots[:-1] + 1) / 2, 1.0)
    return points, np.linalg.solve(
        np.vander(points, increasing=True).T, 1 / np.arange(1, count + 1)
    )


def slopes(stages: Stages, step: int) -> Array:
    """The rates at a step's stages, from the values at its start and at its stages."""
    length = float(np.diff(stages.nodes)[step])
    return cardinal(np.append(0, stages.points), stages.points, 1) / length


class Slabs:
    """The matrices and the factors of one system's steps. Slabs that are alike share them."""

    def __init__(self, assembler: Assembler, free: Array) -> None:
        self.assembler, self._free = assembler, free
        self._matrices: tuple[DistributedMatrix, DistributedMatrix, DistributedMatrix] | None = None
        self._solvers: dict[object, StageSolver] = {}

    def matrices(self) -> tuple[DistributedMatrix, DistributedMatrix, DistributedMatrix]:
        """M, K and B where the assembler stands."""
        assembler, free = self.assembler, self._free
        if self._matrices is None or not assembler.is_time_invariant:
            mass, stiffness = assembler.mass(), assembler.stiffness()
            control = assembler.control_matrix().keep(free)
            self._matrices = mass.keep(free, free), stiffness.keep(free, free), control
        return self._matrices

    def keep_only(self, slabs: "list[RadauSlab]") -> None:
        keys = {slab.key for slab in slabs}
        self._solvers = {key: solver for key, solver in self._solvers.items() if key in keys}

    def solver(self, slab: "RadauSlab") -> StageSolver:
        if (solver := self._solvers.get(slab.key)) is None:
            solver = stage_solver(slab.slopes[:, 1:], slab.jacobians, self._free, slab.name)
            if sum(s.bytes for s in (solver, *self._solvers.values())) < _FACTORS_SHARE * budget():
                self._solvers[slab.key] = solver
        return solver


@dataclass(frozen=True)
class RadauSlab:
    name: str
    slopes: Array
    jacobians: Jacobians

    @property
    def key(self) -> object:
        return f"{self.slopes[-1, -1]:.10e}", *self.jacobians


class GeneralEvolution(Evolution):
    """Arrays are shaped (stage, unknown), and loads carry the weights of the stages."""

    def __init__(self, slabs: Slabs, stages: Stages, state: Array, control: Array) -> None:
        """Linearise about the state and the control at the stages."""
        self._slabs, self._stages, self.shape = slabs, stages, state.shape
        self._weights = stages.weights[:, None]
        self._steps: list[RadauSlab] = []
        self._control_matrices: list[DistributedMatrix] = []
        residual, steps = np.empty(state.shape), range(len(stages.nodes) - 1)
        if not slabs.assembler.is_time_invariant:
            slabs.keep_only([])
        for step in counted(steps, len(steps), "linearising"):
            residual[stages.of_step(step)] = self._add_step(step, state, control)
        slabs.keep_only(self._steps)
        self.given = Loads(-self._weights * residual - self.control_load(control))
        """The loads for no control: the control that the optimiser adds is not a change."""

    def _add_step(self, step: int, state: Array, control: Array) -> Array:
        """Return the residual at its stages."""
        assembler, stages, mine = self._slabs.assembler, self._stages, self._stages.of_step(step)
        start = state[mine.start - 1] if step else assembler.start
        rates = slopes(stages, step) @ np.vstack([start, state[mine]])
        jacobians, residuals = [], []
        for t, y, rate, v in zip(
            stages.times[mine], state[mine], rates, control[mine], strict=True
        ):
            assembler.move_to(t, y, rate, v)
            residuals.append(assembler.residual(t))
            mass, stiffness, control_matrix = self._slabs.matrices()
            jacobians.append((mass, stiffness))
            self._control_matrices.append(control_matrix)
        if step == 0:
            # PETSc's entries and SciPy's copy of them each take 12 bytes, for each of M, K and B.
            copies = 1 if assembler.is_time_invariant else len(state)
            matrices = 72 * copies * allreduce(stiffness.rows.nnz)
            require(matrices + 20 * allreduce(state.nbytes), "the linearised system")
        name = f"the step from t = {stages.nodes[step]:.6g}"
        self._steps.append(RadauSlab(name, slopes(stages, step), jacobians))
        return np.array(residuals)

    def control_load(self, control: Array) -> Array:
        """That of a control with these values at the stages."""
        return np.asarray(-self._weights * each_row(self._control_matrices, control))

    def feels(self, unknowns: Array) -> bool:
        """Whether any of the control's unknowns in this mask enters an equation."""
        noise = np.random.default_rng(0).random((self.shape[0], len(unknowns)))
        return bool(allreduce(self.control_load(unknowns * noise).any()))

    def control_signal(self, adjoint: Array) -> Array:
        """The transpose of `control_load`, without the weights."""
        return -each_row(self._control_matrices, adjoint, transposed=True)

    def state(self, loads: Loads) -> Array:
        change = loads.forcing / self._weights
        for step, slab in enumerate(self._steps):
            mine = self._stages.of_step(step)
            if step:
                incoming = np.outer(slab.slopes[:, 0], change[mine.start - 1])
                change[mine] -= each_row([mass for mass, _ in slab.jacobians], incoming)
            if allreduce(change[mine].any()):
                change[mine] = self._slabs.solver(slab)(change[mine])
        return np.asarray(change)

    def adjoint(self, load: Array) -> Adjoint:
        values = load.copy()
        for step, slab in reversed(list(enumerate(self._steps))):
            mine = self._stages.of_step(step)
            values[mine] = self._slabs.solver(slab)(values[mine], transposed=True)
            if step:
                masses = each_row(
                    [mass for mass, _ in slab.jacobians], values[mine], transposed=True
                )
                values[mine.start - 1] -= slab.slopes[:, 0] @ masses
        return Adjoint(values / self._weights)
