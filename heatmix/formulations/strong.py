"""The operator in the constraint of I and III, and the data that go with it, as expressions."""

from dataclasses import dataclass

from heatmix.expressions.calculus import derivative, log_magnitude
from heatmix.expressions.expression import ONE, ZERO, Expression, apply, combine, exp
from heatmix.model.model import Model


@dataclass(frozen=True)
class AdjointOperator:
    """Pψ = gain × L*ψ + drift·∇ψ + growth × ψ, which is ρ⁻¹L*(ρ₀ψ) in III and L*ψ in I.

    It is built from log ρ₀ and log ρ, because the weights themselves overflow.
    """

    gain: Expression
    drift: tuple[Expression, ...]
    growth: Expression

    @classmethod
    def of(cls, model: Model, formulation: str) -> "AdjointOperator":
        if formulation != "III":
            return cls(ONE, (ZERO,) * model.dimension, ZERO)
        logarithm, names = model.log_weight, model.space
        slope = [derivative(logarithm, name) for name in names]
        flux = [
            combine("+", [c * s for c, s in zip(row, slope, strict=True)])
            for row in model.diffusion
        ]
        in_space = [derivative(f, n) + f * s for f, n, s in zip(flux, names, slope, strict=True)]
        gain = exp(logarithm - model.log_state_weight)
        growth = -gain * (derivative(logarithm, "t") + combine("+", in_space))
        return cls(gain, tuple(-2 * gain * f for f in flux), growth)


def observation_weight(model: Model, formulation: str) -> Expression:
    """The weight of the term on q: ρ₀⁻² for φ, and none for ψ = φ/ρ₀."""
    return ONE if formulation == "III" else model.inverse_square_weight


def weighted_datum(model: Model, formulation: str, datum: Expression) -> Expression:
    """What the unknown is tested against in l: the datum, times ρ₀ in III."""
    if formulation != "III" or datum.is_zero or model.log_weight.is_zero:
        return datum
    if "t" not in datum.variables:
        return datum * exp(model.log_weight)
    # The source has to die out as fast as ρ₀ grows, so only their product is finite.
    return apply("sign", datum) * exp(log_magnitude(datum) + model.log_weight)


def vanishes_at_end(model: Model, formulation: str) -> bool:
    """Whether ψ(T) = 0 is imposed, as it must be for Pψ to be square integrable."""
    return formulation == "III" and model.weight_blows_up
