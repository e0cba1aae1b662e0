"""Bind a problem's functions to UFL on simplices.

Each becomes its projection on the polynomials of twice the degree in each cell, which the forms
cannot tell from the function itself. So no formula causes a compilation.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl

from heatmix.arrays import Array, Indices
from heatmix.elements.mesh_dofs import MeshDofs
from heatmix.expressions.expression import ONE, Expression
from heatmix.forms.cylinder import Data, Density, Measures, Observation, Terms
from heatmix.forms.heat import HeatForm
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.paper.simplices.moments import Entities
from heatmix.spaces.loads import left_out


class Coefficients:
    """Makes the `Terms` of a model, and holds the `Data` whose values can change."""

    def __init__(self, model: Model, dofs: MeshDofs) -> None:
        self._model, self._dofs, mesh = model, dofs, dofs.mesh
        variant = basix.LagrangeVariant.legendre  # orthonormal, so moments are coefficients
        element = basix.ufl.element("P", mesh.shape, 2 * dofs.degree, variant, discontinuous=True)
        self._space = dolfinx.fem.functionspace(dofs.dolfinx_mesh, element)
        self._entities = partial(Entities, model.domain, dofs.mesh, element)
        mine = dofs.positions[mesh.boundary[:, 0]] >= 0
        facets, times = mesh.boundary[mine], mesh.facet_corners[mine, :, -1]
        level = np.ptp(times, axis=1) < 1e-11 * model.horizon
        self._walls, self._centres = facets[~level], mesh.facet_centres[mine][~level]
        self._ends = [
            facets[level & (late == (times[:, 0] > model.horizon / 2))] for late in (0, 1)
        ]
        initial, source, target = (dolfinx.fem.Function(self._space) for _ in range(3))
        self.data = Data(initial, source, target, {})

    def facets_of(self, support: Support) -> Indices:
        """This rank's rows of a cell and its facet, whose centres are in a support on a wall."""
        return self._walls[self._model.domain.contains(support, list(self._centres.T[:-1]), 0.0)]

    def _set(self, function: Any, cells: Indices, coefficients: Array) -> None:
        rows = self._space.dofmap.list[self._dofs.positions[cells]]
        np.add.at(function.x.array, rows, coefficients)

    def _density(self, parts: Iterable[tuple[Support, Expression]], function: Any = None) -> Any:
        """The sum of functions on their supports. That on a wall lives in the cells beside it."""
        function = dolfinx.fem.Function(self._space) if function is None else function
        function.x.array[:] = 0
        for support, given in parts:
            if support.on_wall:
                entities = self._entities(*self.facets_of(replace(support, indicator=ONE)).T)
            else:
                entities = self._entities(self._dofs.cells)
            moments = entities.moments(given, support.indicator, in_cell=support.on_wall)
            self._set(function, entities.cells, moments)
        return function

    def _trace(self, end: int, given: Expression, function: Any) -> float:
        """Fit a function on an end of the cylinder. Return this rank's part of its squared norm."""
        entities = self._entities(*self._ends[end].T)
        moments = entities.moments(given, ONE)
        coefficients = (entities.inverse_grams() @ moments[..., None])[..., 0]
        function.x.array[:] = 0
        self._set(function, entities.cells, coefficients)
        return float(np.vdot(coefficients, moments))

    def set(self, model: Model) -> float:
        """Take a model's data. Return the squared norm of what is left out of the target."""
        self._trace(0, model.equation.capacity * model.initial, self.data.initial)
        self._density([(s, f) for s, f in model.loads if not s.held], self.data.source)
        held = self._trace(1, model.target, self.data.target)
        whole = self._entities(*self._ends[1].T).integral(model.target * model.target)
        return left_out(allreduce(whole), allreduce(held))

    def _measures(self) -> Measures:
        mesh, degree = self._dofs.dolfinx_mesh, {"quadrature_degree": 4 * self._dofs.degree}
        ends = [
            (
                number,
                np.column_stack([self._dofs.positions[cells], facets]).astype(np.int32).ravel(),
            )
            for number, (cells, facets) in enumerate((end.T for end in self._ends), start=1)
        ]
        ds = ufl.Measure("ds", mesh, subdomain_data=ends, metadata=degree)
        return Measures(ufl.Measure("dx", mesh, metadata=degree), ds(1), ds(2))

    def _constant(self, value: float) -> Any:
        return dolfinx.fem.Constant(self._dofs.dolfinx_mesh, float(value))

    def terms(self, epsilon: float) -> Terms:
        model, on, constant = self._model, self._measures(), self._constant

        @cache
        def coefficient(function: Expression) -> Any:
            if function.constant is None:
                return self._density([(BODY, function)])
            return constant(function.constant) if function.constant else ufl.zero()

        def at(end: int, function: Expression) -> Density:
            if function.constant is not None:
                return Density(constant(function.constant), (on.start, on.end)[end])
            self._trace(end, function, values := dolfinx.fem.Function(self._space))
            return Density(values, (on.start, on.end)[end])

        seen = self._density([(s, model.weight.inverse_square) for s in model.control_supports])
        transfer = (
            Density(self._density(model.boundary.transfers), on.cylinder)
            if model.boundary.transfers
            else None
        )
        return Terms(
            HeatForm(model.equation, coefficient),
            on,
            partial(at, 0),
            partial(at, 1),
            constant,
            [Observation(Density(seen, on.cylinder))],
            transfer,
            constant(epsilon),
            constant(0.0),
            self.data,
        )
