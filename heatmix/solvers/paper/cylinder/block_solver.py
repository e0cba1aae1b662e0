"""PETSc's solvers for the assembled saddle point [[A, Bᵀ], [B, S]], or for A alone."""

from collections.abc import Callable, Mapping

import numpy as np

from heatmix.arrays import Array
from heatmix.formulations.scheme import Scheme
from heatmix.runtime.factorisation import factor
from heatmix.runtime.krylov import Options, Owner, require_convergence
from heatmix.runtime.libraries import WORLD, PETSc

CORRECTION_RTOL = 1e-2
"""How far the iteration on λ goes in a correction."""


def _mumps(prefix: str, kind: str) -> dict[str, str]:
    return {f"{prefix}pc_type": kind, f"{prefix}pc_factor_mat_solver_type": "mumps"}


_SCHUR = {
    "ksp_type": "preonly",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "full",
    "fieldsplit_phi_ksp_type": "preonly",
    "fieldsplit_lam_ksp_rtol": 1e-10,
    "fieldsplit_lam_ksp_atol": 1e-300,
    "fieldsplit_lam_ksp_max_it": 2000,
}
# The paper's dual method: A is factored, and λ is found by conjugate gradients in L².
_DUAL = {
    **_SCHUR,
    **_mumps("fieldsplit_phi_", "cholesky"),
    **_mumps("fieldsplit_lam_", "cholesky"),
    "fieldsplit_lam_ksp_type": "cg",
    "fieldsplit_lam_ksp_norm_type": "natural",
}
# In II, A is singular. With the rows swapped, both diagonal blocks are heat operators.
_SWAPPED = {
    **_SCHUR,
    **_mumps("fieldsplit_phi_", "lu"),
    **_mumps("fieldsplit_lam_", "lu"),
    "fieldsplit_lam_ksp_type": "gmres",
    "fieldsplit_lam_ksp_gmres_restart": 200,
    "fieldsplit_lam_ksp_gmres_cgs_refinement_type": "refine_always",
    "pc_fieldsplit_schur_precondition": "a11",
}
_DIRECT = {"ksp_type": "preonly", **_mumps("", "cholesky")}


class BlockSolver:
    """Solves for each rank's unknowns of φ followed by its unknowns of λ."""

    def __init__(
        self,
        blocks: tuple[PETSc.Mat, PETSc.Mat | None, PETSc.Mat | None],
        state_mass: Callable[[], PETSc.Mat],
        scheme: Scheme,
        given: Mapping[str, str | None],
    ) -> None:
        a, b, s = blocks
        direct = scheme.solver == "direct"
        self._own = own = Owner()
        self._swapped = not direct and not scheme.formulation.strong
        self._split = a.getLocalSize()[0]
        rows = [[a]] if b is None else [[a, own(b.transpose(PETSc.Mat()))], [b, s]]
        nest = own(PETSc.Mat().createNest(rows[::-1] if self._swapped else rows, comm=WORLD))
        matrix = own(nest.convert("aij", PETSc.Mat())) if direct else nest
        if direct:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        elif not self._swapped:
            a.setOption(PETSc.Mat.Option.SPD, True)
        self._options = Options(_DIRECT if direct else _SWAPPED if self._swapped else _DUAL, given)
        self._ksp = ksp = own(PETSc.KSP().create(WORLD))
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.setOperators(matrix)
        with self._options.applied():
            ksp.setFromOptions()
            if split := ksp.pc.getType() == "fieldsplit":
                ksp.pc.setFieldSplitIS(*zip(("phi", "lam"), nest.getNestISs()[0], strict=True))
                if not self._swapped:
                    mass = own(state_mass())
                    mass.scale(-1)  # the Schur complement is negative definite
                    if s is not None:  # it is near S − mass/r
                        mass.axpy(scheme.r, s)
                    ksp.pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, mass)
            factor(ksp, "the system")
            self._inner = list(map(own, ksp.pc.getFieldSplitSubKSP())) if split else []
            for inner, name in zip(self._inner, ("φ", "λ"), strict=False):
                factor(inner, f"the block of {name}")
        self._rtol = [inner.rtol for inner in self._inner]
        size = (nest.getLocalSize()[0], nest.getSize()[0])
        self._x, self._b = (own(PETSc.Vec().createMPI(size, comm=WORLD)) for _ in range(2))

    def solve(self, load: Array, correction: bool) -> tuple[Array, int]:
        """Return the solution and the iterations on λ. A `correction` is solved loosely."""
        self._b.array_w[:] = np.roll(load, -self._split) if self._swapped else load
        if self._inner:
            self._inner[-1].rtol = max(self._rtol[-1], CORRECTION_RTOL if correction else 0)
        with self._options.applied():
            self._ksp.solve(self._b, self._x)
        self._options.warn_of_unread()
        # PETSc goes on when an inner solver merely runs out of iterations.
        for inner, name in zip(self._inner, ("φ", "λ"), strict=False):
            require_convergence(inner, f"the inner solve for {name}")
        require_convergence(self._ksp, "the outer solve")
        counted = self._inner[-1] if self._inner else self._ksp
        return self._x.array_r.copy(), counted.getIterationNumber()
