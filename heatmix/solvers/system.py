"""What every discrete system offers."""

from dataclasses import dataclass
from typing import Protocol

from heatmix.elements.field import Field
from heatmix.model.model import Model


@dataclass(frozen=True)
class SolveResult:
    """The fields and figures of one solve."""

    adjoint: Field
    """φ, or ψ = φ/ρ₀ in III."""
    multiplier: Field
    """λ."""
    cost: float
    final_norm: float
    residual: float | None
    dofs: int
    iterations: int


class System(Protocol):
    """A discrete problem, factored or preconditioned, and ready for any right side."""

    def solve(self, model: Model) -> SolveResult:
        """Solve for the initial state, the source and the target of these data."""
