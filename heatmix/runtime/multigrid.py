"""A Krylov method with PETSc's multigrid, whose time and memory grow only as the matrix does."""

import numpy as np

from heatmix.arrays import Array
from heatmix.runtime.krylov import Options, Owner
from heatmix.runtime.libraries import WORLD, PETSc

# On tetrahedra of degree 3 this smoother was a quarter faster than SSOR, and it is the same on any
# number of ranks.
_TWO_LEVELS = {
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 3,
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "gamg",
}
# With this norm, the last iteration needs no cycle. Most solves take only one or two.
_CONJUGATE_GRADIENTS = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
_GMRES = {"ksp_type": "gmres", "ksp_gmres_restart": 20}


class Multigrid:
    """GAMG, below a first coarse level that `interpolation` gives, if that is not None."""

    def __init__(
        self, matrix: PETSc.Mat, interpolation: PETSc.Mat | None, symmetric: bool, most: int
    ) -> None:
        options = (_CONJUGATE_GRADIENTS if symmetric else _GMRES) | {"ksp_max_it": most}
        options |= {"ksp_atol": 1e-300} | (_TWO_LEVELS if interpolation is not None else {})
        self._own, self._options = Owner(), Options(options, {})
        self._ksp = ksp = self._own(PETSc.KSP().create(WORLD))
        matrix.setOption(PETSc.Mat.Option.SPD, symmetric)
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.setOperators(matrix)
        ksp.pc.setType("gamg" if interpolation is None else "mg")
        if interpolation is not None:
            ksp.pc.setMGLevels(2)
            ksp.pc.setMGInterpolation(1, self._own(interpolation))
        with self._options.applied():
            ksp.setFromOptions()
            ksp.setUp()
        self._x, self._b = map(self._own, matrix.createVecs())

    def __call__(self, loads: Array, rtol: float) -> tuple[Array, bool]:
        """Solve for each row of `loads`, and tell whether all reached the tolerance."""
        result, converged, self._ksp.rtol = np.empty(loads.shape), True, rtol
        with self._options.applied():
            for load, out in zip(loads, result, strict=True):
                self._b.array_w[:] = load
                size = self._b.norm(PETSc.NormType.INFINITY) or 1.0  # its square may underflow
                self._b.array_w[:] = load / size
                self._ksp.solve(self._b, self._x)
                out[:] = size * self._x.array_r
                converged &= self._ksp.getConvergedReason() > 0
        return result, converged
