"""Make meshes: of a box from its grid, and finer ones from a user's."""

from collections.abc import Sequence

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.basis import Basis
from heatmix.elements.element import functionals
from heatmix.elements.mesh_basis import MeshBasis, lagrange, serial_mesh
from heatmix.expressions.sampling import lattice, lattice_cells
from heatmix.meshes.mesh import Mesh
from heatmix.runtime.fenics import dolfinx


def grid_mesh(grid: Sequence[Array]) -> Mesh:
    """The cells of a tensor grid, the last axis varying fastest.

    Each cell's reference axes lie along the physical ones, in the same order and direction.
    """
    cells = lattice_cells([len(nodes) for nodes in grid])
    shape = ("interval", "quadrilateral", "hexahedron")[len(grid) - 1]
    return Mesh("the box", shape, np.ascontiguousarray(lattice(grid).T), cells, "basix")


def lattice_numbers(basis: MeshBasis, bases: Sequence[Basis]) -> Indices:
    """For each product of the axes' Lagrange functions, its number on their `grid_mesh`."""
    reference = lagrange(basis.mesh.shape, basis.degree).basix_element.points
    lobatto = np.array(functionals(bases[0].family))[:, 0]
    local = np.abs(reference.T[:, :, None] - lobatto).argmin(axis=2)
    cells = np.indices([axis.cells for axis in bases]).reshape(len(bases), -1, 1)
    numbers = np.zeros([axis.size for axis in bases], np.intp)
    numbers[*(cells * basis.degree + local[:, None])] = basis.dofmap
    return numbers


def refined(mesh: Mesh, marked: Indices) -> tuple[Mesh, Indices]:
    """Split the marked cells of a mesh of straight cells, or all of them unless they are simplices.

    Return the new mesh, and the cell of the old one that each of its cells lies in.
    """
    coarse, dimension = serial_mesh(mesh), mesh.dimension
    for entities in range(1, dimension):
        coarse.topology.create_entities(entities)
    original = np.asarray(coarse.topology.original_cell_index, dtype=np.intp)
    if mesh.maps.is_simplex:
        cells = np.flatnonzero(np.isin(original, marked)).astype(np.int32)
        coarse.topology.create_connectivity(dimension, 1)
        edges = dolfinx.mesh.compute_incident_entities(coarse.topology, cells, dimension, 1)
        fine, parents, _ = dolfinx.mesh.refine(coarse, edges, partitioner=None)
        parents = parents[fine.topology.original_cell_index]  # it lists them before reordering
    else:
        fine = dolfinx.mesh.uniform_refine(coarse)
        parents = fine.topology.original_cell_index // 2**dimension  # made parent by parent
    points = fine.geometry.x[:, :dimension].copy()
    cells = np.asarray(fine.geometry.dofmaps[0], dtype=np.intp)
    users = mesh.original_cells[original[parents]]
    return Mesh(mesh.name, mesh.shape, points, cells, "basix", (), users), original[parents]
