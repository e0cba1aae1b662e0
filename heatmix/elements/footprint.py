"""Estimates of the bytes that Lagrange elements and their solvers take, before they are built."""

from math import comb, inf, log2

from heatmix.meshes.mesh import Mesh

_CELLS_PER_VERTEX = {"triangle": 2, "tetrahedron": 5.5}
# By dimension: from so many unknowns, multigrid was measured faster than factors.
_MOST_FACTORISED = {1: inf, 2: 400_000, 3: 15_000}


def is_factorised(unknowns: float, dimension: int) -> bool:
    return unknowns < _MOST_FACTORISED[dimension]


def factor_entries(unknowns: float, dimension: int, per_vertex: float) -> float:
    """The entries of a Cholesky factor under nested dissection."""
    vertices = max(unknowns / per_vertex, 2)
    fill: float = {1: 2, 2: 2.5 * log2(vertices), 3: 12 * vertices ** (1 / 3)}[dimension]
    return unknowns * per_vertex * fill


def space_bytes(
    vertices: float, dimension: int, degree: int, vectors: float, shape: str = ""
) -> float:
    """For a mesh, by default of blocks: M, K, two resolvents, quadrature, and so many vectors."""
    unknowns: float = vertices * degree**dimension
    cells = vertices * _CELLS_PER_VERTEX.get(shape, 1)
    simplex = shape in _CELLS_PER_VERTEX
    in_a_cell = comb(degree + dimension, dimension) if simplex else (degree + 1) ** dimension
    # Neighbours share about a third of a cell's entries, and the matrices share their indices.
    entries, points = 0.65 * cells * in_a_cell**2, 2.5 * cells * in_a_cell
    factors = factor_entries(unknowns, dimension, 1) if is_factorised(unknowns, dimension) else 0
    return float(36 * entries + 20 * factors + 80 * points + 8 * vectors * unknowns)


def mesh_bytes(mesh: Mesh, degree: int, vectors: float) -> float:
    vertices = len(mesh.cells) / _CELLS_PER_VERTEX.get(mesh.shape, 1)
    return space_bytes(vertices, mesh.dimension, degree, vectors, mesh.shape)
