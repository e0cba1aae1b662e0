"""Sparse factorisations that either succeed or say why not."""

import numpy as np
from scipy.sparse.linalg import SuperLU, splu

from heatmix.arrays import Array, Indices, SparseArray
from heatmix.errors import SolverError
from heatmix.runtime.krylov import Options, Owner, failures_reported
from heatmix.runtime.libraries import WORLD, PETSc
from heatmix.runtime.memory import require_countable

_EXTRA_WORKSPACE = (100, 400, 1600)  # per cent; each try costs a factorisation, so they grow fast
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -14, -15, -17, -20)
_OUT_OF_MEMORY = "it ran out of memory; use a coarser grid, or more machines"
# The values of INFOG(1), from the section on error diagnostics in MUMPS's guide.
_MEANINGS = {
    -2: "the matrix has no entries, or more than MUMPS can count; change the grid",
    -6: "the matrix is singular in its structure, with a row or a column that is empty",
    -10: "the matrix is singular",
    -19: "it needs more memory than -mat_mumps_icntl_23 allows; raise that limit, or remove it",
    **dict.fromkeys((-5, -7, -13), _OUT_OF_MEMORY),
    **dict.fromkeys(_WORKSPACE_TOO_SMALL, "its workspace is too small, even when enlarged"),
}
# Rounding leaves a pivot near 1e-16 in place of zero, and MUMPS would divide by it. This is of the
# scaled matrix.
_FIND_NULL_PIVOTS = {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-13}
# The sum of the squared half-widths of the rows, about that of 10,000 unknowns of a flow in 2D.
_MOST_FOR_SUPERLU = 3e9


class SingularMatrix(SolverError):
    """A factorisation found null pivots."""


def factor(ksp: PETSc.KSP, name: str) -> None:
    """Set up a solver. If MUMPS runs out of workspace, give it more and try again."""
    for extra_percent in (*_EXTRA_WORKSPACE, None):
        ksp.setUp()
        if not ksp.pc.getFailedReason():
            return
        code = 0
        if ksp.pc.getType() in ("lu", "cholesky") and ksp.pc.getFactorSolverType() == "mumps":
            code = ksp.pc.getFactorMatrix().getMumpsInfog(1)
        if code not in _WORKSPACE_TOO_SMALL or extra_percent is None:
            reason = _MEANINGS.get(code, f"MUMPS error {code}" if code else "a pivot was zero")
            error = SingularMatrix if code in (-6, -10) else SolverError
            raise error(f"the factorisation of {name} failed: {reason}")
        database, operators = PETSc.Options(ksp.getOptionsPrefix()), ksp.getOperators()
        if "mat_mumps_icntl_14" in database:  # MUMPS would read it again
            database["mat_mumps_icntl_14"] = extra_percent
        ksp.reset()
        ksp.pc.setFailedReason(0)
        ksp.setOperators(*operators)
        ksp.pc.setFactorSolverType("mumps")
        ksp.pc.setFactorSetUpSolverType()
        ksp.pc.getFactorMatrix().setMumpsIcntl(14, extra_percent)


def distributed(rows: SparseArray) -> PETSc.Mat:
    """The square PETSc matrix of which this rank holds these SciPy rows."""
    rows = rows.tocsr()
    rows.sort_indices()
    require_countable(max(rows.nnz, rows.shape[1]), "entries of a matrix on one rank")
    sizes = (rows.shape[0], rows.shape[1])
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=WORLD)


def summed_over_ranks(part: SparseArray, numbers: Indices, owned: int) -> PETSc.Mat:
    """The PETSc matrix that is the sum of each rank's SciPy one, whose rows have these numbers."""
    if WORLD.size == 1:
        return distributed(part)
    entries, sizes = part.tocoo(), (owned, PETSc.DETERMINE)
    matrix = PETSc.Mat().create(WORLD)
    matrix.setSizes((sizes, sizes))
    matrix.setType("aij")
    matrix.setPreallocationCOO(*(numbers[index].astype(PETSc.IntType) for index in entries.coords))
    matrix.setValuesCOO(entries.data)
    return matrix


