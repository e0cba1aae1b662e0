"""Bind a problem's functions to UFL coefficients on the cylinder."""

from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import ufl

from heatmix.arrays import Array
from heatmix.elements.contraction import along
from heatmix.expressions.expression import ONE, Expression
from heatmix.forms.cylinder import Data, Density, Observation, Terms
from heatmix.forms.heat import HeatForm
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.solvers.paper.cylinder.mesh import Cylinder
from heatmix.spaces.quadrature.gauss import Gauss, equation_rules, product_rule
from heatmix.spaces.quadrature.grid_rule import GridRule

type Parts = Iterable[tuple[Support, Expression]]
"""Functions to be summed, each on its support."""


def terms_of(cylinder: Cylinder, model: Model, epsilon: float, scheme: Scheme, data: Data) -> Terms:
    rules, strong = equation_rules(scheme.adjoint_bases), scheme.formulation.strong
    products = tuple(map(product_rule, scheme.adjoint_bases))
    smooth = all(model.domain.interfaces(f).smooth for f in model.equation.coefficients)
    # A strong operator on λ stands under the term on q, so the two need one rule.
    if scheme.formulation.equal_spaces and (strong or not smooth):
        rules = products
    on = cylinder.measures(rules, 2 * max(scheme.degrees))

    @cache
    def coefficient(function: Expression) -> Any:
        if function.is_zero:
            return ufl.zero()
        values = GridRule(model.domain, rules[:-1]).coefficient(function, rules[-1])
        return cylinder.coefficient(np.moveaxis(values, 0, -1), rules)

    def at(end: int, function: Expression) -> Density:
        instant = Gauss(scheme.times[[end]], 1)
        values = GridRule(model.domain, rules[:-1]).fit(function, ONE, instant.points)
        if values.size == 1:
            return Density(cylinder.constant(values.item()), on.end if end else on.start)
        in_cells = along(products[-1].fitting(instant), values, 0)
        return density(cylinder, in_cells, (*rules[:-1], products[-1]))

    weight, observed = scheme.formulation.observation_weight(model), model.control_supports
    observations = []
    for normal in dict.fromkeys(s.observed_axis for s in observed):
        parts = [
            (s, weight * model.conormal(s) ** 2) for s in observed if s.observed_axis == normal
        ]
        seen = density(cylinder, fitted(model, parts, products), products)
        observations.append(Observation(seen, normal))
    transfer = None
    if model.boundary.transfers and not strong:
        transfer = density(cylinder, fitted(model, model.boundary.transfers, products), products)
    epsilon, r = cylinder.constant(epsilon), cylinder.constant(scheme.r or 0.0)
    heat, ends = HeatForm(model.equation, coefficient), (partial(at, 0), partial(at, -1))
    return Terms(heat, on, *ends, cylinder.constant, observations, transfer, epsilon, r, data)


def density(cylinder: Cylinder, values: Array, rules: Sequence[Gauss]) -> Density:
    """Values at the rules' points, with time first, as UFL takes them."""
    return Density(cylinder.coefficient(np.moveaxis(values, 0, -1), rules), cylinder.measure(rules))


def fitted(model: Model, parts: Parts, rules: Sequence[Gauss]) -> Array:
    """The density at the rules' points. That of a face is the fit of a mass that sits on it."""
    total = np.zeros((1,) * len(rules))
    for support, function in parts:
        *space, time = rules
        if (axis := support.normal) is not None:
            space[axis] = Gauss(np.array([support.position]), 1)
        values = GridRule(model.domain, tuple(space)).fit_over(time, function, support.indicator)
        if axis is not None:
            values = along(rules[axis].fitting(space[axis]), values, axis + 1)
        total = total + values
    return total
