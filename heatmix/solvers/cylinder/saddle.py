"""Bind a problem's data to the UFL forms of its formulation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import ufl

from heatmix.arrays import Array
from heatmix.elements.contraction import along
from heatmix.expressions.expression import ZERO, Expression
from heatmix.forms.cylinder import HeatForm, Measures, Observation
from heatmix.formulations import null, penalised, weak
from heatmix.formulations.discretisation import Discretisation
from heatmix.formulations.strong import AdjointOperator, observation_weight
from heatmix.model.model import ControlSupport, Model
from heatmix.solvers.cylinder.mesh import Cylinder
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import GridRule
from heatmix.spaces.weighted_mass import product_rule

type Bilinear = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Saddle:
    """The forms of [[a, bᵀ], [b, s]], each as a function of its two arguments."""

    on: Measures
    epsilon: Any
    observation: Bilinear
    a: Bilinear
    b: Bilinear
    s: Bilinear | None = None
    squared_residual: Bilinear | None = None


def saddle(cylinder: Cylinder, model: Model, epsilon: float, scheme: Discretisation) -> Saddle:
    rules = scheme.equation_rules
    if scheme.formulation == "II" and not all(
        model.interfaces(f).smooth for f in (*model.diffusion_entries, model.potential)
    ):
        rules = tuple(map(product_rule, scheme.adjoint_bases))
    on, eps = cylinder.measures(rules, 2 * max(scheme.degrees)), cylinder.constant(epsilon)
    grid_rule, known = GridRule(model, rules[:-1]), {}

    def coefficient(function: Expression) -> Any:
        if function not in known and not function.is_zero:
            values = np.moveaxis(grid_rule.coefficient(function, rules[-1]), 0, -1)
            known[function] = cylinder.coefficient(values, rules)
        return known.get(function, ufl.zero())

    axes, strong = range(model.dimension), scheme.formulation != "II"
    heat = HeatForm(
        ufl.as_matrix([[coefficient(c) for c in row] for row in model.diffusion]),
        ufl.as_vector(
            [coefficient(model.divergence_of_diffusion(i) if strong else ZERO) for i in axes]
        ),
        coefficient(model.potential),
    )
    observations = _observations(cylinder, model, scheme)

    def observation(phi: Any, phi_bar: Any) -> Any:
        return reduce(add, (term(phi, phi_bar) for term in observations))

    if scheme.formulation == "II":
        return Saddle(
            on,
            eps,
            observation,
            a=observation,
            b=lambda phi, lam: weak.constraint(phi, lam, heat, on),
            s=lambda lam, lam_bar: weak.stabilisation(lam, lam_bar, eps, on),
        )
    r = cylinder.constant(scheme.r or 0.0)
    if scheme.formulation == "I":
        return Saddle(
            on,
            eps,
            observation,
            a=lambda u, v: (
                observation(u, v)
                + penalised.penalty(u, v, eps, on)
                + penalised.augmentation(u, v, heat, r, on)
            ),
            b=lambda phi, lam: penalised.constraint(phi, lam, heat, on),
            squared_residual=lambda u, v: penalised.augmentation(u, v, heat, 1, on),
        )
    operator = AdjointOperator.of(model, "III")
    drift = ufl.as_vector([coefficient(f) for f in operator.drift])
    p = null.WeightedOperator(heat, coefficient(operator.gain), drift, coefficient(operator.growth))
    return Saddle(
        on,
        eps,
        observation,
        a=lambda u, v: observation(u, v) + null.augmentation(u, v, p, r, on),
        b=lambda psi, lam: null.constraint(psi, lam, p, on),
        squared_residual=lambda u, v: null.augmentation(u, v, p, 1, on),
    )


def _observations(cylinder: Cylinder, model: Model, scheme: Discretisation) -> list[Observation]:
    rules = [product_rule(basis) for basis in scheme.adjoint_bases]
    weight = observation_weight(model, scheme.formulation)
    densities: dict[int | None, Array] = {}
    for window in model.windows:
        density = _density(model, window, weight, rules)
        densities[window.normal] = densities.get(window.normal, 0) + density
    measure = cylinder.measure(rules)
    return [
        Observation(cylinder.coefficient(np.moveaxis(density, 0, -1), rules), measure, normal)
        for normal, density in densities.items()
    ]


def _density(
    model: Model, window: ControlSupport, weight: Expression, rules: Sequence[Gauss]
) -> Array:
    """The fitted density of a window. That of a face is the fit of a mass that sits on it."""
    *space, time = rules
    if window.normal is None:
        return GridRule(model, tuple(space)).fit_over(time, weight, window.support)
    across, face = space[window.normal], Gauss(np.array([window.position]), 1)
    space[window.normal] = face
    density = GridRule(model, tuple(space)).fit_over(time, weight * window.factor**2)
    return along(across.fitting(face), density, window.normal + 1)
