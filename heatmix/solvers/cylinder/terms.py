"""Bind a problem's data to UFL coefficients on the cylinder."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl

from heatmix.arrays import Array
from heatmix.elements.contraction import along
from heatmix.expressions.expression import Expression
from heatmix.forms.cylinder import Observation, Terms
from heatmix.forms.heat import HeatForm
from heatmix.formulations.discretisation import Discretisation
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.solvers.cylinder.mesh import Cylinder
from heatmix.spaces.quadrature.gauss import Gauss, equation_rules, product_rule
from heatmix.spaces.quadrature.grid_rule import GridRule


def terms_of(
    cylinder: Cylinder, model: Model, epsilon: float, scheme: Discretisation, data: Sequence[Any]
) -> Terms:
    """`data` are the UFL functions that will hold y₀, f and y_T."""
    rules = equation_rules(scheme.adjoint_bases)
    smooth = all(model.interfaces(f).smooth for f in model.equation.coefficients)
    if not smooth and not scheme.formulation.strong:
        rules = tuple(map(product_rule, scheme.adjoint_bases))
    grid_rule = GridRule(model, rules[:-1])

    @cache
    def coefficient(function: Expression) -> Any:
        if function.is_zero:
            return ufl.zero()
        values = np.moveaxis(grid_rule.coefficient(function, rules[-1]), 0, -1)
        return cylinder.coefficient(values, rules)

    return Terms(
        HeatForm(model.equation, coefficient),
        cylinder.measures(rules, 2 * max(scheme.degrees)),
        _observations(cylinder, model, scheme),
        cylinder.constant(epsilon),
        cylinder.constant(scheme.r or 0.0),
        *data,
    )


def _observations(cylinder: Cylinder, model: Model, scheme: Discretisation) -> list[Observation]:
    rules = [product_rule(basis) for basis in scheme.adjoint_bases]
    weight = scheme.formulation.observation_weight(model)
    densities: dict[int | None, Array] = {}
    for support in model.control_supports:
        density = _density(model, support, weight, rules)
        densities[support.normal] = densities.get(support.normal, 0) + density
    measure = cylinder.measure(rules)
    return [
        Observation(cylinder.coefficient(np.moveaxis(density, 0, -1), rules), measure, normal)
        for normal, density in densities.items()
    ]


def _density(model: Model, support: Support, weight: Expression, rules: Sequence[Gauss]) -> Array:
    """The fitted density of a window. That of a face is the fit of a mass that sits on it."""
    *space, time = rules
    if support.normal is None:
        return GridRule(model, tuple(space)).fit_over(time, weight, support.indicator)
    across, face = space[support.normal], Gauss(np.array([support.position]), 1)
    space[support.normal] = face
    density = GridRule(model, tuple(space)).fit_over(time, weight * model.conormal(support) ** 2)
    return along(across.fitting(face), density, support.normal + 1)
