"""Estimates of the memory that a discretisation takes, in bytes, made before it is built."""

from math import prod

from heatmix.elements.footprint import factor_entries
from heatmix.formulations.discretisation import Discretisation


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
