"""The unknowns of Lagrange functions on a mesh, as DOLFINx divides them among the ranks."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from heatmix.arrays import Array, Indices
from heatmix.elements.contraction import along
from heatmix.elements.field import SpaceBasis
from heatmix.elements.mesh_basis import Geometry, MeshBasis, geometry_of, lagrange
from heatmix.elements.points import Evaluation, Points
from heatmix.meshes.mesh import Mesh
from heatmix.runtime.fenics import distributed_mesh, dolfinx
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.ranks import allgather

# With fewer cells than this to a rank, a graph partitioner may fail or leave ranks empty.
_CELLS_TO_PARTITION = 50
# By dimension: below so many unknowns, PETSc's own factorisation was measured faster than MUMPS.
_SMALL = {1: 40_000, 2: 40_000, 3: 3_000}


@lru_cache(maxsize=2)
def _divided(mesh: Mesh) -> Any:
    """The mesh over the ranks. All spaces on it share the division, so their points agree."""
    geometry, few = geometry_of(mesh), len(mesh.cells) < _CELLS_TO_PARTITION * WORLD.size
    return distributed_mesh(geometry.cells, mesh.points, geometry.element, in_order=few)


class CellPoints(Points):
    """The same reference points in some cells of a mesh, shaped (cell, point)."""

    def __init__(self, geometry: Geometry, cells: Indices, reference: Array) -> None:
        self.mesh, self.cells, self.reference = geometry.mesh, cells, reference
        x = geometry.position(cells[:, None], reference[None])
        super().__init__(list(np.moveaxis(x, -1, 0)), self.mesh.original_cells[cells, None])

    def _evaluation(self, basis: SpaceBasis, derivative: int | None) -> Evaluation:
        if not isinstance(basis, MeshBasis) or basis.mesh is not self.mesh:
            return super()._evaluation(basis, derivative)
        table, dofmap = basis.table(self.reference), basis.dofmap[self.cells]
        return lambda coefficients: along(table, coefficients[:, dofmap], 2)


class MeshDofs:
    """One degree on a mesh. A vector holds this rank's own unknowns, shaped (function, unknown)."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.degree, self.geometry, self.mesh = degree, geometry_of(mesh), _divided(mesh)
        self.functions = dolfinx.fem.functionspace(self.mesh, lagrange(mesh.shape, degree))
        topology, self.index_map = self.mesh.topology, self.functions.dofmap.index_map
        count = topology.index_map(topology.dim).size_local
        self.cells: Indices = np.asarray(topology.original_cell_index[:count], dtype=np.intp)
        """The number in the mesh of each of this rank's cells."""
        self.dofmap: Indices = np.asarray(self.functions.dofmap.list[:count], dtype=np.intp)
        self.size: int = self.index_map.size_local
        self.size_with_ghosts: int = self.size + self.index_map.num_ghosts
        self.is_small: bool = self.index_map.size_global < _SMALL[mesh.dimension]
        self._buffers: dict[int, Any] = {}

    @cached_property
    def numbers(self) -> Indices:
        """The number over all ranks of each of this rank's unknowns and ghosts."""
        local = np.arange(self.size_with_ghosts, dtype=np.int32)
        return np.asarray(self.index_map.local_to_global(local))

    @cached_property
    def basis(self) -> MeshBasis:
        dofmap = np.empty((len(self.geometry.cells), self.dofmap.shape[1]), np.intp)
        dofmap[allgather(self.cells)] = allgather(self.numbers[self.dofmap])
        return MeshBasis(self.geometry.mesh, self.degree, dofmap)

    def on_boundary(self) -> Array:
        """Which of this rank's unknowns lie on the boundary."""
        topology = self.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        facets = dolfinx.mesh.exterior_facet_indices(topology)
        found = dolfinx.fem.locate_dofs_topological(self.functions, topology.dim - 1, facets)
        return np.isin(np.arange(self.size), found)

    def _ghosted(self, count: int) -> tuple[Any, Array]:
        """A DOLFINx vector of so many functions, and its entries as (unknown, function)."""
        if count not in self._buffers:
            self._buffers[count] = dolfinx.la.vector(self.index_map, count)
        vector = self._buffers[count]
        return vector, vector.array.reshape(self.size_with_ghosts, count)

    def with_ghosts(self, u: Array) -> Array:
        if WORLD.size == 1:
            return u
        vector, entries = self._ghosted(len(u))
        entries[: self.size] = u.T
        vector.scatter_forward()
        return entries.T.copy()

    def summed(self, load: Array) -> Array:
        """The transpose of `with_ghosts`."""
        if WORLD.size == 1:
            return np.ascontiguousarray(load)
        vector, entries = self._ghosted(len(load))
        entries[:] = load.T
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return entries[: self.size].T.copy()

    def product(self, matrix: Any, u: Array) -> Array:
        """Apply the sum of each rank's matrix over its unknowns and ghosts."""
        return self.summed((matrix @ self.with_ghosts(u).T).T)

    def on_free(self, matrix: Any, free: Array) -> Any:
        """Such a matrix, with the identity in the rows and columns that are not free."""
        mask = sparse.diags_array(self.with_ghosts(1.0 * free.reshape(1, -1))[0])
        held = np.pad(1.0 * ~free.ravel(), (0, self.size_with_ghosts - self.size))
        return mask @ matrix @ mask + sparse.diags_array(held)


class CellTable:
    """The functions of `MeshDofs` at points in this rank's cells."""

    def __init__(self, dofs: MeshDofs, points: CellPoints) -> None:
        position = np.empty(len(dofs.geometry.cells), np.intp)
        position[dofs.cells] = np.arange(len(dofs.cells))
        self._dofs, self._dofmap = dofs, dofs.dofmap[position[points.cells]]
        self._table, entries = dofs.basis.table(points.reference), self._dofmap.size
        self._scatter = sparse.csr_array(
            (np.ones(entries), (self._dofmap.ravel(), np.arange(entries))),
            (dofs.size_with_ghosts, entries),
        )

    def values(self, u: Array) -> Array:
        return along(self._table, self._dofs.with_ghosts(u)[:, self._dofmap], 2)

    def test(self, weighted: Array) -> Array:
        """The load of values that carry their weights: the transpose of `values`."""
        by_cell = along(self._table.T, weighted, 2).reshape(len(weighted), self._dofmap.size)
        return self._dofs.summed((self._scatter @ by_cell.T).T)
