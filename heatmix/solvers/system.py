"""What every discrete system offers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from heatmix.arrays import Array
from heatmix.elements.field import AnyField, Field
from heatmix.model.model import Model
from heatmix.model.outputs import Output
from heatmix.model.plan import Plan


@dataclass(frozen=True)
class SolveResult:
    """The fields and figures of one solve."""

    adjoint: AnyField
    """φ, or ψ = φ/ρ₀ in III."""
    multiplier: AnyField
    """λ."""
    cost: float
    final_norm: float | None
    residual: float | None
    dofs: int
    iterations: int
    weighted_state_norm: float | None = None
    """‖ρy‖, where the formulation minimises it too."""
    flux: Field | None = None
    """−c∇φ·n on the held walls, if it is not a derivative of `adjoint` and an input acts there."""
    curves: dict[str, Array] = field(default_factory=dict)
    """For each heater, B*φ in the basis of time."""
    heater_costs: dict[str, float] = field(default_factory=dict)
    norms: dict[str, float] = field(default_factory=dict)
    """‖Oy − w‖ of each output other than y(T), by the name of its figure."""
    plan: Plan | None = None
    """The heaters' curves themselves, if a program in them was solved. There is no φ then."""

    def norm(self, output: Output) -> float:
        """‖Oy − w‖."""
        return self.norms.get(output.figure, self.final_norm or 0.0)


@dataclass(frozen=True)
class Request:
    """What one solve is asked for, beside its model."""

    epsilon: float
    tolerance: float | None = None
    """How far the answer will be trusted, which tells an iteration where it may stop."""
    guess: tuple[AnyField, float] | None = None
    """The state of an earlier solve of the same model, and its ε."""
    curves: Callable[[str, Array], Array] | None = None
    """That solve's heaters, by name and at any times."""


@dataclass(frozen=True)
class Accuracy:
    """What one simulation is asked for."""

    tolerance: float
    """As a share of the range that the unknowns take."""
    least_range: float = 0.0
    """What is known of that range beforehand."""
    is_controlled: Callable[[float], bool] = lambda t: True
    """Whether the step that ends at this time is held to it, as one just after a jump cannot be."""
    is_settled: Callable[[float], bool] = lambda t: True
    """Whether the state is then free of the overshoot that a jump leaves."""
    keeps_steps: bool = False
    """Whether steps are divided only where Newton's method fails."""


class DiscreteSystem(Protocol):
    """A discrete problem, factored or preconditioned, and ready for any right side."""

    def solve(self, model: Model, request: Request) -> SolveResult:
        """Solve for the initial state, the source and the target of this model."""
