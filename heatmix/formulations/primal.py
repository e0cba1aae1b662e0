"""The primal null control of Fursikov and Imanuvilov, which minimises ½‖ρy‖² + ½‖ρ₀v‖².

It is III with r = 1 and no multiplier. The control is ψ/ρ₀, and the state is −Pψ/ρ.
"""

from heatmix.elements.family import Family
from heatmix.formulations.formulation import Expr, Form, SaddleForms, Terms
from heatmix.formulations.null import NullControl
from heatmix.model.model import Model


class Primal(NullControl):
    name = "primal"
    solvers = ("direct",)
    augmented = False
    own_objective = True

    def obstacle(self, model: Model, null: bool) -> str | None:
        return super().obstacle(model, null) or self.cylinder_obstacle(model)

    def families(self, degree: int) -> tuple[Family, Family]:
        """Pψ jumps between cells, and so does the space that it is projected on."""
        return Family("hermite", degree), Family("discontinuous", degree)

    def forms(self, model: Model, terms: Terms) -> SaddleForms:
        p = self.operator(model).applied_to(terms.heat.adjoint, terms)
        on = terms.on

        def a(psi: Expr, psi_bar: Expr) -> Form:
            """∬_q ψψ̄ + ∬Pψ Pψ̄."""
            return terms.observation(psi, psi_bar) + p(psi) * p(psi_bar) * on.cylinder

        return SaddleForms(a, None, terms.load, state=lambda psi: -p(psi))
