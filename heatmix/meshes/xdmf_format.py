"""XDMF meshes, as meshio and DOLFINx write them.

An integer attribute of the cells gives groups by number. meshio's reader is not used because it
refuses the second grid in which DOLFINx keeps its cell tags.
"""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError
from heatmix.meshes.mesh import Group, Mesh

_SHAPES = {
    "polyline": "interval",
    "edge": "interval",
    "triangle": "triangle",
    "tri": "triangle",
    "quadrilateral": "quadrilateral",
    "quad": "quadrilateral",
    "tetrahedron": "tetrahedron",
    "tet": "tetrahedron",
    "hexahedron": "hexahedron",
    "hex": "hexahedron",
}
_NODES = {
    "interval": (2, 3),
    "triangle": (3, 6),
    "quadrilateral": (4, 9),
    "tetrahedron": (4, 10),
    "hexahedron": (8, 27),
}


def read_xdmf(path: Path) -> Mesh:
    try:
        return _read(path)
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError, KeyError, IndexError) as error:
        raise InputError(f"it is truncated or damaged ({error}); write it again") from None


def _read(path: Path) -> Mesh:
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    kind = _kind(grids[0])
    shape = _SHAPES.get(kind.split("_")[0])
    if kind == "mixed":
        raise InputError("it has mixed cell types; write the cells of highest dimension alone")
    cells = _array(grids[0].find("Topology/DataItem"), path).astype(np.intp)
    if shape is None or cells.ndim != 2 or cells.shape[1] not in _NODES[shape]:
        raise InputError(
            f"its cell type is {kind}; use triangles, quadrilaterals, tetrahedra or hexahedra, "
            "of order 1 or 2"
        )
    points = _array(root.find(".//Geometry/DataItem"), path).astype(float)
    tags = {}
    for grid in (g for g in grids if _kind(g) == kind):
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            values = _array(attribute.find("DataItem"), path).ravel()
            tagged = _array(grid.find("Topology/DataItem"), path)
            if len(values) == len(tagged) and (values == np.round(values)).all():
                tags[attribute.get("Name", "")] = (_positions(tagged, cells), values.astype(int))
    return Mesh(path.name, shape, points, cells, "vtk", _groups(tags))


def _groups(tags: dict[str, tuple[Array, Array]]) -> tuple[Group, ...]:
    """Groups by number. Where several attributes compete, each is named attribute:number."""
    tags = {"": tags["gmsh:physical"]} if "gmsh:physical" in tags else tags
    return tuple(
        Group(None, int(k), cells[values == k])
        if len(tags) == 1
        else Group(f"{name}:{k}", None, cells[values == k])
        for name, (cells, values) in tags.items()
        for k in np.unique(values)
    )


def _kind(grid: Element) -> str:
    topology = grid.findall("Topology")[0]
    return topology.get("TopologyType", topology.get("Type", "")).lower()


def _positions(rows: Array, cells: Array) -> Array:
    """The index in `cells` of each row."""
    index = {nodes.tobytes(): i for i, nodes in enumerate(np.sort(cells, axis=1))}
    return np.array([index[nodes.tobytes()] for nodes in np.sort(rows.astype(np.intp), axis=1)])


def _array(item: Element | None, path: Path) -> Array:
    if item is None:
        raise ValueError("a DataItem is missing")
    shape, text = [int(n) for n in item.attrib["Dimensions"].split()], (item.text or "").strip()
    match item.get("Format", "XML").upper():
        case "XML":
            return np.array(text.split(), dtype=float).reshape(shape)
        case "HDF":
            import h5py

            name, _, dataset = text.partition(":")
            with h5py.File(path.parent / name, "r") as file:
                return np.asarray(file[dataset]).reshape(shape)
        case other:
            raise InputError(f"its data are stored as {other}; write them as HDF or XML")
