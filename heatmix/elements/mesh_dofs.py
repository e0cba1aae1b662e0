"""The unknowns of Lagrange functions on a mesh, as DOLFINx divides them among the ranks.

Each rank owns some cells and some unknowns. Its *ghosts* are the other unknowns of its cells.
"""

from collections.abc import Iterable
from functools import cache, cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from heatmix.arrays import Array, Indices, SparseArray
from heatmix.elements.basis import as_matrix
from heatmix.elements.mesh_basis import (
    MeshBasis,
    cell_by_cell,
    coordinate_element,
    lagrange,
    tabulate,
)
from heatmix.elements.points import CellPoints
from heatmix.meshes.mesh import Mesh
from heatmix.model.domain import Domain
from heatmix.model.support import Support
from heatmix.runtime.fenics import distributed_mesh, dolfinx
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.memory import require_countable
from heatmix.runtime.ranks import allgather

# With fewer cells than this to a rank, a graph partitioner may fail or leave ranks empty.
_CELLS_TO_PARTITION = 50
# By dimension: below so many unknowns, PETSc's own factorisation was measured faster than MUMPS.
_SMALL = {1: 40_000, 2: 40_000, 3: 3_000}


@lru_cache(maxsize=2)
def _divided(mesh: Mesh) -> dolfinx.mesh.Mesh:
    """The mesh over the ranks. All spaces on it share the division, so their points agree."""
    few = len(mesh.cells) < _CELLS_TO_PARTITION * WORLD.size
    return distributed_mesh(mesh.maps.cells, mesh.points, coordinate_element(mesh), in_order=few)


class MeshDofs:
    """One degree on a mesh. A vector holds this rank's own unknowns, shaped (function, unknown)."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh, self.degree = mesh, degree
        self.dolfinx_mesh = _divided(mesh)
        element = lagrange(mesh.shape, degree)
        # DOLFINx counts the unknowns of each rank's cells in 32 bits, and does not look.
        require_countable(element.dim * len(mesh.cells) / WORLD.size, "unknowns of cells on a rank")
        self.functions = dolfinx.fem.functionspace(self.dolfinx_mesh, element)
        topology, self.index_map = self.dolfinx_mesh.topology, self.functions.dofmap.index_map
        require_countable(self.index_map.size_global, "unknowns in space")
        count = topology.index_map(topology.dim).size_local
        self.cells: Indices = np.asarray(topology.original_cell_index[:count], dtype=np.intp)
        """The number in the mesh of each of this rank's cells."""
        self.dofmap: Indices = np.asarray(self.functions.dofmap.list[:count], dtype=np.intp)
        self.size: int = self.index_map.size_local
        self.size_with_ghosts: int = self.size + self.index_map.num_ghosts
        self.is_small: bool = self.index_map.size_global < _SMALL[mesh.dimension]
        self._buffer = cache(partial(dolfinx.la.vector, self.index_map))

    @cached_property
    def numbers(self) -> Indices:
        """The number over all ranks of each of this rank's unknowns and ghosts."""
        local = np.arange(self.size_with_ghosts, dtype=np.int32)
        return np.asarray(self.index_map.local_to_global(local))

    @cached_property
    def basis(self) -> MeshBasis:
        dofmap = np.empty((len(self.mesh.maps.cells), self.dofmap.shape[1]), np.intp)
        dofmap[allgather(self.cells)] = allgather(self.numbers[self.dofmap])
        return MeshBasis(self.mesh, self.degree, dofmap)

    @cached_property
    def positions(self) -> Indices:
        """For each cell of the mesh, its place among this rank's, or −1."""
        positions = np.full(len(self.mesh.maps.cells), -1)
        positions[self.cells] = np.arange(len(self.cells))
        return positions

    def own_facets(self, domain: Domain, support: Support) -> Indices:
        facets = domain.facets(self.mesh, support)
        return np.asarray(facets[self.positions[facets[:, 0]] >= 0])

    def off_walls(self, domain: Domain, supports: Iterable[Support]) -> Array:
        """Which of this rank's unknowns lie on none of these walls, shaped as a vector."""
        closures = np.array(lagrange(self.mesh.shape, self.degree).entity_closure_dofs[-2])
        on_wall = np.zeros((1, self.size_with_ghosts))
        for cells, facets in (self.own_facets(domain, support).T for support in supports):
            on_wall[0, self.dofmap[self.positions[cells, None], closures[facets]]] = 1
        return np.asarray(self.summed(on_wall) == 0)

    def _ghosted(self, count: int) -> tuple[dolfinx.la.Vector, Array]:
        """A DOLFINx vector of so many functions, and its entries as (unknown, function)."""
        vector = self._buffer(count)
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


class CellTable:
    """The functions of `MeshDofs` at points in this rank's cells."""

    def __init__(self, dofs: MeshDofs, points: CellPoints) -> None:
        self._dofs, self._dofmap = dofs, dofs.dofmap[dofs.positions[points.cells]]
        self._table = tabulate(lagrange(dofs.mesh.shape, dofs.degree), points.reference)
        entries = self._dofmap.size
        self._scatter = sparse.csr_array(
            (np.ones(entries), (self._dofmap.ravel(), np.arange(entries))),
            (dofs.size_with_ghosts, entries),
        )

    def values(self, u: Array) -> Array:
        return cell_by_cell(self._table, self._dofs.with_ghosts(u)[:, self._dofmap])

    def test(self, weighted: Array) -> Array:
        """The load of values that carry their weights: the transpose of `values`."""
        by_cell = cell_by_cell(self._table.swapaxes(-1, -2), weighted)
        flat = by_cell.reshape(len(weighted), self._dofmap.size)
        return self._dofs.summed((self._scatter @ flat.T).T)

    def matrix(self) -> SparseArray:
        """`values` as a sparse matrix on this rank's unknowns and ghosts."""
        (cells, size), points = self._dofmap.shape, self._table.shape[-2]
        entries = np.broadcast_to(self._table, (cells, points, size)).reshape(-1, size)
        columns = np.repeat(self._dofmap, points, axis=0)
        return as_matrix(columns, entries, self._dofs.size_with_ghosts, sparse=True)


class MeshNodes:
    """The point of each of this rank's unknowns, in one of its cells."""

    def __init__(self, dofs: MeshDofs) -> None:
        somewhere = np.zeros(dofs.size_with_ghosts, np.intp)
        somewhere[dofs.dofmap.ravel()] = np.arange(dofs.dofmap.size)
        cells, places = np.divmod(somewhere[: dofs.size], dofs.dofmap.shape[1])
        reference = lagrange(dofs.mesh.shape, dofs.degree).basix_element.points[places, None]
        self.points = CellPoints(dofs.mesh, dofs.cells[cells], reference)

    def values(self, u: Array) -> Array:
        return u[:, :, None]

    def unknowns(self, values: Array) -> Array:
        """The inverse of `values`."""
        return np.array(np.broadcast_to(values, (len(values), *self.points.shape))[:, :, 0])
