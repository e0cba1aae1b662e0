"""The heat equation as a sum of terms, each of which states its weak form as products."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from heatmix.expressions.calculus import derivative
from heatmix.expressions.expression import ONE, SPACE, ZERO, Expression, combine

type Matrix = tuple[tuple[Expression, ...], ...]
type Integrands = dict[tuple[int | None, int | None], Expression]
"""The coefficient of (∂ᵢ of the test function) × (∂ⱼ of y) for each (i, j). None is no ∂."""


class Term(Protocol):
    @property
    def key(self) -> str:
        """The key that gives it, for messages."""

    def integrands(self) -> Integrands: ...


@dataclass(frozen=True)
class Diffusion:
    """−∇·(c∇y)."""

    matrix: Matrix
    key: str = "equation.diffusion"

    def integrands(self) -> Integrands:
        return {(i, j): c for i, row in enumerate(self.matrix) for j, c in enumerate(row)}


@dataclass(frozen=True)
class Reaction:
    """d y."""

    potential: Expression
    key: str = "equation.potential"

    def integrands(self) -> Integrands:
        return {(None, None): self.potential}


@dataclass(frozen=True)
class Advection:
    """C u·∇y."""

    capacity: Expression
    velocity: tuple[Expression, ...]
    key: str = "equation.velocity"

    def integrands(self) -> Integrands:
        return {(None, j): self.capacity * u for j, u in enumerate(self.velocity)}


@dataclass(frozen=True, eq=False)
class Equation:
    """capacity × y_t + the terms = source."""

    dimension: int
    terms: tuple[Term, ...]
    source: Expression
    capacity: Expression = ONE

    @cached_property
    def integrands(self) -> Integrands:
        """Those of all terms, summed, that are not zero: the operator in product form."""
        summed: Integrands = {}
        for term in self.terms:
            for axes, coefficient in term.integrands().items():
                summed[axes] = summed.get(axes, ZERO) + coefficient
        return {axes: c for axes, c in summed.items() if not c.is_zero}

    @cached_property
    def diffusion(self) -> Matrix:
        axes = range(self.dimension)
        return tuple(tuple(self.integrands.get((i, j), ZERO) for j in axes) for i in axes)

    @property
    def potential(self) -> Expression:
        return self.integrands.get((None, None), ZERO)

    @cached_property
    def advection(self) -> tuple[Expression, ...]:
        """C u."""
        return tuple(self.integrands.get((None, j), ZERO) for j in range(self.dimension))

    @property
    def symmetric(self) -> bool:
        return all(b.is_zero for b in self.advection)

    @cached_property
    def diffusion_entries(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(entry for row in self.diffusion for entry in row))

    @cached_property
    def coefficients(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys((self.capacity, *self.integrands.values())))

    @cached_property
    def divergence(self) -> tuple[Expression, ...]:
        """That of each column of c."""
        return tuple(
            combine("+", [derivative(c, name) for c, name in zip(column, SPACE, strict=False)])
            for column in zip(*self.diffusion, strict=True)
        )

    @cached_property
    def adjoint_drift(self) -> tuple[Expression, ...]:
        """L*φ = −Cφ_t − c:∇∇φ − this·∇φ + `adjoint_potential` × φ."""
        return tuple(a + b for a, b in zip(self.divergence, self.advection, strict=True))

    @cached_property
    def adjoint_potential(self) -> Expression:
        """d − ∇·(Cu)."""
        slopes = [derivative(b, name) for b, name in zip(self.advection, SPACE, strict=False)]
        return self.potential - combine("+", slopes)

    @cached_property
    def separates(self) -> bool:
        """Whether capacity, diffusion and advection are a sum of operators on one axis each."""
        if self.dimension > 1 and (self.capacity.constant is None or not self.symmetric):
            return False
        return all(
            c.variables <= {name} if i == j else c.is_zero
            for i, (name, row) in enumerate(zip(SPACE, self.diffusion, strict=False))
            for j, c in enumerate(row)
        )
