"""The point of a mesh's boundary that is nearest to a given one."""

import numpy as np

from heatmix.arrays import Array
from heatmix.meshes.mesh import Mesh

_GAUSS_NEWTON_STEPS = 4


def nearest_on_boundary(mesh: Mesh, x: Array) -> tuple[Array, float]:
    """That point, and the width of its facet."""
    centres = mesh.facet_centres
    radii = np.linalg.norm(mesh.facet_corners - centres[:, None], axis=2).max(axis=1)
    distances = np.linalg.norm(centres - x, axis=1)
    rows = np.argsort(distances - radii)[:64]
    points = np.array([_on_facet(mesh, row, x) for row in rows])
    best = np.linalg.norm(points - x, axis=1).argmin()
    return points[best], 2 * float(radii[rows[best]])


def _on_facet(mesh: Mesh, row: int, x: Array) -> Array:
    from scipy.optimize import nnls

    (cell, facet), maps = mesh.boundary[row], mesh.maps
    corners = maps.reference_nodes[maps.facets[facet]]
    reference = corners.mean(axis=0)
    for _ in range(_GAUSS_NEWTON_STEPS):
        point, jacobian = maps.mapped(cell, reference)
        offsets = (point - x)[:, None] + jacobian @ (corners - reference).T
        # With w ≥ 0 that minimises |offsets w|² + (Σw − 1)², w/Σw gives their hull's least point.
        rows = np.vstack([offsets / np.abs(offsets).max(), np.ones(len(corners))])
        weights = nnls(rows, np.eye(len(rows))[-1])[0]
        reference = weights @ corners / weights.sum()
    return maps.position(cell, reference)
