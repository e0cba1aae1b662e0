"""The check's steps on a rod whose modes do not diagonalise K, as with a flow."""

import numpy as np
from scipy.linalg import lapack, schur

from heatmix.arrays import Array
from heatmix.elements.contraction import my_part
from heatmix.runtime.ranks import allgather
from heatmix.verify.box import BoxElements
from heatmix.verify.gauss import Step


class Sylvester:
    """Solves D u + τ u Kᵀ = load by Bartels and Stewart's method.

    It takes the Schur form of B = (K + σ)⁻¹, which unlike that of K keeps the slow modes' digits.
    """

    def __init__(self, elements: BoxElements) -> None:
        (self._free,) = allgather(elements.free, axis=1)
        modes = np.eye(len(self._free))[self._free]
        matrix = allgather(elements.stiffness(my_part(modes)), axis=1)[:, self._free].T
        self._capacity, self._shift = elements.capacity, 0.5 / elements.model.horizon
        matrix = matrix / self._capacity + self._shift * np.eye(len(matrix))
        scale = np.abs(np.diag(matrix)) ** -0.5
        inverse = scale[:, None] * np.linalg.inv(scale[:, None] * matrix * scale) * scale
        self._triangle, self._turn = schur(inverse)

    def solve(self, step: Step, derivative: Array, load: Array, backward: bool) -> Array:
        """With E = τ(D − τσ)⁻¹, it is E u + u Bᵀ = E load Bᵀ/τ."""
        whole, length = allgather(load, axis=1), step.length
        in_time = length * np.linalg.inv(derivative - length * self._shift * np.eye(step.size))
        triangle, turn = schur(in_time)
        right = triangle @ turn.T @ whole[:, self._free] @ self._turn / (length * self._capacity)
        right = right @ (self._triangle if backward else self._triangle.T)
        u, scale, _ = lapack.dtrsyl(triangle, self._triangle, right, tranb="N" if backward else "T")
        whole = np.zeros_like(whole)
        whole[:, self._free] = turn @ u @ self._turn.T / scale
        return my_part(whole)
