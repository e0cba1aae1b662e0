"""Sparse matrices on the unknowns of a mesh, whose rows PETSc divides among the ranks."""

import numpy as np
from scipy import sparse

from heatmix.arrays import Array
from heatmix.elements.mesh_dofs import MeshDofs
from heatmix.runtime.krylov import Owner
from heatmix.runtime.libraries import WORLD, PETSc
from heatmix.runtime.memory import require_countable


class MeshMatrix:
    """It has room to couple the unknowns of each cell. Calling it multiplies by it."""

    def __init__(self, dofs: MeshDofs, matrix: PETSc.Mat | None = None) -> None:
        self.dofs = dofs
        self._own = Owner()
        self.petsc = self._own(_preallocated(dofs) if matrix is None else matrix)
        self._x, self._y = map(self._own, self.petsc.createVecs())

    def zeros_like(self) -> "MeshMatrix":
        """Another matrix, which shares this one's arrays of indices."""
        sharing = PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN
        return MeshMatrix(self.dofs, self.petsc.duplicate(sharing))

    def plus(self, factor: float, other: "MeshMatrix") -> "MeshMatrix":
        """This matrix and a multiple of another on the same unknowns."""
        total = self.zeros_like()
        self.petsc.copy(total.petsc, PETSc.Mat.Structure.SAME)
        total.petsc.axpy(factor, other.petsc, PETSc.Mat.Structure.SAME)
        return total

    def decouple(self, free: Array) -> None:
        """Leave only the diagonal in the rows and columns that are not free."""
        self.petsc.getDiagonal(self._y)
        self._x.array_w[:] = free[0]
        self.petsc.diagonalScale(self._x, self._x)
        self.petsc.setDiagonal(self._y)

    def diagonal(self) -> Array:
        self.petsc.getDiagonal(self._y)
        return np.array(self._y.array_r[None])

    def __call__(self, u: Array, transposed: bool = False) -> Array:
        image = np.empty(u.shape)
        # PETSc reads the matrix once for four vectors, which halves the time of a large product.
        if len(u) > 1 and not transposed and not self.dofs.is_small:
            sizes = (self._x.getSizes(), (PETSc.DECIDE, len(u)))
            block = PETSc.Mat().createDense(sizes, array=np.asfortranarray(u.T), comm=WORLD)
            product = self.petsc.matMult(block)
            image[:] = product.getDenseArray(readonly=True).T if image.size else 0
            block.destroy()
            product.destroy()
            return image
        for row, out in zip(u, image, strict=True):
            self._x.array_w[:] = row
            (self.petsc.multTranspose if transposed else self.petsc.mult)(self._x, self._y)
            out[:] = self._y.array_r
        return image


def _preallocated(dofs: MeshDofs) -> PETSc.Mat:
    """An empty matrix, with room in each row for the unknowns that share a cell with its own."""
    (cells, width), size = dofs.dofmap.shape, dofs.size
    entries = np.ones(cells * width, bool), dofs.dofmap.ravel(), width * np.arange(cells + 1)
    incidence = sparse.csr_array(entries, (cells, dofs.size_with_ghosts))
    incidence.indices, incidence.indptr = sparse.safely_cast_index_arrays(incidence)
    neighbours = incidence.T.tocsr()
    own, ghosts = (
        np.diff((neighbours @ incidence[:, part]).indptr) for part in np.s_[:size, size:]
    )
    # What other ranks add to a row may fall in either part of it.
    (theirs,) = dofs.summed(np.pad(1.0 * (own + ghosts)[None, size:], ((0, 0), (size, 0))))
    require_countable(own.sum(dtype=float) + theirs.sum(), "entries of a matrix on one rank")
    counts = (
        np.minimum(count[:size] + theirs, most).astype(PETSc.IntType)
        for count, most in ((own, size), (ghosts, dofs.index_map.size_global - size))
    )
    sizes = (size, dofs.index_map.size_global)
    matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=tuple(counts), comm=WORLD)
    # PETSc sets this only on ranks that have rows, and they would then assemble out of step.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    numbers = PETSc.LGMap().create(dofs.numbers.astype(PETSc.IntType), comm=WORLD)
    matrix.setLGMap(numbers, numbers)
    numbers.destroy()
    return matrix
