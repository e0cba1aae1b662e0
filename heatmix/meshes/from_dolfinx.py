"""Copy a DOLFINx mesh and its tags, whole, to each rank that holds a part of them.

The objects bring all that is needed, so DOLFINx is not imported.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError
from heatmix.meshes.blocks import Block, Contents, rows_by_value
from heatmix.meshes.from_blocks import mesh_from_blocks
from heatmix.meshes.mesh import DolfinxOrigin, Group, Mesh

if TYPE_CHECKING:
    import dolfinx

type DolfinxMesh = dolfinx.mesh.Mesh
type Tags = dolfinx.mesh.MeshTags


def gathered(given: DolfinxMesh, part: Array) -> Array:
    """The arrays of the mesh's ranks, one after another."""
    return np.concatenate(given.comm.allgather(part))


def copy_mesh(given: DolfinxMesh) -> Mesh:
    """Nodes and cells are sorted by position, so that the copy is the same on any ranks."""
    topology, geometry = given.topology, given.geometry
    if len(geometry.cmaps) > 1:
        raise InputError("it has mixed cell types; mesh it with one type")
    node_map, cell_map = geometry.index_map(), topology.index_map(topology.dim)
    points = gathered(given, geometry.x[: node_map.size_local]).astype(float)
    own = geometry.dofmaps[0][: cell_map.size_local]
    cells = gathered(given, node_map.local_to_global(own.ravel()).reshape(own.shape))
    node_order = np.lexsort(points.T)
    cell_order = np.lexsort(points[cells].mean(axis=1).T)
    block = Block(topology.cell_name(), np.argsort(node_order)[cells[cell_order]])
    mesh = mesh_from_blocks("the DOLFINx mesh", Contents(points[node_order], [block], "basix"))
    element = mesh.maps.element
    if element.degree > 2 and int(geometry.cmaps[0].variant) != int(element.lagrange_variant):
        raise InputError("the nodes of its curved cells are not equispaced; use that variant")
    held = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    origin = DolfinxOrigin(given, np.argsort(cell_order)[cell_map.local_to_global(held)])
    return replace(mesh, origin=origin)


def with_cell_tags(mesh: Mesh, tags: Tags) -> Mesh:
    origin = _origin_of(mesh, tags, 0)
    return replace(mesh, groups=_groups(origin, tags, origin.cells[tags.indices]))


def with_facet_tags(mesh: Mesh, tags: Tags) -> Mesh:
    origin = _origin_of(mesh, tags, 1)
    d = mesh.dimension
    topology = origin.mesh.topology
    topology.create_connectivity(d - 1, d)
    topology.create_connectivity(d, d - 1)
    to_cells = topology.connectivity(d - 1, d)
    cells = to_cells.array[to_cells.offsets[tags.indices]]
    facets = topology.connectivity(d, d - 1).array.reshape(-1, len(mesh.maps.facets))
    sides = (facets[cells] == tags.indices[:, None]).argmax(axis=1)
    rows = np.full(mesh.facet_numbers.shape, -1)  # of `boundary`, or -1 inside the body
    rows[*mesh.boundary.T] = np.arange(len(mesh.boundary))
    groups = _groups(origin, tags, rows[origin.cells[cells], sides])
    inner = (replace(group, cells=group.cells[1:]) for group in groups if group.cells[0] < 0)
    outer = (group for group in groups if group.cells[0] >= 0)
    return replace(mesh, facet_groups=tuple(outer), interior_facet_groups=tuple(inner))


def _origin_of(mesh: Mesh | None, tags: Tags, codimension: int) -> DolfinxOrigin:
    """The DOLFINx mesh, once the tags are known to mark its entities of this codimension."""
    if not mesh or not mesh.origin or tags.topology is not mesh.origin.mesh.topology._cpp_object:
        raise InputError("they belong to another mesh; give their DOLFINx mesh as mesh")
    if tags.dim != (dimension := mesh.dimension - codimension):
        raise InputError(f"they mark entities of dimension {tags.dim}; give those of {dimension}")
    if tags.values.dtype.kind not in "iu":
        raise InputError("their values are not integers; make them with dtype=np.int32")
    return mesh.origin


def _groups(origin: DolfinxOrigin, tags: Tags, members: Array) -> tuple[Group, ...]:
    members = gathered(origin.mesh, members)
    by_value = rows_by_value(gathered(origin.mesh, tags.values))
    return tuple(Group(None, value, np.unique(members[rows])) for value, rows in by_value.items())
