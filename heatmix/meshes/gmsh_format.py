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

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.meshes.blocks import (
    SAVE_WHOLE,
    SUPPORTED,
    Block,
    Contents,
    checked_count,
    damaged,
    dimension_of,
)
from heatmix.meshes.mesh import Group, describe_groups, describe_point
from heatmix.meshes.topology import positions

# For each shape, the number of nodes of each of Gmsh's element types.
_SHAPES = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 21: 10},
    "quadrilateral": {3: 4, 10: 9, 36: 16, 16: 8},
    "tetrahedron": {4: 4, 11: 10, 29: 20},
    "hexahedron": {5: 8, 12: 27, 17: 20},
    "prism": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {code: (shape, nodes) for shape, codes in _SHAPES.items() for code, nodes in codes.items()}
_ENTITIES = ("point", "curve", "surface", "volume")
_SAVE_ALL = (
    "nothing is in a group, since format 2.2 loses them all under Mesh.SaveAll; set "
    "Mesh.SaveAll = 0, or save it in format 4.1"
)
_PARTIAL = "may hold only a part of the body"
_UNSPLIT = "In Gmsh, save it with Mesh.PartitionSplitMeshFiles = 0"

type _Key = tuple[int, int]
"""The dimension and the tag of an entity or of a physical group."""


class _ElementBlock(NamedTuple):
    code: int
    """Gmsh's number for their type."""
    nodes: Indices
    groups: list[int]
    entity: int = 0
    """In format 4.1."""
    partition: int = 0
    """In format 2.2."""

    @property
    def dimension(self) -> int:
        return dimension_of(_TYPES[self.code][0])


class _Entity(NamedTuple):
    """A point, curve, surface or volume of the geometry."""

    groups: list[int]
    centre: Array
    parent: _Key
    """Itself, unless it is a piece of a partitioned entity."""
    partitions: list[int]


class _Encoding(NamedTuple):
    is_binary: bool
    byte_order: str
    size_type: str
    """That of counts and tags in format 4.1: "u4" from a 32-bit build of Gmsh, or else "u8"."""


class _SectionReader:
    """The numbers of one section, taken in order."""

    def __init__(self, body: bytes, encoding: _Encoding) -> None:
        self._body, self._encoding = body, encoding
        self._text = np.zeros(0) if encoding.is_binary else np.array(body.split(), dtype=float)
        self._at = 0

    def take(self, kind: str, count: int) -> Array:
        """So many of a kind: "i4", "f8" or "size"."""
        if self._encoding.is_binary:
            code = self._encoding.size_type if kind == "size" else kind
            values = np.frombuffer(self._body, self._encoding.byte_order + code, count, self._at)
            self._at += values.nbytes
        else:
            values = self._text[self._at : self._at + count]
            self._at += count
        if len(values) != count:
            raise ValueError("a section ends early")
        if kind == "size" and count and values.max() >= 2.0**63:
            checked_count(int(values.max()))
        return values.astype(float if kind == "f8" else np.intp)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def count(self) -> int:
        return checked_count(self.one("size"))

    def tags(self) -> list[int]:
        """A list that follows its length."""
        return list(self.take("i4", self.count()).tolist())


@np.errstate(invalid="raise")  # as when a node's number is NaN
def read_gmsh(path: Path) -> Contents:
    raw = path.read_bytes()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \r]*\n(.{4})", raw, re.DOTALL)
    if not header or not re.fullmatch(rb"2(\.\d)?|4\.10*", header[1]):
        raise InputError(
            "it is not a Gmsh mesh of format 2.2 or 4.1; save it again in one of those"
        )
    # In a binary file, the integer 1 follows the header and shows the order of the bytes.
    byte_order = ">" if header[4] == b"\0\0\0\1" else "<"
    encoding = _Encoding(header[2] == b"1", byte_order, "u" + header[3].decode())
    names = {
        (int(dimension), int(number)): name.decode(errors="replace")
        for dimension, number, name in re.findall(
            rb'(\d) +(\d+) +"(.*)"', _section(raw, b"PhysicalNames") or b""
        )
    }
    top = max((dimension for dimension, _ in names), default=0)
    group_list = describe_groups(
        [Group(n, k, np.arange(0)) for (d, k), n in names.items() if d == top]
    )
    try:
        read = _read_2 if header[1].startswith(b"2") else _read_4
        return read(raw, encoding, names, path.name)
    except InputError as error:
        raise InputError(f"{error}; {group_list}") from None


