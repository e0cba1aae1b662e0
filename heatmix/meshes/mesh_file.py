"""Read a user's mesh, and check that it can be solved on."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

from heatmix.errors import HeatmixWarning, InputError
from heatmix.meshes.abaqus_format import read_abaqus
from heatmix.meshes.assembly import assemble
from heatmix.meshes.geometry_check import check_geometry
from heatmix.meshes.gmsh_format import read_gmsh
from heatmix.meshes.mesh import Mesh
from heatmix.meshes.meshio_formats import read_with_meshio
from heatmix.meshes.xdmf_format import read_xdmf

_READERS = {".msh": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf, ".inp": read_abaqus}


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a file of the format that its suffix names. Raises InputError with the reason alone."""
    path = Path(path)
    try:
        contents = _READERS.get(path.suffix.lower(), read_with_meshio)(path)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror or error}; check the path") from None
    mesh = assemble(path.name, contents)
    mesh = replace(mesh, warnings=(*mesh.warnings, *check_geometry(mesh)))
    for warning in mesh.warnings:
        warnings.warn(warning, HeatmixWarning, stacklevel=2)
    return mesh
