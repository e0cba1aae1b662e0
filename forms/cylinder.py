"""What the formulations write their forms with, on the space-time mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

from ufl import Form, Measure
from ufl.core.expr import Expr

from heatmix.expressions.expression import Expression
from heatmix.forms.heat import HeatForm


@dataclass(frozen=True)
class Measures:
    cylinder: Measure
    """Q = Ω × (0, T)."""
    start: Measure
    """Ω × {0}."""
    end: Measure
    """Ω × {T}."""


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


@dataclass(frozen=True)
class Terms:
    """A problem's operator and data, on the cylinder."""

    heat: HeatForm
    on: Measures
    observations: Sequence[Observation]
    epsilon: Expr
    r: Expr
    initial: Expr
    source: Expr
    target: Expr

    def coefficient(self, function: Expression) -> Expr:
        return self.heat.coefficient(function)

    def observation(self, phi: Expr, phi_bar: Expr) -> Form:
        """The term on q, in a of the paper's (16), (26) and (43)."""
        return reduce(add, (term(phi, phi_bar) for term in self.observations))

    def load(self, phi: Expr) -> Form:
        """l(φ) = −(y₀, φ(0)) − ∬fφ: that of the paper's (16), with a source."""
        return -self.initial * phi * self.on.start - self.source * phi * self.on.cylinder
