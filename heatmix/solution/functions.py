"""The state, the control and the adjoint state at one time, as DOLFINx's functions."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.mesh_basis import coordinate_element, lagrange, lagrange_space, tabulate
from heatmix.elements.meshing import grid_mesh
from heatmix.elements.nodes import merged
from heatmix.elements.points import CellPoints, Lattice, Points
from heatmix.errors import InputError
from heatmix.expressions.expression import ONE, Expression
from heatmix.meshes.mesh import DolfinxOrigin, Mesh
from heatmix.model.inputs import Heater
from heatmix.runtime.fenics import distributed_mesh, dolfinx
from heatmix.solution.discrete import DiscreteSolution, one_time
from heatmix.spaces.quadrature.mesh_rule import MeshRule

type Sampler = Callable[[Points, Array], Array]
"""The values at some points and times, shaped (time, *points.shape)."""

_POINTS_AT_ONCE = 100_000


class Interpolator:
    """Holds one mesh and its spaces for all times. Each rank fills the cells that it holds."""

    def __init__(self, answer: DiscreteSolution) -> None:
        self._answer, self._model = answer, answer.model
        self._degree = max(answer.scheme.degrees[:-1])
        self._rules: dict[Expression, MeshRule] = {}

    def state(self, t: float) -> dolfinx.fem.Function:
        """At t = 0 it is the start, which the solve's own state takes on only weakly."""
        answer = self._answer
        if one_time(self._model.horizon, t).any() or not answer.has_exact_start:
            return self._interpolated("state", answer.state_on, t)
        return self._interpolated("state", lambda points, _: answer.start_on(points), t)

    def adjoint(self, t: float) -> dolfinx.fem.Function:
        answer, times = self._answer, one_time(self._model.horizon, t)
        # Data are tested against φ, so what weights them turns the solve's unknown into φ.
        factor = answer.scheme.formulation.weighted_datum(self._model, ONE)
        inner = self._model.domain.inner_time(times)
        if not np.isfinite(factor(list(self._mesh.points.T), inner)).all():
            raise InputError(f"a null control's weight is infinite at t = {t:g}; take another t")

        def values(points: Points, times: Array) -> Array:
            return points.evaluate(factor, inner) * answer.result.adjoint.on(points, times)

        return self._interpolated("adjoint", values, t)

    def control(self, t: float) -> dolfinx.fem.Function:
        """Its projection on each cell."""
        if (supports := self._model.heated_supports) and all(s.on_wall for s in supports):
            raise InputError(
                "the control acts on walls alone, so no function on the cells holds it; use "
                "control(x, t) at points of the wall, or heater(name, t)"
            )
        times, total = one_time(self._model.horizon, t), np.zeros((len(self._origin.cells), 1))
        for each in (*self._model.inputs, *self._model.known_heaters):
            for support in (s for s in each.supports if not s.on_wall):
                rule = self._rule(support.indicator)
                if isinstance(each, Heater):
                    shape, values = each.shape, self._answer.heater(each.name, times)
                else:
                    field = partial(self._answer.control_on, support)
                    shape, values = ONE, self._sampled(field, rule.points.reference, t)
                total = total + values * rule.drawn_weights(shape, times)[0] / rule.volumes
        rule = self._rule(ONE)
        table = tabulate(lagrange(self._mesh.shape, self._degree), rule.points.reference)
        tested = table.T * rule.unit_weights
        projection = np.linalg.solve(tested @ table, tested)
        values = np.broadcast_to(total, rule.volumes.shape) @ projection.T
        return _function("control", self._discontinuous, values)

    def _rule(self, region: Expression) -> MeshRule:
        """It follows the region's edge through the cells, so that no heat is lost or gained."""
        if region not in self._rules:
            place = self._mesh, self._origin.cells
            self._rules[region] = MeshRule(self._model, *place, 2 * self._degree + 1, region)
        return self._rules[region]

    def _interpolated(self, name: str, sampler: Sampler, t: float) -> dolfinx.fem.Function:
        nodes = lagrange(self._mesh.shape, self._degree).basix_element.points
        function = _function(name, self._continuous, self._sampled(sampler, nodes, t))
        function.x.scatter_forward()
        return function

    def _sampled(self, sampler: Sampler, reference: Array, t: float) -> Array:
        """The values at some reference points in this rank's cells, shaped (cell, point)."""
        times, cells = one_time(self._model.horizon, t), self._origin.cells
        if self._grid:  # a lattice costs far less than its points one by one
            axes, index = [], []
            places = np.unravel_index(cells, [len(nodes) - 1 for nodes in self._grid])
            for nodes, place, x in zip(self._grid, places, reference.T, strict=True):
                shares, which = np.unique(x.round(14), return_inverse=True)
                axes.append((nodes[:-1, None] + np.diff(nodes)[:, None] * shares).ravel())
                index.append(place[:, None] * len(shares) + which)
            return np.asarray(sampler(Lattice(axes), times)[0, *index])
        values = np.empty((len(cells), len(reference)))
        for start in range(0, len(cells), size := 1 + _POINTS_AT_ONCE // len(reference)):
            part = slice(start, start + size)
            values[part] = sampler(CellPoints(self._mesh, cells[part], reference), times)[0]
        return values

    @cached_property
    def _grid(self) -> list[Array]:
        """On a box, the solve's grid with lines on the edges of the regions that stand still."""
        domain, grid = self._model.domain, []
        still = [s.indicator for s in self._model.heated_supports if not s.moves]
        for name, nodes in zip(domain.axes, self._answer.scheme.grid, strict=False):
            edges = (domain.interfaces(indicator).planes[name] for indicator in still)
            grid.append(merged(nodes, np.concatenate([[], *edges])))
        return grid

    @cached_property
    def _mesh(self) -> Mesh:
        given = self._model.domain.mesh
        return (
            given if given and given.origin else self._answer.scheme.mesh or grid_mesh(self._grid)
        )

    @cached_property
    def _origin(self) -> DolfinxOrigin:
        if origin := (mesh := self._mesh).origin:
            return origin
        made = distributed_mesh(mesh.maps.cells, mesh.points, coordinate_element(mesh), True)
        return DolfinxOrigin(made, np.array(made.topology.original_cell_index))

    @cached_property
    def _continuous(self) -> dolfinx.fem.FunctionSpace:
        return lagrange_space(self._origin.mesh, self._degree, discontinuous=False)

    @cached_property
    def _discontinuous(self) -> dolfinx.fem.FunctionSpace:
        return lagrange_space(self._origin.mesh, self._degree, discontinuous=True)


def _function(name: str, space: dolfinx.fem.FunctionSpace, values: Array) -> dolfinx.fem.Function:
    """The function with these values at the nodes of each cell."""
    function = dolfinx.fem.Function(space, name=name, dtype=space.mesh.geometry.x.dtype)
    function.x.array[space.dofmap.list] = values
    return function
