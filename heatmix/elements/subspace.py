"""A growing basis of functions on a mesh."""

from collections.abc import Callable

import numpy as np

from heatmix.arrays import Array
from heatmix.runtime.ranks import allreduce, broadcast

# Rows are reserved so many at a time. The system gives no memory to those that are not yet written.
_RESERVED = 256
# A form is applied to so many functions at once.
_BLOCK = 8


def inner_tolerance(needed: float) -> float:
    """How well to solve for a new function, when the residual has yet to fall by this factor.

    What a rougher solve leaves has to be made up by further functions, which cost more.
    """
    return float(np.clip(needed, 1e-8, 0.1))


class Subspace:
    """`basis` has one function to a row, orthonormal in the product that `mass` applies."""

    def __init__(self, size: int, mass: Callable[[Array], Array]) -> None:
        self._mass, self._rows = mass, np.empty((0, size))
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
        squares, turn = self._spectrum(whole - known @ known.T, sizes)
        if not squares[0] > 1e-10:  # Pythagoras's difference has lost most of its digits
            squares, turn = self._spectrum(allreduce(new @ self._mass(new).T), sizes)
        kept = squares > max(1e-24, 1e-14 * squares[-1])
        return np.asarray((turn[:, kept] / np.sqrt(squares[kept]) / sizes[:, None]).T @ new)

    @staticmethod
    def _spectrum(gram: Array, sizes: Array) -> tuple[Array, Array]:
        return broadcast(np.linalg.eigh(gram / sizes / sizes[:, None]))


class Projected:
    """The matrix of a form in a growing basis. Give the form's transpose unless it is symmetric."""

    def __init__(
        self, form: Callable[[Array], Array], transpose: Callable[[Array], Array] | None = None
    ) -> None:
        self._form, self._transpose, self._matrix = form, transpose, np.zeros((0, 0))

    def __call__(self, subspace: Subspace) -> Array:
        while (old := len(self._matrix)) < len(subspace):
            new = subspace.basis[old : old + _BLOCK]
            columns = rows = subspace.coordinates(self._form(new))[:, : old + len(new)]
            if self._transpose:
                rows = subspace.coordinates(self._transpose(new))
            self._matrix = np.hstack([np.vstack([self._matrix, rows[:, :old]]), columns.T])
        return self._matrix
