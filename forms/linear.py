"""The linear heat operator of an `Equation` in UFL: the paper's (1), and its adjoint in (5).

The mesh has the axes of space first. On the cylinder, time follows them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ufl import as_matrix, as_vector, dot, inner
from ufl.core.expr import Expr

from heatmix.expressions.expression import Expression
from heatmix.forms.heat import advection, conduction, reaction, storage
from heatmix.model.equation import Equation


@dataclass(frozen=True)
class HeatForm:
    """Ly = C(y_t + u·∇y) − ∇·(c∇y) + d y. `coefficient` gives each function to UFL."""

    equation: Equation
    coefficient: Callable[[Expression], Expr]

    def grad(self, u: Expr) -> Expr:
        """The gradient in space."""
        return as_vector([u.dx(i) for i in range(self.equation.dimension)])

    def dt(self, u: Expr) -> Expr:
        return u.dx(self.equation.dimension)

    def _vector(self, functions: Iterable[Expression]) -> Expr:
        return as_vector([self.coefficient(f) for f in functions])

    def along(self, direction: Iterable[Expression], u: Expr) -> Expr:
        """direction·∇u."""
        return dot(self._vector(direction), self.grad(u))

    @property
    def _diffusion(self) -> Expr:
        return as_matrix([[self.coefficient(c) for c in row] for row in self.equation.diffusion])

    def mass(self, y_t: Expr, w: Expr) -> Expr:
        """The integrand of M."""
        return storage(self.coefficient(self.equation.capacity), y_t, w)

    def stiffness(self, y: Expr, w: Expr) -> Expr:
        """The integrand of K in the body."""
        return (
            conduction(self._diffusion, self.grad(y), self.grad(w))
            + advection(self._vector(self.equation.advection), self.grad(y), w)
            + reaction(self.coefficient(self.equation.potential), y, w)
        )

    def forward(self, y: Expr) -> Expr:
        """Ly, by the product rule."""
        equation = self.equation
        drift = (b - f for b, f in zip(equation.advection, equation.divergence, strict=True))
        transport = self.along(drift, y)
        transport -= inner(self._diffusion, self.grad(self.grad(y)))
        stored = self.coefficient(equation.capacity) * self.dt(y)
        return stored + transport + self.coefficient(equation.potential) * y

    def adjoint(self, phi: Expr) -> Expr:
        """L*φ = −Cφ_t − ∇·(c∇φ + Cuφ) + dφ, by the product rule.

        The derivatives of the coefficients are given to UFL, not derived by it.
        """
        equation = self.equation
        transport = inner(self._diffusion, self.grad(self.grad(phi)))
        transport += self.along(equation.adjoint_drift, phi)
        stored = self.coefficient(equation.capacity) * self.dt(phi)
        return -stored - transport + self.coefficient(equation.adjoint_potential) * phi
