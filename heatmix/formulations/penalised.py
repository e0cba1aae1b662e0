"""Formulation I, for ε > 0. The control is ρ₀⁻²φ, and the state is λ.

    a(φ, φ̄) + b(φ̄, λ) = l(φ̄),    b(φ, λ̄) = 0,

with a = observation + penalty + augmentation, and l = `cylinder.load`.
"""

from ufl import Form
from ufl.core.expr import Expr

from heatmix.forms.cylinder import HeatForm, Measures


def penalty(phi: Expr, phi_bar: Expr, epsilon: Expr, on: Measures) -> Form:
    """ε(φ(T), φ̄(T))."""
    return epsilon * phi * phi_bar * on.end


def augmentation(phi: Expr, phi_bar: Expr, heat: HeatForm, r: Expr, on: Measures) -> Form:
    """r∬ L*φ L*φ̄."""
    return r * heat.adjoint(phi) * heat.adjoint(phi_bar) * on.cylinder


def constraint(phi: Expr, lam: Expr, heat: HeatForm, on: Measures) -> Form:
    """b(φ, λ) = −∬ L*φ λ."""
    return -heat.adjoint(phi) * lam * on.cylinder
