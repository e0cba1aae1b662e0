"""Lagrange elements on a mesh: the user's, or that of a box whose axes do not separate.

The operator is assembled from the forms. Loads and weighted masses change with time, and are needed
for many times at once, so they are sums over quadrature points instead.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.basis import Basis
from heatmix.elements.field import GridBasis
from heatmix.elements.mesh_dofs import CellTable, MeshDofs, MeshNodes
from heatmix.elements.meshing import grid_mesh, lattice_numbers
from heatmix.elements.points import CellPoints, SpaceBasis
from heatmix.expressions.expression import Expression
from heatmix.meshes.mesh import Mesh
from heatmix.model.model import Model
from heatmix.model.nonlinear import NonlinearTerm
from heatmix.model.support import Support
from heatmix.runtime.ranks import allgather, allreduce
from heatmix.spaces.mesh_operator import MeshOperator, SupportRule
from heatmix.spaces.mesh_terms import MeshTerm, mesh_terms
from heatmix.spaces.quadrature.cut_cells import probes
from heatmix.spaces.quadrature.facet_rule import FacetRule
from heatmix.spaces.quadrature.mesh_rule import MeshRule, may_be_cut, samples_per_axis
from heatmix.spaces.quadrature.subcells import meeting, narrow_boxes
from heatmix.spaces.sampled_mass import SampledMass
from heatmix.spaces.space import START, Sampling

# By dimension: the least degree of a rule for data, which a low degree does not make smooth.
_DATA_DEGREE = {1: 16, 2: 12, 3: 10}
# Past so many cells of a solid, the cells themselves are fine enough for ordinary data.
_MANY_CELLS = 2000
_CHUNK = 500_000


class MeshSpace:
    """A `Space` of one degree on a mesh."""

    def __init__(self, model: Model, mesh: Mesh, degree: int) -> None:
        self.model, self.degree, self.mesh = model, degree, mesh
        self.dofs = MeshDofs(mesh, degree)
        self.cells, self.unknowns = self.dofs.cells, self.dofs.index_map.size_global
        self.shape: tuple[int, ...] = (self.dofs.size,)
        self.basis: SpaceBasis = self.dofs.basis
        self._wall_rule = partial(FacetRule, model.domain, mesh, self.cells, degree)

    @cached_property
    def operator(self) -> MeshOperator:
        cut = self._is_cut(self.cells, *self.model.equation.coefficients)
        body = MeshRule(self.model, self.mesh, self.cells, self._rule_degree(cut, for_data=cut))
        return MeshOperator(self.model, self.dofs, body, self._wall_rule)

    def _is_cut(self, cells: Indices, *functions: Expression) -> bool:
        """Whether, on any rank, an interface of the functions may cut one of the cells."""
        found = (may_be_cut(self.model.domain, self.mesh, cells, f).sum() for f in functions)
        return bool(allreduce(sum(found)))

    def _rule_degree(self, cut: bool, for_data: bool = True) -> int:
        """On cut cells, the rule has to fit polynomials of twice the degree of the elements."""
        product = 2 * self.degree + self.model.domain.measure.degree
        degree = 2 * product if cut else product + 2
        if for_data and (self.mesh.dimension < 3 or len(self.mesh.cells) < _MANY_CELLS):
            return max(degree, _DATA_DEGREE[self.mesh.dimension])
        return degree

    @cached_property
    def whole(self) -> "MeshSampling":
        degree = self._rule_degree(cut=False)
        return MeshSampling(self.dofs, MeshRule(self.model, self.mesh, self.cells, degree))

    def sampling(self, support: Support, function: Expression, *, dense: bool = False) -> Sampling:
        indicator = support.indicator
        if support.on_wall:
            return MeshSampling(self.dofs, self._wall_rule(support, function, dense))
        cells = self.cells if support.moves else self._meeting(indicator)
        degree = self._rule_degree(self._is_cut(cells, indicator, function) or dense)
        return MeshSampling(self.dofs, MeshRule(self.model, self.mesh, cells, degree, indicator))

    def _meeting(self, support: Expression) -> Indices:
        """This rank's cells that have a part in a support that does not move."""
        mesh, cells, d = self.mesh, self.cells, self.model.dimension
        doubtful = may_be_cut(self.model.domain, mesh, cells, support)
        finely = samples_per_axis(d, 4 * self.degree + 12)
        inside = np.zeros(len(cells), bool)
        for chosen, samples in ((~doubtful, 2), (doubtful, finely)):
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
        basis = self.dofs.basis
        start = self.dofs.index_map.local_range[0]
        numbers, values = basis.local(basis.find(x), None)
        point, entry = np.nonzero((numbers >= start) & (numbers < start + self.dofs.size))
        loads = np.zeros((len(x), self.dofs.size))
        loads[point, numbers[point, entry] - start] = values[point, entry]
        return loads

    def constant(self) -> Array:
        return np.ones((1, *self.shape))

    @cached_property
    def nodes(self) -> "MeshNodes":
        return MeshNodes(self.dofs)

    def interpolated(self, function: Expression) -> Array:
        """The unknowns of a function of space."""
        return np.asarray(self.nodes.unknowns(self.nodes.points.evaluate(function, START))[0])

    def terms(self, terms: Sequence[NonlinearTerm]) -> list[MeshTerm]:
        """A rod can afford many points, which a front between two of them needs."""
        degree = {1: 4 * self.degree, 2: 2 * self.degree + 3, 3: 2 * self.degree + 1}
        body = MeshRule(self.model, self.mesh, self.cells, degree[self.mesh.dimension])
        return mesh_terms(terms, self.model, self.dofs, body, self._wall_rule)

    def trace(self, load: Array) -> Array:
        return self.operator.trace(load)

    def coefficients(self, u: Array) -> Array:
        return allgather(u, axis=1)


class GridMeshSpace(MeshSpace):
    """On the mesh of a box. Its functions come back as products, like all on a box."""

    def __init__(self, model: Model, bases: Sequence[Basis]) -> None:
        super().__init__(model, grid_mesh([basis.nodes for basis in bases]), bases[0].degree)
        self.basis = GridBasis(tuple(bases))
        self._numbers = lattice_numbers(self.dofs.basis, bases)

    def coefficients(self, u: Array) -> Array:
        return super().coefficients(u)[:, self._numbers]


class MeshSampling(CellTable):
    """A `Sampling` at the points of a rule."""

    def __init__(self, dofs: MeshDofs, rule: SupportRule) -> None:
        super().__init__(dofs, rule.points)
        self.points, self.weights = rule.points, rule.weights
