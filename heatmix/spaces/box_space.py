"""Functions on a box, in the eigenbasis of each axis."""

from collections.abc import Sequence
from functools import cached_property, reduce
from math import prod

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import my_part, over_space, summed_over_axes
from heatmix.elements.field import GridBasis
from heatmix.elements.nodes import divided, merged
from heatmix.expressions.calculus import separated
from heatmix.expressions.expression import ONE, Expression
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.ranks import allgather
from heatmix.spaces.box_operator import BoxOperator
from heatmix.spaces.box_sampling import BoxMass, BoxSampling, KroneckerMass, LatticeMass
from heatmix.spaces.modes import hermite_modes, lagrange_modes
from heatmix.spaces.quadrature.gauss import Gauss, product_rule
from heatmix.spaces.quadrature.grid_rule import GridRule, fit_on_axis
from heatmix.spaces.sampled_mass import gram, mass_in_time
from heatmix.spaces.space import DENSE_PARTS


class BoxSpace:
    """A `Space` on a tensor grid. Given a `derivative`, its forms take that along an axis."""

    def __init__(self, model: Model, bases: Sequence[Basis]) -> None:
        self.model, self.basis = model, GridBasis(tuple(bases))
        modes_of = hermite_modes if bases[0].family.kind == "hermite" else lagrange_modes
        self.modes = [modes_of(model, axis, basis) for axis, basis in enumerate(bases)]
        self.operator = BoxOperator(model, self.modes)
        self.shape = self.operator.rates.shape[1:]
        self.unknowns = prod(basis.size for basis in bases)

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
        domain = self.model.domain
        interfaces = domain.interfaces(support.indicator)
        rules = []
        for axis, (name, basis) in enumerate(zip(domain.axes, self.basis.axes, strict=True)):
            extra = domain.measure.extra_points(axis)
            count = basis.degree + 1 + extra
            if axis == support.normal:
                rules.append(Gauss(np.array([support.position]), 1))
            elif dense:
                nodes = divided(basis.nodes, DENSE_PARTS[domain.dimension])
                rules.append(Gauss(merged(nodes, interfaces.planes[name]), count + 1))
            elif name in function.variables | interfaces.curved:
                rules.append(product_rule(basis, extra))
            else:
                rules.append(Gauss(merged(basis.nodes, interfaces.planes[name]), count))
        return BoxSampling(self.modes, support, GridRule(domain, tuple(rules)), derivative)

    def weighted_mass(
        self, support: Support, weight: Expression, time: Basis, derivative: int | None = None
    ) -> BoxMass:
        domain = self.model.domain
        weights, inside = (separated(f, domain.bounds.names) for f in (weight, support.indicator))
        if weights is None or inside is None:
            sampling = self.sampling(support, weight, derivative)
            return LatticeMass(domain, sampling, support, weight, time)
        matrices = []
        for axis, (name, modes) in enumerate(zip(domain.axes, self.modes, strict=True)):
            rule = product_rule(modes.basis, domain.measure.extra_points(axis))
            if axis == support.normal:
                rule = Gauss(np.array([support.position]), 1)
            density = rule.weights * fit_on_axis(domain, rule, name, weights[axis], inside[axis])
            density *= domain.measure.at(rule.points, rule.is_point, axis)
            matrices.append(gram(modes.table(rule.points, int(axis == derivative)), density))
        return KroneckerMass(matrices, mass_in_time(domain, time, weights[-1], inside[-1]))

    def point_loads(self, x: Array) -> Array:
        tables = [modes.table(x[:, axis]) for axis, modes in enumerate(self.modes)]
        loads = [reduce(np.multiply.outer, rows) for rows in zip(*tables, strict=True)]
        return my_part(np.array(loads))

    def constant(self) -> Array:
        factors = [np.linalg.solve(m.vectors, np.ones(m.basis.size)) for m in self.modes]
        return my_part(reduce(np.multiply.outer, factors, np.ones(1)))

    def trace(self, load: Array) -> Array:
        return np.asarray(load * self._inverse_traces)

    @cached_property
    def _inverse_traces(self) -> Array:
        """The mass matrix of the held faces is diagonal in the modes."""
        traces = summed_over_axes([modes.traces for modes in self.modes])
        return np.asarray(~self.operator.free / np.where(self.operator.free, 1, traces))

    def coefficients(self, u: Array) -> Array:
        return allgather(over_space([modes.vectors for modes in self.modes], u), axis=1)
