"""What each part of the boundary prescribes. The normal n points outward."""

from dataclasses import dataclass
from typing import Protocol

from heatmix.expressions.expression import ZERO, Expression
from heatmix.model.inputs import Functions
from heatmix.model.support import Support


class Wall(Protocol):
    """y = the sum of `data` if its supports are held, and else c∇y·n + transfer × y = that sum."""

    @property
    def name(self) -> str: ...

    @property
    def supports(self) -> tuple[Support, ...]: ...

    @property
    def transfer(self) -> Expression: ...

    @property
    def data(self) -> tuple[Expression, ...]: ...

    @property
    def functions(self) -> Functions: ...


@dataclass(frozen=True, eq=False)
class HeldWall:
    """y = temperature."""

    name: str
    supports: tuple[Support, ...]
    temperature: Expression = ZERO

    @property
    def transfer(self) -> Expression:
        return ZERO

    @property
    def data(self) -> tuple[Expression, ...]:
        return (self.temperature,)

    @property
    def functions(self) -> Functions:
        return {f"walls.{self.name}.temperature": (self.temperature,)}


@dataclass(frozen=True, eq=False)
class FluxWall:
    """c∇y·n = transfer × (ambient − y) + flux. With none of the three, it is insulated."""

    name: str
    supports: tuple[Support, ...]
    transfer: Expression = ZERO
    ambient: Expression = ZERO
    flux: Expression = ZERO

    @property
    def data(self) -> tuple[Expression, ...]:
        return self.transfer * self.ambient, self.flux

    @property
    def functions(self) -> Functions:
        keys = ("transfer", "ambient", "flux")
        return {f"walls.{self.name}.{key}": (getattr(self, key),) for key in keys}
