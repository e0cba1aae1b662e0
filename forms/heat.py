"""The heat operator, stated once in UFL: the paper's (1), and its adjoint in (5).

The mesh has the axes of space first. On the cylinder, time follows them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ufl import as_matrix, as_vector, dot, inner
from ufl.core.expr import Expr

from heatmix.expressions.expression import Expression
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

    def along(self, vector: Sequence[Expr], u: Expr) -> Expr:
        return dot(as_vector(vector), self.grad(u))

    @property
    def _diffusion(self) -> Expr:
        return as_matrix([[self.coefficient(c) for c in row] for row in self.equation.diffusion])

    def mass(self, y: Expr, phi: Expr) -> Expr:
        """C yφ."""
        return self.coefficient(self.equation.capacity) * y * phi

    def stiffness(self, y: Expr, phi: Expr) -> Expr:
        """c∇y·∇φ + (Cu·∇y)φ + d yφ."""
        conduction = dot(self._diffusion * self.grad(y), self.grad(phi))
        advection = self.along([self.coefficient(b) for b in self.equation.advection], y)
        return conduction + (advection + self.coefficient(self.equation.potential) * y) * phi

    @staticmethod
    def convection(transfer: Expr, y: Expr, phi: Expr) -> Expr:
        """h yφ, on a wall."""
        return transfer * y * phi

    def forward(self, y: Expr) -> Expr:
        """Ly, by the product rule."""
        equation = self.equation
        drift = [b - f for b, f in zip(equation.advection, equation.divergence, strict=True)]
        transport = self.along([self.coefficient(f) for f in drift], y)
        transport -= inner(self._diffusion, self.grad(self.grad(y)))
        storage = self.coefficient(equation.capacity) * self.dt(y)
        return storage + transport + self.coefficient(equation.potential) * y

    def adjoint(self, phi: Expr) -> Expr:
        """L*φ = −Cφ_t − ∇·(c∇φ + Cuφ) + dφ, by the product rule.

        The derivatives of the coefficients are given to UFL, not derived by it.
        """
        equation = self.equation
        transport = inner(self._diffusion, self.grad(self.grad(phi)))
        transport += self.along([self.coefficient(f) for f in equation.adjoint_drift], phi)
        storage = self.coefficient(equation.capacity) * self.dt(phi)
        return -storage - transport + self.coefficient(equation.adjoint_potential) * phi
