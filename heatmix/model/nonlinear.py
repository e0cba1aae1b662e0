"""The terms that depend on the temperature, which are added to a model's linear equation.

The linear equation has the capacity and the conductivity at one reference temperature, and these
terms have the rest of them. `forms/nonlinear.py` gives each one its integrand.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from heatmix.expressions.expression import ZERO, Expression, substituted
from heatmix.expressions.temperature import at_temperature
from heatmix.model.equation import Matrix
from heatmix.model.inputs import Functions
from heatmix.model.support import BODY, Support

STEFAN_BOLTZMANN = 5.670374419e-8
ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0}


@dataclass(frozen=True, eq=False)
class Storage:
    """C(y) y_t, as the rate of the enthalpy ∫C dy, so that no peak of C is stepped over."""

    enthalpy: Expression
    support: Support = BODY


@dataclass(frozen=True, eq=False)
class Conduction:
    """−∇·(c(y)∇y)."""

    matrix: Matrix
    support: Support = BODY


@dataclass(frozen=True, eq=False)
class Transport:
    """C(y) u·∇y."""

    flow: tuple[Expression, ...]
    support: Support = BODY


@dataclass(frozen=True, eq=False)
class Generation:
    """A source f(y) in the body, or a flux q(y) into a wall."""

    heat: Expression
    support: Support = BODY
    wall: str | None = None


@dataclass(frozen=True, eq=False)
class Exchange:
    """h(y)(a − y) + eσ(a⁴ − y⁴) into a wall. The ambient a may hold the `drive` of heaters."""

    transfer: Expression
    emissivity: Expression
    ambient: Expression
    support: Support
    wall: str

    def holds(self, drive: Expression | None) -> bool:
        return any(node is drive for node in self.ambient.nodes())


type NonlinearTerm = Storage | Conduction | Transport | Generation | Exchange


@dataclass(frozen=True, eq=False)
class Property:
    """A user's function in one of the terms, whose values are watched as the temperature moves."""

    key: str
    function: Expression
    support: Support = BODY
    sign: Literal["positive", "not negative", "any"] = "any"


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """It is false for a linear model."""

    terms: tuple[NonlinearTerm, ...] = ()
    properties: tuple[Property, ...] = ()
    reference: float = 0.0
    """The temperature at which the linear equation has its properties: about the start's."""

    def __bool__(self) -> bool:
        return bool(self.terms)

    def frozen(self, function: Expression) -> Expression:
        """A function of space and time alone: at the reference, and with the heaters off."""
        drives = {node: ZERO for node in function.nodes() if node.name.startswith("heaters.")}
        return at_temperature(substituted(function, drives), self.reference)

    @property
    def functions(self) -> Functions:
        return dict(self._functions())

    def _functions(self) -> Iterator[tuple[str, tuple[Expression, ...]]]:
        for key in dict.fromkeys(each.key for each in self.properties):
            if not key.endswith(("capacity", "conductivity", "diffusion")):  # the equation has them
                yield key, tuple(self.frozen(p.function) for p in self.properties if p.key == key)
