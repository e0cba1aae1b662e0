"""MED files, as Salome and Gmsh write them.

meshio knows no cells of 9 or 27 nodes, and fails on a family that is in no group. Hence this one.
"""

from collections import defaultdict
from pathlib import Path

import h5py
import numpy as np

from heatmix.arrays import Indices
from heatmix.errors import InputError
from heatmix.meshes.blocks import SUPPORTED, Block, Contents, Label, rows_by_value

_SHAPES = {
    "PO1": "point",
    **dict.fromkeys(("SE2", "SE3", "SE4"), "interval"),
    **dict.fromkeys(("TR3", "TR6", "TR7"), "triangle"),
    **dict.fromkeys(("QU4", "QU8", "QU9"), "quadrilateral"),
    **dict.fromkeys(("TE4", "T10"), "tetrahedron"),
    **dict.fromkeys(("HE8", "H20", "H27"), "hexahedron"),
}
# MED's solids are the mirror images of VTK's, which does no harm. Only these centres of faces move.
_H27_TO_VTK = [*range(20), 24, 22, 21, 23, 20, 25, 26]
_NAME_BYTES = 80


def read_med(path: Path) -> Contents:
    with h5py.File(path, "r") as file:
        if len(meshes := list(file.get("ENS_MAA", ()))) != 1:
            raise InputError(f"it holds {len(meshes)} meshes; export one mesh to a file of its own")
        mesh = file["ENS_MAA"][meshes[0]]
        if mesh.attrs.get("TYP") or mesh.attrs.get("REP"):
            raise InputError("export it as an unstructured mesh, in Cartesian coordinates")
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{meshes[0]}", {})
        points = step["NOE/COO"][()].reshape(mesh.attrs["ESP"], -1).T
        blocks = []
        for kind, cells in step.get("MAI", {}).items():
            if kind not in _SHAPES:
                raise InputError(f"it has cells of MED's type {kind}; {SUPPORTED}")
            nodes = cells["NOD"][()].astype(np.intp).reshape(-1, cells["NOD"].attrs["NBR"]).T - 1
            nodes = nodes[:, _H27_TO_VTK] if kind == "H27" else nodes
            blocks.append(Block(_SHAPES[kind], nodes, _groups(cells, families.get("ELEME", {}))))
        return Contents(points, blocks, node_sets=_groups(step["NOE"], families.get("NOEUD", {})))


def _groups(entities: h5py.Group, families: h5py.Group) -> dict[Label, Indices]:
    """Each cell or node is of one family, and each family is in any number of groups."""
    names = {f.attrs["NUM"]: f["GRO/NOM"][()].tobytes() for f in families.values() if "GRO" in f}
    members: dict[Label, list[Indices]] = defaultdict(list)
    for family, rows in rows_by_value(np.asarray(entities.get("FAM", ()))).items():
        text = names.get(family, b"")
        for at in range(0, len(text), _NAME_BYTES):
            name = text[at : at + _NAME_BYTES].partition(b"\0")[0]
            members[name.decode(errors="replace").strip(), None].append(rows)
        if family and not text:
            members[None, family].append(rows)
    return {label: np.concatenate(rows) for label, rows in members.items()}