def _section(raw: bytes, name: bytes) -> bytes | None:
    """Gmsh writes the mesh again with each view that it appends, so a section may be repeated."""
    opening = re.compile(rb"\$" + name + rb" *\r?\n")
    *closed, rest = raw.split(b"$End" + name)
    if not closed and opening.search(rest):
        raise damaged(f"${name.decode()} does not end")
    bodies = {opening.split(text, maxsplit=1)[1] for text in closed}
    if len(bodies) > 1:
        raise InputError(
            f"it holds several meshes, whose ${name.decode()} differ; save one mesh to a file"
        )
    return bodies.pop() if bodies else None


def _required(raw: bytes, name: bytes) -> bytes:
    if (body := _section(raw, name)) is None:
        raise InputError(f"it has no ${name.decode()}; mesh the geometry, and save all of it")
    return body


def _node_count(code: int) -> int:
    if code not in _TYPES:
        raise InputError(f"it has elements of type {code}; {SUPPORTED}")
    return _TYPES[code][1]


def _blocks(tags: Indices, elements: list[_ElementBlock], names: dict[_Key, str]) -> list[Block]:
    named = np.concatenate([e.nodes.ravel() for e in elements] or [tags[:0]])
    nodes = np.split(positions(tags, named), np.cumsum([e.nodes.size for e in elements], dtype=int))
    return [
        Block(
            _TYPES[e.code][0],
            flat.reshape(e.nodes.shape),
            {(names.get((e.dimension, k)), k): np.arange(len(e.nodes)) for k in e.groups},
        )
        for e, flat in zip(elements, nodes, strict=False)
    ]


def _read_2(raw: bytes, encoding: _Encoding, names: dict[_Key, str], name: str) -> Contents:
    if (parametric := _section(raw, b"ParametricNodes")) is None:
        tags, points = _nodes_2(_required(raw, b"Nodes"), encoding)
    else:
        tags, points = _parametric_nodes_2(parametric, encoding)
    elements = list(_elements_2(_required(raw, b"Elements"), encoding))
    groups_are_lost = names and not any(e.groups for e in elements)
    blocks = _blocks(tags, elements, names)
    partitions = {e.partition for e in elements}
    is_split = len(partitions) == 1 and partitions != {0}
    warnings = (
        (f"{name} {_PARTIAL}: it has cells of one partition. {_UNSPLIT}",) if is_split else ()
    )
    return Contents(points, blocks, "gmsh", warnings, _SAVE_ALL if groups_are_lost else "")


def _counted(body: bytes) -> tuple[int, bytes]:
    """A section of format 2.2 starts with a line of text that counts its items."""
    count, _, rest = body.partition(b"\n")
    return checked_count(int(count)), rest


def _nodes_2(body: bytes, encoding: _Encoding) -> tuple[Indices, Array]:
    count, rest = _counted(body)
    if encoding.is_binary:
        order = encoding.byte_order
        table = np.frombuffer(rest, [("tag", order + "i4"), ("x", order + "f8", 3)], count)
        return table["tag"].astype(np.intp), table["x"].astype(float)
    rows = np.array(rest.split(), dtype=float).reshape(count, 4)
    return rows[:, 0].astype(np.intp), rows[:, 1:]


def _parametric_nodes_2(body: bytes, encoding: _Encoding) -> tuple[Indices, Array]:
    """Each node is followed by its entity, and on a curve or a surface by its place there."""
    count, rest = _counted(body)
    numbers = _SectionReader(rest, encoding)
    tags, points = [], []
    for _ in range(count):
        tags.append(numbers.one("i4"))
        points.append(numbers.take("f8", 3))
        numbers.take("f8", int(numbers.take("i4", 2)[0]) % 3)
    return np.array(tags), np.array(points)


