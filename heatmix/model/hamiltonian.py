"""The best curve of a heater whose heat is a quartic in it, as that of a radiating oven is.

Twice the rise brings far more than twice the heat, so the objective is not convex in such a curve,
and a stationary one may be the worst. By Pontryagin's principle, the best minimises at each time

    H(u) = u²/(2w) − s₁u − s₂u² − s₃u³ − s₄u⁴,

where w is ρ₀⁻² over the price, and the signals sₖ are the adjoint state's integrals against the
heat's coefficients. H is convex up to some u and concave beyond, so the curve jumps from a low
value to its upper bound, and back.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from heatmix.arrays import Array

POWERS = np.arange(1, 5)
_MOST_ITERATIONS = 50


@dataclass(frozen=True)
class Hamiltonian:
    """w H at some times."""

    coefficients: Array
    """Of the powers of u from 0 to 4, shaped (power, time)."""

    @classmethod
    def of(cls, weight: Array, signals: Array) -> "Hamiltonian":
        coefficients = np.vstack([0 * weight, -weight * signals])
        coefficients[2] += 0.5
        return cls(coefficients)

    def __call__(self, u: Array | float, order: int = 0) -> Array:
        """Its values, or those of a derivative."""
        terms = self._derivatives[order]
        return np.asarray(polynomial.polyval(u + 0 * terms[0], terms, tensor=False))

    @cached_property
    def _derivatives(self) -> list[Array]:
        first = POWERS[:, None] * self.coefficients[1:]
        return [self.coefficients, first, POWERS[:-1, None] * first[1:]]

    def low_branch(self, lower: float, upper: float) -> Array:
        """Its minimiser where it is convex, by Newton's method, which cannot pass that from below.

        Where it has none, this is some value at which it is higher than at the upper bound.
        """
        u = np.full(self.coefficients.shape[1], np.clip(0.0, lower, upper))
        for _ in range(_MOST_ITERATIONS):
            curvature = self(u, 2)
            moved = np.clip(
                u - self(u, 1) / np.where(curvature > 0, curvature, np.inf), lower, upper
            )
            moved = np.where(self(moved, 2) > 0, moved, u)
            if (np.abs(moved - u) <= 1e-13 * np.abs(moved)).all():
                break
            u = moved
        return u

    def minimiser(self, lower: float, upper: float) -> Array:
        low = self.low_branch(lower, upper)
        return np.where(self(low) > self(upper), upper, low)
