"""The problem's functions as expressions: what every later stage computes with."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.bounds import Bounds
from heatmix.expressions.calculus import derivative
from heatmix.expressions.expression import (
    ONE,
    SPACE,
    Expression,
    combine,
    exp,
)
from heatmix.expressions.interfaces import Interfaces, find_interfaces
from heatmix.expressions.sampling import scattered
from heatmix.meshes.mesh import Mesh

type Matrix = tuple[tuple[Expression, ...], ...]


@dataclass(frozen=True)
class ControlSupport:
    """A place where the control acts, and what is observed of φ there.

    In a region it is φ itself. On a face it is the flux −c∇φ·n, which is `factor` times the
    derivative along the axis `normal`, since φ is zero along the face.
    """

    support: Expression = ONE
    factor: Expression = ONE
    normal: int | None = None
    position: float = 0.0


@dataclass(frozen=True, eq=False)
class Model:
    """c, d, f, y₀, y_T, the windows and the logarithms of the weights ρ₀ and ρ."""

    bounds: Bounds
    mesh: Mesh | None
    diffusion: Matrix
    potential: Expression
    source: Expression
    initial: Expression
    target: Expression
    windows: tuple[ControlSupport, ...]
    log_weight: Expression
    log_state_weight: Expression

    @property
    def dimension(self) -> int:
        return len(self.diffusion)

    @property
    def horizon(self) -> float:
        return self.bounds["t"][1]

    @property
    def space(self) -> str:
        """The names of the axes of space."""
        return SPACE[: self.dimension]

    @property
    def on_boundary(self) -> bool:
        return self.windows[0].normal is not None

    @cached_property
    def functions(self) -> dict[str, tuple[Expression, ...]]:
        """The user's functions, by the full name of their key. A weight ρ is there as ρ⁻²."""
        return {
            "equation.diffusion": self.diffusion_entries,
            "equation.potential": (self.potential,),
            "equation.source": (self.source,),
            "equation.initial": (self.initial,),
            "equation.target": (self.target,),
            "control.region": tuple(window.support for window in self.windows),
            "control.weight": (self.inverse_square_weight,),
            "control.state_weight": (exp(-2 * self.log_state_weight),),
        }

    @cached_property
    def inverse_square_weight(self) -> Expression:
        """ρ₀⁻²."""
        return exp(-2 * self.log_weight)

    @cached_property
    def diffusion_entries(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(entry for row in self.diffusion for entry in row))

    @cached_property
    def diffusion_jumps(self) -> bool:
        return any(self.interfaces(entry).discontinuous for entry in self.diffusion_entries)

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

    def divergence_of_diffusion(self, column: int) -> Expression:
        rows = zip(self.diffusion, self.space, strict=True)
        return combine("+", [derivative(row[column], name) for row, name in rows])
