"""Small meshes of boxes, as arrays in VTK's order, and a way to put them in a file."""

from itertools import permutations

import meshio
import numpy as np

from heatmix.meshes.mesh_file import read_mesh

DIMENSION = {"line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
MIRROR = {
    "line": [1, 0],
    "triangle": [0, 2, 1],
    "quad": [0, 3, 2, 1],
    "tetra": [0, 2, 1, 3],
    "hexahedron": [4, 5, 6, 7, 0, 1, 2, 3],
}


def lattice(kind, count=2, low=0.0, size=1.0):
    """The points and cells of a box with `count` divisions along each axis."""
    d = DIMENSION[kind]
    points = low + size * np.indices([count + 1] * d).reshape(d, -1).T / count
    strides = (count + 1) ** np.arange(d)[::-1]
    origins = np.indices([count] * d).reshape(d, -1).T @ strides
    if kind in ("quad", "hexahedron"):
        ring = [(0, 0), (1, 0), (1, 1), (0, 1)]
        patterns = [np.array([(*xy, z)[:d] for z in range(d - 1) for xy in ring]) @ strides]
    else:
        patterns = [np.cumsum([0, *order]) for order in permutations(strides)]
    return points, np.concatenate([origins[:, None] + pattern for pattern in patterns])


def side_by_side(first, second):
    """Two meshes in one, which share no nodes."""
    return np.vstack([first[0], second[0]]), np.vstack([first[1], second[1] + len(first[0])])


def fused(points, cells):
    points, numbers = np.unique(points.round(12), axis=0, return_inverse=True)
    return points, numbers.ravel()[cells]


def padded(points):
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def through_file(path, kind, points, cells, **data):
    meshio.write_points_cells(path, padded(points), [(kind, cells)], **data)
    return read_mesh(path)


def volume(mesh, cells=slice(None)):
    """Of straight simplices."""
    corners = mesh.points[mesh.cells[cells, : mesh.dimension + 1]]
    return (
        np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / [1, 2, 6][mesh.dimension - 1]
    )
