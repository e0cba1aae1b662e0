"""Nastran's bulk data, in small, large or free fields.

meshio ignores coordinate systems and included files, drops elements in large fields, and refuses
what Gmsh writes. Hence this reader.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.meshes.blocks import (
    AXISYMMETRIC,
    SUPPORTED,
    Block,
    Contents,
    Label,
    damaged,
    rows_by_value,
)
from heatmix.meshes.decks import CoordinateSystem, deck_text, included_file, orthonormal
from heatmix.meshes.topology import positions

# The shape of each element, and how many nodes it may list. Their order is VTK's.
_ELEMENTS = {
    **dict.fromkeys(("CROD", "CONROD", "CTUBE", "CBAR", "CBEAM"), ("interval", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), ("triangle", 3)),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6"), ("triangle", 6)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"), ("quadrilateral", 4)),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8"), ("quadrilateral", 8)),
    **dict.fromkeys(("CQUAD", "CQUAD9"), ("quadrilateral", 9)),
    **dict.fromkeys(("CPYRAM", "CPYRA"), ("pyramid", 13)),
    "CTETRA": ("tetrahedron", 10),
    "CHEXA": ("hexahedron", 20),
    "CPENTA": ("prism", 15),
}
_BEGIN_BULK = re.compile(r"(?im)^[ \t]*BEGIN[ \t]+BULK")

type _Entries = dict[str, list[list[str]]]
"""By the name of an entry, such as GRID, the fields that follow the name each time."""


def read_nastran(path: Path) -> Contents:
    text = _text((path,)).upper().expandtabs(8)
    if re.search(r"(?m)^ *BEGIN\b(?! +BULK *$)", text):
        raise InputError("it has superelements or other parts after BEGIN; merge them into one")
    bulk, *after_end = re.split(r"(?m)^ *ENDDATA", text)
    if _BEGIN_BULK.search(bulk) and not after_end:
        raise damaged("it has no ENDDATA")
    entries = _entries(bulk)
    labels = np.array([int(fields[0]) for fields in entries["GRID"]], dtype=np.intp)
    blocks = []
    for (shape, _), rows in _elements(entries).items():
        table = np.array(rows, dtype=np.intp)
        properties = rows_by_value(table[:, 0]).items()
        groups: dict[Label, Indices] = {(None, k): cells for k, cells in properties if k >= 0}
        blocks.append(Block(shape, positions(labels, table[:, 1:]), groups))
    unfinished = f"{path.name} may be truncated: it has no ENDDATA; check that it is whole"
    return Contents(_points(entries), blocks, warnings=() if after_end else (unfinished,))


def _text(files: tuple[Path, ...]) -> str:
    """The bulk data of the last file, with no comments, and with what it includes in place."""

    def included(statement: re.Match[str]) -> str:
        name = re.sub(r"\s*\n\s*", "", statement[1]).strip("'\"")
        return _text((*files, included_file(name, files)))

    text = re.sub(r"(?m)(\$|^#|^//).*", "", deck_text(files[-1]))
    if begin := _BEGIN_BULK.search(text):
        text = text[begin.start() :]
    return re.sub(r"""(?im)^[ \t]*INCLUDE\b[ \t,]*('[^']*'|"[^"]*"|\S+)""", included, text)


def _entries(bulk: str) -> _Entries:
    entries: _Entries = defaultdict(list)
    fields: list[str] = []
    for line in filter(str.strip, bulk.splitlines()):
        name, *more = _fields(line)
        if name.startswith("="):
            raise InputError("it repeats entries with =; write it with every entry listed")
        if name[:1] in ("", "+", "*"):
            fields += more
        else:
            fields = more
            entries[name.rstrip("* ")].append(fields)
    return entries


def _fields(line: str) -> list[str]:
    """A line's first field, and its eight fields of data, or four if a * marks them as large."""
    if "," not in line[:72]:
        width = 16 if "*" in line[:8] else 8
        return [line[:8].strip(), *(line[at : at + width].strip() for at in range(8, 72, width))]
    name, *data = (word.strip() for word in line.split(","))
    count = 4 if "*" in name else 8
    if len(data) == count + 1 and not re.fullmatch(r"-?[\d.][\d.ED+-]*", data[-1]):
        data.pop()  # it only names the line that continues this one
    return [name, *data, *[""] * (-len(data) % count if data else count)]


def _reals(fields: list[str]) -> list[float]:
    """A blank is 0, and 1.5-3 and 1.5D-3 are 1.5E-3."""
    return [float(re.sub(r"D|(?<=[\d.])(?=[+-])", "E", word) or 0) for word in fields]


def _elements(entries: _Entries) -> dict[tuple[str, int], list[list[int]]]:
    """By shape and number of nodes: each element's property, or -1, and then its nodes."""
    elements = defaultdict(list)
    for name, listed in entries.items():
        if re.match(r"C(TRI?AX|QUADX|[TQ]AXI)", name):
            raise InputError(f"its elements, {name}, {AXISYMMETRIC}")
        if name in _ELEMENTS:
            shape, most = _ELEMENTS[name]
            for fields in listed:
                group, *rest = ["", *fields[1:]] if name == "CONROD" else fields[1:]
                nodes = [int(word) for word in rest[:most] if word not in ("", "0")]
                elements[shape, len(nodes)].append([int(group or -1), *nodes])
        elif re.match(r"C(TRI|QUA|TET|HEX|PEN|PYR|IHEX|WEDGE)", name):
            raise InputError(f"it has elements of type {name}; {SUPPORTED}")
    return elements


def _points(entries: _Entries) -> Array:
    """Each GRID is in the coordinate system that its field CP names, or else that of GRDSET."""
    default = next((fields[1] for fields in entries["GRDSET"]), "")
    numbers = np.array([int(fields[1] or default or 0) for fields in entries["GRID"]])
    points = np.array([_reals([*fields, ""][2:5]) for fields in entries["GRID"]]).reshape(-1, 3)
    row_of = {int(fields[0]): row for row, fields in enumerate(entries["GRID"])}
    definitions = {int(fields[0]): (name, fields[1:]) for name, fields in _definitions(entries)}

    def system(number: int) -> CoordinateSystem:
        if not number:
            return CoordinateSystem()
        if number not in definitions:
            raise InputError(f"no CORD1 or CORD2 entry defines its coordinate system {number}")
        name, fields = definitions[number]
        if name.startswith("CORD1"):
            rows = [row_of[int(word)] for word in fields[:3]]
            origin, on_z, in_xz = (system(numbers[row]).to_global(points[row]) for row in rows)
        else:
            local = np.reshape(_reals(fields[1:10]), (3, 3))
            origin, on_z, in_xz = system(int(fields[0] or 0)).to_global(local)
        z, x, y = orthonormal(on_z - origin, in_xz - origin)
        return CoordinateSystem(name[-1], origin, np.array([x, y, z]))

    placed = np.empty_like(points)
    for number, rows in rows_by_value(numbers).items():
        placed[rows] = system(number).to_global(points[rows])
    return placed


def _definitions(entries: _Entries) -> Iterator[tuple[str, list[str]]]:
    """Those of coordinate systems. CORD2 gives three points, and CORD1 three nodes, or twice so."""
    for name in filter(re.compile("CORD[12][RCS]").fullmatch, entries):
        for fields in entries[name]:
            yield name, fields
            if name.startswith("CORD1") and any(fields[4:]):
                yield name, fields[4:]
