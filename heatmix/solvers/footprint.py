"""Estimates of the memory that a discretisation takes, in bytes, made before it is built."""

from math import comb, factorial, prod

from heatmix.elements.footprint import factor_entries, mesh_bytes, space_bytes
from heatmix.formulations.scheme import Scheme
from heatmix.formulations.strong import Strong
from heatmix.model.model import Model
from heatmix.solvers.paper.tensor.modal import has_constant_coefficients
from heatmix.spaces.build import is_sparse


def footprint(model: Model, scheme: Scheme) -> float:
    if scheme.simplices is not None:
        return simplex_bytes(len(scheme.simplices.cells), scheme.dimension + 1, scheme.degrees[0])
    if scheme.solver != "tensor":
        return cylinder_bytes(scheme)
    *bases, time = scheme.adjoint_bases
    if isinstance(scheme.formulation, Strong):
        plain = has_constant_coefficients(model, scheme.formulation.operator(model))
        curved = any(model.domain.interfaces(s.indicator).curved for s in model.control_supports)
        return tensor_bytes(scheme, curved or not plain)
    if not is_sparse(model, scheme):
        return tensor_bytes(scheme, sampled=False)
    # A subspace of some 150 functions, and a dozen functions of space and time.
    demands = (scheme.degrees[0], 150 + 12 * time.size)
    if scheme.mesh is not None:
        return mesh_bytes(scheme.mesh, *demands)
    return space_bytes(prod(basis.cells for basis in bases), model.dimension, *demands)


def simulation_bytes(model: Model, scheme: Scheme) -> float:
    """It keeps no Krylov vectors, so by modes it takes a dozen functions of space and time."""
    if is_sparse(model, scheme):
        return footprint(model, scheme)
    return 8.0 * 12 * prod(basis.size for basis in scheme.adjoint_bases)


def cylinder_bytes(scheme: Scheme) -> float:
    """The assembled system, its factors, and the data at quadrature points."""
    bases = scheme.adjoint_bases
    cells, per_vertex = prod(b.cells for b in bases), prod(b.family.stride for b in bases)
    unknowns = prod(b.size for b in bases)
    hermite = scheme.formulation.strong
    factors = 1 if scheme.solver == "fieldsplit" and not scheme.formulation.equal_spaces else 4
    entries = factor_entries(unknowns, len(bases), per_vertex if hermite else 1)
    matrices = 50 * unknowns * prod(1.5 * (b.degree + 1) for b in bases)
    return matrices + 10 * factors * entries + 100 * cells * prod(2 * b.degree + 1 for b in bases)


def simplex_bytes(cells: float, dimension: int, degree: int) -> float:
    """As on a grid, and the mesh with its searches, which every rank holds."""
    unknowns = cells * degree**dimension / factorial(dimension)
    functions = comb(degree + dimension, degree)
    data = 8 * 6 * comb(2 * degree + dimension, dimension)
    return cells * (1500 + data + 30 * functions**2) + 40 * factor_entries(unknowns, dimension, 1)


def tensor_bytes(scheme: Scheme, sampled: bool) -> float:
    """The vectors, the banded blocks, the dense tables of each axis, and any values at points."""
    bases = scheme.adjoint_bases
    vectors = (40 + 2 * bases[-1].degree) * prod(b.size for b in bases)
    tables = sum(10 * b.size * b.cells * (2 * b.degree + 1) for b in bases if b.family.shared)
    values = 8 * prod(b.cells * (b.degree + 4) for b in bases) if sampled else 0
    coarse = 4 * min(prod(b.size for b in bases[:-1]) / 4, 6000) ** 2
    return 8.0 * (vectors + tables + values + coarse)
