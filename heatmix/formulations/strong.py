"""What the formulations share that impose the adjoint equation in L²."""

from dataclasses import dataclass

from heatmix.elements.family import Family
from heatmix.expressions.calculus import derivative
from heatmix.expressions.expression import ONE, ZERO, Expression, combine, exp
from heatmix.formulations.adjoint_walls import unfit_wall
from heatmix.formulations.formulation import Formulation, Terms, UflOperator
from heatmix.model.model import Model

HERMITE_DEGREES = (3, 5, 7, 9)


@dataclass(frozen=True)
class Conjugation:
    """Pψ = scale × L*ψ + first_order·∇ψ + zeroth_order × ψ, the operator of the constraint."""

    scale: Expression
    first_order: tuple[Expression, ...]
    zeroth_order: Expression

    def applied_to(self, operator: UflOperator, terms: Terms) -> UflOperator:
        """In UFL, with this operator for L*."""
        scale, zeroth_order = map(terms.coefficient, (self.scale, self.zeroth_order))
        heat = terms.heat
        return lambda u: scale * operator(u) + heat.along(self.first_order, u) + zeroth_order * u


def conjugated(model: Model, inner: Expression, outer: Expression, adjoint: bool) -> Conjugation:
    """u ↦ exp(outer) L(exp(inner) u), or the same with L*, by the product rule.

    The weights overflow, so only their logarithms and their ratio appear.
    """
    equation, names = model.equation, model.domain.axes
    slope = [derivative(inner, name) for name in names]
    flux = [
        combine("+", [c * s for c, s in zip(row, slope, strict=True)]) for row in equation.diffusion
    ]
    # L* has the derivative in time and the flow with the opposite sign to L's.
    sign = 1 if adjoint else -1
    in_space = [
        derivative(f, name) + (f + sign * b) * s
        for f, b, name, s in zip(flux, equation.advection, names, slope, strict=True)
    ]
    in_time = sign * equation.capacity * derivative(inner, "t")
    scale = exp(inner + outer)
    zeroth_order = -scale * (in_time + combine("+", in_space))
    return Conjugation(scale, tuple(-2 * scale * f for f in flux), zeroth_order)


def too_rough(model: Model) -> str | None:
    """Why C¹ elements cannot be used, if they cannot."""
    if key := model.domain.measure_key:
        return f"with domain.{key}, which the paper's solvers do not have"
    if model.domain.mesh is not None:
        return "on a mesh, where C¹ elements do not apply"
    equation = model.equation
    if any(entry.is_opaque for entry in equation.diffusion_entries):
        return "with a callable equation.diffusion, whose derivative is unknown"
    if any(b.is_opaque for b in equation.advection):
        return "with a flow whose velocity or capacity is a callable, of unknown derivative"
    coefficients = {
        "diffusion": equation.diffusion_entries,
        "capacity": (equation.capacity,),
        "velocity": equation.advection,
    }
    for key, functions in coefficients.items():
        if any(model.domain.interfaces(function).discontinuous for function in functions):
            return f"across a jump in equation.{key}, where C¹ elements converge to a wrong answer"
    if not model.is_controllability:
        return "with heaters, bounds, tracking or measurements"
    return unfit_wall(model)


class Strong(Formulation):
    """The constraint is Pφ = 0 in L², and a is augmented by r∬Pφ Pφ̄."""

    strong = augmented = True
    highest_degree = HERMITE_DEGREES[-1]
    least_r: tuple[float, float]
    """The r, in `unit_of_r`, below which the iterations grow: for rods and plates, and solids."""

    def obstacle(self, model: Model, null: bool) -> str | None:
        if reason := too_rough(model):
            also = ", with a small epsilon such as 1e-6" if null else ""
            return f'it cannot be used {reason}; use "II" or remove the key{also}'
        return None

    def families(self, degree: int) -> tuple[Family, Family]:
        """The multiplier is in the Hermite member below, since a richer one locks."""
        return Family("hermite", degree), Family("hermite", degree - 2)

    def operator(self, model: Model) -> Conjugation:
        return Conjugation(ONE, (ZERO,) * model.dimension, ZERO)

    def final_factor(self, model: Model) -> Expression:
        return model.equation.capacity

    def final_dual[F](self, adjoint: F, multiplier: F, epsilon: float) -> tuple[float, float, F]:
        return 0.0, 1.0, adjoint
