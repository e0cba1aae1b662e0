"""The integral of a function over a part of the body as it is given, with no space and no MPI."""

from functools import lru_cache

import numpy as np

from heatmix.expressions.expression import ONE, Expression
from heatmix.meshes.mesh import Mesh
from heatmix.model.domain import Domain
from heatmix.model.support import Support
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import GridRule
from heatmix.spaces.space import START

# By dimension: the degree of the rule on a mesh of few cells, whose data may bend within one.
_COARSE_DEGREE = {1: 24, 2: 24, 3: 16}
_FEW_CELLS, _CELLS_AT_ONCE = 500, 20_000


@lru_cache(maxsize=16)
def integral(domain: Domain, function: Expression, supports: tuple[Support, ...]) -> float:
    """Of a function of space, in SI units and over the body's depth. The supports stand still."""
    if (mesh := domain.mesh) is None:
        return domain.depth * sum(_on_box(domain, function, support) for support in supports)
    return domain.depth * sum(_on_mesh(domain, mesh, function, support) for support in supports)


def size_of(domain: Domain, supports: tuple[Support, ...]) -> dict[str, float]:
    """A heater's "volume" or its "area", for a report."""
    return {"area" if supports[0].on_wall else "volume": integral(domain, ONE, supports)}


def _on_box(domain: Domain, function: Expression, support: Support) -> float:
    axes = [
        Gauss(np.array([support.position]) if axis == support.normal else ends, 4)
        for axis, ends in enumerate(domain.extent)
    ]
    rule = GridRule(domain, tuple(axes))
    return float((rule.weights * rule.fit(function, support.indicator, START)).sum())


def _on_mesh(domain: Domain, mesh: Mesh, function: Expression, support: Support) -> float:
    # These import DOLFINx, which a box does without.
    from heatmix.spaces.quadrature.facet_rule import FacetRule
    from heatmix.spaces.quadrature.mesh_rule import MeshRule, has_interfaces_in_space

    cells = np.arange(len(mesh.cells))
    degree = _COARSE_DEGREE[mesh.dimension] if len(cells) < _FEW_CELLS else 8
    if support.on_wall:
        rule = FacetRule(domain, mesh, cells, degree // 2, support, function)
        return float(rule.weights(function, START).sum())
    is_cut = has_interfaces_in_space(domain, support.indicator)
    if mesh.maps.is_affine and function.constant is not None and not is_cut:
        degree = 2
    parts = np.array_split(cells, 1 + len(cells) // _CELLS_AT_ONCE)
    rules = (MeshRule(domain, mesh, part, degree, support.indicator) for part in parts)
    return float(sum(rule.weights(function, START).sum() for rule in rules))
