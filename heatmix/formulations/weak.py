"""Formulation II, stabilised, for ε > 0. The control is ρ₀⁻²φ, and the state is λ.

    a(φ, φ̄) + b(φ̄, λ) = l(φ̄),    b(φ, λ̄) + s(λ, λ̄) = m(λ̄),

with a = observation, and l = `cylinder.load` without its target. As the paper prints it, b is
square and invertible and s = 0, which forces φ = 0. Here ‖λ(T) − y_T + εφ(T)‖²/(2ε), which
vanishes at the solution, is subtracted from the Lagrangian.
"""

from ufl import Form, dot
from ufl.core.expr import Expr

from heatmix.forms.cylinder import HeatForm, Measures


def constraint(phi: Expr, lam: Expr, heat: HeatForm, on: Measures) -> Form:
    """b(φ, λ) = ∬ φ_t λ − c∇φ·∇λ − dφλ, less (φ(T), λ(T))."""
    flux = heat.diffusion * heat.grad(phi)
    inside = heat.dt(phi) * lam - dot(flux, heat.grad(lam)) - heat.potential * phi * lam
    return inside * on.cylinder - phi * lam * on.end


def stabilisation(lam: Expr, lam_bar: Expr, epsilon: Expr, on: Measures) -> Form:
    """s(λ, λ̄) = −(λ(T), λ̄(T))/ε."""
    return -lam * lam_bar / epsilon * on.end


def target_load(lam_bar: Expr, target: Expr, epsilon: Expr, on: Measures) -> Form:
    """m(λ̄) = −(y_T, λ̄(T))/ε."""
    return -target * lam_bar / epsilon * on.end
