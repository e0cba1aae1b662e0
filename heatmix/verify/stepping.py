"""The check's steps: discontinuous Galerkin in time, in Legendre's polynomials.

With D the derivative that includes the jump at the step's start, a step of length τ solves
(D ⊗ M + τ K + V)u = load, where V holds the terms that change in time. Its transpose is a step of
the adjoint equation.
"""

from functools import cache, partial
from typing import TYPE_CHECKING, Protocol

import numpy as np
from scipy.linalg import lapack, schur

from heatmix.arrays import Array, Map
from heatmix.elements.contraction import along, my_part
from heatmix.elements.subspace import Projected, Subspace, inner_tolerance
from heatmix.errors import SolverError
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.ranks import allgather, allreduce, broadcast
from heatmix.verify.box import BoxElements
from heatmix.verify.elements import Elements
from heatmix.verify.gauss import Step

if TYPE_CHECKING:
    from heatmix.elements.resolvent import Resolvent
    from heatmix.verify.mesh import MeshElements


LARGEST_SUBSPACE = 240
"""A subspace of so many functions starts again, as its cost grows as their square."""

_MOST_ENRICHMENTS = 400
# One round adds the residual's directions within this ratio of the largest square. More at once
# would take fewer rounds and more solves, which cost more on a large mesh.
_DOMINANT = 1e-3
# A residual stalls near this share of the terms that it is the difference of. In a good conductor
# and a long step, those are far larger than the load.
_ROUNDING = 5e-15


@cache
def integration(size: int) -> Array:
    """D⁻¹, which is tridiagonal: the matrix of Hairer and Wanner's W-transformation."""
    below = 0.5 / np.sqrt(4 * np.arange(1, size) ** 2 - 1.0)
    matrix = np.diag(below, -1) - np.diag(below, 1)
    matrix[0, 0] += 0.5
    matrix[-1, -1] += 1 / (4 * size - 2)
    return matrix


@cache
def derivative(size: int, backward: bool) -> Array:
    matrix = np.linalg.inv(integration(size))
    return matrix.T if backward else matrix


def steady_matrix(elements: Elements, step: Step, backward: bool) -> Map:
    """D ⊗ M + τK, or its transpose."""

    def product(u: Array) -> Array:
        image = along(derivative(step.size, backward), elements.mass(u), 0)
        image += step.length * elements.stiffness(u, backward)
        return image

    return product


class StepSolver(Protocol):
    def solve(self, step: Step, load: Array, backward: bool, operator: Map | None) -> Array:
        """The free unknowns of a step. `operator` is its whole matrix, if V is not zero."""


class _Gmres:
    def __init__(self, rtol: float) -> None:
        given = {"ksp_type": "fgmres", "ksp_rtol": rtol, "ksp_atol": 1e-300, "ksp_max_it": 3000}
        given |= {"ksp_gmres_restart": 60, "ksp_gmres_cgs_refinement_type": "refine_ifneeded"}
        self._solver = cache(lambda n: ShellSolver("a step of the check", n, Options(given, {})))

    def __call__(self, operator: Map, inverse: Map, load: Array) -> Array:
        shape = load.shape
        u, _ = self._solver(load.size).solve(
            lambda u: operator(u.reshape(shape)), lambda u: inverse(u.reshape(shape)), load
        )
        return u.reshape(shape)


class Sylvester:
    """For a rod whose modes do not diagonalise K: D u + τ u Kᵀ = load, by Bartels and Stewart.

    It takes the Schur form of B = (K + σ)⁻¹, which unlike that of K keeps the slow modes' digits.
    """

    def __init__(self, elements: BoxElements) -> None:
        (self._free,) = allgather(elements.free, axis=1)
        modes = np.eye(len(self._free))[self._free]
        matrix = allgather(elements.stiffness(my_part(modes)), axis=1)[:, self._free].T
        self._capacity = elements.capacity
        self._shift = 0.5 / elements.model.horizon
        matrix = matrix / self._capacity + self._shift * np.eye(len(matrix))
        scale = np.abs(np.diag(matrix)) ** -0.5
        inverse = scale[:, None] * np.linalg.inv(scale[:, None] * matrix * scale) * scale
        self._triangle, self._vectors = schur(inverse)

    def solve(self, step: Step, backward: bool, load: Array) -> Array:
        """With E = τ(D − τσ)⁻¹, it is E u + u Bᵀ = E load Bᵀ/τ."""
        whole = allgather(load, axis=1)
        length = step.length
        shifted = derivative(step.size, backward) - length * self._shift * np.eye(step.size)
        triangle, vectors = schur(length * np.linalg.inv(shifted))
        right = triangle @ vectors.T @ whole[:, self._free] @ self._vectors
        right /= length * self._capacity
        right = right @ (self._triangle if backward else self._triangle.T)
        u, scale, _ = lapack.dtrsyl(triangle, self._triangle, right, tranb="N" if backward else "T")
        whole = np.zeros_like(whole)
        whole[:, self._free] = vectors @ u @ self._vectors.T / scale
        return my_part(whole)


