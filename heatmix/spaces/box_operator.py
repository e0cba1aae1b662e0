"""The heat operator in product form, on the modes of a box."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import my_part, over_space, transposed
from heatmix.elements.nodes import merged
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.model import Model
from heatmix.model.support import BODY
from heatmix.spaces.modes import Modes, summed_over_axes
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import GridRule
from heatmix.spaces.space import START, Map


class BoxOperator:
    """An `Operator` whose M is the identity. If the axes separate, K is the diagonal `rates`."""

    symmetric = True

    def __init__(self, model: Model, modes: Sequence[Modes]) -> None:
        self._model, self._modes, potential = model, modes, model.equation.potential
        self._mean = potential.constant or float(
            evaluate(potential, scattered(model.bounds, 64)).mean()
        )
        self.remainder = [(BODY, potential - self._mean)] if potential.variables else []
        self.rates = summed_over_axes([each.rates for each in modes]) + self._mean
        self.exact = model.equation.separates

    def mass(self, u: Array) -> Array:
        return u

    def shifted(self, z: complex, adjoint: bool = False) -> Map:
        return lambda load: load / (self.rates + z)

    def apply(self, u: Array, adjoint: bool = False) -> Array:
        if self.exact:
            return np.asarray(self.rates * u)
        tables, weights = self._integrands
        values, load = (
            {axis: over_space(table, u) for axis, table in tables.items()},
            self._mean * u,
        )
        for axis, table in tables.items():
            pairs = ((axes[::-1] if adjoint else axes, w) for axes, w in weights.items())
            if parts := [w * values[trial] for (test, trial), w in pairs if test == axis]:
                load += over_space(transposed(table), np.asarray(sum(parts)))
        return load

    @cached_property
    def _integrands(
        self,
    ) -> tuple[dict[int | None, list[Array]], dict[tuple[int | None, ...], Array]]:
        """The tables of each derivative, and the weights of each product of two."""
        model, rules = self._model, []
        integrands = {k: c for k, c in model.equation.integrands.items() if k != (None, None)}
        interfaces = [model.interfaces(c) for c in integrands.values()]
        for name, basis in zip(model.space, (each.basis for each in self._modes), strict=True):
            nodes = merged(basis.nodes, np.concatenate([s.planes[name] for s in interfaces]))
            cut = any(name in s.curved for s in interfaces)
            rules.append(Gauss(nodes, 2 * basis.degree + 1 if cut else basis.degree + 2))
        rule, pairs = GridRule(model, tuple(rules)), list(zip(self._modes, rules, strict=True))
        return {
            axis: [each.table(r.points, int(a == axis)) for a, (each, r) in enumerate(pairs)]
            for axis in dict.fromkeys(axis for axes in integrands for axis in axes)
        }, {
            axes: my_part(rule.weights * rule.coefficient(c, Gauss(START, 1)))
            for axes, c in integrands.items()
        }
