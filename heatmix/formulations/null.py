"""Formulation III, for ε = 0: the paper's (32), in ψ = φ/ρ₀ as in its (43).

The control is ψ/ρ₀, and the state is λ/ρ.
"""

from heatmix.expressions.calculus import derivative, log_magnitude
from heatmix.expressions.expression import ONE, Expression, apply, exp
from heatmix.formulations.adjoint_walls import vanishes_on
from heatmix.formulations.formulation import Expr, Form, SaddleForms, Terms
from heatmix.formulations.strong import Conjugation, Strong, conjugated
from heatmix.model.model import Model


class NullControl(Strong):
    name = "III"
    least_r = (0.05, 0.5)

    def obstacle(self, model: Model, null: bool) -> str | None:
        needs = None if null else f"{self.name} needs epsilon = 0; remove the key"
        return super().obstacle(model, null) or needs or _sloping_weight(model)

    def operator(self, model: Model) -> Conjugation:
        """Pψ = ρ⁻¹L*(ρ₀ψ).

        With the paper's weights, the scale is s^{3/2} and the last factor is
        (3/2)s^{1/2} − K s^{−1/2}. The paper prints that with the opposite sign.
        """
        return conjugated(model, model.weight.log, -model.weight.log_of_state, adjoint=True)

    def forms(self, model: Model, terms: Terms) -> SaddleForms:
        p = self.operator(model).applied_to(terms.heat.adjoint, terms)
        on = terms.on

        def a(psi: Expr, psi_bar: Expr) -> Form:
            """∬_q ψψ̄ + r∬Pψ Pψ̄."""
            return terms.observation(psi, psi_bar) + terms.r * p(psi) * p(psi_bar) * on.cylinder

        def b(psi: Expr, lam: Expr) -> Form:
            """−∬Pψ λ."""
            return -p(psi) * lam * on.cylinder

        return SaddleForms(a, b, terms.load, residual=p)

    def control_factor(self, model: Model) -> Expression:
        return exp(-model.weight.log)

    def state_factor(self, model: Model) -> Expression:
        return exp(-model.weight.log_of_state)

    def observation_weight(self, model: Model) -> Expression:
        return ONE

    def weighted_datum(self, model: Model, datum: Expression) -> Expression:
        if datum.is_zero or model.weight.log.is_zero:
            return datum
        if "t" not in datum.variables:
            return datum * exp(model.weight.log)
        # The source has to die out as fast as ρ₀ grows, so only their product is finite.
        return apply("sign", datum) * exp(log_magnitude(datum) + model.weight.log)

    def vanishes_at_end(self, model: Model) -> bool:
        """Where ρ₀ is infinite at T, Pψ is square integrable only if ψ(T) = 0."""
        return model.weight.blows_up


def _sloping_weight(model: Model) -> str | None:
    """ψ is given the wall conditions of φ, which holds only if ρ₀ is level across flux walls."""
    for number, name in enumerate(model.domain.faces):
        axis, end = divmod(number, 2)
        slope = derivative(model.weight.log, model.domain.axes[axis])
        if not model.boundary.holds(axis, end) and not vanishes_on(model.domain, slope, axis, end):
            return (
                f"a null control needs a weight with no slope across {name}, which is not held; "
                "change control.weight, or use a small epsilon such as 1e-6"
            )
    return None
