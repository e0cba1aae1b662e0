"""The modal preconditioner of A, with its coarse correction.

In the eigenbasis, A is nearly one small banded matrix in time for each mode. What couples the
modes is the term on q, and that matters most along the one function of time per mode, its *soft
shape*, that almost solves Pφ = 0. On the span of those, A is solved exactly.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.linalg import lapack

from heatmix.arrays import Array, Indices, SparseArray
from heatmix.errors import SolverError
from heatmix.runtime.ranks import allgather, broadcast, share
from heatmix.solvers.paper.tensor.blocks import Blocks, BlocksWithFaces
from heatmix.solvers.paper.tensor.constraint import Constraint
from heatmix.spaces.box_sampling import BoxMass
from heatmix.spaces.box_space import BoxSpace

_COARSE_MODES = 6000  # their dense factor takes 300 MB and a few seconds
_RELEVANT_SHARE = 0.01  # a mode with less of the term on q moves no eigenvalue by more than this
_CAPACITANCE_ENTRIES = 5e7  # 400 MB


class ModalPreconditioner:
    """An approximate inverse of A = observations + `fixed` in time + r PᵀP, on the `kept` times."""

    def __init__(
        self,
        space: BoxSpace,
        constraint: Constraint,
        observations: Sequence[BoxMass],
        fixed: Array,
        r: float,
        kept: Indices,
        bandwidth: int,
    ) -> None:
        spectrum = constraint.spectrum
        among_kept = np.ix_(kept, kept)
        self._kept, self._rotation = kept, spectrum.rotation
        self._rates = rates = spectrum.rates.ravel()
        self._index = np.indices(space.shape).reshape(len(space.shape), -1)
        self._index[0] += share(len(space.modes[0].rates)).start
        # The strength of the term on q in each mode, after the slowest have been rotated.
        diagonals = np.array([observation.diagonal().ravel() for observation in observations])
        strengths = diagonals.copy()
        if self._rotation is not None:
            self._rotated = np.flatnonzero((spectrum.counts > self._index.T).all(axis=1))
            self._columns = _my_range(len(self._rotated))
            mixing = self._rotation[:, self._columns] ** 2
            strengths[:, self._rotated] = allgather(strengths[:, self._rotated], axis=1) @ mixing

        # A mode of rate μ has the block Σ factor × matrix: the factors are 1, μ and μ² for r PᵀP,
        # and then its strengths.
        per_rate, at_zero, unmodelled = (
            table[:, kept] for table in (spectrum.per_rate, spectrum.at_zero, spectrum.unmodelled)
        )
        fixed = fixed[among_kept] + r * unmodelled.T @ unmodelled
        weights = np.array([observation.in_time[among_kept] for observation in observations])
        cross, square = r * per_rate.T @ at_zero, r * per_rate.T @ per_rate
        matrices = np.array([fixed + r * at_zero.T @ at_zero, cross + cross.T, square, *weights])
        powers = np.array([np.ones_like(rates), rates, rates**2 + spectrum.defects.ravel()])

        def blocks(share_of_q: float, modes: Indices | slice = slice(None)) -> Blocks:
            factors = np.vstack([powers, share_of_q * strengths])
            return Blocks(factors[:, modes], matrices, bandwidth)

        whole = blocks(1)
        _, shares = _soft_shapes(whole, strengths, weights)
        self._chosen, counts = self._choose(shares, spectrum.counts)
        self._blocks: Blocks | BlocksWithFaces = whole
        # The weights in time of two faces differ by a factor, which goes to their strengths.
        sizes = np.trace(weights, axis1=1, axis2=2)[:, None]
        if fluxes := self._fluxes(space, diagonals * sizes / (sizes[0] or 1), len(kept)):
            self._blocks = BlocksWithFaces(blocks(1e-4), fluxes, weights[0])
        # With the term on q in the blocks, the iteration cannot tell apart the shapes that it
        # dominates. So the shapes are found again with that term all but removed.
        shapes, _ = _soft_shapes(blocks(1e-9, self._chosen), strengths[:, self._chosen], weights)
        factors = np.vstack([powers, strengths])[:, self._chosen]
        energies = np.einsum("jk,jki,ki->k", factors, shapes @ matrices, shapes)
        self._shapes = shapes / np.sqrt(np.abs(energies))[:, None]
        self._mine = _my_range(len(self._chosen))
        numbers = allgather(np.ravel_multi_index(tuple(self._index[:, self._chosen]), counts))

        def on_shapes() -> Array:
            """A among the soft shapes of all ranks' coarse modes."""
            z, mu = allgather(self._shapes), allgather(rates[self._chosen])[:, None]
            images = z @ at_zero.T + mu * (z @ per_rate.T)
            matrix = np.diag(r * (images**2).sum(axis=1) + ((z @ fixed) * z).sum(axis=1))
            defects = constraint.defects_among(counts)[np.ix_(numbers, numbers)]
            matrix += defects * (z @ square @ z.T)
            if spectrum.mixing is not None:
                mixed = spectrum.mixing[np.ix_(numbers, numbers)] * (images @ per_rate @ z.T)
                matrix += r * (mixed + mixed.T)
            for observation in observations:
                for in_space, in_time in observation.on_slowest(counts):
                    matrix += self._among(in_space, numbers) * (z @ in_time[among_kept] @ z.T)
            return matrix

        self._coarse = broadcast(_cholesky(on_shapes())) if len(numbers) else None

    def _among(self, matrix: Array, numbers: Indices) -> Array:
        if self._rotation is None:
            return np.asarray(matrix[np.ix_(numbers, numbers)])
        vectors = self._rotation[:, numbers]
        return np.asarray(vectors.T @ (matrix @ vectors))

    def _choose(self, shares: Array, rotated: tuple[int, ...]) -> tuple[Indices, tuple[int, ...]]:
        """This rank's coarse modes, and a box of modes that holds those of all ranks."""
        if rotated:
            return self._rotated[shares[self._rotated] > _RELEVANT_SHARE], rotated
        relevant = np.flatnonzero(shares > _RELEVANT_SHARE)
        order = np.argsort(rates := allgather(self._rates[relevant]), kind="stable")
        boxes = np.maximum.accumulate(allgather(self._index[:, relevant].T)[order] + 1)
        fitting = int((boxes.prod(axis=1) <= _COARSE_MODES).sum())
        limit = rates[order[fitting]] if fitting < len(order) else np.inf
        counts = tuple(map(int, boxes[fitting - 1])) if fitting else (1,) * len(self._index)
        return relevant[self._rates[relevant] < limit], counts

    def _fluxes(self, space: BoxSpace, diagonals: Array, steps: int) -> list[SparseArray]:
        """B* of this rank's modes on each face. None is given if the capacitance is too large."""
        sizes = [len(modes.rates) for modes in space.modes]
        supports = space.model.control_supports
        across = {support.normal for support in supports if support.normal is not None}
        coupled = sum(prod(sizes[a] for a in across if a != s.normal) for s in supports)
        entries = (coupled * steps) ** 2 * prod(n for a, n in enumerate(sizes) if a not in across)
        if self._rotation is not None:
            entries += (len(supports) * len(self._rotation) ** (1 - 1 / len(sizes)) * steps) ** 2
        if not across or entries > _CAPACITANCE_ENTRIES:
            return []
        from scipy import sparse

        fluxes = []
        for support, strength in zip(supports, diagonals, strict=True):
            axis = support.normal or 0
            on_face = space.modes[axis].table(np.array([support.position]), int(support.held))
            signs = np.sign(on_face[0])
            along_face = np.ravel_multi_index(
                tuple(np.where(np.arange(len(sizes))[:, None] == axis, 0, self._index)),
                [1 if a == axis else n for a, n in enumerate(sizes)],
            )
            values = signs[self._index[axis]] * np.sqrt(np.abs(strength))
            shape = (prod(sizes) // sizes[axis], len(values))
            flux = sparse.coo_array((values, (along_face, np.arange(len(values)))), shape).tolil()
            if self._rotation is not None:
                slow = allgather(flux[:, self._rotated].toarray(), axis=1)
                flux[:, self._rotated] = slow @ self._rotation[:, self._columns]
            fluxes.append(flux)
        return fluxes

    def __call__(self, load: Array) -> Array:
        flat = load.reshape(len(load), prod(load.shape[1:]))
        modal = flat[self._kept].T.copy()
        if self._rotation is not None:
            slow = allgather(modal[self._rotated])
            modal[self._rotated] = self._rotation[:, self._columns].T @ slow
        along_shapes = (self._shapes * modal[self._chosen]).sum(axis=1)
        u = self._blocks.solve(modal)
        if self._coarse is not None:
            exact = lapack.dpotrs(self._coarse, allgather(along_shapes), lower=True)[0][self._mine]
            if isinstance(self._blocks, Blocks):  # their own answer along the shapes is taken back
                exact -= along_shapes
            u[self._chosen] += exact[:, None] * self._shapes
        if self._rotation is not None:
            u[self._rotated] = self._rotation[self._columns] @ allgather(u[self._rotated])
        result = np.zeros(flat.shape)
        result[self._kept] = u.T
        return result.reshape(load.shape)


def _soft_shapes(blocks: Blocks, strengths: Array, weights: Array) -> tuple[Array, Array]:
    """For each mode, the function of time on which the term on q has its largest share.

    Found by inverse iteration. Return the shapes, and those shares.
    """

    def observed(shapes: Array) -> Array:
        parts = (s[:, None] * (shapes @ w) for s, w in zip(strengths, weights, strict=True))
        return np.asarray(sum(parts))

    load = observed(np.ones(blocks.shape))
    for _ in range(2):
        shapes = blocks.solve(load.copy())
        energy = (shapes * load).sum(axis=1, keepdims=True)
        shapes /= np.sqrt(np.where(energy > 0, energy, 1))
        load = observed(shapes)
    return shapes, (shapes * load).sum(axis=1)


def _my_range(count: int) -> slice:
    """Where this rank's `count` items lie when those of all ranks are joined."""
    counts = allgather(np.array([count]))
    start = int(counts[: share(len(counts)).start].sum())
    return slice(start, start + count)


def _cholesky(matrix: Array) -> Array:
    """The factor of a matrix with a diagonal near 1, which rounding may have made indefinite."""
    for shift in (1e-15, 1e-13, 1e-11, 1e-8, 1e-5, 1e-2):
        factor, failed = lapack.dpotrf(matrix + shift * np.eye(len(matrix)), lower=True)
        if not failed:
            return np.asarray(factor)
    raise SolverError("the coarse correction is singular to rounding; use a milder grid or r")
