"""Orthonormal bases: the modes of one axis, and a growing basis of functions on a mesh.

On a mesh, a solution of the heat equation lies near the span of a few dozen functions of space.
`Subspace` collects them, and `Projected` keeps the small matrix of a form among them.
"""

import numpy as np
from scipy.linalg import solve_triangular

from heatmix.arrays import Array, Map
from heatmix.runtime.ranks import allreduce, broadcast

# Rows are reserved so many at a time. The system gives no memory to those that are not yet written.
_RESERVED = 256
# A form is applied to so many functions at once.
_BLOCK = 8


def orthonormaliser(weighted_table: Array) -> Array:
    """The change of basis that makes a table, which holds the roots of its weights, orthonormal.

    It is Gram and Schmidt's, so each new function combines only those up to its own place.
    """
    triangle = np.linalg.qr(weighted_table, mode="r")
    return np.asarray(solve_triangular(triangle, np.eye(len(triangle)), check_finite=False))


def diagonalising(factor: Array, change: Array) -> Array:
    """Rotate an orthonormal basis so that factorᵀ factor is diagonal and rising.

    On a graded grid the eigenvalues of that matrix would lose the slow modes to rounding. The
    singular values of its factor keep them.
    """
    _, _, rotation = np.linalg.svd(np.linalg.qr(factor @ change, mode="r"))
    return np.asarray(broadcast(change @ rotation[::-1].T))


def inner_tolerance(needed: float) -> float:
    """How well to solve for a new function, when the residual has yet to fall by this factor.

    What a looser solve leaves has to be made up by further functions, which cost more.
    """
    return float(np.clip(needed, 1e-8, 0.1))


class Subspace:
    """`basis` has one function to a row, orthonormal in the product that `mass` applies."""

    def __init__(self, size: int, mass: Map) -> None:
        self._mass = mass
        self._rows = np.empty((0, size))
        self.basis: Array = self._rows

    def __len__(self) -> int:
        return len(self.basis)

    def coordinates(self, loads: Array) -> Array:
        """The loads' integrals against the basis."""
        return np.asarray(allreduce(loads @ self.basis.T))

    def add(self, new: Array) -> bool:
        """Take in what is new in these functions, and tell whether anything was."""
        for _ in range(2):  # Gram-Schmidt twice is enough, and once is not
            new = self._orthonormalised(new)
            if not len(new):
                return False
        old, count = len(self), len(self) + len(new)
        if count > len(self._rows):
            self._rows = np.empty((count + _RESERVED, self._rows.shape[1]))
            self._rows[:old] = self.basis
        self._rows[old:count], self.basis = new, self._rows[:count]
        return True

    def _orthonormalised(self, new: Array) -> Array:
        masses = self._mass(new)
        known, whole = self.coordinates(masses), allreduce(new @ masses.T)
        sizes = np.sqrt(np.abs(np.diag(whole))) + 1e-300
        new = new - known @ self.basis
        squares, rotation = self._spectrum(whole - known @ known.T, sizes)
        if not squares[0] > 1e-10:  # Pythagoras's difference has lost most of its digits
            squares, rotation = self._spectrum(allreduce(new @ self._mass(new).T), sizes)
        kept = squares > max(1e-24, 1e-14 * squares[-1])
        return np.asarray((rotation[:, kept] / np.sqrt(squares[kept]) / sizes[:, None]).T @ new)

    @staticmethod
    def _spectrum(gram: Array, sizes: Array) -> tuple[Array, Array]:
        return broadcast(np.linalg.eigh(gram / sizes / sizes[:, None]))


class Projected:
    """The matrix of a form in a growing basis. Give the form's transpose unless it is symmetric."""

    def __init__(self, form: Map, transpose: Map | None = None) -> None:
        self._form = form
        self._transpose = transpose
        self._matrix = np.zeros((0, 0))

    def __call__(self, subspace: Subspace) -> Array:
        while (old := len(self._matrix)) < len(subspace):
            new = subspace.basis[old : old + _BLOCK]
            columns = rows = subspace.coordinates(self._form(new))[:, : old + len(new)]
            if self._transpose:
                rows = subspace.coordinates(self._transpose(new))
            self._matrix = np.hstack([np.vstack([self._matrix, rows[:, :old]]), columns.T])
        return self._matrix
