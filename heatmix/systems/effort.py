"""The control's norm: effort = vᵀRv, on the unknowns that it sees.

Arrays are shaped (time, unknown), and hold only those unknowns.
"""

from functools import cached_property
from math import inf

import numpy as np

from heatmix.arrays import Array, Map
from heatmix.errors import InputError, SolverError
from heatmix.runtime.factorisation import Factorisation, SingularMatrix
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.libraries import MPI, WORLD
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.systems.assembly import Assembler, in_use
from heatmix.systems.system import TIMED_EFFORT

_ACCURACY = 1e-10
# A mass matrix takes under 200 iterations. An effort with derivatives takes about as many for
# each ten cells across the region.
_MOST_ITERATIONS = 20_000


class Effort:
    def __init__(self, assembler: Assembler) -> None:
        form, system = assembler.effort, assembler.system
        whole = form.matrix()
        self.mask = in_use(whole)
        if not allreduce(self.mask.sum()):
            raise InputError("effort is zero for every control; check its measure and its tags")
        if form(0.0) or allreduce(np.abs(form.slope(0.0)).sum()):
            raise InputError(
                "effort is not a quadratic form, since it or its slope is not zero for no control; "
                "write it in the change from a reference, and put that reference in the residual"
            )
        self._require_constant(assembler)
        self.matrix = whole.submatrix(self.mask)
        self.bounds = (
            -inf if system.lower is None else system.lower,
            inf if system.upper is None else system.upper,
        )

    def _require_constant(self, assembler: Assembler) -> None:
        if assembler.changes(assembler.effort.curvature):
            times = np.linspace(0, assembler.system.horizon, 65)
            values = assembler.along(assembler.effort, times, np.ones(len(times)))
            if np.ptp(values) > 1e-12 * values.max():
                raise InputError(TIMED_EFFORT)

    @cached_property
    def inverse(self) -> Map:
        matrix = self.matrix.petsc.copy()
        try:
            return Factorisation(matrix, "effort", small=False, may_be_singular=True)
        except SingularMatrix as error:
            raise InputError(f"{error}, so some control costs nothing; add its square") from None

    def squares(self, v: Array) -> Array:
        """vᵀRv at each time."""
        return np.asarray(allreduce((v * self.matrix(v)).sum(axis=1)))

    def extended(self, v: Array) -> Array:
        """With zeros for the unknowns that it does not see."""
        whole = np.zeros((len(v), len(self.mask)))
        whole[:, self.mask] = v
        return whole

    def nearest(self, wanted: Array) -> Array:
        """The nearest controls within the bounds, in this norm. If R is diagonal, that is a clip.

        All times go at once through projected gradient steps with Nesterov's momentum.
        """
        v = np.clip(wanted, *self.bounds)
        times = allreduce((v != wanted).sum(axis=1)) > 0
        if not times.any():
            return v
        goal, now = wanted[times], v[times]
        sizes = allreduce((goal**2 + now**2).sum(axis=1)) + 1e-300
        ahead, count = now, 0
        for _ in range(_MOST_ITERATIONS):
            new = np.clip(ahead - self._step * self.matrix(ahead - goal), *self.bounds)
            if broadcast(
                (allreduce(((new - ahead) ** 2).sum(axis=1)) / sizes).max() < _ACCURACY**2
            ):
                v[times] = new
                return v
            uphill = allreduce(((ahead - new) * (new - now)).sum(axis=1) @ (1 / sizes)) > 0
            count = 0 if broadcast(uphill) else count + 1
            ahead, now = new + count / (count + 3) * (new - now), new
        raise SolverError("the nearest control within the bounds was not found; coarsen its space")

    @cached_property
    def _step(self) -> Array:
        """Jacobi's step, shortened by Gershgorin's bound so that it cannot overshoot."""
        diagonal = self.matrix.diagonal()
        ratios = abs(self.matrix.rows).sum(axis=1) / diagonal
        return np.asarray(1 / (diagonal * WORLD.allreduce(ratios.max(initial=1), MPI.MAX)))

    def derivative_of_nearest(self, v: Array) -> Map:
        """At the controls that `nearest` gave: the projection that keeps those at a bound fixed."""
        inactive = (self.bounds[0] < v) & (v < self.bounds[1])
        times = allreduce((~inactive).sum(axis=1)) > 0
        mask, diagonal = inactive[times], self.matrix.diagonal()
        options = {"ksp_type": "cg", "ksp_rtol": _ACCURACY, "ksp_atol": 1e-300}
        options["ksp_max_it"] = _MOST_ITERATIONS
        solver = ShellSolver("the projection within the bounds", mask.size, Options(options, {}))

        def project(direction: Array) -> Array:
            change = direction.copy()
            if times.any():
                flat, _ = solver.solve(
                    lambda u: mask * self.matrix(u.reshape(mask.shape)),
                    lambda u: u.reshape(mask.shape) / diagonal,
                    mask * self.matrix(direction[times]),
                )
                change[times] = flat.reshape(mask.shape)
            return change

        return project
