"""The forms in space alone, from which formulation II is built on a user's mesh."""

from ufl import Form, Measure, dot, grad
from ufl.core.expr import Expr


def mass(u: Expr, v: Expr, dx: Measure) -> Form:
    """∫ u v."""
    return u * v * dx


def stiffness(u: Expr, v: Expr, diffusion: Expr, potential: Expr, dx: Measure) -> Form:
    """∫ c∇u·∇v + d u v."""
    return (dot(diffusion * grad(u), grad(v)) + potential * u * v) * dx
