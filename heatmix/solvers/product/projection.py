"""On a mesh: the heat equation in a small rational Krylov space, for all of time at once.

Heat smooths, so a state and its adjoint have a low rank in space and time. A few dozen solves with
one real factorisation of K + σM span them, and then a march costs next to nothing, however many
steps there are and whatever their lengths.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from heatmix.arrays import Array, Map
from heatmix.elements.basis import Basis
from heatmix.elements.subspace import Projected, Subspace, inner_tolerance
from heatmix.errors import SolverError
from heatmix.expressions.expression import Expression
from heatmix.model.support import Support
from heatmix.runtime.messages import Heartbeat
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solvers.product.time_stepper import (
    DiagonalStepper,
    MarchingStepper,
    SpaceTimeOperator,
    Stepper,
)
from heatmix.spaces.space import Operator, Space

if TYPE_CHECKING:
    from heatmix.elements.resolvent import Resolvent

# Steps within this ratio share a shift. Its root sets how many more solves that takes.
_RATIO = 100
# In one round, the residual's directions within this ratio of the largest square are added.
_DOMINANT = 1e-5
# A residual stalls at 2e-16 to 1e-15 of the terms that it is the difference of. On a fine mesh, or
# in a good conductor, those are far larger than the load.
_ROUNDING = 5e-15
_MOST_ROUNDS = 300


@runtime_checkable
class SparseOperator(Operator, Protocol):
    """One that solves with K + σM for real shifts σ only."""

    free: Array
    """Which unknowns are not on a held wall."""

    def resolvent(self, shift: float) -> "Resolvent": ...

    def diagonal(self, shift: float) -> Array: ...


class _DenseOperator:
    """A `ShiftedOperator` in a basis that M makes orthonormal, whole on every rank."""

    exact, symmetric = True, False

    def __init__(self, matrix: Array, remainder: list[tuple[Support, Expression]]) -> None:
        self._matrix, self.remainder = matrix, remainder

    def mass(self, u: Array) -> Array:
        return u

    def apply(self, u: Array, adjoint: bool = False) -> Array:
        return np.asarray(u @ (self._matrix if adjoint else self._matrix.T))

    def shifted(self, z: complex, adjoint: bool = False) -> Map:
        inverse = np.linalg.inv(self._matrix + z * np.eye(len(self._matrix)))
        return lambda load: load @ (inverse if adjoint else inverse.T)


@dataclass(frozen=True)
class RitzModes:
    """The eigenfunctions of K in a subspace."""

    subspace: Subspace
    vectors: Array
    """Each column is a mode's coordinates in the subspace."""
    from_end: Array
    """Each column is the adjoint state in time of a unit load at T on that mode."""


