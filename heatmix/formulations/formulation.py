"""What a formulation has to say of itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from heatmix.elements.family import Family
from heatmix.expressions.expression import ONE, Expression
from heatmix.model.model import Model

if TYPE_CHECKING:  # UFL takes long to import, and the forms need only its operators
    import ufl

    from heatmix.forms import cylinder

type Expr = ufl.core.expr.Expr
type Form = ufl.Form
type Terms = cylinder.Terms
type Bilinear = Callable[[Expr, Expr], Form]
type Linear = Callable[[Expr], Form]
type UflOperator = Callable[[Expr], Expr]


@dataclass(frozen=True)
class SaddleForms:
    """a(φ, φ̄) + b(φ̄, λ) = l(φ̄) and b(φ, λ̄) + s(λ, λ̄) = m(λ̄), as functions of their arguments."""

    a: Bilinear
    b: Bilinear | None
    """None if there is no multiplier."""
    load: Linear
    miss: Bilinear | None = None
    """‖y(T) − y_T‖² from φ and λ, unless it is zero."""
    s: Bilinear | None = None
    state_load: Linear | None = None
    residual: UflOperator | None = None
    """What the constraint holds to zero in L², if it is a function."""
    state: UflOperator | None = None
    """What stands for λ if there is no multiplier, from φ."""


class Formulation(ABC):
    """A saddle point for an adjoint unknown and a multiplier, which give the control and state."""

    name: str
    strong: bool
    """Whether the adjoint equation holds in L², on Hermite elements."""
    solvers: tuple[str, ...] = ("tensor", "fieldsplit", "direct")
    """The first is the default. `tensor` does not read the forms, and knows I, II and III alone."""
    highest_degree: int
    """The highest degree that pays, where nothing else limits it."""
    augmented = False
    """Whether it has a parameter r."""
    stabilisation: float | None = None
    equal_spaces = False
    """Whether the multiplier is in the space of the adjoint unknown, with its conditions."""
    own_objective = False
    """Whether it minimises another functional, so that the others' answers differ from its own."""

    @abstractmethod
    def obstacle(self, model: Model, null: bool) -> str | None:
        """Why it cannot be used, with the mend, if it cannot. `null` says whether ε = 0."""

    @abstractmethod
    def families(self, degree: int) -> tuple[Family, Family]:
        """Those of the adjoint unknown and of the multiplier, along one axis."""

    @abstractmethod
    def forms(self, model: Model, terms: Terms) -> SaddleForms:
        """Its forms on the cylinder."""

    def control_factor(self, model: Model) -> Expression:
        """What turns the observed adjoint unknown into the control."""
        return model.weight.inverse_square

    def state_factor(self, model: Model) -> Expression:
        """What turns the multiplier into the state."""
        return ONE

    def observation_weight(self, model: Model) -> Expression:
        """The weight of the term on q."""
        return model.weight.inverse_square

    def weighted_datum(self, model: Model, datum: Expression) -> Expression:
        """What the adjoint unknown is tested against in l."""
        return datum

    def vanishes_at_end(self, model: Model) -> bool:
        """Whether the adjoint unknown is held to zero at T."""
        return False

    def final_factor(self, model: Model) -> Expression:
        """The function of space that multiplies u(T) in `final_dual`."""
        return ONE

    def cylinder_obstacle(self, model: Model) -> str | None:
        """Why it cannot be assembled on the space-time mesh of a grid, if it cannot."""
        if model.domain.mesh is not None or model.dimension == 3:
            return "the space-time mesh is built on boxes of 1 or 2 dimensions only"
        if key := model.domain.measure_key:
            return f"the space-time mesh takes no domain.{key}"
        if not model.is_controllability:
            return "the space-time mesh takes no heaters, bounds, tracking or measurements"
        if model.controls_a_temperature and not self.strong:
            return f"on the space-time mesh, formulation {self.name} cannot control a held wall"
        return None

    @abstractmethod
    def final_dual[F](self, adjoint: F, multiplier: F, epsilon: float) -> tuple[float, float, F]:
        """(a, b, u) such that z = (y_T − y(T))/ε is a × y_T + b × `final_factor` × u(T)."""
