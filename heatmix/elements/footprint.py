"""Estimates of the bytes that Lagrange elements and their factors take, before they are built."""

from math import log2

from heatmix.meshes.mesh import Mesh

_CELLS_PER_VERTEX = {"triangle": 2, "tetrahedron": 5.5}


def factor_entries(unknowns: float, dimension: int, per_vertex: float) -> float:
    """The entries of a Cholesky factor under nested dissection."""
    vertices = max(unknowns / per_vertex, 2)
    fill: float = {1: 2, 2: 2.5 * log2(vertices), 3: 12 * vertices ** (1 / 3)}[dimension]
    return unknowns * per_vertex * fill


def space_bytes(
    unknowns: float, dimension: int, degree: int, factors: float, vectors: float
) -> float:
    """For Lagrange elements in space: the matrices, so many real factors, and so many vectors."""
    matrices: float = 100 * unknowns * (degree + 2) ** dimension
    return matrices + 10 * factors * factor_entries(unknowns, dimension, 1) + 8 * vectors * unknowns


def mesh_bytes(mesh: Mesh, degree: int, factors: float, vectors: float) -> float:
    unknowns = len(mesh.cells) / _CELLS_PER_VERTEX.get(mesh.shape, 1) * degree**mesh.dimension
    return space_bytes(unknowns, mesh.dimension, degree, factors, vectors)
