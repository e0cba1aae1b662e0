"""Minimise ½uᵀKu − fᵀu between bounds, for a K that is banded, symmetric and definite."""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from heatmix.arrays import Array, Map, SparseArray

# Beside the diagonal of K: a penalty that holds an unknown exactly, and a force that is rounding.
_RIGID, _ROUNDING = 1e30, 1e-14
# An active set moves by one unknown in a step. Under a soft penalty it moves by a layer, which
# this ratio of penalties thins by four, so that a few steps at each penalty are enough.
_STIFFENING, _MOST_STEPS = 16, 30


class Obstacle:
    """By primal-dual active sets, which follow a path of ever stiffer penalties."""

    def __init__(self, matrix: Array | SparseArray, bandwidth: int) -> None:
        self._matrix, self._diagonal = matrix, matrix.diagonal()
        self._bands = np.array([np.pad(matrix.diagonal(k), (0, k)) for k in range(bandwidth + 1)])

    def _solver(self, penalties: Array) -> Map:
        bands = np.vstack([self._bands[0] + penalties, self._bands[1:]])
        factor = cholesky_banded(bands, lower=True, check_finite=False), True
        return lambda load: cho_solve_banded(factor, load, check_finite=False)

    def inverse(self, sides: Array) -> Map:
        """K⁻¹, with the unknowns that are on a bound held at zero."""
        return self._solver(_RIGID * self._diagonal * np.abs(sides))

    def solve(self, load: Array, lower: Array | float, upper: Array | float) -> tuple[Array, Array]:
        """u, and its sides: −1 where it is on its lower bound, 1 on its upper one, and else 0."""
        sides = np.zeros(len(load))
        stages = int(2 * np.log(len(load)) / np.log(_STIFFENING))
        for stiffness in (*_STIFFENING ** np.arange(-stages, 1.0), _RIGID):
            for _ in range(_MOST_STEPS):
                held, bounds = sides, np.select([sides < 0, sides > 0], [lower, upper])
                penalties = stiffness * self._diagonal * np.abs(held)
                u = self._solver(penalties)(load + penalties * bounds)
                slack, force = _ROUNDING * np.abs(u).max(), load - self._matrix @ u
                stays = held * force >= -slack * self._diagonal
                sides = np.where(
                    held, held * stays, 1.0 * (u > upper + slack) - (u < lower - slack)
                )
                if np.array_equal(sides, held):
                    break
            if not held.any():
                break
        return np.where(held, bounds, u), held
