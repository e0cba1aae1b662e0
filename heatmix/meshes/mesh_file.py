"""Read a user's mesh, and check that it can be solved on."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name

from heatmix.errors import HeatmixWarning, InputError
from heatmix.meshes.blocks import Contents, damaged
from heatmix.meshes.from_blocks import mesh_from_blocks
from heatmix.meshes.geometry_check import check_geometry
from heatmix.meshes.mesh import Mesh

# Each reader is imported when it is needed, since meshio and h5py are slow to load. meshio
# has more formats, but its readers of those hang on a truncated file, or read a part of it.
_READERS = {
    "gmsh_format:read_gmsh": (".msh",),
    "xdmf_format:read_xdmf": (".xdmf", ".xmf"),
    "abaqus_format:read_abaqus": (".inp",),
    "nastran_format:read_nastran": (".bdf", ".nas", ".fem"),
    "med_format:read_med": (".med",),
    "vtu_format:read_vtu": (".vtu", ".pvtu", ".pvd"),
    "meshio_formats:read_with_meshio": (
        *(".vtk", ".mesh", ".meshb", ".vol", ".xml", ".avs", ".cgns", ".h5m", ".e", ".exo"),
    ),
}
# A whole file that has the first mark near its start has the second too.
_END_MARKS = {
    b"<Xdmf": b"</Xdmf>",
    b"<VTKFile": b"</VTKFile>",
    b"DATASET UNSTRUCTURED_GRID": b"CELL_TYPES",
    b"MeshVersionFormatted": b"End",
}


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a file of the format that its suffix names. Raises InputError with the reason alone."""
    path = Path(path)
    return checked(mesh_from_blocks(path.name, _contents(path)))


def checked(mesh: Mesh) -> Mesh:
    """The mesh with the warnings about its geometry, which are raised too."""
    mesh = replace(mesh, warnings=(*mesh.warnings, *check_geometry(mesh)))
    for warning in mesh.warnings:
        warnings.warn(warning, HeatmixWarning, stacklevel=3)
    return mesh


def _contents(path: Path) -> Contents:
    name = next((name for name, own in _READERS.items() if path.suffix.lower() in own), None)
    if name is None:
        listed = ", ".join(suffix for own in _READERS.values() for suffix in own)
        raise InputError(
            f"give a mesh in one of {listed}; Gmsh meshes a geometry, and converts other formats"
        )
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}; check the path") from None
    reader: Callable[[Path], Contents] = resolve_name(f"heatmix.meshes.{name}")
    try:
        return reader(path)
    except InputError:
        raise
    except Exception as error:  # the libraries raise anything at all
        raise _explained(path, error) from None


def _explained(path: Path, error: Exception) -> InputError:
    """Blame the file only on evidence. Otherwise the fault may well be the reader's."""
    raw, reason = path.read_bytes(), " ".join(str(error).split())[:200]
    for start, end in _END_MARKS.items():
        if start in raw[:1024] and end not in raw:
            return damaged(f"it has no {end.decode()}")
    if isinstance(error, FloatingPointError):
        return damaged("it has a number that is NaN or out of range")
    if "truncated file" in reason:  # HDF5 stores the length of its files
        return damaged("its HDF5 data end early")
    return InputError(
        f"heatmix could not read it ({type(error).__name__}: {reason}); save it in another "
        "format, such as Gmsh's .msh 4.1"
    )
