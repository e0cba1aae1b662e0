"""The heat operator on the modes of a box, which is never assembled.

What the modes hold is a diagonal. Any other steady term is applied by sum factorisation, from its
values at a lattice of Gauss points. What changes in time is left to the caller, as `remainder`.
"""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from heatmix.arrays import Array, Map
from heatmix.elements.contraction import (
    along_divided,
    my_part,
    over_space,
    summed_over_axes,
    transposed,
)
from heatmix.elements.nodes import merged
from heatmix.expressions.expression import ZERO, Expression
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.ranks import allgather
from heatmix.spaces.modes import Eigenbasis, axial_potential, mean_transfer
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import GridRule
from heatmix.spaces.space import START

type _Weights = dict[tuple[int | None, int | None], Array]


class BoxOperator:
    """An `Operator`. If the axes separate, off the walls M is `capacity` × I and K is `rates`."""

    def __init__(self, model: Model, modes: Sequence[Eigenbasis]) -> None:
        self._model, self._modes = model, modes
        equation = model.equation
        self.free = my_part(reduce(np.logical_and.outer, [m.free for m in modes], np.ones(1, bool)))
        self.symmetric, self.exact = equation.symmetric, equation.separates
        # The Lagrange modes of a rod hold its capacity and a steady potential. Elsewhere the mean
        # of each stands in for it.
        rod = model.dimension == 1 and modes[0].basis.family.kind == "lagrange"
        self.capacity = 1.0 if rod else self._mean(equation.capacity)
        self._mass_is_scalar = rod or equation.capacity.constant is not None
        in_modes = axial_potential(model) if rod else ZERO
        self._shift = 0.0 if rod else self._mean(equation.potential)
        self._potential = in_modes + self._shift
        self._transfers = [(s, _transfer_in_modes(model, s)) for s, _ in model.boundary.transfers]
        pairs = zip(model.boundary.transfers, self._transfers, strict=True)
        self.remainder = [(s, h - mean) for (s, h), (_, mean) in pairs if h.constant != mean]
        if in_modes is not equation.potential and equation.potential.variables:
            self.remainder.append((BODY, equation.potential - self._shift))
        self.rates = summed_over_axes([each.rates for each in modes]) + self._shift
        self._diagonal = self.exact and self.symmetric and all(m.free.all() for m in modes)

    def _mean(self, function: Expression) -> float:
        points = scattered(self._model.domain.bounds, 64)
        return function.constant or float(evaluate(function, points).mean())

    def mass(self, u: Array) -> Array:
        if self._mass_is_scalar:
            return u if self.capacity == 1 else self.capacity * u
        tables, _, capacity = self._integrands
        return over_space(transposed(tables[None]), capacity * over_space(tables[None], u))

    def shifted(self, z: complex, adjoint: bool = False) -> Map:
        if self.symmetric or not self.exact:
            return lambda load: self.free * load / (self.rates + z * self.capacity)
        free = self._modes[0].free
        inverse = np.zeros_like(z * self._matrix)
        among_free = np.ix_(free, free)
        inverse[among_free] = np.linalg.inv((self._matrix + z * np.eye(len(free)))[among_free])
        return lambda load: along_divided(inverse.T if adjoint else inverse, load, 1)

    @cached_property
    def _matrix(self) -> Array:
        """K of a rod with a flow, whose modes do not diagonalise it."""
        return allgather(self.apply(my_part(np.eye(len(self._modes[0].rates)))), axis=1).T

    def apply(self, u: Array, adjoint: bool = False) -> Array:
        if self._diagonal:
            return np.asarray(self.rates * u)
        if self.exact and self.symmetric:
            axes = enumerate(self._modes, start=1)
            parts = [along_divided(modes.stiffness, u, axis) for axis, modes in axes]
            return np.asarray(sum(parts, self._shift * u))
        tables, weights, _ = self._integrands
        values = {axis: over_space(table, u) for axis, table in tables.items()}
        load = np.zeros_like(u)
        for axis, table in tables.items():
            pairs = ((axes[::-1] if adjoint else axes, w) for axes, w in weights.items())
            if parts := [w * values[trial] for (test, trial), w in pairs if test == axis]:
                load += over_space(transposed(table), np.asarray(sum(parts)))
        for support, transfer in self._transfers:
            if support.normal is not None and transfer:
                end = self._modes[support.normal].table(np.array([support.position]))
                area = self._model.domain.measure.at(support.position, True, support.normal)
                load += along_divided(transfer * area * end.T @ end, u, support.normal + 1)
        return load

    @cached_property
    def _integrands(self) -> tuple[dict[int | None, list[Array]], _Weights, Array]:
        """The tables of each derivative, the weights of each product of two, and those of M."""
        model, domain = self._model, self._model.domain
        integrands = model.equation.integrands | {(None, None): self._potential}
        found = [domain.interfaces(c) for c in (*integrands.values(), model.equation.capacity)]
        rules = []
        for axis, name in enumerate(domain.axes):
            basis = self._modes[axis].basis
            nodes = merged(basis.nodes, np.concatenate([each.planes[name] for each in found]))
            cut = any(name in each.curved for each in found)
            count = 2 * basis.degree + 1 if cut else basis.degree + 2
            rules.append(Gauss(nodes, count + domain.measure.extra_points(axis)))
        rule = GridRule(domain, tuple(rules))
        pairs = list(zip(self._modes, rules, strict=True))

        def weights(function: Expression) -> Array:
            return my_part(rule.weights * rule.coefficient(function, Gauss(START, 1)))

        tables = {
            axis: [each.table(r.points, int(a == axis)) for a, (each, r) in enumerate(pairs)]
            for axis in (None, *range(model.dimension))
        }
        products = {axes: weights(c) for axes, c in integrands.items() if not c.is_zero}
        return tables, products, weights(model.equation.capacity)


def _transfer_in_modes(model: Model, support: Support) -> float:
    axis = support.normal or 0
    end = model.domain.bounds.limits[axis].index(support.position)
    return mean_transfer(model, axis, end)
