"""Lagrange elements on a mesh."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from heatmix.arrays import Array, Indices, Map
from heatmix.elements.basis import Basis
from heatmix.elements.field import GridBasis
from heatmix.elements.mesh_dofs import CellTable, MeshDofs
from heatmix.elements.meshing import grid_mesh, lattice_numbers
from heatmix.elements.points import CellPoints, SpaceBasis
from heatmix.expressions.expression import ONE, Expression
from heatmix.meshes.mesh import Mesh
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.runtime.ranks import allgather, allreduce
from heatmix.spaces.facet_sampling import FacetSampling
from heatmix.spaces.mesh_operator import MeshOperator
from heatmix.spaces.quadrature.cut_cells import probes
from heatmix.spaces.quadrature.mesh_rule import MeshRule, may_be_cut, samples_per_axis
from heatmix.spaces.quadrature.subcells import meeting, narrow_boxes
from heatmix.spaces.sampled_mass import SampledMass
from heatmix.spaces.space import START, Sampling

_CHUNK = 500_000


class MeshSpace:
    """A `Space` of one degree on a mesh."""

    def __init__(self, model: Model, mesh: Mesh, degree: int) -> None:
        self.model, self.degree, self.mesh = model, degree, mesh
        self.dofs = MeshDofs(mesh, degree)
        self.cells, self.unknowns = self.dofs.cells, self.dofs.index_map.size_global
        self.shape: tuple[int, ...] = (self.dofs.size,)
        self.basis: SpaceBasis = self.dofs.basis

    @cached_property
    def operator(self) -> MeshOperator:
        cut = self._cuts(self.cells, *self.model.equation.coefficients)
        rule = self._rule(self.cells, cut, for_data=cut)
        return MeshOperator(self.model, self.dofs, rule)

    def _cuts(self, cells: Indices, *functions: Expression) -> bool:
        """Whether, on any rank, an interface of the functions may cut one of the cells."""
        found = (may_be_cut(self.model.domain, self.mesh, cells, f).sum() for f in functions)
        return bool(allreduce(sum(found)))

    def _rule(self, cells: Indices, cut: bool, for_data: bool = True) -> MeshRule:
        """A rule for data has points to spare, since a low degree does not make the data smooth."""
        least = {1: 16, 2: 12, 3: 10 if len(self.mesh.maps.cells) < 2000 else 0}[
            self.model.dimension
        ]
        degree = 4 * self.degree if cut else 2 * self.degree + 2
        return MeshRule(self.model, self.mesh, cells, max(degree, least * for_data))

    @cached_property
    def whole(self) -> "MeshSampling":
        return MeshSampling(self.dofs, ONE, self._rule(self.cells, False))

    def sampling(self, where: Support, function: Expression, *, dense: bool = False) -> Sampling:
        if where.on_wall:
            return FacetSampling(self.model.domain, self.dofs, where, function, dense)
        support = where.indicator
        cells = self.cells if where.moves else self._meeting(support)
        cut = self._cuts(cells, support, function)
        return MeshSampling(self.dofs, support, self._rule(cells, cut or dense))

    def _meeting(self, support: Expression) -> Indices:
        """This rank's cells that have a part in a support that does not move."""
        mesh, cells, d = self.mesh, self.cells, self.model.dimension
        doubtful, inside = (
            may_be_cut(self.model.domain, mesh, cells, support),
            np.zeros(len(cells), bool),
        )
        for chosen, samples in (
            (~doubtful, 2),
            (doubtful, samples_per_axis(d, 4 * self.degree + 12)),
        ):
            reference, _ = mesh.maps.from_cube(probes(d, samples).reshape(d, -1))
            chunks = chosen.sum() * len(reference) // _CHUNK + 1
            for part in np.array_split(np.flatnonzero(chosen), chunks):
                points = CellPoints(mesh, cells[part], reference)
                inside[part] = points.evaluate(support, START)[0].any(axis=1)
        boxes = narrow_boxes(self.model.domain, support, 0.0)
        inside[meeting(mesh, mesh.maps.nodes[cells], boxes)[0]] = True
        return cells[inside]

    def weighted_mass(self, support: Support, weight: Expression, time: Basis) -> SampledMass:
        return SampledMass(self.model.domain, self.sampling(support, weight), support, weight, time)

    def point_loads(self, x: Array) -> Array:
        basis, start = self.dofs.basis, self.dofs.index_map.local_range[0]
        numbers, values = basis.local(basis.find(x), None)
        point, entry = np.nonzero((numbers >= start) & (numbers < start + self.dofs.size))
        loads = np.zeros((len(x), self.dofs.size))
        loads[point, numbers[point, entry] - start] = values[point, entry]
        return loads

    def trace(self, load: Array) -> Array:
        return self._trace(~self.operator.free * load)

    @cached_property
    def _trace(self) -> Map:
        model, dofs = self.model, self.dofs
        mass = sum(
            FacetSampling(model.domain, dofs, s, ONE).mass(ONE)
            for s in model.boundary.held_supports
        )
        return dofs.on_walls(mass, ~self.operator.free, "the mass matrix of the walls")

    def coefficients(self, u: Array) -> Array:
        return allgather(u, axis=1)


class GridMeshSpace(MeshSpace):
    """On the mesh of a box. Its functions come back as products, like all on a box."""

    def __init__(self, model: Model, bases: Sequence[Basis]) -> None:
        super().__init__(model, grid_mesh([basis.nodes for basis in bases]), bases[0].degree)
        self.basis, self._numbers = GridBasis(tuple(bases)), lattice_numbers(self.dofs.basis, bases)

    def coefficients(self, u: Array) -> Array:
        return super().coefficients(u)[:, self._numbers]


class MeshSampling(CellTable):
    """A `Sampling` on some of this rank's cells."""

    def __init__(self, dofs: MeshDofs, support: Expression, rule: MeshRule) -> None:
        self._support, self._rule = support, rule
        self.points = CellPoints(dofs.mesh, rule.cells, rule.points)
        super().__init__(dofs, self.points)
        self._steady = None if "t" in support.variables else rule.weights(ONE, support, START)

    def weights(self, function: Expression, times: Array) -> Array:
        if self._steady is not None and function.variables <= {"t"} and not function.is_opaque:
            return np.asarray(self._steady * function((), times[:, None, None]))
        return self._rule.weights(function, self._support, times)
