"""VTK's unstructured grids in XML: a .vtu file, the pieces of a .pvtu, or a .pvd's first step.

meshio refuses the version that DOLFINx and ParaView write for Lagrange cells, and keeps only one of
several pieces. VTK's own reader aborts the process on a damaged file. Hence this one.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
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
    checked_count,
    damaged,
    file_beside,
    rows_by_value,
    with_attribute_groups,
)
from heatmix.meshes.topology import MISSING_NODE, join_nodes

# VTK's types of cell: linear, of fixed order, and Lagrange.
_TYPES = {
    "point": (1, 2),
    "interval": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 25, 29, 72),
}
_SHAPES = {code: shape for shape, codes in _TYPES.items() for code in codes}
# Before version 2.1, two upright edges of a Lagrange hexahedron were the other way round.
_OLD_HEXAHEDRON = [*range(18), 19, 18, *range(20, 27)]
_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read_vtu(path: Path) -> Contents:
    points: list[Array] = []
    fields: dict[str, Array] = {}
    blocks, attributes = [], []
    for file in map(_VtuFile, _files(path)):
        fields |= file.arrays(file.root, "*/FieldData")
        for piece in file.pieces():
            data = file.arrays(piece, "CellData")
            if "vtkGhostType" in data:  # the bookkeeping of a parallel writer names no group
                data = {name: values for name, values in data.items() if not name.startswith("vtk")}
            (coordinates,) = file.arrays(piece, "Points").values()
            start = sum(map(len, points))
            points.append(
                coordinates.astype(float).reshape(int(piece.attrib["NumberOfPoints"]), -1)
            )
            for block, rows in file.blocks(piece):
                blocks.append(replace(block, nodes=start + block.nodes))
                attributes.append({name: values[rows] for name, values in data.items()})
    joined, numbers = join_nodes(points or [np.zeros((0, 3))])
    renumbered = np.concatenate(numbers)
    blocks = [replace(block, nodes=renumbered[block.nodes]) for block in blocks]
    return Contents(joined, with_attribute_groups(blocks, attributes, fields))


def _files(path: Path) -> list[Path]:
    if path.suffix.lower() not in (".pvd", ".pvtu"):
        return [path]
    root = ElementTree.parse(path).getroot()
    steps = list(root.iter("DataSet"))
    names = [s.attrib["file"] for s in steps if s.get("timestep") == steps[0].get("timestep")]
    names += [piece.attrib["Source"] for piece in root.iter("Piece")]
    return [file for name in names for file in _files(file_beside(path, name))]


class _VtuFile:
    def __init__(self, path: Path) -> None:
        # Appended data may be raw bytes, which are not XML.
        text, *appended = re.split(rb"(<AppendedData[^>]*)>\s*_", path.read_bytes(), maxsplit=1)
        self.root = ElementTree.fromstring(text + b"</VTKFile>" if appended else text)
        self._appended = appended[1] if appended else b""
        self._is_raw = bool(appended) and b"raw" in appended[0]

    def pieces(self) -> Iterator[Element]:
        """Those that have cells."""
        if (kind := self.root.get("type")) != "UnstructuredGrid":
            raise InputError(f"it holds VTK's {kind}; save it as an unstructured grid")
        for piece in self.root.iter("Piece"):
            checked_count(int(piece.attrib["NumberOfPoints"]))
            if checked_count(int(piece.attrib["NumberOfCells"])):
                yield piece

    def blocks(self, piece: Element) -> Iterator[tuple[Block, Indices]]:
        """The cells of each type and size, with their places in the piece."""
        cells = self.arrays(piece, "Cells")
        nodes, ends = (cells[name].astype(np.intp) for name in ("connectivity", "offsets"))
        if not len(ends) == len(cells["types"]) == int(piece.attrib["NumberOfCells"]):
            raise damaged("it has more or fewer cells than it says")
        if nodes.min() < 0 or nodes.max() >= int(piece.attrib["NumberOfPoints"]):
            raise InputError(MISSING_NODE)
        sizes = np.diff(ends, prepend=0)
        is_old = float(self.root.get("version", 0)) < 2.1
        for code, of_type in rows_by_value(cells["types"]).items():
            for size, of_size in rows_by_value(sizes[of_type]).items():
                if code not in _SHAPES or size > 27:
                    raise InputError(
                        f"it has cells of VTK's type {code} ({size} nodes); {SUPPORTED}"
                    )
                rows = of_type[of_size]
                order = _OLD_HEXAHEDRON if is_old and (code, size) == (72, 27) else range(size)
                yield Block(_SHAPES[code], nodes[np.add.outer(ends[rows] - size, order)]), rows

    def arrays(self, parent: Element, section: str) -> dict[str, Array]:
        """Those of a section that hold numbers, by name."""
        items = parent.findall(f"{section}/DataArray")
        numeric = (item for item in items if item.get("type") not in ("String", "Bit"))
        return {item.get("Name", ""): self._values(item) for item in numeric}

    def _values(self, item: Element) -> Array:
        kind = self._dtype(item.attrib["type"])
        if item.get("format", "ascii") == "ascii":
            values = np.array((item.text or "").split(), kind)
        else:
            values = np.frombuffer(self._unpacked(self._stored(item)), kind)
        components = int(item.get("NumberOfComponents") or 1)
        return values.reshape(-1, components) if components > 1 else values

    def _dtype(self, name: str) -> np.dtype[np.generic]:
        is_big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if is_big else "<")

    def _stored(self, item: Element) -> bytes:
        """The header and the data of a binary array. In base64, each may be padded by itself."""
        if item.get("format") == "appended":
            start = int(item.attrib["offset"])
            offsets = (int(other.attrib["offset"]) for other in self.root.iterfind(".//*[@offset]"))
            text = self._appended[start : min((at for at in offsets if at > start), default=None)]
            if self._is_raw:
                return text
        else:
            text = (item.text or "").encode()
        return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", text.partition(b"<")[0])))

    def _unpacked(self, stored: bytes) -> bytes:
        """The header holds the length, or the count of packed blocks, two sizes and the lengths."""
        word = self._dtype(self.root.get("header_type", "UInt32"))
        first = int(np.frombuffer(stored, word, 1)[0])
        if not (compressor := self.root.get("compressor")):
            return stored[word.itemsize : word.itemsize + first]
        if compressor not in _DECOMPRESS:
            raise InputError(f"it is packed by {compressor}; save it with ZLib, or uncompressed")
        lengths = np.frombuffer(stored, word, 3 + first)[3:].tolist()
        edges = np.cumsum([(3 + first) * word.itemsize, *lengths])
        return b"".join(_DECOMPRESS[compressor](stored[a:b]) for a, b in pairwise(edges))
