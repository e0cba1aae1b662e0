"""Check that the cells of a mesh fill a body once, whatever file they came from."""

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.meshes.cell_maps import CellMaps
from heatmix.meshes.contact import ContactSearch
from heatmix.meshes.mesh import CORNERS, Mesh, describe_point

# A cell is flat if it is thinner than this share of the largest coordinate: a few thousand times
# the rounding of that coordinate.
_FLAT = 1e-12
# Jacobians are sampled these shares of the way from a cell's centre to its corners. A fold within
# the first is an error. One that only the second finds is a warning, since no quadrature has a
# point of much weight there. The corner itself is left out: at 180°, a sound Jacobian is zero.
_INSIDE, _AT_CORNERS = 0.9, 0.99
_BATCH = 8192
_FUSE = "in Gmsh, fuse the parts with BooleanFragments or Coherence, and mesh again"


def check_geometry(mesh: Mesh) -> list[str]:
    """Raise InputError for flat, folded or overlapping cells. Return what deserves a warning."""
    maps, facets = mesh.maps, mesh.facet_numbers
    orientations = _orientations(mesh)
    corners = maps.cells[:, maps.facets]
    sharing = np.bincount(facets.ravel())[facets]
    if (crowded := sharing > 2).any():
        place = mesh.points[corners[crowded][0]].mean(axis=0)
        raise InputError(
            f"its cells overlap: more than two share the facet at {describe_point(place)}; "
            f"delete any part that is there twice, or, {_FUSE}"
        )
    sides = orientations[:, None] * _sides(maps, corners)
    one_sided = np.abs(np.bincount(facets.ravel(), sides.ravel()))[facets] == 2
    if one_sided.any():
        place = maps.nodes[one_sided.sum(axis=1).argmax()].mean(axis=0)
        raise InputError(
            f"a cell near {describe_point(place)} is inverted, and overlaps its neighbours; move "
            "its nodes back, or mesh it again (in Gmsh, more finely there or with another "
            "Mesh.Algorithm)"
        )
    notes = _folded_corners(mesh, maps, orientations)
    search = ContactSearch(maps, *mesh.boundary.T)
    if len(points := search.overlaps()):
        raise InputError(f"its parts overlap, {_describe(points)}; {_FUSE}")
    if len(points := search.touches()):
        notes.append(
            f"{mesh.name} has parts that touch without sharing nodes, or hanging nodes, "
            f"{_describe(points)}. The cells there are kept apart by a wall, as at the rest of the "
            f"boundary. If they are one body, {_FUSE}"
        )
    return notes


def _orientations(mesh: Mesh) -> Array:
    """The sign of each cell's Jacobian. Either is sound, if it holds throughout the cell."""
    maps = mesh.maps
    thickness = _thickness(maps, _INSIDE, maps.lattice(2 * maps.element.degree - 1))
    corners = np.sort(mesh.cells[:, : CORNERS[mesh.shape]], axis=1)
    least = _FLAT * np.abs(mesh.points).max()
    flat = (np.abs(thickness).max(axis=1) <= least) | (np.diff(corners, axis=1) == 0).any(axis=1)
    folded = np.sign(thickness).min(axis=1) * np.sign(thickness).max(axis=1) <= 0
    for faulty, fault, mend in (
        (flat, "flat or collapsed", "remove doubled points with Coherence, and mesh again"),
        (folded, "folded over", _how_to_unfold(mesh)),
    ):
        if faulty.any():
            place = describe_point(maps.nodes[faulty.argmax()].mean(axis=0))
            raise InputError(
                f"it has cells that are {fault}, {faulty.sum()} in all, one of them near {place}; "
                f"in Gmsh, {mend}"
            )
    return np.asarray(np.sign(thickness[:, 0]))


def _folded_corners(mesh: Mesh, maps: CellMaps, orientations: Array) -> list[str]:
    if maps.is_affine:
        return []
    thickness = _thickness(maps, _AT_CORNERS, maps.reference_nodes[: CORNERS[mesh.shape]])
    cells, corners = np.nonzero(thickness * orientations[:, None] < 0)
    if not len(cells):
        return []
    return [
        f"{mesh.name} has cells that are slightly folded at a corner, "
        f"{_describe(maps.nodes[cells, corners])}; in Gmsh, {_how_to_unfold(mesh)}"
    ]


def _how_to_unfold(mesh: Mesh) -> str:
    option = "Mesh.HighOrderOptimize = 2" if mesh.is_curved else "Mesh.Smoothing = 10"
    return f"mesh it more finely there, or set {option}"


def _thickness(maps: CellMaps, share: float, toward: Array) -> Array:
    """Each cell's signed volume over its largest base, a share of the way to reference points."""
    samples = maps.centre + share * (toward[: 1 if maps.is_affine else None] - maps.centre)
    count = len(maps.cells)
    parts = []
    for cells in np.split(np.arange(count), range(_BATCH, count, _BATCH)):
        _, jacobian = maps.mapped(cells[:, None], samples)
        base = np.sort(np.linalg.norm(jacobian, axis=-2), axis=-1)[..., 1:].prod(axis=-1)
        parts.append(np.linalg.det(jacobian) / np.where(base > 0, base, 1))
    return np.concatenate(parts)


def _sides(maps: CellMaps, corners: Indices) -> Array:
    """±1 for each cell and facet: the side of the facet on which a right-handed cell lies.

    The facet is oriented by the numbers of its nodes, so both of its cells orient it alike.
    """
    reference, count = maps.reference_nodes[maps.facets], corners.shape[2]
    outward = np.sign(np.linalg.det(reference[:, : reference.shape[2]] - maps.centre))
    if count < 3:
        return np.asarray(np.where(corners[..., 0] <= corners[..., -1], outward, -outward))
    lowest = corners.argmin(axis=2, keepdims=True)
    after, before = (np.take_along_axis(corners, (lowest + k) % count, axis=2) for k in (1, -1))
    return np.asarray(np.where((after < before)[..., 0], outward, -outward))


def _describe(points: Array) -> str:
    low, high = points.min(axis=0), points.max(axis=0)
    middle = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
    if describe_point(low) == describe_point(high):
        return f"near {describe_point(middle)}"
    return (
        f"near {describe_point(middle)} and elsewhere between {describe_point(low)} and "
        f"{describe_point(high)}"
    )
