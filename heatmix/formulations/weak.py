"""Formulation II, for ε > 0: the paper's (26), stabilised. The control is ρ₀⁻²φ, the state is λ.

As the paper prints it, b is square and invertible and s = 0, which forces φ = 0. Here
‖λ(T) − y_T + εφ(T)‖²/(2ε), which vanishes at the solution, is subtracted from the Lagrangian.
"""

from typing import TYPE_CHECKING, Any

from heatmix.elements.family import Family
from heatmix.formulations.formulation import Formulation, SaddleForms
from heatmix.model.model import Model

if TYPE_CHECKING:
    from heatmix.forms.cylinder import Terms


class Weak(Formulation):
    name = "II"
    strong = False

    def obstacle(self, model: Model, null: bool) -> str | None:
        return "it needs epsilon > 0; remove the key" if null else None

    def families(self, degree: int) -> tuple[Family, Family]:
        return Family("lagrange", degree), Family("lagrange", degree)

    def forms(self, model: Model, terms: "Terms") -> SaddleForms:
        heat, on = terms.heat, terms.on

        def b(phi: Any, lam: Any) -> Any:
            """∬φ_t λ − c∇λ·∇φ − dλφ, less (φ(T), λ(T))."""
            inside = heat.mass(lam, heat.dt(phi)) - heat.stiffness(lam, phi)
            return inside * on.cylinder - heat.mass(lam, phi) * on.end

        return SaddleForms(
            a=terms.observation,
            b=b,
            s=lambda lam, lam_bar: -lam * lam_bar / terms.epsilon * on.end,
            load=terms.load,
            state_load=lambda lam_bar: -terms.target * lam_bar / terms.epsilon * on.end,
            miss=lambda phi, lam: lam - terms.target,
        )

    def final_dual[F](self, adjoint: F, multiplier: F, epsilon: float) -> tuple[float, float, F]:
        """From the state, since φ meets its final condition only weakly."""
        return 1 / epsilon, -1 / epsilon, multiplier
