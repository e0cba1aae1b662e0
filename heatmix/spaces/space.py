"""What a discretisation of space offers, be it of a box or of a mesh.

A *vector* holds k functions at once, shaped (k, *shape), and is divided among the ranks. A *load*
has the same shape, and holds integrals against the basis.
"""

from typing import Protocol

import numpy as np

from heatmix.arrays import Array, Map
from heatmix.elements.basis import Basis
from heatmix.elements.points import Points, SpaceBasis
from heatmix.expressions.expression import Expression
from heatmix.model.model import Model
from heatmix.model.support import Support

START = np.zeros(1)
DENSE_PARTS = {1: 6, 2: 2, 3: 1}
"""By dimension: into how many parts a dense rule cuts a cell or a step, for about 10⁶ points."""


class Sampling(Protocol):
    """Quadrature points over a support, and a space's functions at them."""

    @property
    def points(self) -> Points: ...

    def weights(self, function: Expression, times: Array) -> Array:
        """Weights that integrate against the function at each time, or at one if it is steady."""

    def values(self, u: Array) -> Array: ...

    def test(self, weighted: Array) -> Array:
        """The load of values that carry their weights: the transpose of `values`."""


class Operator(Protocol):
    """The matrices of M y′ + K y, where K is the part of the equation that is steady.

    They have the rows and columns of the held walls too.
    """

    symmetric: bool
    remainder: list[tuple[Support, Expression]]
    """The terms ∫g yφ that K leaves out."""

    def mass(self, u: Array) -> Array: ...

    def apply(self, u: Array, adjoint: bool = False) -> Array:
        """K u, or Kᵀu."""


class ShiftedOperator(Operator, Protocol):
    """One that solves for complex shifts too, as a march through time needs."""

    exact: bool
    """Whether `shifted` solves with K itself, and not with an approximation."""

    def shifted(self, z: complex, adjoint: bool = False) -> Map:
        """The solver of K + zM or of its transpose, on the unknowns off the held walls."""


class Space(Protocol):
    """Continuous functions on the body."""

    model: Model
    shape: tuple[int, ...]
    unknowns: int
    """Over all ranks, boundary ones included."""

    @property
    def basis(self) -> SpaceBasis: ...

    @property
    def operator(self) -> Operator: ...

    @property
    def whole(self) -> Sampling:
        """A sampling of the whole body."""

    def sampling(self, support: Support, function: Expression, *, dense: bool = False) -> Sampling:
        """A sampling that integrates the product of two of the space's functions and this one.

        A `dense` one has more points, for a product that is clipped.
        """

    def point_loads(self, x: Array) -> Array:
        """The load of a unit mass at each of the points (n, d)."""

    def constant(self) -> Array:
        """The function 1, if the space holds it, as that of a simulation does."""

    def trace(self, load: Array) -> Array:
        """The function on the held walls that has this load there."""

    def weighted_mass(self, support: Support, weight: Expression, time: Basis) -> Map:
        """The form ∬ weight × u ū over a support, on this space ⊗ time."""

    def coefficients(self, u: Array) -> Array:
        """A vector's coefficients in `basis`, whole on every rank."""
