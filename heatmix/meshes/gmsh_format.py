"""Gmsh's formats 2.2 and 4.1, as text or binary.

meshio keeps one physical group for each cell and fails on files where some entities have none.
Gmsh's own reader runs a file that turns out to be a script. Hence this one.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError
from heatmix.meshes.mesh import Group, Mesh, describe_groups

# For each shape: its dimension, and the number of nodes of each of Gmsh's element types.
_SHAPES = {
    "point": (0, {15: 1}),
    "interval": (1, {1: 2, 8: 3, 26: 4, 27: 5, 28: 6}),
    "triangle": (2, {2: 3, 9: 6, 21: 10}),
    "quadrilateral": (2, {3: 4, 10: 9, 36: 16}),
    "tetrahedron": (3, {4: 4, 11: 10, 29: 20}),
    "hexahedron": (3, {5: 8, 12: 27}),
    "incomplete quadrilateral": (2, {16: 8}),
    "incomplete hexahedron": (3, {17: 20}),
    "prism": (3, {6: 6, 13: 18, 18: 15}),
    "pyramid": (3, {7: 5, 14: 14, 19: 13}),
}
_TYPES = {
    code: (shape, dimension, nodes)
    for shape, (dimension, codes) in _SHAPES.items()
    for code, nodes in codes.items()
}
_SUPPORTED = (
    "use triangles, quadrilaterals or tetrahedra of order 1 to 3, or hexahedra of order 1 or 2, "
    "with Mesh.SecondOrderIncomplete = 0"
)


class _Block(NamedTuple):
    code: int
    nodes: Array
    groups: list[int]


class _Numbers:
    """The numbers of one section, taken in order."""

    def __init__(self, body: bytes, binary: bool) -> None:
        self._body, self._binary, self._at = body, binary, 0
        self._text = np.zeros(0) if binary else np.array(body.split(), dtype=float)

    def take(self, kind: str, count: int) -> Array:
        if self._binary:
            values = np.frombuffer(self._body, "<" + kind, count, self._at)
            self._at += values.nbytes
        else:
            values = self._text[self._at : self._at + count]
            self._at += count
        if len(values) != count:
            raise ValueError("a section ends early")
        return values.astype(float if kind == "f8" else np.intp)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])


def read_gmsh(path: Path) -> Mesh:
    raw = path.read_bytes()
    header = re.search(rb"\$MeshFormat\s+(\d)(?:\.(\d))? +([01]) +8\s", raw[:4096])
    if not header or (header[1] != b"2" and header.group(1, 2) != (b"4", b"1")):
        raise InputError(
            "it is not a Gmsh mesh of format 2.2 or 4.1; save it again in one of those"
        )
    names = {
        (int(dimension), int(number)): name.decode(errors="replace")
        for dimension, number, name in re.findall(
            rb'(\d) +(\d+) +"(.*)"', _section(raw, b"PhysicalNames") or b""
        )
    }
    top = max((dimension for dimension, _ in names), default=0)
    listed = describe_groups([Group(n, k, np.arange(0)) for (d, k), n in names.items() if d == top])
    nodes, elements = _section(raw, b"Nodes"), _section(raw, b"Elements")
    if nodes is None or elements is None:
        missing = "nodes" if nodes is None else "elements"
        raise InputError(f"it is truncated: its {missing} do not end; write it again; {listed}")
    binary = header[3] == b"1"
    try:
        if header[1] == b"2":
            tags, points = _nodes_2(nodes, binary)
            blocks = list(_elements_2(elements, binary))
        else:
            tags, points = _nodes_4(_Numbers(nodes, binary))
            entities = _section(raw, b"Entities")
            groups = _entities_4(_Numbers(entities, binary)) if entities else {}
            blocks = list(_elements_4(_Numbers(elements, binary), groups))
        return _assemble(path.name, tags, points, blocks, names)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"it has elements of type {error}; {_SUPPORTED}; {listed}") from None
    except (ValueError, IndexError, OverflowError) as error:
        raise InputError(
            f"it is truncated or damaged ({error}); write it again; {listed}"
        ) from None


def _section(raw: bytes, name: bytes) -> bytes | None:
    start, end = re.search(rb"\$" + name + rb" *\r?\n", raw), raw.rfind(b"$End" + name)
    return raw[start.end() : end] if start and end > 0 else None


def _nodes_2(body: bytes, binary: bool) -> tuple[Array, Array]:
    count, _, rest = body.partition(b"\n")
    if binary:
        table = np.frombuffer(rest, [("tag", "<i4"), ("x", "<f8", 3)], int(count))
        return table["tag"], table["x"]
    rows = np.array(rest.split(), dtype=float).reshape(int(count), 4)
    return rows[:, 0].astype(np.intp), rows[:, 1:]


def _elements_2(body: bytes, binary: bool) -> Iterator[_Block]:
    count, _, rest = body.partition(b"\n")
    numbers, left = _Numbers(rest, binary), int(count)
    rows = defaultdict(list)
    while left > 0:
        if binary:
            code, run, tag_count = numbers.take("i4", 3).tolist()
            table = numbers.take("i4", run * (1 + tag_count + _TYPES[code][2])).reshape(run, -1)[
                :, 1:
            ]
        else:
            _, code, tag_count = numbers.take("i4", 3).tolist()
            table = numbers.take("i4", tag_count + _TYPES[code][2])[None]
        for row in table:
            rows[code, int(row[0]) if tag_count else 0].append(row[tag_count:])
        left -= len(table)
    for (code, group), cells in rows.items():
        yield _Block(code, np.array(cells), [group] if group else [])


def _entities_4(numbers: _Numbers) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dimension, count in enumerate(numbers.take("u8", 4)):
        for _ in range(count):
            tag = numbers.one("i4")
            numbers.take("f8", 6 if dimension else 3)
            groups[dimension, tag] = np.abs(numbers.take("i4", numbers.one("u8"))).tolist()
            if dimension:
                numbers.take("i4", numbers.one("u8"))
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[Array, Array]:
    tags, points = [], []
    for _ in range(numbers.take("u8", 4)[0]):
        dimension, _, parametric = numbers.take("i4", 3)
        count, width = numbers.one("u8"), 3 + dimension * parametric
        tags.append(numbers.take("u8", count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: _Numbers, groups: dict[tuple[int, int], list[int]]) -> Iterator[_Block]:
    for _ in range(numbers.take("u8", 4)[0]):
        dimension, entity, code = numbers.take("i4", 3).tolist()
        count, width = numbers.one("u8"), 1 + _TYPES[code][2]
        nodes = numbers.take("u8", count * width).reshape(count, width)[:, 1:]
        yield _Block(code, nodes, groups.get((dimension, entity), []))


def _assemble(
    name: str, tags: Array, points: Array, blocks: list[_Block], names: dict[tuple[int, int], str]
) -> Mesh:
    """The mesh of the blocks of highest dimension."""
    top = max((_TYPES[b.code][1] for b in blocks if len(b.nodes)), default=0)
    if not top:
        raise InputError("it has no cells; mesh the geometry before saving it")
    blocks = [b for b in blocks if _TYPES[b.code][1] == top and len(b.nodes)]
    members, start = defaultdict(list), 0
    for block in blocks:
        for number in block.groups:
            members[number].append(start + np.arange(len(block.nodes)))
        start += len(block.nodes)
    groups = tuple(
        Group(names.get((top, k)), k, np.concatenate(members[k])) for k in sorted(members)
    )
    kinds = sorted({_TYPES[b.code] for b in blocks})
    found = " and ".join(f"{shape} ({nodes} nodes)" for shape, _, nodes in kinds)
    if len(kinds) > 1:
        raise InputError(
            f"it has mixed cell types, {found}; mesh it with one type; {describe_groups(groups)}"
        )
    if kinds[0][0] not in list(_SHAPES)[1:6] or (top == 1 and kinds[0][2] > 4):
        raise InputError(f"its cell type is {found}; {_SUPPORTED}; {describe_groups(groups)}")
    order = np.argsort(tags)
    named = np.concatenate([b.nodes for b in blocks])
    cells = order[np.searchsorted(tags, named, sorter=order)]
    if (tags[cells] != named).any():
        raise ValueError("a cell names a node that is not there")
    return Mesh(name, kinds[0][0], points, cells, "gmsh", groups)
