"""The one problem that every stage computes with."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.bounds import Bounds
from heatmix.expressions.expression import ONE, SPACE, ZERO, Expression, exp
from heatmix.expressions.interfaces import Interfaces, find_interfaces
from heatmix.expressions.sampling import scattered
from heatmix.meshes.mesh import Mesh
from heatmix.model.equation import Equation
from heatmix.model.inputs import Functions, Input
from heatmix.model.outputs import FinalState, Output
from heatmix.model.support import Support


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise ½‖v‖² + Σ ‖Oy − w‖²/(2ε) over the inputs v, where y solves the equation."""

    bounds: Bounds
    mesh: Mesh | None
    equation: Equation
    initial: Expression
    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    log_weight: Expression
    """log ρ₀, since ρ₀ itself overflows."""
    log_state_weight: Expression

    @property
    def dimension(self) -> int:
        return self.equation.dimension

    @property
    def horizon(self) -> float:
        return self.bounds["t"][1]

    @property
    def space(self) -> str:
        """The names of the axes of space."""
        return SPACE[: self.dimension]

    @cached_property
    def control_supports(self) -> tuple[Support, ...]:
        return tuple(support for each in self.inputs for support in each.supports)

    @property
    def controls_a_temperature(self) -> bool:
        return any(support.held for support in self.control_supports)

    @property
    def target(self) -> Expression:
        return next((o.target for o in self.outputs if isinstance(o, FinalState)), ZERO)

    def conormal(self, support: Support) -> Expression:
        """On a held face, what turns the derivative of φ across it into −c∇φ·n. Elsewhere 1."""
        if support.normal is None or not support.held:
            return ONE
        inward = 1 if support.position == self.bounds.limits[support.normal][0] else -1
        return inward * self.equation.diffusion[support.normal][support.normal]

    @cached_property
    def functions(self) -> Functions:
        """The user's functions, by the full name of their key. A weight ρ is there as ρ⁻²."""
        terms = self.equation.terms
        parts: tuple[Input | Output, ...] = (*self.outputs, *self.inputs)
        return {
            **{term.key: tuple(dict.fromkeys(term.integrands().values())) for term in terms},
            "equation.source": (self.equation.source,),
            "equation.initial": (self.initial,),
            **{k: f for part in parts for k, f in part.functions.items()},
            "control.weight": (self.inverse_square_weight,),
            "control.state_weight": (exp(-2 * self.log_state_weight),),
        }

    @cached_property
    def inverse_square_weight(self) -> Expression:
        """ρ₀⁻²."""
        return exp(-2 * self.log_weight)

    @cached_property
    def diffusion_jumps(self) -> bool:
        return any(
            self.interfaces(entry).discontinuous for entry in self.equation.diffusion_entries
        )

    @cached_property
    def weight_blows_up(self) -> bool:
        """Whether ρ₀ is infinite at T."""
        points = scattered(self.bounds, 16)
        late, later = (
            self.log_weight(list(points[:-1]), self.horizon * (1 - s)) for s in (1e-6, 1e-12)
        )
        return bool(np.all((later > late + 1) | np.isinf(later)))

    def interfaces(self, expression: Expression) -> Interfaces:
        return find_interfaces(expression, self.bounds)

    def keys_in(self, expressions: Iterable[Expression]) -> str:
        """The keys that some expressions were made from, in words."""
        nodes = {node for e in expressions for node in e.nodes() if node.variables}
        keys = [key for key, own in self.functions.items() if nodes.intersection(own)]
        return " or ".join(keys) or "a function"

    def inner_time(self, t: Array) -> Array:
        """t moved off the ends of time by a rounding error, since a weight may be ∞ − ∞ there."""
        return np.clip(t, 1e-16 * self.horizon, np.nextafter(self.horizon, 0))