def _elements_2(body: bytes, encoding: _Encoding) -> Iterator[_ElementBlock]:
    """An element is its number, its tags and its nodes. The first tag is its physical group.

    Its type and its count of tags follow its number in text, and head a whole run in binary.
    """
    count, rest = _counted(body)
    if encoding.is_binary:
        numbers = np.frombuffer(rest, encoding.byte_order + "i4", len(rest) // 4)
    else:
        numbers = np.array(rest.split(), int)
    listed = numbers.tolist()
    at = run = 0
    starts = defaultdict(list)
    for _ in range(count):
        if not encoding.is_binary:
            code, tag_count = listed[at + 1 : at + 3]
            at += 2
        elif not run:
            code, run, tag_count = listed[at : at + 3]
            at += 3
        group = abs(listed[at + 1]) if tag_count else 0
        partition = listed[at + 4] if tag_count > 3 else 0
        starts[code, group, partition].append(at + 1 + tag_count)
        at += 1 + tag_count + _node_count(code)
        run -= 1
    if at < len(listed):
        raise ValueError("it has more elements than it says")
    for (code, group, partition), places in starts.items():
        nodes = numbers[np.add.outer(places, np.arange(_TYPES[code][1]))]
        yield _ElementBlock(code, nodes, [group] if group else [], partition=partition)


def _read_4(raw: bytes, encoding: _Encoding, names: dict[_Key, str], name: str) -> Contents:
    tags, points = _nodes_4(_SectionReader(_required(raw, b"Nodes"), encoding))
    entities = {}
    partitions = 0
    if body := _section(raw, b"Entities"):
        entities = _entities_4(_SectionReader(body, encoding), partitioned=False)
    if body := _section(raw, b"PartitionedEntities"):
        numbers = _SectionReader(body, encoding)
        partitions = numbers.count()
        numbers.take("i4", 2 * numbers.count())  # ghost entities
        entities |= _entities_4(numbers, partitioned=True)
    elements = list(_elements_4(_SectionReader(_required(raw, b"Elements"), encoding), entities))
    warnings = tuple(
        f"{name} {_PARTIAL}: {text}" for text in _left_out(entities, elements, partitions)
    )
    return Contents(points, _blocks(tags, elements, names), "gmsh", warnings)


def _entities_4(numbers: _SectionReader, partitioned: bool) -> dict[_Key, _Entity]:
    entities = {}
    for dimension, count in enumerate([numbers.count() for _ in _ENTITIES]):
        for _ in range(count):
            key = parent = dimension, numbers.one("i4")
            partitions = []
            if partitioned:
                parent = numbers.one("i4"), numbers.one("i4")
                partitions = numbers.tags()
            centre = numbers.take("f8", 6 if dimension else 3).reshape(-1, 3).mean(axis=0)
            # The cut between two partitions may carry the groups of the entity that it cuts.
            groups = [abs(tag) for tag in numbers.tags() if parent[0] == dimension]
            entities[key] = _Entity(groups, centre, parent, partitions)
            if dimension:
                numbers.tags()  # the entities that bound it
    return entities


def _block_count(numbers: _SectionReader) -> int:
    """A section starts with the counts of its blocks and its items, and the range of their tags."""
    blocks = numbers.count()
    numbers.count()
    numbers.take("size", 2)
    return blocks


def _nodes_4(numbers: _SectionReader) -> tuple[Indices, Array]:
    tags, points = [np.zeros(0, np.intp)], [np.zeros((0, 3))]
    for _ in range(_block_count(numbers)):
        dimension, _, parametric = numbers.take("i4", 3)
        count = numbers.count()
        width = 3 + dimension if parametric else 3
        tags.append(numbers.take("size", count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: _SectionReader, entities: dict[_Key, _Entity]) -> Iterator[_ElementBlock]:
    for _ in range(_block_count(numbers)):
        dimension, tag, code = numbers.take("i4", 3).tolist()
        count = numbers.count()
        width = 1 + _node_count(code)
        nodes = numbers.take("size", count * width).reshape(count, width)[:, 1:]
        entity = entities.get((dimension, tag))
        if count:
            yield _ElementBlock(code, nodes, entity.groups if entity else [], tag)


def _left_out(
    entities: dict[_Key, _Entity], elements: list[_ElementBlock], partitions: int
) -> Iterator[str]:
    """The parts of the geometry that the file lists, but has no cells for."""
    top = max((dimension for dimension, _ in entities), default=0)
    keys = {(e.dimension, e.entity) for e in elements if e.dimension == top}
    saved = [entities[key] for key in keys if key in entities]
    drawn = {entity.parent for key, entity in entities.items() if key[0] == top}
    missing = sorted(drawn - {entity.parent for entity in saved})
    if 0 < (held := len({p for entity in saved for p in entity.partitions})) < partitions:
        yield f"it has cells of {held} of its {partitions} partitions. {_UNSPLIT}"
    elif missing:
        kind = _ENTITIES[top]
        centre = next(e.centre for e in entities.values() if e.parent == missing[0])
        others = f", nor for {len(missing) - 1} more" if len(missing) > 1 else ""
        yield (
            f"it has no cells for {kind} {missing[0][1]}, around {describe_point(centre)}{others}. "
            f"{SAVE_WHOLE} (Physical {kind.title()}), and delete what is no part of it"
        )
