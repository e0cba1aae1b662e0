"""Quadrature of data on facets of a mesh, with points of its own on each."""

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.points import CellPoints
from heatmix.expressions.branches import joint_label
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import lattice
from heatmix.meshes.cell_maps import FacetMaps
from heatmix.meshes.mesh import Mesh
from heatmix.model.domain import Domain
from heatmix.model.support import Support
from heatmix.spaces.quadrature.cut_cells import cut_rule, plain_rule
from heatmix.spaces.quadrature.grid_rule import finite
from heatmix.spaces.quadrature.subcells import narrow_boxes

# By the dimension of the facets: the parts of an edge for what moves or is clipped, and the most
# parts for a narrow feature, which keep a facet to some 10⁵ points.
_PARTS = {0: (1, 1), 1: (8, 8192), 2: (2, 48)}
_SAMPLES = 9


class FacetRule:
    """Its points follow the interfaces and the narrow features of a function on a wall."""

    def __init__(
        self,
        domain: Domain,
        mesh: Mesh,
        cells: Indices,
        degree: int,
        support: Support,
        function: Expression,
        dense: bool = False,
    ) -> None:
        """On the facets of these cells, for elements of this degree."""
        self._indicator = support.indicator
        functions = support.indicator, function
        on_wall = domain.facets(mesh, support)
        facets = FacetMaps(mesh.maps, on_wall[np.isin(on_wall[:, 0], cells)])
        moving = "t" in domain.interfaces(function).curved
        facet, low, size = _blocks(domain, facets, function, dense or moving)
        count = degree + (4 if function.variables - {"t"} else 2)

        def label(block: Indices, unit: Array) -> Array:
            x = facets.position(facet[block], low[:, block] + size[block] * unit)
            cells = mesh.original_cells[facets.cells[facet[block]]]
            return joint_label(functions, list(np.moveaxis(x, -1, 0)), domain.horizon / 2, cells)

        block: Indices = np.arange(len(facet))
        if not facets.dimension or not len(facet):  # the end of a rod is its own rule
            unit, weights = low, size
        elif all(domain.interfaces(f).smooth for f in functions):
            block, unit, weights = plain_rule(block, facets.dimension, count)
        else:
            orders = np.tile(np.arange(facets.dimension), (len(facet), 1))
            block, unit, weights = cut_rule(label, orders, count, _SAMPLES)
        reference, areas = facets.mapped(facet[block], low[:, block] + size[block] * unit)
        self.points = CellPoints(mesh, facets.cells[facet[block]], reference[:, None])
        self._weights = (weights * areas * size[block] ** facets.dimension)[:, None]
        self._weights *= domain.measure.at(self.points.x[0], on_wall=True)

    def weights(self, function: Expression, times: Array) -> Array:
        return finite(self._weights * self.points.within(self._indicator, function, times))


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
        parts[meets] = np.maximum(parts, np.minimum(needed, _PARTS[d][1]))[meets]
    facet = np.repeat(every, parts**d)
    index = np.arange(len(facet)) - (np.cumsum(parts**d) - parts**d)[facet]
    corners = np.array([index // parts[facet] ** axis % parts[facet] for axis in range(d)])
    return facet, corners / parts[facet], 1 / parts[facet]
