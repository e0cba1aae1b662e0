"""The dual problem: (ε + O S B B* S* O*)z = w − O y_free, where S solves the heat equation.

The two rows of formulation II are a forward and a backward heat equation, and this is what
eliminating both leaves.
"""

from collections.abc import Mapping

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.elements.field import Field
from heatmix.model.model import Model
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.product.outputs import FinalValues
from heatmix.solvers.product.time_stepper import TimeStepper
from heatmix.solvers.system import SolveResult
from heatmix.spaces.loads import load_of, space_time_load
from heatmix.spaces.space import START, Space

RESTART = 600
"""The Gramian's eigenvalues fall so fast that keeping every vector saves most iterations."""


class ProductSystem:
    def __init__(
        self, space: Space, epsilon: float, time: Basis, options: Mapping[str, str | None]
    ) -> None:
        self._space, self._epsilon, self._time = space, epsilon, time
        self._heat, self._output = TimeStepper(space, time), FinalValues(space, time)
        (support,) = space.model.control_supports
        self._input = space.weighted_mass(support, space.model.inverse_square_weight, time)
        defaults = {"ksp_type": "gmres", "ksp_gmres_restart": RESTART, "ksp_max_it": 5 * RESTART}
        defaults |= {"ksp_gmres_cgs_refinement_type": "refine_always"}
        defaults |= {"ksp_rtol": 1e-12, "ksp_atol": 1e-300}
        self._ksp = ShellSolver("the tensor solver", self._output.size, Options(defaults, options))

    def _adjoint(self, z: Array) -> Array:
        return self._heat.solve(self._output.load(z), backward=True)

    def _operator(self, z: Array) -> Array:
        reached = self._output.observe(self._heat.solve(self._input(self._adjoint(z))))
        return np.asarray(self._epsilon * z + reached)

    def solve(self, model: Model) -> SolveResult:
        space, time, output = self._space, self._time, self._output
        given = space_time_load(space, model.equation.source, time)
        given += along(time.table(START).T, load_of(space, model.initial), 0)
        wanted, rest = output.wanted(model.outputs[0])
        miss = wanted - output.observe(self._heat.solve(given))
        z, iterations = self._ksp.solve(self._operator, lambda u: u, miss)
        control = self._input(adjoint := self._adjoint(z))
        state = self._heat.solve(given + control)
        return SolveResult(
            adjoint=Field(space.basis, time, space.coefficients(adjoint)),
            multiplier=Field(space.basis, time, space.coefficients(state)),
            cost=float(np.sqrt(max(allreduce(np.vdot(adjoint, control)), 0.0))),
            final_norm=abs(output.squared_norm(wanted - output.observe(state)) + rest) ** 0.5,
            residual=None,
            dofs=2 * space.unknowns * time.size,
            iterations=iterations,
        )
