"""A problem's functions on the cells of a tensor grid, fitted as `grid_rule` explains."""

from collections.abc import Sequence

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import along
from heatmix.elements.element import tensor_element
from heatmix.expressions.expression import ONE, Expression
from heatmix.forms.binding import Density
from heatmix.forms.cylinder import Data, Summands, Terms
from heatmix.formulations.scheme import Scheme
from heatmix.model.domain import Domain
from heatmix.model.model import Model
from heatmix.runtime.fenics import dolfinx
from heatmix.solvers.paper.cylinder.mesh import Cylinder, DofMap
from heatmix.spaces.loads import left_out
from heatmix.spaces.quadrature.gauss import Gauss, equation_rules, product_rule, unit_gauss
from heatmix.spaces.quadrature.grid_rule import GridRule
from heatmix.spaces.space import START


class GridTerms(Terms):
    """The data are projected on each cell's polynomials, which are those of `unknowns`."""

    def __init__(
        self, cylinder: Cylinder, unknowns: DofMap, model: Model, epsilon: float, scheme: Scheme
    ) -> None:
        self._cylinder, self._unknowns = cylinder, unknowns
        self._formulation = formulation = scheme.formulation
        self._products = tuple(map(product_rule, unknowns.bases))
        self._rules = equation_rules(unknowns.bases)
        smooth = all(model.domain.interfaces(f).smooth for f in model.equation.coefficients)
        # A strong operator on λ stands under the term on q, so the two need one rule.
        if formulation.equal_spaces and (formulation.strong or not smooth):
            self._rules = self._products
        super().__init__(
            model,
            cylinder.measure(self._rules),
            cylinder.ends(),
            2 * max(scheme.degrees),
            weight=formulation.observation_weight(model),
            epsilon=epsilon,
            r=scheme.r or 0.0,
        )
        held = {s.normal or 0 for s, _ in model.loads if s.held and formulation.strong}
        initial, source, target = (dolfinx.fem.Function(unknowns.space) for _ in range(3))
        temperatures = {axis: dolfinx.fem.Function(unknowns.space) for axis in sorted(held)}
        self.data = Data(initial, source, target, temperatures)

    def _values(self, function: Expression) -> Array:
        *space, time = self._rules
        values = GridRule(self._model.domain, tuple(space)).coefficient(function, time)
        return self._cylinder.by_cell(values, self._rules)

    def _density(self, summands: Summands) -> Density:
        values = fitted(self._model.domain, summands, self._products)
        return self._cylinder.density(values, self._products)

    def _density_on_end(self, function: Expression, end: int) -> Density:
        space, time = self._rules[:-1], self._products[-1]
        instant = Gauss(time.nodes[[-end]], 1)
        values = GridRule(self._model.domain, space).fit(function, ONE, instant.points)
        return self._cylinder.density(along(time.fitting(instant), values, 0), (*space, time))

    def set_data(self, model: Model) -> float:
        formulation = self._formulation
        rules = [Gauss(basis.nodes, basis.degree + 1) for basis in self._unknowns.bases]
        rule = GridRule(model.domain, tuple(rules[:-1]))
        initial = formulation.weighted_datum(model, model.equation.capacity * model.initial)
        self._project(rule.fit(initial, ONE, START), rules, self.data.initial)
        for axis, function in [(None, self.data.source), *self.data.temperatures.items()]:
            summands = [
                (support, model.conormal(support) * formulation.weighted_datum(model, given))
                for support, given in model.loads
                if support.observed_axis == axis
            ]
            self._project(fitted(model.domain, summands, rules), rules, function)
        target = formulation.final_factor(model) * model.target
        self._project(density := rule.fit(target, ONE, START), rules, self.data.target)
        whole = (rule.weights * rule.fit(target * target, ONE, START)).sum()
        return left_out(whole, (rule.weights * density**2).sum())

    def _project(
        self, density: Array, rules: Sequence[Gauss], function: dolfinx.fem.Function
    ) -> None:
        """A fit to as many points as there are polynomials is the projection's values there."""
        blocks = self._cylinder.by_cell(density, rules).reshape(-1, *(r.count for r in rules))
        for axis, basis in enumerate(self._unknowns.bases, start=1):
            points = unit_gauss(basis.degree + 1)[0][:, None]
            table = tensor_element((basis.family,)).tabulate(0, points)[0, :, :, 0]
            blocks = along(np.linalg.inv(table), blocks, axis)
        function.x.array[self._unknowns.dofs] = blocks.reshape(self._unknowns.dofs.shape)


def fitted(domain: Domain, summands: Summands, rules: Sequence[Gauss]) -> Array:
    """The density at the rules' points. That of a face is the fit of a mass that sits on it."""
    total = np.zeros((1,) * len(rules))
    for support, function in summands:
        *space, time = rules
        if (axis := support.normal) is not None:
            space[axis] = Gauss(np.array([support.position]), 1)
        values = GridRule(domain, tuple(space)).fit_over(time, function, support.indicator)
        if axis is not None:
            values = along(rules[axis].fitting(space[axis]), values, axis + 1)
        total = total + values
    return total
