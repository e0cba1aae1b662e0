"""A problem's functions on simplices of the cylinder.

Each becomes its projection on the polynomials of twice the degree in each cell, which the forms
cannot tell from the function itself.
"""

from dataclasses import replace
from functools import partial

import basix
import basix.ufl
import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.mesh_basis import tabulate
from heatmix.elements.mesh_dofs import MeshDofs
from heatmix.expressions.expression import ONE, Expression
from heatmix.forms.binding import CellMeasure, Density
from heatmix.forms.cylinder import Data, Summands, Terms
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.paper.simplices.moments import Entities
from heatmix.spaces.loads import left_out


class SimplexTerms(Terms):
    def __init__(self, model: Model, dofs: MeshDofs, epsilon: float) -> None:
        self._dofs, mesh = dofs, dofs.mesh
        variant = basix.LagrangeVariant.legendre  # orthonormal, so moments are coefficients
        element = basix.ufl.element("P", mesh.shape, 2 * dofs.degree, variant, discontinuous=True)
        self._space = dolfinx.fem.functionspace(dofs.dolfinx_mesh, element)
        self._entities = partial(Entities, model.domain, mesh, element)
        initial, source, target = (dolfinx.fem.Function(self._space) for _ in range(3))
        self.data = Data(initial, source, target, {})

        mine = dofs.positions[mesh.boundary[:, 0]] >= 0
        facets, times = mesh.boundary[mine], mesh.facet_corners[mine, :, -1]
        on_end = np.ptp(times, axis=1) < 1e-11 * model.horizon
        late = times[:, 0] > model.horizon / 2
        self._walls, self._centres = facets[~on_end], mesh.facet_centres[mine][~on_end]
        self._ends = facets[on_end & ~late], facets[on_end & late]
        ends = [np.column_stack([dofs.positions[end[:, 0]], end[:, 1]]) for end in self._ends]

        degree = 4 * dofs.degree
        cells = CellMeasure(dofs.dolfinx_mesh, *basix.make_quadrature(mesh.maps.cell_type, degree))
        self._to_points = tabulate(element, cells.points).T
        weight = model.weight.inverse_square
        super().__init__(model, cells, ends, degree, weight=weight, epsilon=epsilon, r=0.0)

    def facets_of(self, support: Support) -> Indices:
        """This rank's rows of a cell and its facet, whose centres are in a support on a wall."""
        return self._walls[self._model.domain.contains(support, list(self._centres.T[:-1]), 0.0)]

    def _projection(self, summands: Summands) -> Array:
        """The coefficients of the sum in each of this rank's cells."""
        coefficients = np.zeros((len(self._dofs.cells), len(self._to_points)))
        for support, function in summands:
            if support.on_wall:
                entities = self._entities(*self.facets_of(replace(support, indicator=ONE)).T)
            else:
                entities = self._entities(self._dofs.cells)
            moments = entities.moments(function, support.indicator, in_cell=support.on_wall)
            np.add.at(coefficients, self._dofs.positions[entities.cells], moments)
        return coefficients

    def _values(self, function: Expression) -> Array:
        return np.asarray(self._projection([(BODY, function)]) @ self._to_points)

    def _density(self, summands: Summands) -> Density:
        return self._cells.density(self._projection(summands) @ self._to_points)

    def _density_on_end(self, function: Expression, end: int) -> Density:
        self._fit_on_end(function, end, trace := dolfinx.fem.Function(self._space))
        return Density(trace, self.on.end if end else self.on.start)

    def _fit_on_end(self, function: Expression, end: int, trace: dolfinx.fem.Function) -> float:
        """Set `trace` to the projection there. Return this rank's part of its squared norm."""
        entities = self._entities(*self._ends[end].T)
        moments = entities.moments(function, ONE)
        coefficients = (entities.inverse_grams() @ moments[..., None])[..., 0]
        trace.x.array[self._space.dofmap.list[self._dofs.positions[entities.cells]]] = coefficients
        return float(np.vdot(coefficients, moments))

    def set_data(self, model: Model) -> float:
        self._fit_on_end(model.equation.capacity * model.initial, 0, self.data.initial)
        heat = self._projection((s, f) for s, f in model.loads if not s.held)
        self.data.source.x.array[self._space.dofmap.list[: len(heat)]] = heat
        projected = self._fit_on_end(model.target, 1, self.data.target)
        whole = self._entities(*self._ends[1].T).integral(model.target * model.target)
        return left_out(allreduce(whole), allreduce(projected))
