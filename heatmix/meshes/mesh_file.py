"""Read a user's mesh, and check that it can be solved on."""

import os
import warnings
from pathlib import Path

import numpy as np

from heatmix.errors import HeatmixWarning, InputError
from heatmix.meshes.gmsh_format import read_gmsh
from heatmix.meshes.mesh import CORNERS, Group, Mesh
from heatmix.meshes.xdmf_format import read_xdmf


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a Gmsh or XDMF file. Raises InputError with the reason alone."""
    path = Path(path)
    readers = {".msh": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf}
    if path.suffix.lower() not in readers:
        raise InputError("give a Gmsh (.msh) or XDMF (.xdmf) file")
    try:
        return _tidy(readers[path.suffix.lower()](path))
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror or error}; check the path") from None


def _tidy(mesh: Mesh) -> Mesh:
    """Drop repeated cells, unused nodes, and the coordinates along which the mesh is flat."""
    if not len(mesh.cells) or mesh.cells.min() < 0 or mesh.cells.max() >= len(mesh.points):
        raise InputError("its cells name nodes that it does not have; write the mesh again")
    # Format 2.2 lists a cell once for each group that it is in.
    _, first, copy_of = np.unique(mesh.cells, axis=0, return_index=True, return_inverse=True)
    kept = np.sort(first)
    renumbered = np.searchsorted(kept, first)[copy_of.ravel()]
    groups = tuple(Group(g.name, g.number, np.unique(renumbered[g.cells])) for g in mesh.groups)
    used, cells = np.unique(mesh.cells[kept], return_inverse=True)
    points = mesh.points[used]
    if not np.isfinite(points).all():
        raise InputError("some of its coordinates are NaN or infinite; write the mesh again")
    dimension = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(mesh.shape, 3)
    extent = np.ptp(points, axis=0)
    if len(extent) < dimension or (extent[dimension:] > 1e-10 * extent.max()).any():
        raise InputError(
            f"its cells are {mesh.shape}s that do not lie in "
            f"{'the x axis' if dimension == 1 else 'a plane z = constant'}; for a solid, mesh the "
            f"volume and put it in a Physical Volume; {mesh.list_groups()}"
        )
    points = np.ascontiguousarray(points[:, :dimension])
    tidied = Mesh(
        mesh.name, mesh.shape, points, cells.reshape(len(kept), -1), mesh.numbering, groups
    )
    corners = points[np.unique(tidied.cells[:, : CORNERS[mesh.shape]])]
    if doubled := len(corners) - len(np.unique(np.round(corners / extent.max(), 10), axis=0)):
        warnings.warn(
            f"{mesh.name} has {doubled} nodes that coincide with others. Parts that touch without "
            "sharing nodes are kept apart by a wall at temperature zero; if they are one body, "
            "join them (in Gmsh: Coherence, or BooleanFragments)",
            HeatmixWarning,
            stacklevel=2,
        )
    return tidied
