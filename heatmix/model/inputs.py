"""What is free to be chosen: the parts of v."""

from dataclasses import dataclass

from heatmix.expressions.expression import Expression
from heatmix.model.support import Support

type Functions = dict[str, tuple[Expression, ...]]
"""A user's functions, by the full name of the key that gave them."""


@dataclass(frozen=True, eq=False)
class FreeField:
    """Any function of space and time on its supports. Its share of ‖v‖² is ∬ρ₀²v²."""

    supports: tuple[Support, ...]

    @property
    def functions(self) -> Functions:
        return {"control.region": tuple(support.indicator for support in self.supports)}


type Input = FreeField
