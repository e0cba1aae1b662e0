"""Formulation III, for ε = 0: the paper's (32), in ψ = φ/ρ₀ as in its (43).

The control is ψ/ρ₀, and the state is λ/ρ.
"""

from typing import TYPE_CHECKING, Any

from heatmix.expressions.calculus import derivative, log_magnitude
from heatmix.expressions.expression import ONE, Expression, apply, combine, exp
from heatmix.formulations.adjoint_walls import vanishes_on
from heatmix.formulations.formulation import SaddleForms
from heatmix.formulations.strong import Conjugation, Strong
from heatmix.model.model import Model

if TYPE_CHECKING:
    from heatmix.forms.cylinder import Terms


class NullControl(Strong):
    name = "III"
    least_r = (0.05, 0.5)

    def obstacle(self, model: Model, null: bool) -> str | None:
        needs = None if null else f"{self.name} needs epsilon = 0; remove the key"
        return super().obstacle(model, null) or needs or _sloping_weight(model)

    def operator(self, model: Model) -> Conjugation:
        """Pψ = ρ⁻¹L*(ρ₀ψ) by the product rule, from logarithms since the weights overflow.

        With the paper's weights, the scale is s^{3/2} and the last factor is
        (3/2)s^{1/2} − K s^{−1/2}. The paper prints that with the opposite sign.
        """
        logarithm, names = model.weight.log, model.domain.axes
        slope = [derivative(logarithm, name) for name in names]
        flux = [
            combine("+", [c * s for c, s in zip(row, slope, strict=True)])
            for row in model.equation.diffusion
        ]
        in_space = [
            derivative(f, n) + (f + b) * s
            for f, b, n, s in zip(flux, model.equation.advection, names, slope, strict=True)
        ]
        in_time = model.equation.capacity * derivative(logarithm, "t")
        scale = exp(logarithm - model.weight.log_of_state)
        zeroth_order = -scale * (in_time + combine("+", in_space))
        return Conjugation(scale, tuple(-2 * scale * f for f in flux), zeroth_order)

    def forms(self, model: Model, terms: "Terms") -> SaddleForms:
        p, on = self.operator(model).applied_to(terms.heat.adjoint, terms), terms.on

        def a(psi: Any, psi_bar: Any) -> Any:
            """∬_q ψψ̄ + r∬Pψ Pψ̄."""
            return terms.observation(psi, psi_bar) + terms.r * p(psi) * p(psi_bar) * on.cylinder

        def b(psi: Any, lam: Any) -> Any:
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
        """Pψ is not square integrable otherwise."""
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
