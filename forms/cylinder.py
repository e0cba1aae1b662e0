"""What the forms are written with: the measures of the cylinder, and the heat operator on it.

The mesh has the axes of space first, and time last.
"""

from dataclasses import dataclass

from ufl import Form, Measure, as_vector, dot, inner
from ufl.core.expr import Expr


@dataclass(frozen=True)
class Measures:
    cylinder: Measure
    """Q = Ω × (0, T)."""
    start: Measure
    """Ω × {0}."""
    end: Measure
    """Ω × {T}."""


@dataclass(frozen=True)
class HeatForm:
    """Ly = y_t − ∇·(c∇y) + d y. The divergence of the matrix c is given, not derived."""

    diffusion: Expr
    divergence: Expr
    potential: Expr

    @property
    def dimension(self) -> int:
        return int(self.diffusion.ufl_shape[0])

    def grad(self, u: Expr) -> Expr:
        """The gradient in space."""
        return as_vector([u.dx(i) for i in range(self.dimension)])

    def dt(self, u: Expr) -> Expr:
        return u.dx(self.dimension)

    def adjoint(self, phi: Expr) -> Expr:
        """L*φ = −φ_t − ∇·(c∇φ) + dφ."""
        spreading = inner(self.diffusion, self.grad(self.grad(phi)))
        spreading += dot(self.divergence, self.grad(phi))
        return -self.dt(phi) - spreading + self.potential * phi


@dataclass(frozen=True)
class Observation:
    """Where the control acts, as a density on the cylinder that includes the weight.

    In a region, φ itself is observed. On faces across the axis `normal`, its derivative along that
    axis is; the density then lives on those faces, and includes c².
    """

    density: Expr
    measure: Measure
    normal: int | None = None

    def __call__(self, phi: Expr, phi_bar: Expr) -> Form:
        """∬_q ρ₀⁻² φφ̄, or ∬_Γ ρ₀⁻² (c∇φ·n)(c∇φ̄·n)."""
        if self.normal is not None:
            phi, phi_bar = phi.dx(self.normal), phi_bar.dx(self.normal)
        return self.density * phi * phi_bar * self.measure


def load(phi: Expr, initial: Expr, source: Expr, target: Expr, on: Measures) -> Form:
    """l(φ) = −(y₀, φ(0)) − ∬fφ + (y_T, φ(T))."""
    return -initial * phi * on.start - source * phi * on.cylinder + target * phi * on.end
