"""Estimates of the memory that a discretisation takes, in bytes, made before it is built."""

from math import log2, prod

from heatmix.elements.discretisation import Discretisation
from heatmix.meshes.mesh import Mesh

_CELLS_PER_VERTEX = {"triangle": 2, "tetrahedron": 5.5}


def factor_entries(unknowns: float, dimension: int, per_vertex: float) -> float:
    """The entries of a Cholesky factor under nested dissection."""
    vertices = max(unknowns / per_vertex, 2)
    fill: float = {1: 2, 2: 2.5 * log2(vertices), 3: 12 * vertices ** (1 / 3)}[dimension]
    return unknowns * per_vertex * fill


def mesh_unknowns(mesh: Mesh, degree: int) -> float:
    return float(len(mesh.cells) / _CELLS_PER_VERTEX.get(mesh.shape, 1) * degree**mesh.dimension)


def space_bytes(
    unknowns: float, dimension: int, degree: int, factors: float, vectors: float
) -> float:
    """For Lagrange elements in space: the matrices, so many real factors, and so many vectors."""
    matrices: float = 100 * unknowns * (degree + 2) ** dimension
    return matrices + 10 * factors * factor_entries(unknowns, dimension, 1) + 8 * vectors * unknowns


def mesh_bytes(mesh: Mesh, degree: int, factors: float, vectors: float) -> float:
    return space_bytes(mesh_unknowns(mesh, degree), mesh.dimension, degree, factors, vectors)


def cylinder_bytes(scheme: Discretisation) -> float:
    """The assembled system, its factors, and the data at quadrature points."""
    bases = scheme.adjoint_bases
    cells, per_vertex = prod(b.cells for b in bases), prod(b.family.stride for b in bases)
    unknowns = prod(b.size for b in bases)
    factors = 1 if scheme.solver == "fieldsplit" and scheme.formulation != "II" else 4
    hermite = scheme.formulation != "II"
    entries = factor_entries(unknowns, len(bases), per_vertex if hermite else 1)
    matrices = 50 * unknowns * prod(1.5 * (b.degree + 1) for b in bases)
    return matrices + 10 * factors * entries + 100 * cells * prod(2 * b.degree + 1 for b in bases)


def tensor_bytes(scheme: Discretisation, sampled: bool) -> float:
    """The vectors, the banded blocks, the dense tables of each axis, and any values at points."""
    bases = scheme.adjoint_bases
    vectors = (40 + 2 * bases[-1].degree) * prod(b.size for b in bases)
    tables = sum(10 * b.size * b.cells * (2 * b.degree + 1) for b in bases)
    values = 8 * prod(b.cells * (b.degree + 4) for b in bases) if sampled else 0
    coarse = 4 * min(prod(b.size for b in bases[:-1]) / 4, 6000) ** 2
    return 8.0 * (vectors + tables + values + coarse)