class ModalSolver:
    """On a box, a step is one tridiagonal system for each mode, or is preconditioned by those."""

    def __init__(self, elements: BoxElements, rtol: float) -> None:
        self._elements = elements
        self._gmres = _Gmres(rtol)
        rod = elements.model.dimension == 1 and not elements.separable
        self._rod = Sylvester(elements) if rod else None

    def solve(self, step: Step, load: Array, backward: bool, operator: Map | None) -> Array:
        inverse = partial(self._rod.solve if self._rod else self._by_modes, step, backward)
        if operator is None and (self._elements.separable or self._rod):
            return inverse(load)
        # Preconditioned from the left, the residual measures the error.
        whole = operator or steady_matrix(self._elements, step, backward)
        return self._gmres(lambda u: inverse(whole(u)), lambda u: u, inverse(load))

    def _by_modes(self, step: Step, backward: bool, load: Array) -> Array:
        """Thomas's algorithm for (I + τλD⁻¹)u = D⁻¹load. Its pivots are all positive."""
        elements = self._elements
        matrix = integration(step.size).T if backward else integration(step.size)
        rates = step.length / elements.capacity * elements.rates[0]
        u = along(matrix / elements.capacity, load * elements.free, 0)
        pivots = [1 + rates * matrix[0, 0]]
        for k in range(1, step.size):
            factor = rates * matrix[k, k - 1] / pivots[-1]
            pivots.append(1 + rates * (matrix[k, k] - factor * matrix[k - 1, k]))
            u[k] -= factor * u[k - 1]
        u[-1] /= pivots[-1]
        for k in reversed(range(step.size - 1)):
            u[k] = (u[k] - rates * matrix[k, k + 1] * u[k + 1]) / pivots[k]
        return u


class SubspaceSolver:
    """On a mesh, a step is solved in a rational Krylov space that all steps share.

    The space grows by (K + σM)⁻¹ times the residual. The solution of the heat equation has a low
    rank in space and time, so a few dozen solves serve the whole horizon.
    """

    def __init__(self, elements: "MeshElements", rtol: float, longest: float) -> None:
        self._elements, self._rtol, self._longest = elements, rtol, longest
        self._gmres = _Gmres(rtol)
        self._resolvents: dict[float, tuple[Resolvent, Array]] = {}
        self._restart()

    def _restart(self) -> None:
        elements = self._elements
        self._subspace = Subspace(elements.shape[0], elements.mass)
        transpose = partial(elements.stiffness, adjoint=True)
        symmetric = elements.model.equation.symmetric
        self._stiffness = Projected(elements.stiffness, None if symmetric else transpose)

    def solve(self, step: Step, load: Array, backward: bool, operator: Map | None) -> Array:
        if operator is None:
            return self._steady(step, load, backward, self._rtol)
        free = self._elements.free
        return self._gmres(
            lambda u: free * operator(u),
            lambda b: self._steady(step, b, backward, 1e-2),
            free * load,
        )

    def _steady(self, step: Step, load: Array, backward: bool, rtol: float) -> Array:
        elements = self._elements
        in_time = derivative(step.size, backward)
        resolvent, scale = self._resolvent(step)
        u, residual = np.zeros_like(load), load * elements.free
        allowed = broadcast(rtol**2 * allreduce(np.sum((scale * residual) ** 2)))
        for _ in range(_MOST_ENRICHMENTS):
            if len(self._subspace):
                u += self._galerkin(in_time, step.length, residual, backward)
                residual = (load - steady_matrix(elements, step, backward)(u)) * elements.free
            gram = allreduce((scale**2 * residual) @ residual.T)
            squares, directions = broadcast(np.linalg.eigh(gram))
            # Each term of the residual is about the diagonal × τ u, and the scale is its root.
            terms = step.length**2 * allreduce(np.sum((u / scale) ** 2))
            if not squares.sum() > max(allowed, broadcast(_ROUNDING**2 * terms)):
                return u
            if len(self._subspace) > LARGEST_SUBSPACE:
                self._restart()
            dominant = squares >= np.clip(allowed / 3, _DOMINANT * squares[-1], squares[-1])
            accuracy = inner_tolerance(np.sqrt(allowed / squares[-1]))
            self._subspace.add(resolvent(directions[:, dominant].T @ residual, accuracy))
        raise SolverError(f"a step of the check did not converge, from t = {step.start:g}")

    def _resolvent(self, step: Step) -> tuple["Resolvent", Array]:
        """One factorisation serves steps within a factor of 30 in length."""
        group = np.floor(np.log(1.01 * self._longest / step.length) / np.log(30))
        if (shift := 2 * step.size * 30**group / self._longest) not in self._resolvents:
            operator = self._elements.operator
            scale = np.abs(operator.diagonal(shift)) ** -0.5
            self._resolvents[shift] = operator.resolvent(shift, "a step of the check"), scale
        return self._resolvents[shift]

    def _galerkin(self, in_time: Array, length: float, load: Array, backward: bool) -> Array:
        triangle, vectors = schur(in_time, "complex")
        reduced = length * self._stiffness(self._subspace)
        reduced = reduced.T if backward else reduced
        u = vectors.conj().T @ self._subspace.coordinates(load)
        for k in reversed(range(len(u))):
            shifted = reduced + triangle[k, k] * np.eye(len(reduced))
            u[k] = np.linalg.solve(shifted, u[k] - triangle[k, k + 1 :] @ u[k + 1 :])
        return np.asarray((vectors @ u).real @ self._subspace.basis)
