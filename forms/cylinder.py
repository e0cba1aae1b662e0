"""What the formulations write their forms with, on the space-time mesh."""

from collections.abc import Callable, Mapping, Sequence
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
class Density:
    """A function on a region, a wall or an end of the cylinder: `integrand * density` is a form.

    One on a wall or an end may live in the cells beside it, with the moments of a mass on it.
    """

    values: Expr
    measure: Measure

    def __rmul__(self, integrand: Expr) -> Form:
        return self.values * integrand * self.measure


@dataclass(frozen=True)
class Observation:
    """Where the control acts, with a density that includes the weight.

    In a region or on a flux wall, φ itself is observed. On held walls across the axis `normal`, its
    derivative along that axis is, and the density includes c².
    """

    density: Density
    normal: int | None = None

    def __call__(self, phi: Expr, phi_bar: Expr) -> Form:
        """∬_q ρ₀⁻² φφ̄, or ∬_Γ ρ₀⁻² (c∇φ·n)(c∇φ̄·n)."""
        if self.normal is not None:
            phi, phi_bar = phi.dx(self.normal), phi_bar.dx(self.normal)
        return phi * phi_bar * self.density


@dataclass(frozen=True)
class Data:
    """The right side, each part with the factors that its formulation gives it."""

    initial: Expr
    """C y₀."""
    source: Expr
    """f, and the heat that flux walls give, as a density."""
    target: Expr
    temperatures: Mapping[int, Expr]
    """In I and III, by axis: the density that gives −g c∇φ·n on the held walls across it."""


@dataclass(frozen=True)
class Terms:
    """A problem's operator and data, on the cylinder."""

    heat: HeatForm
    on: Measures
    at_start: Callable[[Expression], Density]
    """A function on Ω × {0}."""
    at_end: Callable[[Expression], Density]
    constant: Callable[[float], Expr]
    """A number whose change causes no compilation."""
    observations: Sequence[Observation]
    transfer: Density | None
    """h, on the walls."""
    epsilon: Expr
    r: Expr
    data: Data

    def coefficient(self, function: Expression) -> Expr:
        return self.heat.coefficient(function)

    def observation(self, phi: Expr, phi_bar: Expr) -> Form:
        """The term on q, in a of the paper's (16), (26) and (43)."""
        return reduce(add, (term(phi, phi_bar) for term in self.observations))

    def convection(self, y: Expr, phi: Expr) -> Form:
        """∬h yφ, over the walls."""
        return y * phi * self.transfer if self.transfer else Form([])

    def load(self, phi: Expr) -> Form:
        """l(φ) = −(Cy₀, φ(0)) − ∬fφ: that of the paper's (16), with a source and the walls."""
        given = self.data.source * phi
        given += sum(g * phi.dx(axis) for axis, g in self.data.temperatures.items())
        return -self.data.initial * phi * self.on.start - given * self.on.cylinder
