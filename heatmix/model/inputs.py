"""What is free to be chosen: the parts of v."""

from dataclasses import dataclass
from functools import cached_property
from math import inf

from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.model.support import Support

type Functions = dict[str, tuple[Expression, ...]]
"""A user's functions, by the full name of the key that gave them."""


@dataclass(frozen=True, eq=False)
class FreeField:
    """Any function of space and time on its supports. Its share of ‖v‖² is ∬ρ₀²v²."""

    supports: tuple[Support, ...]
    lower: float = -inf
    upper: float = inf

    @property
    def functions(self) -> Functions:
        key = "control.boundary" if self.supports[0].on_wall else "control.region"
        return {key: tuple(support.indicator for support in self.supports)}


@dataclass(frozen=True, eq=False)
class Heater:
    """One curve u(t) times a shape, on supports that stand still. Its share is price × ∫ρ₀²u²."""

    name: str
    supports: tuple[Support, ...]
    shape: Expression = ONE
    price: float = 1.0
    lower: float = -inf
    upper: float = inf
    curve: Expression | None = None
    """u(t), if it is known. The heater is then data, and no input."""
    transfers: tuple[Expression, ...] = ()
    """If it adds to the ambient: the factor on its shape, on each support. That is the wall's
    transfer, or zero where the wall's exchange is a nonlinear term, which holds `drive`."""
    drive: Expression | None = None
    """The variable that stands for u(t) in nonlinear terms, if any has it."""
    order: int = 0
    """With 1, its share is price × ∫u′², so that its level is free. Then ρ₀ is 1."""
    rate: float = inf
    """The most that |u′| may be."""
    start: float | None = None
    """u(0), unless that is free."""

    @cached_property
    def unit_loads(self) -> list[tuple[Support, Expression]]:
        """The heat for u = 1 on each support, or on a held one the temperature."""
        shapes = [self.shape * h for h in self.transfers] or [self.shape] * len(self.supports)
        return list(zip(self.supports, shapes, strict=True))

    @cached_property
    def known_loads(self) -> list[tuple[Support, Expression]]:
        return [(support, f * (self.curve or ZERO)) for support, f in self.unit_loads]

    @property
    def functions(self) -> Functions:
        place = "boundary" if self.supports[0].on_wall else "region"
        return {
            f"heaters.{self.name}.{place}": tuple(s.indicator for s in self.supports),
            f"heaters.{self.name}.shape": (self.shape,),
            f"heaters.{self.name}.curve": (self.curve,) if self.curve else (),
        }


@dataclass(frozen=True, eq=False)
class InitialState:
    """What is added to the first guess of y(0). Its share of ‖v‖² is its squared norm."""

    supports: tuple[Support, ...] = ()
    lower: float = -inf
    upper: float = inf

    @property
    def functions(self) -> Functions:
        return {}


type Input = FreeField | Heater | InitialState


def is_bounded(given: Input) -> bool:
    return given.lower > -inf or given.upper < inf
