"""The formats that meshio reads for us: legacy VTK, Medit, Exodus and others."""

import contextlib
import io
from pathlib import Path

import meshio
import numpy as np

from heatmix.arrays import Indices
from heatmix.errors import InputError
from heatmix.meshes.blocks import Block, Contents, Label, with_attribute_groups

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
}


def read_with_meshio(path: Path) -> Contents:
    mesh = _read(path)
    blocks, attributes = [], []
    for i, cells in enumerate(mesh.cells):
        shape = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        if shape == "polyhedron":
            raise InputError("its cells are general polyhedra; use tetrahedra or hexahedra")
        sets: dict[Label, Indices] = {
            (name, None): rows[i] for name, rows in mesh.cell_sets.items() if rows[i] is not None
        }
        blocks.append(Block(_SHAPES.get(shape, shape), np.asarray(cells.data, np.intp), sets))
        attributes.append({name: np.asarray(values[i]) for name, values in mesh.cell_data.items()})
    return Contents(
        np.asarray(mesh.points, float),
        with_attribute_groups(blocks, attributes, mesh.field_data),
        node_sets={(name, None): np.asarray(n, np.intp) for name, n in mesh.point_sets.items()},
    )


def _read(path: Path) -> meshio.Mesh:
    """meshio prints its complaints, and exits on the faults that it foresees."""
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            mesh = meshio.read(path)
    except ImportError as error:
        raise InputError(f"meshio needs {error.name} for this format; install it") from None
    except SystemExit:
        raise ValueError(printed.getvalue()) from None
    if "cannot handle" in (remarks := " ".join(printed.getvalue().split())):
        raise InputError(
            f"meshio skips some of its cells ({remarks}); convert it to .msh with Gmsh"
        )
    return mesh
