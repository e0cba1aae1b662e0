"""What the formulations share that impose the adjoint equation in L²."""

from dataclasses import dataclass

from heatmix.elements.family import Family
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.formulations.formulation import Formulation
from heatmix.model.model import Model

HERMITE_DEGREES = (3, 5, 7, 9)


@dataclass(frozen=True)
class Conjugation:
    """Pψ = scale × L*ψ + first_order·∇ψ + zeroth_order × ψ, the operator of the constraint."""

    scale: Expression
    first_order: tuple[Expression, ...]
    zeroth_order: Expression


def too_rough(model: Model) -> str | None:
    """Why C¹ elements cannot be used, if they cannot."""
    if model.mesh is not None:
        return "on a mesh, where C¹ elements do not apply"
    if any(entry.is_opaque for entry in model.equation.diffusion_entries):
        return "with a callable equation.diffusion, whose derivative is unknown"
    if model.diffusion_jumps:
        return "across a jump in equation.diffusion, where C¹ elements converge to a wrong answer"
    return None


class Strong(Formulation):
    """The constraint is Pφ = 0 in L², and a is augmented by r∬Pφ Pφ̄."""

    strong = True
    least_r: tuple[float, float]
    """In `unit_of_r`: below it the iterations were seen to grow. The second is for solids."""

    def obstacle(self, model: Model, null: bool) -> str | None:
        if rough := too_rough(model):
            mend = 'use "II" or remove the key' + ", with a small epsilon such as 1e-6" * null
            return f"it cannot be used {rough}; {mend}"
        return None

    def families(self, degree: int) -> tuple[Family, Family]:
        """The multiplier is in the Hermite member below, since a richer one locks."""
        return Family("hermite", degree), Family("hermite", degree - 2)

    def operator(self, model: Model) -> Conjugation:
        return Conjugation(ONE, (ZERO,) * model.dimension, ZERO)

    def final_dual[F](self, adjoint: F, multiplier: F, epsilon: float) -> tuple[float, float, F]:
        return 0.0, 1.0, adjoint
