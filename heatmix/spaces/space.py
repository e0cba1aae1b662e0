"""What a discretisation of space offers, be it of a box or of a mesh.

A *vector* holds k functions at once, shaped (k, *shape), and is divided among the ranks. A *load*
has the same shape, and holds integrals against the basis.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.field import SpaceBasis
from heatmix.expressions.expression import ONE, Expression
from heatmix.model.model import ControlSupport, Model
from heatmix.runtime.ranks import allreduce

START = np.zeros(1)


class Sampling(Protocol):
    """Quadrature points over a window, and a space's functions as observed at them."""

    def weights(self, function: Expression, times: Array) -> Array:
        """Weights that integrate against the function at each time, or at one if it is steady."""

    def values(self, u: Array) -> Array:
        """What is observed of a vector."""

    def test(self, weighted: Array) -> Array:
        """The load of values that carry their weights: the transpose of `values`."""

    def of(self, basis: SpaceBasis, coefficients: Array) -> Array:
        """What is observed of functions from another basis on the same grid or mesh."""


class Space(Protocol):
    """Functions that vanish on the boundary, with their mass matrix M and stiffness matrix K."""

    model: Model
    shape: tuple[int, ...]
    unknowns: int
    """Over all ranks, boundary ones included."""
    exact: bool
    """Whether `shifted` solves with K itself, and not with an approximation."""
    other_potential: Expression
    """The part of the potential that K leaves out."""

    @property
    def basis(self) -> SpaceBasis: ...

    @property
    def whole(self) -> Sampling:
        """A sampling of the whole domain."""

    def sampling(self, window: ControlSupport, function: Expression) -> Sampling:
        """A sampling that integrates the product of two of the space's functions and this one."""

    def mass(self, u: Array) -> Array: ...

    def stiffness(self, u: Array) -> Array: ...

    def project(self, load: Array) -> Array:
        """M⁻¹ load."""

    def shifted(self, z: complex) -> Callable[[Array], Array]:
        """The solver of K + zM, for real loads if z is real."""

    def coefficients(self, u: Array) -> Array:
        """A vector's coefficients in `basis`, whole on every rank."""


def load_of(space: Space, function: Expression) -> Array:
    """The load of a function of space."""
    if function.is_zero:
        return np.zeros((1, *space.shape))
    return space.whole.test(space.whole.weights(function, START))


def load_from(space: Space, basis: SpaceBasis, coefficients: Array) -> Array:
    """The load of functions from another basis."""
    whole = space.whole
    return whole.test(whole.weights(ONE, START) * whole.of(basis, coefficients))


def norm(space: Space, u: Array) -> float:
    return float(np.sqrt(max(allreduce(np.vdot(u, space.mass(u))), 0.0)))


def left_out(whole: float, held: float) -> float:
    """What a projection misses of a squared norm, or zero if that is only rounding."""
    return float(whole - held) if whole - held > 1e-13 * whole else 0.0


class Target:
    """A function, as its projection on a space and the norm of what the space cannot hold."""

    def __init__(self, space: Space, function: Expression) -> None:
        self._space = space
        self.projection = np.zeros((1, *space.shape))
        self._rest = 0.0
        if not function.is_zero:
            self.projection = space.project(load_of(space, function))
            whole = allreduce(space.whole.weights(function * function, START).sum())
            self._rest = left_out(whole, norm(space, self.projection) ** 2)

    def distance(self, u: Array) -> float:
        return float(np.sqrt(norm(self._space, u - self.projection) ** 2 + self._rest))
