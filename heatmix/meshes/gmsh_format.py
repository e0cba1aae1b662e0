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
from heatmix.meshes.blocks import DIMENSIONS, SAVE_WHOLE, SUPPORTED, Block, Contents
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
_PART = "may hold only a part of the body"
_UNSPLIT = "In Gmsh, save it with Mesh.PartitionSplitMeshFiles = 0"

type _Key = tuple[int, int]
"""The dimension and the tag of an entity or of a physical group."""


class _Elements(NamedTuple):
    code: int
    nodes: Indices
    groups: list[int]
    entity: int = 0
    """In format 4.1."""
    partition: int = 0
    """In format 2.2."""

    @property
    def dimension(self) -> int:
        return DIMENSIONS.get(_TYPES[self.code][0], 3)


class _Entity(NamedTuple):
    groups: list[int]
    centre: Array
    parent: _Key
    """Itself, unless it is a piece of a partitioned entity."""
    partitions: list[int]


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

    def tags(self) -> list[int]:
        """A list that follows its length."""
        return list(self.take("i4", self.one("u8")).tolist())


@np.errstate(invalid="raise")  # as when a node's number is NaN
def read_gmsh(path: Path) -> Contents:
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
    try:
        if header[1] == b"2":
            return _read_2(raw, header[3] == b"1", names, path.name)
        return _read_4(raw, header[3] == b"1", names, path.name)
    except KeyError as error:
        raise InputError(f"it has elements of type {error}; {SUPPORTED}; {listed}") from None
    except (ValueError, IndexError, ArithmeticError) as error:
        raise InputError(
            f"it is truncated or damaged ({error}); write it again; {listed}"
        ) from None


def _section(raw: bytes, name: bytes) -> bytes | None:
    start, end = re.search(rb"\$" + name + rb" *\r?\n", raw), raw.rfind(b"$End" + name)
    return raw[start.end() : end] if start and end > 0 else None


def _required(raw: bytes, name: bytes) -> bytes:
    if (body := _section(raw, name)) is None:
        raise ValueError(f"its {name.decode().lower()} do not end")
    return body


def _blocks(tags: Indices, elements: list[_Elements], names: dict[_Key, str]) -> list[Block]:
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


def _read_2(raw: bytes, binary: bool, names: dict[_Key, str], name: str) -> Contents:
    if (parametric := _section(raw, b"ParametricNodes")) is None:
        tags, points = _nodes_2(_required(raw, b"Nodes"), binary)
    else:
        tags, points = _parametric_nodes_2(parametric, binary)
    elements = list(_elements_2(_required(raw, b"Elements"), binary))
    lost = names and not any(e.groups for e in elements)
    blocks = _blocks(tags, elements, names)
    partitions = {e.partition for e in elements}
    is_split = len(partitions) == 1 and partitions != {0}
    warnings = (f"{name} {_PART}: it has cells of one partition. {_UNSPLIT}",) if is_split else ()
    return Contents(points, blocks, "gmsh", warnings, _SAVE_ALL if lost else "")


def _nodes_2(body: bytes, binary: bool) -> tuple[Indices, Array]:
    count, _, rest = body.partition(b"\n")
    if binary:
        table = np.frombuffer(rest, [("tag", "<i4"), ("x", "<f8", 3)], int(count))
        return table["tag"], table["x"]
    rows = np.array(rest.split(), dtype=float).reshape(int(count), 4)
    return rows[:, 0].astype(np.intp), rows[:, 1:]


def _parametric_nodes_2(body: bytes, binary: bool) -> tuple[Indices, Array]:
    """Each node is followed by its entity, and on a curve or a surface by its place there."""
    count, _, rest = body.partition(b"\n")
    numbers, tags, points = _Numbers(rest, binary), [], []
    for _ in range(int(count)):
        tags.append(numbers.one("i4"))
        points.append(numbers.take("f8", 3))
        numbers.take("f8", int(numbers.take("i4", 2)[0]) % 3)
    return np.array(tags), np.array(points)


