"""Parts of the boundary, which can be joined, cut and compared on a box as on a mesh."""

from typing import Protocol, Self

from heatmix.expressions.expression import Expression
from heatmix.model.support import Support


class Part(Protocol):
    def __bool__(self) -> bool:
        """Whether it is more than an edge."""

    def __and__(self, other: Self) -> Self: ...

    def __or__(self, other: Self) -> Self: ...

    def __sub__(self, other: Self) -> Self: ...

    def named(self, name: str) -> Self:
        """The face or the group of facets with this name. An error lists those that exist."""

    def picked(self, condition: Expression) -> Self:
        """What a condition picks of it."""

    def supports(self, held: bool) -> tuple[Support, ...]: ...

    def describe(self) -> str:
        """Where it is, for a message."""
