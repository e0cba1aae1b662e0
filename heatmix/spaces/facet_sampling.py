"""Quadrature points on facets of a mesh, and the Lagrange functions at them."""

from typing import Any

import numpy as np
from scipy import sparse

from heatmix.arrays import Array, Indices
from heatmix.elements.mesh_dofs import CellTable, MeshDofs
from heatmix.elements.points import CellPoints
from heatmix.expressions.branches import branch_label
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import lattice
from heatmix.meshes.cell_maps import FacetMaps
from heatmix.model.domain import Domain
from heatmix.model.support import Support
from heatmix.spaces.quadrature.cut_cells import cut_rule
from heatmix.spaces.quadrature.gauss import unit_gauss
from heatmix.spaces.quadrature.grid_rule import finite
from heatmix.spaces.quadrature.subcells import narrow_boxes
from heatmix.spaces.space import START

# By the dimension of the facets: the parts of an edge for what moves or is clipped, and the most
# parts for a narrow feature, which keep a facet to some 10⁵ points.
_PARTS = {0: (1, 1), 1: (8, 8192), 2: (2, 48)}
_SAMPLES = 9


class FacetSampling(CellTable):
    """A `Sampling` whose points follow the interfaces and the narrow features of a function."""

    def __init__(
        self,
        domain: Domain,
        dofs: MeshDofs,
        support: Support,
        function: Expression,
        dense: bool = False,
    ) -> None:
        self._indicator, functions = support.indicator, (support.indicator, function)
        facets = FacetMaps(dofs.mesh.maps, dofs.own_facets(domain, support))
        moving = "t" in domain.interfaces(function).curved
        facet, low, size = _blocks(domain, facets, function, dense or moving)

        def label(block: Indices, unit: Array) -> Array:
            which = facet[block]
            x = list(np.moveaxis(facets.position(which, low[:, block] + size[block] * unit), -1, 0))
            cells = dofs.mesh.original_cells[facets.cells[which]]
            return np.asarray(
                branch_label(functions[0], x, 0.0)
                + np.e * branch_label(function, x, domain.horizon / 2, cells)
            )

        orders = np.tile(np.arange(facets.dimension), (len(facet), 1))
        block: Indices
        block, unit, weights = np.arange(len(facet)), low, size
        if facets.dimension and len(facet):
            piecewise = not all(domain.interfaces(f).smooth for f in functions)
            count = dofs.degree + (4 if function.variables - {"t"} else 2)
            block, unit, weights = (
                cut_rule(label, orders, count, _SAMPLES) if piecewise else _gauss(orders, count)
            )
        reference, areas = facets.mapped(facet[block], low[:, block] + size[block] * unit)
        self._weights = (weights * areas * size[block] ** facets.dimension)[:, None]
        self.points = CellPoints(dofs.mesh, facets.cells[facet[block]], reference[:, None])
        super().__init__(dofs, self.points)

    def weights(self, function: Expression, times: Array) -> Array:
        inside = self.points.evaluate(self._indicator, times)
        return finite(self._weights * np.where(inside, self.points.evaluate(function, times), 0.0))

    def mass(self, function: Expression) -> Any:
        """This rank's part of the matrix of ∫ function × u ū."""
        table = self.matrix()
        return table.T @ sparse.diags_array(self.weights(function, START).ravel()) @ table


def _gauss(orders: Indices, count: int) -> tuple[Indices, Array, Array]:
    (blocks, dimension), (points, weights) = orders.shape, unit_gauss(count)
    unit, weights = lattice([points] * dimension), lattice([weights] * dimension).prod(axis=0)
    return (
        np.repeat(np.arange(blocks), len(weights)),
        np.tile(unit, blocks),
        np.tile(weights, blocks),
    )


def _blocks(
    domain: Domain, facets: FacetMaps, function: Expression, dense: bool
) -> tuple[Indices, Array, Array]:
    """Equal parts of each facet, none much wider than a feature on it: (facet, corner, size)."""
    d, every = facets.dimension, np.arange(len(facets.cells))
    if not d or not len(every):
        return every, np.zeros((d, len(every))), np.ones(len(every))
    parts = np.full(len(every), _PARTS[d][0] if dense else 1)
    x = facets.position(every[:, None], lattice([np.linspace(0, 1, 3)] * d)[:, None])
    low, high = x.min(axis=1), x.max(axis=1)
    boxes = [domain.interfaces(function).features[:, :-1], narrow_boxes(domain, function, 0.0)]
    for start, end in np.unique(np.concatenate(boxes), axis=0).transpose(0, 2, 1):
        meets = ((low <= end) & (high >= start)).all(axis=1)
        needed = np.ceil(((high - low) / (end - start)).max(axis=1)).astype(np.intp)
        parts = np.maximum(parts, meets * np.minimum(needed, _PARTS[d][1]))
    facet = np.repeat(every, parts**d)
    index = np.arange(len(facet)) - (np.cumsum(parts**d) - parts**d)[facet]
    corners = np.array([index // parts[facet] ** axis % parts[facet] for axis in range(d)])
    return facet, corners / parts[facet], 1 / parts[facet]
