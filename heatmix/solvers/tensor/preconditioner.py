"""The modal preconditioner of A, with its coarse correction.

In the eigenbasis, A is nearly one small banded matrix in time for each mode. What couples the
modes is the term on q, and that matters only along the one function of time per mode that almost
solves Pφ = 0. On the span of those, A is solved exactly.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.linalg import lapack

from heatmix.arrays import Array, Indices
from heatmix.discretisation.weighted_mass import WeightedMass
from heatmix.errors import SolverError
from heatmix.runtime.ranks import agreed, joined, share, total
from heatmix.solvers.tensor.constraint import Constraint

COARSE_MODES = 2500
_RELEVANT = 0.02


class _Blocks:
    """Σ factors[j][mode] × matrices[j] for every mode, factored as one banded matrix."""

    def __init__(self, factors: Array, matrices: Array, bandwidth: int) -> None:
        size = matrices.shape[1]
        bands = np.zeros((len(matrices), size, bandwidth + 1))
        for k in range(min(bandwidth + 1, size)):
            bands[:, : size - k, k] = np.diagonal(matrices, -k, 1, 2)
        for safety in (1e-14, 1e-11, 1e-8):
            stacked = (factors.T @ bands.reshape(len(bands), -1)).reshape(-1, bandwidth + 1)
            stacked[:, 0] *= 1 + safety
            self._factor, failed = lapack.dpbtrf(stacked.T, lower=True, overwrite_ab=True)
            if not total(failed):
                return
        raise SolverError("the preconditioner is singular to rounding; use a milder grid or r")

    def solve(self, load: Array) -> Array:
        """For loads shaped (mode, time), which are overwritten."""
        if not load.size:
            return load
        u, _ = lapack.dpbtrs(self._factor, load.ravel(), lower=True, overwrite_b=True)
        return np.asarray(u).reshape(load.shape)


class ModalPreconditioner:
    """An approximate inverse of A = observation + `fixed` in time + r PᵀP."""

    def __init__(
        self,
        constraint: Constraint,
        observations: Sequence[WeightedMass],
        fixed: Array,
        r: float,
        kept: Indices,
        bandwidth: int,
        sizes: Sequence[int],
    ) -> None:
        spectrum = constraint.spectrum
        self._kept, self._rotation, self._rates = kept, spectrum.rotation, spectrum.rates.ravel()
        index = np.indices(spectrum.rates.shape[1:]).reshape(len(sizes), -1)
        index[0] += share(sizes[0]).start
        self._index = index
        seen = [observation.diagonal().ravel() for observation in observations]
        if self._rotation is not None:
            self._rotated = np.flatnonzero((index.T < spectrum.counts).all(axis=1))
            self._columns = _my_range(len(self._rotated))
            mixing = self._rotation[:, self._columns] ** 2
            for diagonal in seen:
                diagonal[self._rotated] = joined(diagonal[self._rotated]) @ mixing
        still, moving, unmodelled = (
            table[:, kept] for table in (spectrum.still, spectrum.moving, spectrum.unmodelled)
        )
        fixed = fixed[np.ix_(kept, kept)] + r * unmodelled.T @ unmodelled
        weights = [observation.in_time[np.ix_(kept, kept)] for observation in observations]
        cross, square = r * still.T @ moving, r * still.T @ still
        matrices = np.array([fixed + r * moving.T @ moving, cross + cross.T, square, *weights])
        rates = self._rates
        factors = np.array([np.ones_like(rates), rates, rates**2 + spectrum.defects.ravel(), *seen])
        self._blocks = _Blocks(factors, matrices, bandwidth)

        observed = np.array(seen), np.array(weights)
        _, share_of_q = _soft_shapes(self._blocks, *observed)
        self._chosen, counts = self._choose(share_of_q, spectrum.counts)
        # With the term on q in the blocks, the iteration cannot tell apart the shapes that it
        # dominates. So the shapes are found again with that term all but removed.
        faint = factors[:, self._chosen] * np.array([1, 1, 1, *[1e-9] * len(seen)])[:, None]
        shapes, _ = _soft_shapes(_Blocks(faint, matrices, bandwidth), faint[3:], observed[1])
        energies = np.einsum("jk,jki,ki->k", factors[:, self._chosen], shapes @ matrices, shapes)
        self._shapes = shapes / np.sqrt(np.abs(energies))[:, None]
        numbers = joined(np.ravel_multi_index(tuple(index[:, self._chosen]), counts))
        self._mine = _my_range(len(self._chosen))
        self._coarse = None
        if len(numbers):
            z, mu = joined(self._shapes), joined(rates[self._chosen])[:, None]
            images = z @ moving.T + mu * (z @ still.T)
            matrix = np.diag(r * (images**2).sum(axis=1) + ((z @ fixed) * z).sum(axis=1))
            matrix += constraint.defects_among(counts)[np.ix_(numbers, numbers)] * (
                z @ square @ z.T
            )
            for observation in observations:
                for in_space, in_time in observation.on_slowest(counts):
                    matrix += self._among(in_space, numbers) * (
                        z @ in_time[np.ix_(kept, kept)] @ z.T
                    )
            self._coarse = agreed(_cholesky(matrix))

    def _among(self, matrix: Array, numbers: Indices) -> Array:
        if self._rotation is None:
            return matrix[np.ix_(numbers, numbers)]
        vectors = self._rotation[:, numbers]
        return np.asarray(vectors.T @ (matrix @ vectors))

    def _choose(self, shares: Array, rotated: tuple[int, ...]) -> tuple[Indices, tuple[int, ...]]:
        """This rank's coarse modes, and a box of modes that holds those of all ranks."""
        if rotated:
            return self._rotated[shares[self._rotated] > _RELEVANT], rotated
        relevant = np.flatnonzero(shares > _RELEVANT)
        order = np.argsort(rates := joined(self._rates[relevant]), kind="stable")
        boxes = np.maximum.accumulate(joined(self._index[:, relevant].T)[order] + 1)
        fitting = int((boxes.prod(axis=1) <= COARSE_MODES).sum())
        limit = rates[order[fitting]] if fitting < len(order) else np.inf
        counts = tuple(map(int, boxes[fitting - 1])) if fitting else (1,) * len(self._index)
        return relevant[self._rates[relevant] < limit], counts

    def __call__(self, load: Array) -> Array:
        flat = load.reshape(len(load), prod(load.shape[1:]))
        modal = flat[self._kept].T.copy()
        if self._rotation is not None:
            modal[self._rotated] = self._rotation[:, self._columns].T @ joined(modal[self._rotated])
        along_shapes = (self._shapes * modal[self._chosen]).sum(axis=1)
        u = self._blocks.solve(modal)
        if self._coarse is not None:
            exact, _ = lapack.dpotrs(self._coarse, joined(along_shapes), lower=True)
            # The blocks have answered along the shapes too, so their answer there is taken back.
            u[self._chosen] += (exact[self._mine] - along_shapes)[:, None] * self._shapes
        if self._rotation is not None:
            u[self._rotated] = self._rotation[self._columns] @ joined(u[self._rotated])
        result = np.zeros(flat.shape)
        result[self._kept] = u.T
        return result.reshape(load.shape)


