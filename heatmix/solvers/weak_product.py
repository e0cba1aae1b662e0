"""Formulation II as space ⊗ time, on a box or a mesh.

Its two rows are a forward and a backward heat equation, tied by εφ_T = y_T − λ(T). Eliminating
both leaves (εM + G)φ_T = y_T − y_free(T), in space alone, where G is the observation's Gramian.
"""

from collections.abc import Mapping
from math import prod

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.field import Field
from heatmix.model.model import Model
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.system import SolveResult
from heatmix.spaces.space import Space, Target, load_of
from heatmix.spaces.time_stepper import TimeStepper
from heatmix.spaces.weighted_mass import space_time_load, weighted_mass

RESTART = 600


class WeakProductSystem:
    """GMRES on φ_T. Its vectors are small, so keeping them all is cheap and saves iterations."""

    def __init__(
        self, space: Space, epsilon: float, time: Basis, options: Mapping[str, str | None]
    ) -> None:
        self._space, self._epsilon, self._time = space, epsilon, time
        self._heat = TimeStepper(space, time)
        (window,) = space.model.windows
        self._observation = weighted_mass(space, window, space.model.inverse_square_weight, time)
        defaults = {
            "ksp_type": "gmres",
            "ksp_gmres_restart": RESTART,
            "ksp_gmres_cgs_refinement_type": "refine_always",
            "ksp_rtol": 1e-12,
            "ksp_atol": 1e-300,
            "ksp_max_it": 5 * RESTART,
        }
        self._ksp = ShellSolver("the tensor solver", prod(space.shape), Options(defaults, options))

    def _backward(self, final: Array) -> Array:
        steps = self._heat.march(self._space.mass(final), None, backward=True)
        return np.concatenate([u for _, u, _ in steps][::-1])

    def _forward(self, initial: Array, load: Array) -> tuple[Array, Array]:
        """The state over all of time, and at T."""
        loads = iter(np.split(load, len(self._heat.slabs)))
        _, parts, ends = zip(*self._heat.march(initial, lambda _: next(loads)), strict=True)
        return np.concatenate(parts), ends[-1]

    def _operator(self, flat: Array) -> Array:
        final = flat.reshape(1, *self._space.shape)
        _, reached = self._forward(np.zeros_like(final), self._observation(self._backward(final)))
        return np.asarray(self._epsilon * final + reached)

    def solve(self, model: Model) -> SolveResult:
        space, time = self._space, self._time
        initial, target = load_of(space, model.initial), Target(space, model.target)
        source = space_time_load(space, model.source, time)
        _, free = self._forward(initial, source)
        # Marching gives values and not loads, so the system arrives preconditioned by M.
        final, iterations = self._ksp.solve(self._operator, lambda u: u, target.projection - free)
        adjoint = self._backward(final.reshape(free.shape))
        control = self._observation(adjoint)
        state, reached = self._forward(initial, source + control)
        return SolveResult(
            adjoint=Field(space.basis, time, space.coefficients(adjoint)),
            multiplier=Field(space.basis, time, space.coefficients(state)),
            cost=float(np.sqrt(max(allreduce(np.vdot(adjoint, control)), 0.0))),
            final_norm=target.distance(reached),
            residual=None,
            dofs=2 * space.unknowns * time.size,
            iterations=iterations,
        )
