"""The integrand of each term that depends on the temperature.

A coefficient reaches these forms as two sets of values at quadrature points: its own, and its
slope in the temperature. UFL differentiates the form, with those slopes in its chain rule. So no
formula, table or parameter is ever compiled, and the enthalpy needs no closed form.
"""

from collections.abc import Callable
from typing import assert_never

from ufl import as_matrix, as_vector, grad
from ufl.core.expr import Expr

from heatmix.expressions.expression import Expression
from heatmix.forms import heat
from heatmix.model.nonlinear import (
    Conduction,
    Exchange,
    Generation,
    NonlinearTerm,
    Storage,
    Transport,
)


def integrand(
    term: NonlinearTerm, bound: Callable[[Expression], Expr], y: Expr, kelvin: Expr, w: Expr
) -> Expr:
    """`bound` gives a function to UFL, and `kelvin` is what makes a temperature absolute."""
    match term:
        case Storage():  # the time stepper takes the rate of this
            return heat.storage(1, bound(term.enthalpy), w)
        case Conduction():
            conductivity = as_matrix([list(map(bound, row)) for row in term.matrix])
            return heat.conduction(conductivity, grad(y), grad(w))
        case Transport():
            return heat.advection(as_vector(list(map(bound, term.flow))), grad(y), w)
        case Generation():
            return (heat.wall_flux if term.support.on_wall else heat.source)(bound(term.heat), w)
        case Exchange():
            h, e, ambient = map(bound, (term.transfer, term.emissivity, term.ambient))
            radiation = heat.wall_radiation(e, ambient + kelvin, y + kelvin, w)
            return heat.wall_transfer(h, ambient, y, w) + radiation
    assert_never(term)
