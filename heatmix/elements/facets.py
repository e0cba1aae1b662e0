"""The facets of a support on any mesh of the body, and their maps from the unit cube."""

from functools import lru_cache

import basix
import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.meshes.mesh import Mesh
from heatmix.model.model import Model
from heatmix.model.support import Support


@lru_cache(maxsize=4)
def _users_rows(mesh: Mesh, users: Mesh) -> Indices:
    """For each boundary facet of a refined mesh, the row of the user's that it lies in."""
    parents, maps = mesh.original_cells[mesh.boundary[:, 0]], users.maps
    guess = np.tile(maps.centre, (len(parents), 1, 1))
    margins = maps.margins(maps.pulled_back(parents, mesh.facet_centres[:, None], guess)[0])
    sides = np.abs(maps.margins(maps.reference_nodes[maps.facets].mean(axis=1))).argmin(axis=1)
    rows = np.zeros((len(users.cells), len(sides)), np.intp)
    rows[*users.boundary.T] = np.arange(len(users.boundary))
    return np.asarray(rows[parents, np.abs(margins[:, 0, sides]).argmin(axis=1)])


def facets_of(model: Model, mesh: Mesh, support: Support) -> Indices:
    """Rows of a cell and its facet, on the user's mesh, a refinement of it, or a box's mesh."""
    if support.facets is None:
        chosen = model.domain.contains(support, list(mesh.facet_centres.T), 0.0)
        if model.domain.interfaces(support.indicator).curved:  # the quadrature follows its edge
            chosen = np.isclose(mesh.facet_centres[:, support.normal], support.position, 1e-12, 0)
        return np.asarray(mesh.boundary[chosen])
    assert model.domain.mesh is not None
    if mesh is model.domain.mesh:
        return np.asarray(mesh.boundary[support.facets])
    return np.asarray(mesh.boundary[np.isin(_users_rows(mesh, model.domain.mesh), support.facets)])


class FacetMaps:
    """Some facets. Points of their unit cube are shaped (axis, ...)."""

    def __init__(self, mesh: Mesh, facets: Indices) -> None:
        self.mesh, self.cells = mesh, facets[:, 0]
        corners = basix.geometry(mesh.maps.cell_type)[
            np.array(basix.topology(mesh.maps.cell_type)[-2])
        ]
        self.dimension = corners.shape[2] - 1
        self._origins = corners[facets[:, 1], 0]
        self._edges = corners[facets[:, 1], 1 : self.dimension + 1] - self._origins[:, None]

    def reference(self, which: Indices, cube: Array) -> tuple[Array, Array]:
        """The points of the reference cell, and the share of the cube that a triangle keeps."""
        flat, share = self.mesh.maps.from_cube(cube)
        return self._origins[which] + (flat[..., None, :] @ self._edges[which])[..., 0, :], share

    def position(self, which: Indices, cube: Array) -> Array:
        return self.mesh.maps.position(self.cells[which], self.reference(which, cube)[0])

    def mapped(self, which: Indices, cube: Array) -> tuple[Array, Array]:
        """The points of the reference cell, and the area for each unit of the cube's."""
        reference, share = self.reference(which, cube)
        _, jacobian = self.mesh.maps.mapped(self.cells[which], reference)
        tangents = self._edges[which] @ jacobian.swapaxes(-1, -2)
        return reference, share * np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(-1, -2)))
