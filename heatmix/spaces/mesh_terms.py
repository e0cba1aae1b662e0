"""The nonlinear terms on a mesh and their derivatives, assembled by DOLFINx.

As in `mesh_operator`, the solver and the check each bring their own elements and rules. Arrays are
shaped (time, unknown).
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import ufl
from ufl.core.expr import Expr

from heatmix.arrays import Array, Indices
from heatmix.elements.mesh_dofs import CellTable, MeshDofs
from heatmix.elements.points import CellPoints
from heatmix.expressions.calculus import derivative
from heatmix.expressions.expression import ONE, TEMPERATURE, Evaluator, Expression
from heatmix.forms.binding import CellMeasure
from heatmix.forms.nonlinear import integrand
from heatmix.model.model import Model
from heatmix.model.nonlinear import ABSOLUTE_ZERO, NonlinearTerm
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.runtime.libraries import PETSc
from heatmix.spaces.mesh_operator import BodyRule, WallMeasure, WallRules
from heatmix.spaces.space import START

type Drives = Mapping[Expression, Array]
"""For the `drive` of each heater that acts through a term, its value at each time."""


class _Slots:
    """Functions at the points of one measure. Terms take turns, so they can share them."""

    def __init__(self, measure: CellMeasure) -> None:
        self.measure = measure
        self.function = cache(lambda _: dolfinx.fem.Function(measure.space))


@dataclass(frozen=True)
class _Site:
    """Where a term is integrated: some of this rank's cells, with a density at their points."""

    slots: _Slots
    cells: Indices
    density: Array
    dx: ufl.Measure


class MeshTerm:
    """One term: its load, and that load's derivatives."""

    def __init__(self, term: NonlinearTerm, model: Model, dofs: MeshDofs, site: _Site) -> None:
        self.term, self._dofs, self._site = term, dofs, site
        self.points = CellPoints(dofs.mesh, site.cells, site.slots.measure.points)
        self._table = CellTable(dofs, self.points)
        self._index = site.slots.measure.space.dofmap.list[dofs.positions[site.cells]]
        self._y = dolfinx.fem.Function(dofs.functions)
        self._load = dolfinx.fem.Function(dofs.functions).x.array
        self._values: dict[Expression, dolfinx.fem.Function] = {}
        kelvin = site.slots.measure.constant(-ABSOLUTE_ZERO[model.domain.temperature_unit or "K"])
        w = ufl.TestFunction(dofs.functions)
        self._density = site.slots.function("density")
        self._form = self._density * integrand(term, self._bound, self._y, kelvin, w) * site.dx
        self._residual = compile_form(self._form)

    def _bound(self, function: Expression) -> Expr:
        if function.is_zero and not self.term.support.on_wall:  # all walls share one form
            return ufl.zero()
        if function not in self._values:
            self._values[function] = self._site.slots.function(len(self._values))
        return self._values[function]

    @cached_property
    def _slopes(self) -> dict[Expression, dolfinx.fem.Function]:
        return {f: self._site.slots.function(-1 - i) for i, f in enumerate(self._values)}

    @cached_property
    def _jacobian(self) -> dolfinx.fem.Form:
        chain = {self._values[f]: slope for f, slope in self._slopes.items()}
        return compile_form(ufl.derivative(self._form, self._y, coefficient_derivatives=chain))

    @cached_property
    def _directional(self) -> dolfinx.fem.Form:
        """The load's change, if each coefficient changes by its slope."""
        changes = tuple(self._values.values()), tuple(self._slopes.values())
        return compile_form(ufl.derivative(self._form, *changes))

    def _visit(
        self, times: Array, y: Array, drives: Drives, along: Expression | None = None
    ) -> Iterator[int]:
        """Put the form's functions at each time in turn, with their slopes along a variable."""
        given = {drive: values[:, None, None] for drive, values in drives.items()}
        values = self._evaluator(times, given | {TEMPERATURE: self._table.values(y)})
        pairs = list(self._values.items())
        if along is not None:
            pairs += [(_slope(f, along.name), slot) for f, slot in self._slopes.items()]
        shape, is_used = (len(times), *self._index.shape), self._site.density != 0
        # The density is zero at the points of a cell's other facets, where data may be undefined.
        arrays = [
            (slot.x.array, np.where(is_used, values(f), np.zeros(shape))) for f, slot in pairs
        ]
        self._density.x.array[self._index] = self._site.density
        for i, state in enumerate(self._dofs.with_ghosts(y)):
            self._y.x.array[:] = state
            for array, each in arrays:
                array[self._index] = each[i]
            yield i

    def _evaluator(self, times: Array, given: Mapping[Expression, Array]) -> Evaluator:
        return Evaluator(self.points.x, times[:, None, None], self.points.labels, given)

    def _loads(self, form: dolfinx.fem.Form, visits: Iterable[object]) -> Array:
        loads = []
        for _ in visits:
            self._load[:] = 0
            loads.append(dolfinx.fem.assemble_vector(self._load, form).copy())
        return self._dofs.summed(np.array(loads))

    def load(self, times: Array, y: Array, drives: Drives) -> Array:
        return self._loads(self._residual, self._visit(times, y, drives))

    def load_at(self, temperature: Array) -> Array:
        """That of a storage, for a temperature that is given at its points."""
        values = self._evaluator(START, {TEMPERATURE: temperature})
        self._density.x.array[self._index] = self._site.density
        for function, slot in self._values.items():
            slot.x.array[self._index] = np.broadcast_to(values(function), (1, *self._index.shape))
        return self._loads(self._residual, START)

    def drive_slope(self, times: Array, y: Array, drives: Drives, drive: Expression) -> Array:
        """The derivative of `load` in one heater's curve."""
        return self._loads(self._directional, self._visit(times, y, drives, drive))

    def add_jacobians(
        self, times: Array, y: Array, drives: Drives, matrices: list[PETSc.Mat]
    ) -> None:
        """Add the derivative of `load` in y to a matrix for each time, and leave it unassembled."""
        for i in self._visit(times, y, drives, TEMPERATURE):
            dolfinx.fem.petsc.assemble_matrix(matrices[i], self._jacobian)


_slope = lru_cache(maxsize=256)(derivative)


def mesh_terms(
    terms: Iterable[NonlinearTerm], model: Model, dofs: MeshDofs, body: BodyRule, walls: WallRules
) -> list[MeshTerm]:
    """A term in the body covers all of it."""
    inside = CellMeasure(dofs.dolfinx_mesh, body.points.reference, body.unit_weights)
    whole = _Site(_Slots(inside), dofs.cells, body.weights(ONE, START)[0] / body.volumes, inside.dx)
    boundary = WallMeasure(dofs)
    shared, found = _Slots(boundary.cells), []
    for term in terms:
        site = whole
        if term.support.on_wall:
            cells, density = boundary.density([(walls(term.support, ONE), ONE)])
            site = _Site(shared, cells, density, boundary.cells.over(dofs.positions[cells]))
        found.append(MeshTerm(term, model, dofs, site))
    return found
