"""The matrices in time of all modes, and their exact correction for a control on faces."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from heatmix.arrays import Array, SparseArray
from heatmix.errors import SolverError
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.ranks import allreduce


class Blocks:
    """Σ factors[j][mode] × matrices[j] for every mode, factored as one banded matrix."""

    def __init__(self, factors: Array, matrices: Array, bandwidth: int) -> None:
        size = matrices.shape[1]
        self.shape = (factors.shape[1], size)
        bands = np.zeros((len(matrices), size, bandwidth + 1))
        for k in range(min(bandwidth + 1, size)):
            bands[:, : size - k, k] = np.diagonal(matrices, -k, 1, 2)
        # Rounding may make a block indefinite, which a slightly larger diagonal cures.
        for safety in (1e-14, 1e-11, 1e-8):
            stacked = (factors.T @ bands.reshape(len(bands), -1)).reshape(-1, bandwidth + 1)
            stacked[:, 0] *= 1 + safety
            self._factor, failed = lapack.dpbtrf(stacked.T, lower=True, overwrite_ab=True)
            if not allreduce(failed):
                return
        raise SolverError("the preconditioner is singular to rounding; use a milder grid or r")

    def solve(self, load: Array) -> Array:
        """For loads shaped (mode, time), which are overwritten."""
        if not load.size:
            return load
        u, _ = lapack.dpbtrs(self._factor, load.ravel(), lower=True, overwrite_b=True)
        return np.asarray(u).reshape(load.shape)


class BlocksWithFaces:
    """The inverse of blocks + GᵀG, by Woodbury's formula, where G is the weighted flux on faces.

    That term has low rank and outweighs the blocks near T, so no diagonal can stand in for it.
    """

    def __init__(self, blocks: Blocks, fluxes: Sequence[SparseArray], in_time: Array) -> None:
        """Each of `fluxes` is a sparse matrix from this rank's modes to those of one face."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self._blocks = blocks
        self._flux = sparse.vstack(fluxes, "csr")
        values, vectors = np.linalg.eigh(in_time)
        kept = values > 1e-16 * values[-1]
        self._root = vectors[:, kept] * np.sqrt(values[kept])
        modes, rank = blocks.shape[0], int(kept.sum())
        columns = [blocks.solve(np.tile(w, (modes, 1))) @ self._root for w in self._root.T]
        inverses = np.stack(columns, 1)
        linked = abs(self._flux) @ abs(self._flux).T
        linked.sort_indices()
        first, second = linked.nonzero()
        entries = self._flux[first].multiply(self._flux[second]) @ inverses.reshape(modes, rank**2)
        size = rank * self._flux.shape[0]
        mine = sparse.bsr_array(
            (entries.reshape(-1, rank, rank), second, linked.indptr), (size, size)
        )
        capacitance = WORLD.allreduce(mine.tocsc()) + sparse.eye_array(size, format="csc")
        self._solve = splu(capacitance, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve

    def solve(self, load: Array) -> Array:
        u = self._blocks.solve(load)
        flux = allreduce(self._flux @ u @ self._root)
        reaction = self._solve(flux.ravel()).reshape(flux.shape)
        return np.asarray(u - self._blocks.solve(self._flux.T @ (reaction @ self._root.T)))
