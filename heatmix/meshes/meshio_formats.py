"""The formats that meshio reads for us: VTK, MED, Medit, Nastran and others."""

import contextlib
import io
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.meshes.blocks import Block, Contents, Label, groups_by_attribute, rows_by_value

# Those of meshio's formats whose readers notice a truncated file. Others hang, or read a part.
_SUFFIXES = (
    ".vtu",
    ".vtk",
    ".med",
    ".mesh",
    ".meshb",
    ".bdf",
    ".nas",
    ".fem",
    ".vol",
    ".xml",
    ".avs",
    ".cgns",
    ".h5m",
    ".e",
    ".exo",
)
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
    shapes = (b.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789") for b in mesh.cells)
    blocks = []
    for shape, block in zip(shapes, mesh.cells, strict=True):
        if shape == "polyhedron":
            raise InputError("its cells are general polyhedra; use tetrahedra or hexahedra")
        blocks.append(Block(_SHAPES.get(shape, shape), np.asarray(block.data, np.intp)))
    if hasattr(mesh, "cell_tags"):
        families = mesh.cell_data.get("cell_tags", [np.zeros(0)] * len(blocks))
        groups = [_families(block, mesh.cell_tags) for block in families]
        node_sets = _families(mesh.point_data.get("point_tags", np.zeros(0)), mesh.point_tags)
    else:
        groups = _groups(mesh, blocks)
        node_sets = {(name, None): np.asarray(n, np.intp) for name, n in mesh.point_sets.items()}
    blocks = [Block(b.shape, b.nodes, g) for b, g in zip(blocks, groups, strict=True)]
    return Contents(np.asarray(mesh.points, float), blocks, node_sets=node_sets)


def _read(path: Path) -> Any:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            "give a mesh from Gmsh (.msh), XDMF (.xdmf), Abaqus (.inp) or one of "
            f"{', '.join(_SUFFIXES)}; Gmsh meshes a geometry, and converts other formats"
        )
    raw = path.read_bytes()
    if path.suffix.lower() == ".vtu" and raw.count(b"<Piece ") > 1:
        raise InputError(
            "it is in several pieces, of which meshio would read one; in ParaView, join them with "
            "Merge Blocks or Clean to Grid"
        )
    import meshio

    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            mesh = meshio.read(path)
    except ImportError as error:
        raise InputError(f"meshio needs {error.name} for this format; install it") from None
    # meshio exits on the faults that it foresees, and raises anything at all on the others.
    except (Exception, SystemExit) as error:
        reason = said.getvalue() if isinstance(error, SystemExit) else repr(error)
        raise InputError(
            f"it is truncated or damaged, or beyond meshio ({' '.join(reason.split())}); write it "
            "again, or convert it to .msh with Gmsh"
        ) from None
    if "cannot handle" in (remarks := " ".join(said.getvalue().split())):
        raise InputError(
            f"meshio skips some of its cells ({remarks}); convert it to .msh with Gmsh"
        )
    return mesh


def _families(families: Array, names: dict[int, list[str]]) -> dict[Label, Indices]:
    """In MED, each cell or node is of one family, and each family is in any number of groups."""
    members: dict[Label, list[Indices]] = defaultdict(list)
    for family, rows in rows_by_value(families).items():
        for name in names.get(family, ()):
            members[name.strip(), None].append(rows)
        if family and not names.get(family):
            members[None, family].append(rows)
    return {label: np.concatenate(rows) for label, rows in members.items()}


def _groups(mesh: Any, blocks: list[Block]) -> list[dict[Label, Indices]]:
    """Sets of cells by name, and attributes by number."""
    attributes = [
        {name: np.asarray(values[i]) for name, values in mesh.cell_data.items()}
        for i in range(len(blocks))
    ]
    for block in attributes:
        block |= {name: v[:, 0] for name, v in block.items() if v.shape[1:] == (1,)}
    # A mesh that came from Gmsh may keep its names, each with a number and a dimension.
    names = {
        tuple(np.ravel(entry)): name
        for name, entry in mesh.field_data.items()
        if np.size(entry) == 2
    }
    numbered = groups_by_attribute(attributes, [block.dimension for block in blocks])
    return [
        {(names.get((k, block.dimension), name), k): rows for (name, k), rows in groups.items()}
        | {(name, None): sets[i] for name, sets in mesh.cell_sets.items() if sets[i] is not None}
        for i, (block, groups) in enumerate(zip(blocks, numbered, strict=True))
    ]