class ProjectedStepper:
    """A `Stepper` by Galerkin's projection. It is linear, and exact as far as `enrich` made it."""

    def __init__(
        self, space: Space, operator: SparseOperator, time: Basis, whole: SpaceTimeOperator
    ) -> None:
        self._space, self._time, self._whole, self._operator = space, time, whole, operator
        lengths = np.empty(time.size)
        lengths[time.dofmap] = time.widths[:, None]
        self._weights = lengths**-0.5
        powers = np.floor(np.log(1.01 * lengths.max() / lengths) / np.log(_RATIO))
        shifts = (time.degree + 1) * _RATIO**powers / lengths.max()
        # For each shift σ: the functions of time that it serves, and the diagonal of K + σM.
        self._groups = [
            (shift, np.flatnonzero(shifts == shift), np.abs(operator.diagonal(shift))[0])
            for shift in np.unique(shifts).tolist()
        ]
        self._resolvent = cache(operator.resolvent)
        self._subspace = Subspace(space.shape[0], operator.mass)
        apply, symmetric = operator.apply, operator.symmetric
        self._matrix = Projected(apply, None if symmetric else partial(apply, adjoint=True))
        self._vectors = np.zeros((0, 0))
        self._reduced: Stepper | None = None
        self._heartbeat = Heartbeat("the solve")
        self._masses: dict[tuple[Support, Expression, float], Map] = {}

    def solve(self, load: Array, backward: bool = False) -> Array:
        if self._reduced is None:
            return np.zeros_like(load)
        # The load of an output at T has few rows, and the product with the basis is the cost.
        rows = allreduce(1.0 * load.any(axis=1)) > 0
        small = np.zeros((len(load), len(self._subspace)))
        small[rows] = self._subspace.coordinates(load if rows.all() else load[rows])
        u = self._reduced.solve(small @ self._vectors, backward)
        return np.asarray(u @ self._vectors.T @ self._subspace.basis)

    def modes(self) -> RitzModes | None:
        """None unless the equation takes each mode alone."""
        if not isinstance(self._reduced, DiagonalStepper):
            return None
        return RitzModes(self._subspace, self._vectors, self._reduced.from_end())

    def enrich(self, load: Array, backward: bool, rtol: float) -> bool:
        """Grow until this load's residual is small in the energy's dual norm, on the diagonal."""
        free = self._operator.free
        groups = [(shift, rows, free * diagonal**-0.5) for shift, rows, diagonal in self._groups]

        def scaled(residual: Array, rows: Array, scale: Array) -> Array:
            return np.asarray(self._weights[rows, None] * residual[rows] * scale)

        of_load = allreduce(sum(np.sum(scaled(load, *group[1:]) ** 2) for group in groups))
        for count in range(_MOST_ROUNDS):
            residual, rounding = self._residual(load, backward)
            # Near rounding, each new solution would start another round that gains nothing.
            allowed = max(rtol**2 * of_load, rounding * (1 if count else 10))
            parts = (scaled(residual, *group[1:]) for group in groups)
            spectra = broadcast([np.linalg.eigh(allreduce(part @ part.T)) for part in parts])
            squares = np.concatenate([squares for squares, _ in spectra])
            if not squares.sum() > allowed:
                return count > 0
            relative = np.sqrt(squares.sum() / (of_load or 1))
            size = len(self._subspace)
            self._heartbeat(f"{size} functions, residual {relative:.0e}, to be {rtol:.0e}")
            least = max(allowed / len(squares), _DOMINANT * squares.max())
            new = [
                self._resolvent(shift)(
                    (directions[:, own >= least].T * self._weights[rows]) @ residual[rows],
                    inner_tolerance(np.sqrt(allowed / own.max())),
                )
                for (shift, rows, _), (own, directions) in zip(groups, spectra, strict=True)
                if own.max() >= least
            ]
            if not self._subspace.add(np.concatenate(new)):
                return count > 0  # the space is the whole one, or rounding is all that is left
            self._vectors, self._reduced = self._stepper()
        raise SolverError(f"the heat equation was not solved in {_MOST_ROUNDS} rounds")

    def _residual(self, load: Array, backward: bool) -> tuple[Array, float]:
        """The residual, and the square of what rounding leaves in it, in the norm of `enrich`."""
        u, energy = self.solve(load, backward), 0.0
        for _, rows, diagonal in self._groups:
            energy += self._weights[rows] ** -2 @ u[rows] ** 2 @ diagonal
        return load - self._whole(u, backward), _ROUNDING**2 * float(allreduce(energy))

    def _stepper(self) -> tuple[Array, Stepper]:
        """An orthogonal change of the basis, and the stepper in the new one."""
        operator, size, matrix = self._operator, len(self._subspace), self._matrix(self._subspace)
        if operator.symmetric and not operator.remainder:
            rates, vectors = broadcast(np.linalg.eigh(matrix))
            return vectors, DiagonalStepper(rates[None], np.ones((1, size)), self._time)
        dense = _DenseOperator(matrix, operator.remainder)
        return np.eye(size), MarchingStepper(dense, self._time, self._weighted_mass)

    def _weighted_mass(self, support: Support, weight: Expression, slab: Basis) -> Map:
        key = support, weight, float(slab.nodes[0])
        if key not in self._masses:
            self._masses[key] = self._space.weighted_mass(support, weight, slab)
        mass, basis = self._masses[key], self._subspace.basis
        return lambda u: allreduce(mass(u @ basis) @ basis.T)
