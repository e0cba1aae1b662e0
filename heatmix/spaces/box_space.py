"""Functions on a box, in the eigenbasis of each axis."""

from collections.abc import Sequence
from functools import cached_property, reduce
from math import prod

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import my_part, over_space
from heatmix.elements.field import GridBasis
from heatmix.elements.nodes import divided, merged
from heatmix.expressions.calculus import separated
from heatmix.expressions.expression import ONE, Expression
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.ranks import allgather
from heatmix.spaces.box_operator import BoxOperator
from heatmix.spaces.box_sampling import BoxMass, BoxSampling, KroneckerMass, LatticeMass
from heatmix.spaces.modes import HermiteModes, LagrangeModes, Modes, summed_over_axes
from heatmix.spaces.quadrature.gauss import Gauss, product_rule
from heatmix.spaces.quadrature.grid_rule import GridRule, fit_on_axis
from heatmix.spaces.sampled_mass import gram
from heatmix.spaces.space import DENSE_PARTS


class BoxSpace:
    """A `Space` on a tensor grid. With a `derivative`, its forms see that along an axis."""

    def __init__(self, model: Model, bases: Sequence[Basis]) -> None:
        self.model, self.basis = model, GridBasis(tuple(bases))
        kind = HermiteModes if bases[0].family.kind == "hermite" else LagrangeModes
        self.modes: list[Modes] = [kind(model, axis, basis) for axis, basis in enumerate(bases)]
        self.operator = BoxOperator(model, self.modes)
        self.shape, self.unknowns = self.operator.rates.shape[1:], prod(b.size for b in bases)

    @cached_property
    def whole(self) -> BoxSampling:
        return self.sampling(BODY, ONE)

    def sampling(
        self,
        support: Support,
        function: Expression,
        derivative: int | None = None,
        *,
        dense: bool = False,
    ) -> BoxSampling:
        interfaces, rules = self.model.domain.interfaces(support.indicator), []
        for axis, (name, basis) in enumerate(
            zip(self.model.domain.axes, self.basis.axes, strict=True)
        ):
            nodes = divided(basis.nodes, DENSE_PARTS[self.model.dimension] if dense else 1)
            if axis == support.normal:
                rules.append(Gauss(np.array([support.position]), 1))
            elif name in function.variables | interfaces.curved and not dense:
                rules.append(product_rule(basis))
            else:
                rules.append(
                    Gauss(merged(nodes, interfaces.planes[name]), basis.degree + 1 + dense)
                )
        return BoxSampling(
            self.modes, support, GridRule(self.model.domain, tuple(rules)), derivative
        )

    def weighted_mass(
        self, support: Support, weight: Expression, time: Basis, derivative: int | None = None
    ) -> BoxMass:
        model, matrices = self.model, []
        weights, inside = (
            separated(f, model.domain.bounds.names) for f in (weight, support.indicator)
        )
        if weights is None or inside is None:
            return LatticeMass(
                model.domain, self.sampling(support, weight, derivative), support, weight, time
            )
        for axis, (name, modes) in enumerate(zip(model.domain.axes, self.modes, strict=True)):
            on_face = axis == support.normal
            rule = Gauss(np.array([support.position]), 1) if on_face else product_rule(modes.basis)
            density = rule.weights * fit_on_axis(
                model.domain, rule, name, weights[axis], inside[axis]
            )
            matrices.append(gram(modes.table(rule.points, int(axis == derivative)), density))
        return KroneckerMass(model.domain, matrices, time, weights[-1], inside[-1])

    def point_loads(self, x: Array) -> Array:
        tables = [modes.table(x[:, axis]) for axis, modes in enumerate(self.modes)]
        return my_part(
            np.array([reduce(np.multiply.outer, rows) for rows in zip(*tables, strict=True)])
        )

    def trace(self, load: Array) -> Array:
        return np.asarray(load * self._inverse_traces)

    @cached_property
    def _inverse_traces(self) -> Array:
        """The mass matrix of the held faces is diagonal in the modes."""
        traces = summed_over_axes([m.traces for m in self.modes if isinstance(m, LagrangeModes)])
        return np.asarray(~self.operator.free / np.where(self.operator.free, 1, traces))

    def coefficients(self, u: Array) -> Array:
        return allgather(over_space([modes.vectors for modes in self.modes], u), axis=1)
