"""Formulation III, stabilised so that it needs no inf-sup condition.

With Qλ = ρ₀L(λ/ρ), two squares that vanish at the solution are subtracted from the Lagrangian:

    (η/2)‖Qλ − ψ1_ω − ρ₀f‖² + ½‖Cλ(0) − Cρ(0)y₀‖².

λ is then in the same space as ψ.
"""

from heatmix.elements.family import Family
from heatmix.expressions.calculus import derivative
from heatmix.expressions.expression import exp
from heatmix.formulations.adjoint_walls import vanishes_on
from heatmix.formulations.formulation import Expr, Form, SaddleForms, Terms
from heatmix.formulations.null import NullControl
from heatmix.formulations.strong import conjugated
from heatmix.model.model import Model


class Stabilised(NullControl):
    solvers = ("fieldsplit", "direct")
    equal_spaces = True
    # The curvature of λ jumps at the edge of ω. Smoother elements than C¹ converge at order 1.
    highest_degree = 3

    def __init__(self, stabilisation: float) -> None:
        self.stabilisation = stabilisation

    def obstacle(self, model: Model, null: bool) -> str | None:
        if not null:
            return "it belongs to formulation III, which needs epsilon = 0; remove the key"
        return super().obstacle(model, null) or self.cylinder_obstacle(model) or _other_walls(model)

    def families(self, degree: int) -> tuple[Family, Family]:
        return Family("hermite", degree), Family("hermite", degree)

    def forms(self, model: Model, terms: Terms) -> SaddleForms:
        plain = super().forms(model, terms)
        on = terms.on
        data = terms.data
        weighted = conjugated(model, -model.weight.log_of_state, model.weight.log, adjoint=False)
        q = weighted.applied_to(terms.heat.forward, terms)
        eta = terms.constant(self.stabilisation or 0.0)
        capacity, ratio = model.equation.capacity, exp(model.weight.log_of_state - model.weight.log)
        at_start, from_datum = terms.on_end(capacity**2, 0), terms.on_end(capacity * ratio, 0)

        def a(psi: Expr, psi_bar: Expr) -> Form:
            """(1 − η)∬_q ψψ̄ + r∬Pψ Pψ̄."""
            return plain.a(psi, psi_bar) - terms.observation(eta * psi, psi_bar)

        def b(psi: Expr, lam: Expr) -> Form:
            """−∬Pψ λ + η∬_q ψ Qλ."""
            assert plain.b is not None
            return plain.b(psi, lam) + terms.observation(eta * psi, q(lam))

        def s(lam: Expr, lam_bar: Expr) -> Form:
            """−η∬Qλ Qλ̄ − (Cλ(0), Cλ̄(0))."""
            return -eta * q(lam) * q(lam_bar) * on.cylinder - lam * lam_bar * at_start

        def load(psi: Expr) -> Form:
            return terms.load(psi) + terms.observation(eta * data.source, psi)

        def state_load(lam: Expr) -> Form:
            """The data hold ρ₀f and Cρ₀(0)y₀."""
            return -eta * data.source * q(lam) * on.cylinder - data.initial * lam * from_datum

        return SaddleForms(a, b, load, s=s, state_load=state_load, residual=plain.residual)


def _other_walls(model: Model) -> str | None:
    """Why λ does not meet the walls' conditions on ψ, if it does not."""
    supports = (*model.control_supports, *(support for support, _ in model.loads))
    if any(support.on_wall for support in supports):
        return "it takes no control and no data on the walls; remove the key"
    for number, name in enumerate(model.domain.faces):
        axis, end = divmod(number, 2)
        slope = derivative(model.weight.log_of_state, model.domain.axes[axis])
        level = (
            vanishes_on(model.domain, f, axis, end) for f in (model.equation.advection[axis], slope)
        )
        if not model.boundary.holds(axis, end) and not all(level):
            return (
                f"it takes no flow through {name}, which is not held, and no slope of "
                "control.state_weight across it; remove the key"
            )
    return None
