"""The check's quadrature on facets of a mesh."""

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.mesh_dofs import MeshDofs
from heatmix.elements.points import CellPoints
from heatmix.expressions.branches import joint_label
from heatmix.expressions.expression import Expression
from heatmix.meshes.cell_maps import FacetMaps
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.verify.cut_cells import Blocks, Nodes, cut_rule
from heatmix.verify.mesh_quadrature import near_features

# By the dimension of the facets: how often they are halved for an interface that moves, or a clip.
_HALVINGS = {1: 3, 2: 1}


class FacetQuadrature:
    def __init__(
        self,
        model: Model,
        dofs: MeshDofs,
        support: Support,
        *functions: Expression,
        dense: bool = False,
    ) -> None:
        domain = model.domain
        facets = FacetMaps(dofs.mesh.maps, dofs.own_facets(domain, support))
        self._support, every, d = support.indicator, np.arange(len(facets.cells)), facets.dimension
        parts, count = (support.indicator, *functions), dofs.degree + 3
        nodes = Nodes(every, np.zeros((0, len(every))), np.ones(len(every)))

        rough = [function for function in parts if not domain.interfaces(function).smooth]

        def label(which: Indices, unit: Array) -> Array:
            if not rough:
                return np.zeros(())
            x = list(np.moveaxis(facets.position(which, unit), -1, 0))
            cells = dofs.mesh.original_cells[facets.cells[which]]
            return joint_label(rough, x, domain.horizon / 3, cells)

        if d:
            blocks = near_features(model, parts, Blocks.whole(every, d), facets.position, count)
            whole = Blocks.whole(np.setdiff1d(every, blocks.cell), d)
            moving = any("t" in domain.interfaces(f).curved for f in parts)
            for _ in range(_HALVINGS[d] if dense or moving else 0):
                whole = whole.halved()
            nodes = cut_rule(label, blocks + whole, max(count, 7) if len(blocks) else count, 0)
        reference, areas = facets.mapped(nodes.cell, nodes.x)
        self.points = CellPoints(dofs.mesh, facets.cells[nodes.cell], reference[:, None])
        self._weights = (nodes.weight * areas)[:, None]

    def weights(self, function: Expression, times: Array) -> Array:
        inside, values = (self.points.evaluate(f, times) for f in (self._support, function))
        return np.asarray(self._weights * np.where(inside, values, 0.0))
