"""Give the right side to the forms, as its projection on each cell's polynomials."""

from typing import Any

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import along
from heatmix.elements.element import tensor_element
from heatmix.expressions.expression import ONE
from heatmix.forms.cylinder import Data
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.runtime.fenics import dolfinx
from heatmix.solvers.paper.cylinder.mesh import Cylinder, DofMap
from heatmix.solvers.paper.cylinder.terms import fitted
from heatmix.spaces.loads import left_out
from heatmix.spaces.quadrature.gauss import Gauss, unit_gauss
from heatmix.spaces.quadrature.grid_rule import GridRule
from heatmix.spaces.space import START


class ProjectedData:
    """The UFL functions in `data`, whose values can be changed with no new form."""

    def __init__(self, cylinder: Cylinder, unknowns: DofMap, model: Model, scheme: Scheme) -> None:
        self._cylinder, self._unknowns, self._formulation = cylinder, unknowns, scheme.formulation
        self._rules = [Gauss(basis.nodes, basis.degree + 1) for basis in unknowns.bases]
        held = (s for s, _ in model.loads if s.held and scheme.formulation.strong)
        axes = sorted({support.normal or 0 for support in held})
        initial, source, target = (dolfinx.fem.Function(unknowns.space) for _ in range(3))
        temperatures = {axis: dolfinx.fem.Function(unknowns.space) for axis in axes}
        self.data = Data(initial, source, target, temperatures)

    def set(self, model: Model) -> float:
        """Take a model's data. Return the squared norm of what is left out of the target."""
        formulation, rule = self._formulation, GridRule(model.domain, tuple(self._rules[:-1]))
        initial = formulation.weighted_datum(model, model.equation.capacity * model.initial)
        self._project(rule.fit(initial, ONE, START), self.data.initial)
        for axis, function in [(None, self.data.source), *self.data.temperatures.items()]:
            parts = [
                (support, model.conormal(support) * formulation.weighted_datum(model, given))
                for support, given in model.loads
                if support.observed_axis == axis
            ]
            self._project(fitted(model, parts, self._rules), function)
        wanted = formulation.final_factor(model) * model.target
        self._project(target := rule.fit(wanted, ONE, START), self.data.target)
        whole = (rule.weights * rule.fit(wanted * wanted, ONE, START)).sum()
        return left_out(whole, (rule.weights * target**2).sum())

    def _project(self, density: Array, function: Any) -> None:
        blocks = self._cylinder.by_cell(np.moveaxis(density, 0, -1), self._rules)
        for axis, basis in enumerate(self._unknowns.bases, start=1):
            points = unit_gauss(basis.degree + 1)[0][:, None]
            inverse = np.linalg.inv(tensor_element((basis.family,)).tabulate(0, points)[0, :, :, 0])
            varies = blocks.shape[axis] > 1
            blocks = along(inverse if varies else inverse.sum(1, keepdims=True), blocks, axis)
        function.x.array[self._unknowns.dofs] = blocks.reshape(self._unknowns.dofs.shape)
