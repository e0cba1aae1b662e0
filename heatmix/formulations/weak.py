"""Formulation II, for ε > 0: the paper's (26), stabilised. The control is ρ₀⁻²φ, the state is λ.

As the paper prints it, b is square and invertible and s = 0, which forces φ = 0. Here
‖λ(T) − y_T + εCφ(T)‖²/(2ε), which vanishes at the solution, is subtracted from the Lagrangian.
"""

from heatmix.elements.family import Family
from heatmix.formulations.formulation import Expr, Form, Formulation, SaddleForms, Terms
from heatmix.model.model import Model


class Weak(Formulation):
    name = "II"
    strong = False
    highest_degree = 8
    equal_spaces = True

    def obstacle(self, model: Model, null: bool) -> str | None:
        return "it needs epsilon > 0; remove the key" if null else None

    def families(self, degree: int) -> tuple[Family, Family]:
        return Family("lagrange", degree), Family("lagrange", degree)

    def forms(self, model: Model, terms: Terms) -> SaddleForms:
        heat, on, target = terms.heat, terms.on, terms.data.target
        capacity_at_end = terms.on_end(model.equation.capacity, 1)

        def b(phi: Expr, lam: Expr) -> Form:
            """∬Cφ_t λ − c∇λ·∇φ − (Cu·∇λ + dλ)φ, less ∬hλφ on the walls and (Cφ(T), λ(T))."""
            inside = heat.mass(lam, heat.dt(phi)) - heat.stiffness(lam, phi)
            return inside * on.cylinder - terms.transfer(lam, phi) - lam * phi * capacity_at_end

        return SaddleForms(
            a=terms.observation,
            b=b,
            s=lambda lam, lam_bar: -lam * lam_bar / terms.epsilon * on.end,
            load=terms.load,
            state_load=lambda lam_bar: -target * lam_bar / terms.epsilon * on.end,
            miss=lambda phi, lam: (lam - target) ** 2 * on.end,
        )

    def final_dual[F](self, adjoint: F, multiplier: F, epsilon: float) -> tuple[float, float, F]:
        """From the state, since φ meets its final condition only weakly."""
        return 1 / epsilon, -1 / epsilon, multiplier
