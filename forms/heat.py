"""The terms of the heat equation's weak form, each as the integrand that it adds to the residual

    F(y; w) = ∫ C y_t w + Cu·∇y w + c∇y·∇w + d y w − f w − ∫_walls [h(a − y) + eσ(a⁴ − y⁴) + q] w.

The temperature y makes F zero for every test function w that vanishes on the held walls.

A coefficient is any UFL expression, and may depend on y. Derivatives are passed in, so the same
terms serve a mesh of the body and a mesh of the space-time cylinder.
"""

from ufl import dot
from ufl.core.expr import Expr

from heatmix.model.nonlinear import STEFAN_BOLTZMANN


def storage(capacity: Expr, y_t: Expr, w: Expr) -> Expr:
    return capacity * y_t * w


def advection(flow: Expr, grad_y: Expr, w: Expr) -> Expr:
    """`flow` is Cu, the capacity times the velocity."""
    return dot(flow, grad_y) * w


def conduction(conductivity: Expr, grad_y: Expr, grad_w: Expr) -> Expr:
    """The conductivity is a scalar or a matrix."""
    return dot(conductivity * grad_y, grad_w)


def reaction(potential: Expr, y: Expr, w: Expr) -> Expr:
    return potential * y * w


def source(heat: Expr, w: Expr) -> Expr:
    return -heat * w


def wall_flux(inflow: Expr, w: Expr) -> Expr:
    """On a wall where c∇y·n = inflow, with the normal n pointing outward."""
    return -inflow * w


def wall_transfer(transfer: Expr, ambient: Expr, y: Expr, w: Expr) -> Expr:
    """Newton's law of cooling."""
    return wall_flux(transfer * (ambient - y), w)


def wall_radiation(emissivity: Expr, ambient: Expr, y: Expr, w: Expr) -> Expr:
    """The law of Stefan and Boltzmann, for a grey wall. Both temperatures are in kelvin."""
    return wall_flux(emissivity * STEFAN_BOLTZMANN * (ambient**4 - y**4), w)
