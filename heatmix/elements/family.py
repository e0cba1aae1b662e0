"""The kinds of piecewise polynomials."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Family:
    """Piecewise polynomials of one variable.

    - "hermite", of degree 2k + 1: the unknowns are the derivatives up to order k at each node,
      and the functions are Cᵏ. Degree 3 in two variables is the Bogner-Fox-Schmit element.
    - "lagrange": the values at the Gauss-Lobatto points, and the functions are continuous.
    - "discontinuous": the same unknowns, not shared between cells.
    """

    kind: Literal["hermite", "lagrange", "discontinuous"]
    degree: int

    @property
    def shared(self) -> int:
        """How many unknowns two neighbouring cells have in common."""
        return {"hermite": (self.degree + 1) // 2, "lagrange": 1, "discontinuous": 0}[self.kind]

    @property
    def stride(self) -> int:
        """How many unknowns each further cell adds."""
        return self.degree + 1 - self.shared

    def size(self, cells: int) -> int:
        return cells * self.stride + self.shared
