"""Sparse matrices whose rows are divided among the ranks, applied to NumPy arrays."""

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add

import numpy as np
from scipy import sparse

from heatmix.arrays import Array, SparseArray
from heatmix.runtime.krylov import Owner
from heatmix.runtime.libraries import WORLD, PETSc


class DistributedMatrix:
    """It takes a PETSc matrix over. Vectors are shaped (vector, this rank's entries)."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._own = Owner()
        self.petsc = self._own(matrix)
        self._x, self._y = map(self._own, matrix.createVecs())

    @cached_property
    def rows(self) -> SparseArray:
        """This rank's rows, with the columns of all ranks."""
        starts, columns, values = self.petsc.getValuesCSR()
        return sparse.csr_array((values, columns, starts), (len(starts) - 1, self.petsc.size[1]))

    def diagonal(self) -> Array:
        self.petsc.getDiagonal(self._y)
        return np.array(self._y.array_r)

    def keep(self, rows: Array, columns: Array | None = None) -> "DistributedMatrix":
        """Set to zero what is outside these masks."""
        self._y.array_w[:] = rows
        self._x.array_w[:] = True if columns is None else columns
        self.petsc.diagonalScale(self._y, self._x)
        return self

    def submatrix(self, chosen: Array) -> "DistributedMatrix":
        """Of a square matrix: the rows and columns of a mask."""
        numbers = self.petsc.owner_range[0] + np.flatnonzero(chosen)
        indices = self._own(PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=WORLD))
        return DistributedMatrix(self.petsc.createSubMatrix(indices, indices))

    def __call__(self, u: Array, transposed: bool = False) -> Array:
        if WORLD.size == 1 and len(u) > 1:  # SciPy reads the matrix once for all the vectors
            return np.asarray(u @ self.rows if transposed else (self.rows @ u.T).T)
        x, y = (self._y, self._x) if transposed else (self._x, self._y)
        image = np.empty((len(u), y.local_size))
        for vector, out in zip(u, image, strict=True):
            x.array_w[:] = vector
            (self.petsc.multTranspose if transposed else self.petsc.mult)(x, y)
            out[:] = y.array_r
        return image

    @cached_property
    def is_symmetric(self) -> bool:
        """To rounding in each row, so that small rows count as much as large ones."""
        x = np.random.default_rng(WORLD.rank).uniform(1, 2, (1, self._x.local_size))
        difference = np.abs(self(x) - self(x, transposed=True))[0]
        return not WORLD.allreduce(int((difference > 1e-12 * abs(self.rows).sum(axis=1)).sum()))


def each_row(matrices: Sequence[DistributedMatrix], u: Array, transposed: bool = False) -> Array:
    """Apply a matrix of its own to each row."""
    if all(matrix is matrices[0] for matrix in matrices):
        return matrices[0](u, transposed)
    return np.vstack([m(row[None], transposed) for m, row in zip(matrices, u, strict=True)])


def kronecker_sum(terms: Sequence[tuple[SparseArray, Array]]) -> SparseArray:
    """Σ rows ⊗ block. Each unknown becomes a few neighbours, and so stays on its rank."""
    # Most terms have their entries in the same places, which are sorted.
    unlike = {(rows.indptr.tobytes(), rows.indices.tobytes()): rows for rows, _ in terms}.values()
    marks = [sparse.csr_array((np.ones(r.nnz), r.indices, r.indptr), r.shape) for r in unlike]
    pattern = reduce(add, marks)
    entries = [r.data if r.nnz == pattern.nnz else r[pattern.tocoo().coords] for r, _ in terms]
    blocks = np.tensordot(entries, [block for _, block in terms], (0, 0))
    shape = tuple(blocks.shape[1] * n for n in pattern.shape)
    return sparse.bsr_array((blocks, pattern.indices, pattern.indptr), shape).tocsr()