class Factorisation:
    """The factors of a matrix, for many right sides. Only a `small` one must need no pivoting."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        name: str,
        small: bool,
        symmetric: bool = True,
        may_be_singular: bool = False,
    ) -> None:
        self._own = Owner()
        self._ksp = self._own(PETSc.KSP().create(WORLD))
        self._ksp.setOperators(self._own(matrix))
        self._ksp.setType("preonly")
        self._ksp.pc.setType("cholesky" if symmetric else "lu")
        # On a small matrix the overhead of each call to MUMPS outweighs its work.
        self._native = small and WORLD.size == 1
        if self._native:
            self._ksp.pc.setFactorSolverType("petsc")
            self._ksp.pc.setFactorOrdering("qmd")
            self._ksp.pc.setFactorPivot(zeropivot=1e-300)  # the default depends on the units
        else:
            self._ksp.pc.setFactorSolverType("mumps")
        options = Options(_FIND_NULL_PIVOTS if may_be_singular else {}, {})
        self._ksp.setOptionsPrefix(options.prefix)
        with options.applied():
            factor(self._ksp, name)
        if may_be_singular and self._ksp.pc.getFactorMatrix().getMumpsInfog(28):
            raise SingularMatrix(f"the matrix of {name} is singular")
        self._x, self._b = map(self._own, matrix.createVecs())

    @property
    def bytes(self) -> float:
        """What MUMPS took, over all ranks."""
        return 1e6 * max(float(self._ksp.pc.getFactorMatrix().getMumpsInfog(22)), 0.1)

    def __call__(self, loads: Array, transposed: bool = False) -> Array:
        """Solve for each row of `loads`."""
        with failures_reported():
            if not self._native and len(loads) != 1 and not transposed:
                return self._as_block(loads)
            result = np.empty(loads.shape)
            for load, out in zip(loads, result, strict=True):
                self._b.array_w[:] = load
                (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._b, self._x)
                out[:] = self._x.array_r
            return result

    def _as_block(self, loads: Array) -> Array:
        sizes = (self._b.getSizes(), (PETSc.DECIDE, len(loads)))
        b = PETSc.Mat().createDense(sizes, comm=WORLD).setUp()
        if loads.size:
            b.getDenseArray()[:] = loads.T
        b.assemble()
        self._ksp.matSolve(b, x := b.duplicate())
        result = x.getDenseArray(readonly=True).T.copy() if loads.size else np.empty(loads.shape)
        b.destroy()
        x.destroy()
        return result


class SerialFactorisation:
    """SuperLU's factors, real or complex. On a narrow matrix they solve faster than MUMPS's."""

    def __init__(self, factors: SuperLU) -> None:
        self._factors, self.bytes = factors, 24.0 * factors.nnz

    def __call__(self, loads: Array, transposed: bool = False) -> Array:
        return np.asarray(self._factors.solve(loads.T, "T" if transposed else "N").T)


def serial_factorisation(rows: SparseArray) -> SerialFactorisation | None:
    """None unless there is one rank, the matrix is narrow, and the factors prove accurate."""
    if WORLD.size > 1 or not np.diff(rows.indptr).all():
        return None
    widths = np.maximum.reduceat(rows.indices, rows.indptr[:-1]) - np.arange(rows.shape[0])
    if np.sum(widths**2.0) > _MOST_FOR_SUPERLU:
        return None
    try:
        factors = splu(rows.tocsc(), "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot was zero, and MUMPS can tell why
        return None
    x = np.random.default_rng(0).uniform(1, 2, rows.shape[0])
    is_accurate = np.abs(factors.solve(rows @ x) - x).max() < 1e-8
    return SerialFactorisation(factors) if is_accurate else None
