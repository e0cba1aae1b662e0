"""XDMF meshes, as meshio, DOLFINx and ParaView write them.

Neither library reads them all. meshio refuses a second grid, in which DOLFINx keeps its tags, and
coordinates given axis by axis. DOLFINx refuses those coordinates too, and meshio's Mixed topology,
and has to be told the name of each grid. Hence this reader.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.meshes.blocks import (
    SUPPORTED,
    Block,
    Contents,
    Label,
    checked_count,
    file_beside,
    with_attribute_groups,
)
from heatmix.meshes.mesh import CORNERS
from heatmix.meshes.topology import MISSING_NODE, join_nodes

_SHAPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "wedge": "prism",
}
# The codes of a Mixed topology. Where no number of nodes is given, it follows the code.
_MIXED = {
    1: ("point", None),
    2: ("interval", None),
    3: ("polygon", None),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}
_INCLUDE = "{*}include"


@np.errstate(invalid="raise")  # as when a node's number is NaN
def read_xdmf(path: Path) -> Contents:
    return _XdmfFile(path).contents()


class _XdmfFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._root = ElementTree.parse(path).getroot()

    def contents(self) -> Contents:
        """All grids as one body. Where several have nodes of their own, their names are groups."""
        grids = list(self._grids(self._root))
        if not grids:
            raise InputError("it has no grid with a Topology; write the mesh into it")
        geometries = [self._geometry(grid) for grid in grids]
        distinct = list(dict.fromkeys(geometries))
        points, numbers = join_nodes([self._points(geometry) for geometry in distinct])
        blocks, attributes = [], []
        for grid, geometry in zip(grids, geometries, strict=True):
            joined = numbers[distinct.index(geometry)]
            pieces = list(self._cells(grid.findall("Topology")[0]))
            values = self._attributes(grid, sum(len(rows) for _, _, rows in pieces))
            is_named = len(distinct) > 1 and grid.get("Name") and grid.find("Geometry") is not None
            for shape, nodes, rows in pieces:
                if ((nodes < 0) | (nodes >= len(joined))).any():
                    raise InputError(MISSING_NODE)
                label: Label = grid.get("Name"), None
                groups = {label: np.arange(len(rows))} if is_named else {}
                blocks.append(Block(shape, joined[nodes], groups))
                attributes.append({name: column[rows] for name, column in values.items()})
        return Contents(points, with_attribute_groups(blocks, attributes, {}))

    def _grids(self, parent: Element) -> Iterator[Element]:
        """The grids that have cells. Of a series in time, only the first."""
        if parent.tag == "Grid" and parent.find("Topology") is not None:
            yield parent
        if any(link.get("href") for link in parent.findall(_INCLUDE)):
            raise InputError("it includes another XDMF file; write the whole mesh into one")
        children = [child for child in parent if child.tag in ("Domain", "Grid")]
        in_time = parent.get("CollectionType", "").lower() == "temporal"
        for child in children[:1] if in_time else children:
            yield from self._grids(child)

    def _geometry(self, grid: Element) -> Element:
        """The grid's own, that of the grid that it names, or else the first."""
        links = [link.get("xpointer", "") for link in grid.findall(_INCLUDE)]
        links += [
            link.get("Reference", "") + (link.text or "") for link in grid.findall("Geometry")
        ]
        names = re.findall(r"@Name=['\"](.*?)['\"]", " ".join(links))
        named = [other for other in self._root.iter("Grid") if other.get("Name") in names]
        for holder in (grid, *named, self._root):
            if (geometry := holder.find(".//Geometry[DataItem]")) is not None:
                return geometry
        raise ValueError("it has no Geometry")

    def _points(self, geometry: Element) -> Array:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self._array(item) for item in geometry.findall("DataItem")]
        if kind in ("X_Y", "X_Y_Z"):
            points = np.column_stack([array.ravel() for array in arrays])
        elif kind in ("X", "XY", "XYZ"):
            points = arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, len(kind))
        else:
            raise InputError(f"its geometry is of type {kind}; write it as an unstructured grid")
        return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))

    def _cells(self, topology: Element) -> Iterator[tuple[str, Indices, Indices]]:
        """For each type of cell: its shape, the nodes, and the places of the cells in the grid."""
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        if kind.endswith("mesh"):
            raise InputError(f"its topology is {kind}; write it as an unstructured grid")
        nodes = self._array(topology.find("DataItem")).astype(np.intp)
        offset = int(topology.get("BaseOffset", 0))
        if kind == "mixed":
            yield from ((shape, n - offset, rows) for shape, n, rows in _unmixed(nodes.ravel()))
            return
        shape, _, count = kind.partition("_")
        shape = _SHAPES.get(shape, shape)
        if nodes.ndim != 2:
            width = topology.get("NodesPerElement") or count or CORNERS.get(shape, 1)
            nodes = nodes.reshape(-1, int(width))
        yield shape, nodes - offset, np.arange(len(nodes))

    def _attributes(self, grid: Element, cells: int) -> dict[str, Array]:
        arrays = {
            attribute.get("Name", ""): self._array(attribute.find("DataItem")).ravel()
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        return {name: values for name, values in arrays.items() if len(values) == cells}

    def _array(self, item: Element | None) -> Array:
        if item is None:
            raise ValueError("a DataItem is missing")
        if "Reference" in item.attrib or item.get("ItemType", "Uniform").lower() != "uniform":
            raise InputError("a DataItem refers to other items; write the data in place")
        shape = [checked_count(int(n)) for n in item.attrib["Dimensions"].split()]
        text = (item.text or "").strip()
        match item.get("Format", "XML").upper():
            case "XML":
                return np.array(text.split(), dtype=float).reshape(shape)
            case "HDF":
                import h5py

                name, _, dataset = text.rpartition(":")
                with h5py.File(file_beside(self._path, name), "r") as file:
                    return np.asarray(file[dataset]).reshape(shape)
            case other:
                raise InputError(f"its data are stored as {other}; write them as HDF or XML")


def _unmixed(numbers: Indices) -> Iterator[tuple[str, Indices, Indices]]:
    """Sort a Mixed topology, in which each cell starts with its type, into blocks."""
    places: dict[tuple[str, int], list[tuple[int, int]]] = {}
    listed = numbers.tolist()
    at = row = 0
    while at < len(listed):
        if listed[at] not in _MIXED:
            raise InputError(f"it has cells of XDMF's type {listed[at]}; {SUPPORTED}")
        shape, count = _MIXED[listed[at]]
        if count is None:
            at += 1
            count = max(listed[at], 1)
        places.setdefault((shape, count), []).append((at + 1, row))
        at += 1 + count
        row += 1
    if at > len(listed):
        raise ValueError("its topology ends within a cell")
    for (shape, count), found in places.items():
        starts, rows = np.array(found).T
        yield shape, numbers[starts[:, None] + np.arange(count)], rows