def _elements_2(body: bytes, binary: bool) -> Iterator[_Elements]:
    count, _, rest = body.partition(b"\n")
    numbers = np.frombuffer(rest, "<i4", len(rest) // 4) if binary else np.array(rest.split(), int)
    listed, at, run = numbers.tolist(), 0, 0
    starts = defaultdict(list)
    for _ in range(int(count)):
        if not binary:
            code, tag_count = listed[at + 1 : at + 3]
            at += 2
        elif not run:
            code, run, tag_count = listed[at : at + 3]
            at += 3
        group = abs(listed[at + 1]) if tag_count else 0
        partition = listed[at + 4] if tag_count > 3 else 0
        starts[code, group, partition].append(at + 1 + tag_count)
        at, run = at + 1 + tag_count + _TYPES[code][1], run - 1
    if at < len(listed):
        raise ValueError("it has more elements than it says")
    for (code, group, partition), places in starts.items():
        nodes = numbers[np.add.outer(places, np.arange(_TYPES[code][1]))]
        yield _Elements(code, nodes, [group] if group else [], partition=partition)


def _read_4(raw: bytes, binary: bool, names: dict[_Key, str], name: str) -> Contents:
    tags, points = _nodes_4(_Numbers(_required(raw, b"Nodes"), binary))
    entities, partitions = {}, 0
    if body := _section(raw, b"Entities"):
        entities = _entities_4(_Numbers(body, binary), partitioned=False)
    if body := _section(raw, b"PartitionedEntities"):
        numbers = _Numbers(body, binary)
        partitions = numbers.one("u8")
        numbers.take("i4", 2 * numbers.one("u8"))  # ghost entities
        entities |= _entities_4(numbers, partitioned=True)
    elements = list(_elements_4(_Numbers(_required(raw, b"Elements"), binary), entities))
    warnings = tuple(
        f"{name} {_PART}: {text}" for text in _left_out(entities, elements, partitions)
    )
    return Contents(points, _blocks(tags, elements, names), "gmsh", warnings)


def _entities_4(numbers: _Numbers, partitioned: bool) -> dict[_Key, _Entity]:
    entities = {}
    for dimension, count in enumerate(numbers.take("u8", 4)):
        for _ in range(count):
            key = parent = dimension, numbers.one("i4")
            partitions = []
            if partitioned:
                parent, partitions = (numbers.one("i4"), numbers.one("i4")), numbers.tags()
            centre = numbers.take("f8", 6 if dimension else 3).reshape(-1, 3).mean(axis=0)
            # The cut between two partitions may carry the groups of the entity that it cuts.
            groups = [abs(tag) for tag in numbers.tags() if parent[0] == dimension]
            entities[key] = _Entity(groups, centre, parent, partitions)
            if dimension:
                numbers.tags()
    return entities


def _nodes_4(numbers: _Numbers) -> tuple[Indices, Array]:
    tags, points = [np.zeros(0, np.intp)], [np.zeros((0, 3))]
    for _ in range(numbers.take("u8", 4)[0]):
        dimension, _, parametric = numbers.take("i4", 3)
        count, width = numbers.one("u8"), 3 + dimension * parametric
        tags.append(numbers.take("u8", count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: _Numbers, entities: dict[_Key, _Entity]) -> Iterator[_Elements]:
    for _ in range(numbers.take("u8", 4)[0]):
        dimension, tag, code = numbers.take("i4", 3).tolist()
        count, width = numbers.one("u8"), 1 + _TYPES[code][1]
        nodes = numbers.take("u8", count * width).reshape(count, width)[:, 1:]
        entity = entities.get((dimension, tag))
        if count:
            yield _Elements(code, nodes, entity.groups if entity else [], tag)


def _left_out(
    entities: dict[_Key, _Entity], elements: list[_Elements], partitions: int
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
        kind, (_, tag) = _ENTITIES[top], missing[0]
        centre = next(e.centre for e in entities.values() if e.parent == missing[0])
        others = f", nor for {len(missing) - 1} more" * (len(missing) > 1)
        yield (
            f"it has no cells for {kind} {tag}, around {describe_point(centre)}{others}. "
            f"{SAVE_WHOLE} (Physical {kind.title()}), and delete what is no part of it"
        )
