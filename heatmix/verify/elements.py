"""What the simulation needs of its finite elements, be they on a box or on a mesh.

A vector holds k functions, shaped (k, *shape), and is divided among the ranks. It has the unknowns
on held walls too. A load has the same shape, and holds integrals against the basis.
"""

from collections.abc import Hashable
from typing import Protocol

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.points import Points, SpaceBasis
from heatmix.expressions.expression import ONE, Expression
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.ranks import allreduce

START = np.zeros(1)


class Quadrature(Protocol):
    """This rank's points over a support."""

    @property
    def points(self) -> Points: ...

    def weights(self, function: Expression, times: Array) -> Array:
        """Weights that integrate against the function at each time, or at one if it is steady."""


class Tabulation(Protocol):
    """The elements' functions at some points."""

    def values(self, u: Array) -> Array: ...

    def test(self, weighted: Array) -> Array:
        """The transpose of `values`."""


class Elements(Hashable, Protocol):
    """The mass matrix M and the steady part K of the operator."""

    model: Model
    shape: tuple[int, ...]
    free: Array
    """Which unknowns are not on a held wall."""
    remainder: list[tuple[Support, Expression]]
    """The terms ∫g yφ that K leaves out."""
    decay_rates: Array | None
    """The rate of each unknown, if they are modes that the equation does not couple."""

    @property
    def basis(self) -> SpaceBasis: ...

    def coefficients(self, u: Array) -> Array:
        """A vector's values at the nodes of `basis`, whole on every rank."""

    def quadrature(
        self, support: Support, *functions: Expression, dense: bool = False
    ) -> Quadrature:
        """A rule that follows the functions, for the product of one and two of the elements'.

        A `dense` one has more points, for a product that is clipped.
        """

    def probes(self) -> Points:
        """Points all over the body, its boundary included."""

    def point_loads(self, x: Array) -> Array:
        """The load of a unit mass at each of the points (n, d)."""

    def gram(self, u: Array) -> Array:
        """The load of functions in the plain product of L², which has no capacity in it."""

    def table(self, points: Points) -> Tabulation:
        """At the points of any elements' quadrature on the same body."""

    def mass(self, u: Array) -> Array: ...

    def stiffness(self, u: Array, adjoint: bool = False) -> Array: ...

    def project(self, load: Array) -> Array:
        """The inverse of `gram`."""

    def trace(self, load: Array) -> Array:
        """The function on the held walls that has this load there."""


def norm(elements: Elements, u: Array) -> float:
    return float(np.sqrt(abs(allreduce(np.vdot(u, elements.gram(u))))))


class Body:
    """Moves functions onto the finer elements, and from them to the coarser."""

    def __init__(self, fine: Elements, coarse: Elements) -> None:
        rule = fine.quadrature(BODY)
        self.elements = fine
        self.points = rule.points
        self._weights = rule.weights(ONE, START)
        self._fine, self._coarse = (elements.table(rule.points) for elements in (fine, coarse))
        self.volume = float(allreduce(self._weights.sum()))

    def projected(self, values: Array) -> Array:
        return self.elements.project(self._fine.test(self._weights * values))

    def lifted(self, coarse: Array) -> Array:
        return self.projected(self._coarse.values(coarse))

    def coarse_load(self, u: Array) -> Array:
        return self._coarse.test(self._weights * self._fine.values(u))
