"""Formulation III, for ε = 0, in ψ = φ/ρ₀. The control is ψ/ρ₀, and the state is λ/ρ.

    a(ψ, ψ̄) + b(ψ̄, λ) = l(ρ₀ψ̄),    b(ψ, λ̄) = 0,

with a = observation (of density 1) + augmentation, and l = `cylinder.load`.
"""

from dataclasses import dataclass

from ufl import Form, dot
from ufl.core.expr import Expr

from heatmix.forms.cylinder import HeatForm, Measures


@dataclass(frozen=True)
class WeightedOperator:
    """Pψ = ρ⁻¹L*(ρ₀ψ), by the product rule.

    With the paper's weights, gain = s^{3/2}, drift = 0 and growth = (3/2)s^{1/2} − K s^{−1/2}.
    The paper prints the growth with the opposite sign.
    """

    heat: HeatForm
    gain: Expr
    drift: Expr
    growth: Expr

    def __call__(self, psi: Expr) -> Expr:
        heat = self.heat
        return self.gain * heat.adjoint(psi) + dot(self.drift, heat.grad(psi)) + self.growth * psi


def augmentation(psi: Expr, psi_bar: Expr, p: WeightedOperator, r: Expr, on: Measures) -> Form:
    """r∬ Pψ Pψ̄."""
    return r * p(psi) * p(psi_bar) * on.cylinder


def constraint(psi: Expr, lam: Expr, p: WeightedOperator, on: Measures) -> Form:
    """b(ψ, λ) = −∬ Pψ λ."""
    return -p(psi) * lam * on.cylinder
