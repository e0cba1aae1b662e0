"""Formulation I, for ε > 0: the paper's (16), augmented as in its (40).

The control is ρ₀⁻²φ, and the state is λ.
"""

from heatmix.formulations.formulation import Expr, Form, SaddleForms, Terms
from heatmix.formulations.strong import Strong
from heatmix.model.model import Model


class Penalised(Strong):
    name = "I"
    least_r = (0.1, 0.1)

    def obstacle(self, model: Model, null: bool) -> str | None:
        needs = "it needs epsilon > 0; remove the key" if null else None
        return super().obstacle(model, null) or needs

    def forms(self, model: Model, terms: Terms) -> SaddleForms:
        adjoint, on = terms.heat.adjoint, terms.on
        squared_capacity = terms.on_end(model.equation.capacity**2, 1)

        def a(phi: Expr, phi_bar: Expr) -> Form:
            """∬_q ρ₀⁻²φφ̄ + ε(Cφ(T), Cφ̄(T)) + r∬L*φ L*φ̄."""
            penalty = terms.epsilon * phi * phi_bar * squared_capacity
            augmentation = terms.r * adjoint(phi) * adjoint(phi_bar) * on.cylinder
            return terms.observation(phi, phi_bar) + penalty + augmentation

        def b(phi: Expr, lam: Expr) -> Form:
            """−∬L*φ λ."""
            return -adjoint(phi) * lam * on.cylinder

        return SaddleForms(
            a,
            b,
            load=lambda phi: terms.load(phi) + terms.data.target * phi * on.end,
            miss=lambda phi, lam: (terms.epsilon * phi) ** 2 * squared_capacity,
            residual=adjoint,
        )