def _soft_shapes(blocks: _Blocks, seen: Array, weights: Array) -> tuple[Array, Array]:
    """For each mode, the function of time on which the term on q has its largest share.

    Found by inverse iteration, and scaled to unit energy in the mode's block.
    """
    shapes = np.ones((seen.shape[1], weights.shape[1]))
    for _ in range(3):
        load = sum(s[:, None] * (shapes @ w) for s, w in zip(seen, weights, strict=True))
        shapes = blocks.solve(np.array(load))
        energy = (shapes * load).sum(axis=1, keepdims=True)
        shapes /= np.sqrt(np.where(energy > 0, energy, 1))
    shares = sum(
        s * ((shapes @ w) * shapes).sum(axis=1) for s, w in zip(seen, weights, strict=True)
    )
    return shapes, np.asarray(shares)


def _my_range(count: int) -> slice:
    """Where this rank's `count` items lie when those of all ranks are joined."""
    counts = joined(np.array([count]))
    start = int(counts[: share(len(counts)).start].sum())
    return slice(start, start + count)


def _cholesky(matrix: Array) -> Array:
    """The factor of a matrix with a diagonal near 1, which rounding may have made indefinite."""
    for shift in (1e-15, 1e-13, 1e-11, 1e-8, 1e-5, 1e-2):
        factor, failed = lapack.dpotrf(matrix + shift * np.eye(len(matrix)), lower=True)
        if not failed:
            return np.asarray(factor)
    raise SolverError("the coarse correction is singular to rounding; use a milder grid or r")
