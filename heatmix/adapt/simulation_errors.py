"""Where a simulation's error is made. It is in degrees, and its largest value counts.

In space it is read from the highest polynomials of each cell, and in time from the jump at the
start of each step. What lies wholly in the layer around a corner is left out.
"""

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.field import Field, GridBasis
from heatmix.elements.nodes import divided
from heatmix.elements.points import Lattice, Points
from heatmix.model.layers import Layers
from heatmix.solution.temperatures import early, in_batches
from heatmix.spaces.quadrature.gauss import Gauss, unit_gauss, unit_legendre

_LEANING = 2.5  # an error lies at one end of a cell if it is so many times larger there


def errors_in_time(coarse: Field, fine: Field, points: Points, layers: Layers) -> Array:
    """Each step's jump. The steps of a layer share the error at its end."""
    is_clear, ends = layers.is_clear(points.coordinates()), coarse.time.nodes[1:]

    def distances(later: Field, times: Array, shift: float) -> Array:
        found = [np.zeros(0)]
        for part in in_batches(times, points) if len(times) else ():
            apart = later.on(points, part * (1 + shift)) - coarse.on(points, early(part))
            found.append(np.abs(apart).reshape(len(part), -1).max(1, where=is_clear, initial=0))
        return np.concatenate(found)

    errors = np.append(0, distances(coarse, ends[:-1], 1e-13))
    in_layer = ~layers.is_settled(ends * (1 - 1e-8))
    last = ends[in_layer & layers.is_settled(ends)]
    errors[in_layer] = np.append(distances(fine, last, -1e-13), 0)[
        np.searchsorted(last, ends[in_layer])
    ]
    return errors


def errors_in_space(
    fine: Field, states: Array, degree: int, layers: Layers
) -> tuple[list[Array], list[Array]]:
    """The size of what lies above a degree, in each cell of each axis or of the mesh.

    For a box, also give −1 or 1 for a cell if that lies at its left or right end, and else 0.
    """
    if isinstance(fine.space, GridBasis):
        nodes = Lattice([divided(axis.nodes, axis.degree) for axis in fine.space.axes])
        is_clear = layers.is_clear(nodes.coordinates()).reshape(nodes.shape)
        found = [
            _on_axis(basis, np.moveaxis(states, a + 1, 1), np.moveaxis(is_clear, a, 0), degree)
            for a, basis in enumerate(fine.space.axes)
        ]
        return [sizes for sizes, _ in found], [ends for _, ends in found]
    from heatmix.elements.mesh_basis import MeshBasis, beyond_degree

    basis = fine.space
    assert isinstance(basis, MeshBasis)
    above, corners = beyond_degree(basis.mesh.shape, basis.degree, degree), basis.mesh.maps.nodes
    sizes = np.max([np.abs(u[basis.dofmap] @ above.T).max(axis=1) for u in states], axis=0)
    is_clear = layers.is_clear(corners.reshape(-1, corners.shape[2])).reshape(corners.shape[:2])
    return [sizes * is_clear.any(axis=1)], []


def _on_axis(basis: Basis, states: Array, is_clear: Array, degree: int) -> tuple[Array, Array]:
    """The axis comes first in `is_clear`, and in each of the states."""
    points, weights = unit_gauss(count := basis.degree + 1)
    table = basis.local(Gauss(basis.nodes[:2], count).points)[1]
    to_modes = ((unit_legendre(points, count).T * weights) @ table)[degree + 1 :]
    to_ends = unit_legendre(np.array([0.0, 1.0]), count)[:, degree + 1 :] @ to_modes
    counts, sizes = is_clear.reshape(basis.size, -1)[basis.dofmap].any(axis=1)[:, None], 0.0
    for u in states:
        at_ends = np.abs(to_ends @ u.reshape(basis.size, -1)[basis.dofmap])
        sizes = np.maximum(sizes, (counts * at_ends).max(axis=2))
    left, right = np.transpose(sizes)
    return np.maximum(left, right), 1 * (right > _LEANING * left) - (left > _LEANING * right)
