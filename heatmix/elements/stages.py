"""The linear equations of the stages of one implicit step: Σⱼ Dᵢⱼ Mᵢ xⱼ + Kᵢ xᵢ = bᵢ.

M may be singular and K indefinite, as for Stokes flow, so the factors are pivoted. Arrays
are shaped (stage, unknown).
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from heatmix.arrays import Array, SparseArray
from heatmix.runtime.factorisation import (
    Factorisation,
    SerialFactorisation,
    SingularMatrix,
    distributed,
    serial_factorisation,
)
from heatmix.runtime.matrices import DistributedMatrix, kronecker_sum

type Jacobians = Sequence[tuple[DistributedMatrix, DistributedMatrix]]
"""M and K at each stage. Both are zero in the rows and columns of the unknowns that are held."""


def cardinal(points: Array, x: Array, order: int = 0) -> Array:
    """Lagrange's polynomials through some points of [0, 1], or a derivative, shaped (x, point)."""
    coefficients = np.linalg.inv(legendre.legvander(2 * points - 1, len(points) - 1))
    return np.asarray(legendre.legval(2 * x - 1, legendre.legder(coefficients, order, 2)).T)


class StageSolver(Protocol):
    bytes: float
    """What its factors take, over all ranks."""

    def __call__(self, b: Array, transposed: bool = False) -> Array: ...


def stage_solver(
    derivative: Array, jacobians: Jacobians, free: Array, name: str, conservative: bool = False
) -> StageSolver:
    """`free` is the mask of this rank's unknowns that are not held. The others come back zero.

    If `conservative`, the rate is that of M x, so Mⱼ stands for Mᵢ.
    """
    mass = jacobians[0][0]
    # The diagonal's zeros are entries too, since PETSc's Cholesky on several ranks needs them all.
    entries = 1.0 * ~free, (np.arange(len(free)), np.arange(*mass.petsc.owner_range))
    identity = sparse.csr_array(entries, mass.rows.shape)
    if all(pair == jacobians[0] for pair in jacobians):
        return _Decoupled(derivative, jacobians, identity, free, name)
    stages = np.eye(len(derivative))
    rates = stages[:, None] * derivative if conservative else stages[:, :, None] * derivative
    return _Coupled(rates, jacobians, identity, free, name)


def _mumps(rows: SparseArray, name: str, symmetric: bool) -> Factorisation:
    matrix = distributed(rows)
    try:
        return Factorisation(matrix, name, small=False, symmetric=symmetric, may_be_singular=True)
    except SingularMatrix as error:
        raise SingularMatrix(
            f"{error}. Some unknown has no equation or no boundary condition, or the elements of a "
            "constraint are not stable, as equal degrees for velocity and pressure are not"
        ) from None


class _Coupled:
    """One factorisation for all stages. `rates` has the part of D that each stage's M takes."""

    def __init__(
        self, rates: Array, jacobians: Jacobians, held: SparseArray, free: Array, name: str
    ) -> None:
        stages = np.eye(len(rates))
        terms = [(held, stages)]
        for (mass, stiffness), rate, stage in zip(jacobians, rates, stages, strict=True):
            terms += [(mass.rows, rate), (stiffness.rows, np.diag(stage))]
        rows = kronecker_sum(terms)
        self._factors = serial_factorisation(rows) or _mumps(rows, name, symmetric=False)
        self._free, self.bytes = free, self._factors.bytes

    def __call__(self, b: Array, transposed: bool = False) -> Array:
        x = self._factors((self._free * b).T.reshape(1, -1), transposed)
        return x.reshape(-1, len(b)).T


class _Decoupled:
    """For stages with the same M and K: one solve with K + λM for each eigenvalue λ of D.

    With four stages that takes a quarter of the time to factorise. Of a conjugate pair, one is
    solved, and the other adds as much again to the real part.
    """

    def __init__(
        self, derivative: Array, jacobians: Jacobians, held: SparseArray, free: Array, name: str
    ) -> None:
        (mass, stiffness), (values, vectors) = jacobians[0], np.linalg.eig(derivative)
        kept = values.imag >= 0
        self._to_modes, self._from_modes = np.linalg.inv(vectors)[kept], vectors[:, kept]
        self._are_pairs, self._free = values[kept].imag > 0, free
        symmetric = mass.is_symmetric and stiffness.is_symmetric
        self._factors: list[Factorisation | SerialFactorisation | _RealPair] = []
        for shift in values[kept]:
            # SciPy's own sum would drop the zeros, by which MUMPS finds a better order.
            factors = np.reshape([shift if shift.imag else shift.real, 1, 1], (3, 1, 1))
            rows = kronecker_sum(list(zip((mass.rows, stiffness.rows, held), factors, strict=True)))
            parallel = _RealPair if shift.imag else _mumps
            self._factors.append(serial_factorisation(rows) or parallel(rows, name, symmetric))
        self.bytes = sum(factors.bytes for factors in self._factors)

    def __call__(self, b: Array, transposed: bool = False) -> Array:
        to_modes, from_modes = self._to_modes, self._from_modes
        if transposed:
            to_modes, from_modes = from_modes.T, to_modes.T
        modes = np.asarray(to_modes @ (self._free * b), complex)
        for mode, factors, is_pair in zip(modes, self._factors, self._are_pairs, strict=True):
            load = mode if is_pair else mode.real
            mode[:] = (2 if is_pair else 1) * factors(load[None], transposed)[0]
        return np.asarray((from_modes @ modes).real)


class _RealPair:
    """A complex matrix for PETSc, which is real, in a form that keeps a symmetric one symmetric."""

    def __init__(self, rows: SparseArray, name: str, symmetric: bool) -> None:
        terms = [(rows.real, np.diag([1.0, -1.0])), (rows.imag, np.eye(2) - 1)]
        self._factors = _mumps(kronecker_sum(terms), name, symmetric)
        self.bytes = self._factors.bytes

    def __call__(self, b: Array, transposed: bool = False) -> Array:
        return self._factors(b.conj().view(float), transposed).view(complex)
