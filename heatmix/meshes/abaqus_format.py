"""Abaqus input files, as Abaqus, CalculiX and Gmsh write them.

meshio knows none of the heat-transfer elements, such as DC3D4, puts a set on the wrong cells when
two *ELEMENT cards share it, and ignores where an instance is placed. Hence this reader.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.meshes.abaqus_cards import Card, read_cards
from heatmix.meshes.blocks import AXISYMMETRIC, SUPPORTED, Block, Contents, Label, damaged
from heatmix.meshes.decks import CoordinateSystem, orthonormal
from heatmix.meshes.topology import positions

# The families of elements, each followed by its number of nodes, and their shapes by that number.
_FAMILIES = {
    r"(?:DCC?|A?C)3D": {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
    | {27: "hexahedron", 6: "prism", 15: "prism", 5: "pyramid"},
    r"DCC?2D|AC2D|CPS|CPEG?|DS|STRI|S|M3D|R3D|SFM3D": {3: "triangle", 6: "triangle"}
    | dict.fromkeys((4, 8, 9), "quadrilateral"),
    r"DCC?1D|T[23]D|R2D": {2: "interval", 3: "interval"},
}
_ALIASES = {"STRI65": "S6", "B21": "T2D2", "B31": "T2D2", "B22": "T2D3", "B32": "T2D3"}
# Where Abaqus's order of the nodes is not VTK's.
_TO_VTK = {("interval", 3): [0, 2, 1], ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20]}
# The shape of an element's facets, and their corners.
_FACES = {
    "interval": ("point", [[0], [1]]),
    "triangle": ("interval", [[0, 1], [1, 2], [2, 0]]),
    "quadrilateral": ("interval", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetrahedron": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quadrilateral",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}
# The parameter by which each kind of card names what it defines.
_NAMING = {"ELSET": "ELSET", "NSET": "NSET", "SURFACE": "NAME"}


class _ElementCard(NamedTuple):
    kind: str
    shape: str
    labels: Indices
    nodes: Indices
    """(element, node), by their labels"""

    def facet_names(self) -> dict[str, int]:
        """Which facet a surface means by each name.

        CalculiX calls a shell's faces S1 and S2, and its edges S3 to S6. Abaqus calls them SNEG,
        SPOS and E1 to E4, so the two never clash. The faces S1, S2, … of a beam are its sides.
        """
        facets = range(len(_FACES[self.shape][1]) if self.shape in _FACES else 0)
        if re.match(r"[BT]\d|R2D", self.kind):
            return {"END1": 0, "END2": 1}
        first = 3 if re.match(r"D?S|M3D|R3D", self.kind) else 1
        return {name: k for k in facets for name in (f"S{k + first}", f"E{k + 1}")}


class _Sets:
    """Sets of the labels of nodes, or of elements. Their names are in any letter case."""

    def __init__(self, labels: Indices) -> None:
        self._last = int(labels.max(initial=0))
        self._names: dict[str, str] = {}
        self._members: dict[str, list[int]] = defaultdict(list)

    def add(self, name: str, labels: list[int]) -> None:
        self._members[self._names.setdefault(name.upper(), name)] += labels

    def listed(self, card: Card, in_assembly: bool) -> list[int]:
        """Unless the card names an instance, a bare label in the assembly is not the part's."""
        is_local = not in_assembly or "INSTANCE" in card.parameters
        if "GENERATE" not in card.parameters:
            words = (word for row in card.rows for word in row if word)
            return [k for word in words if is_local or not word.isdigit() for k in self[word]]
        labels: list[int] = []
        for row in card.rows if is_local else ():
            first, last, step = (int(word or 1) for word in [*row, "1"][:3])
            labels += range(first, min(last, self._last) + 1, step or 1)
        return labels

    def __getitem__(self, word: str) -> list[int]:
        """The members of a set, or a single label. Either may follow the name of an instance."""
        name = word.replace('"', "").upper()
        name = name if name in self._names else name.rpartition(".")[2]
        if name.isdigit():
            return [int(name)]
        if name not in self._names:
            raise InputError(f"it uses the set {word} before defining it; add that set")
        return self._members[self._names[name]]

    def groups(self, labels: Indices) -> dict[Label, Indices]:
        """Abaqus starts the names of its own sets with an underscore."""
        return {
            (name, None): np.flatnonzero(np.isin(labels, members))
            for name, members in self._members.items()
            if not name.startswith("_")
        }


def read_abaqus(path: Path) -> Contents:
    cards = read_cards(path)
    keywords = [card.keyword for card in cards]
    if "NODE" not in keywords:
        raise InputError("it has no *NODE card; give an Abaqus input file that holds the mesh")
    if max(keywords.count("PART"), keywords.count("INSTANCE")) > 1:
        raise InputError(
            "it has several parts or instances, which share no nodes; merge them into one part"
        )
    # The assembly's own nodes and elements are reference points, springs and the like.
    end = keywords.index("ENDINSTANCE") if "ENDINSTANCE" in keywords else len(cards)
    part, assembly = _qualified(cards[:end], cards[end:]), cards[end:]
    labels, points = _nodes(part)
    elements = [_elements(card) for card in part if card.keyword == "ELEMENT"]
    node_sets, element_sets = _sets(part, assembly, labels, elements)
    blocks = [
        Block(e.shape, positions(labels, e.nodes), element_sets.groups(e.labels)) for e in elements
    ]
    for card in (*part, *assembly):
        if _surface_type(card) == "ELEMENT":
            blocks += _facets(card, element_sets, elements, blocks[: len(elements)])
    warnings = _unfinished(path.name, labels, blocks) if keywords[-1] == "ELEMENT" else ()
    return Contents(points, blocks, warnings=warnings, node_sets=node_sets.groups(labels))


def _qualified(part: list[Card], assembly: list[Card]) -> list[Card]:
    """Where the assembly uses a name again, call the part's set or surface instance.name."""
    again = {c.parameters[_NAMING[c.keyword]].upper() for c in assembly if c.keyword in _NAMING}
    instance = next((c.parameters.get("NAME") for c in part if c.keyword == "INSTANCE"), None)

    def renamed(word: str) -> str:
        name = word.strip('"')
        return f"{instance}.{name}" if name.upper() in again else word

    def qualified(card: Card) -> Card:
        names = {k: renamed(v) for k, v in card.parameters.items() if k in _NAMING.values()}
        lines = card.lines
        if card.keyword == "SURFACE":  # the second word names a face, even if a set is called S1
            lines = [",".join([renamed(row[0]), *row[1:]]) for row in card.rows]
        elif card.keyword in _NAMING:
            lines = [",".join(map(renamed, row)) for row in card.rows]
        return Card(card.keyword, card.parameters | names, lines)

    return list(map(qualified, part))


def _reals(row: list[str], count: int) -> list[float]:
    """So many numbers. Those that are blank or left out are 0, and 1D-3 is 1E-3."""
    return [float(word.upper().replace("D", "E") or 0) for word in [*row, *[""] * count][:count]]


def _nodes(part: list[Card]) -> tuple[Indices, Array]:
    """Their labels, and where they are once the instance is placed."""
    labels: list[int] = []
    blocks, system = [np.zeros((0, 3))], CoordinateSystem()
    for card in part:
        if card.keyword in ("SYSTEM", "PART", "ENDPART"):
            system = _local_system(card.rows)
        elif card.keyword == "NODE":
            if (kind := card.parameters.get("SYSTEM", "R")[:1].upper()) not in ("R", "C"):
                raise InputError("its nodes are in spherical coordinates; write them as Cartesian")
            if any("<" in line for line in card.lines):
                raise InputError("its nodes use *PARAMETER; write their coordinates as numbers")
            rows = card.rows
            labels += [int(row[0]) for row in rows]
            local = np.reshape([_reals(row[1:], 3) for row in rows], (-1, 3))
            blocks.append(system._replace(kind=kind).to_global(local))
    placement = next((card.rows for card in part if card.keyword == "INSTANCE"), [])
    return np.array(labels, dtype=np.intp), _placed(np.concatenate(blocks), placement)


def _local_system(rows: list[list[str]]) -> CoordinateSystem:
    """That of *SYSTEM: its origin, a point on its x axis, and on a second line one in its plane."""
    if not rows:
        return CoordinateSystem()
    origin, on_x = np.reshape(_reals(rows[0], 6), (2, 3))
    if len(rows) > 1:
        axes = orthonormal(on_x - origin, _reals(rows[1], 3) - origin)
    elif len(rows[0]) > 3:  # z keeps its direction
        axes = orthonormal(np.array([0, 0, 1]), on_x - origin)[[1, 2, 0]]
    else:
        axes = np.eye(3)
    return CoordinateSystem("R", origin, axes)


def _placed(points: Array, rows: list[list[str]]) -> Array:
    """An instance is moved, and then turned by some degrees about the line through two points."""
    if rows:
        points = points + _reals(rows[0], 3)
    if len(rows) > 1 and (angle := _reals(rows[1], 7)[6]):
        from scipy.spatial.transform import Rotation

        start, end = np.reshape(_reals(rows[1], 6), (2, 3))
        axis = (end - start) / np.linalg.norm(end - start)
        points = start + Rotation.from_rotvec(angle * axis, degrees=True).apply(points - start)
    return points


def _elements(card: Card) -> _ElementCard:
    kind = card.parameters["TYPE"].upper()
    if "AX" in kind:
        raise InputError(f"its elements, {kind}, {AXISYMMETRIC}")
    for family, shapes in _FAMILIES.items():
        found = re.match(rf"(?:{family})(\d+)", _ALIASES.get(kind, kind))
        if found and (count := int(found[1])) in shapes:
            table = np.array(list(_records(card, 1 + count)), np.intp).reshape(-1, 1 + count)
            order = _TO_VTK.get((shapes[count], count), list(range(count)))
            return _ElementCard(kind, shapes[count], table[:, 0], table[:, 1:][:, order])
    raise InputError(f"it has elements of type {kind}; {SUPPORTED}")


def _records(card: Card, length: int) -> Iterator[list[str]]:
    """An element may go on over several lines, and a beam may end with a node that orients it."""
    words: list[str] = []
    most = length + 1 if card.parameters["TYPE"].upper().startswith("B") else length
    for line in card.lines:
        words += line.replace(",", " ").split()
        if len(words) > most:
            raise InputError(f"its line {line[:40]!r} has too many nodes for its type of element")
        if len(words) >= length:
            yield words[:length]
            words = []
    if words:
        raise damaged(f"element {words[0]} lacks some of its nodes")


def _sets(
    part: list[Card], assembly: list[Card], labels: Indices, elements: list[_ElementCard]
) -> tuple[_Sets, _Sets]:
    """The sets of nodes, among which are the surfaces of nodes, and the sets of elements."""
    node_sets = _Sets(labels)
    element_sets = _Sets(np.concatenate([labels[:0], *(e.labels for e in elements)]))
    element_cards = iter(elements)
    for i, card in enumerate([*part, *assembly]):
        names, in_assembly = card.parameters, i >= len(part)
        if card.keyword == "NODE" and "NSET" in names:
            node_sets.add(names["NSET"], [] if in_assembly else [int(r[0]) for r in card.rows])
        elif card.keyword == "ELEMENT":
            members = [] if in_assembly else next(element_cards).labels.tolist()
            if "ELSET" in names:
                element_sets.add(names["ELSET"], members)
        elif card.keyword == "ELSET":
            element_sets.add(names["ELSET"], element_sets.listed(card, in_assembly))
        elif card.keyword == "NSET" and "ELSET" in names:
            for e in elements:
                nodes = e.nodes[np.isin(e.labels, element_sets[names["ELSET"]])]
                node_sets.add(names["NSET"], nodes.ravel().tolist())
        elif card.keyword == "NSET":
            node_sets.add(names["NSET"], node_sets.listed(card, in_assembly))
        elif _surface_type(card) == "NODE":
            node_sets.add(names["NAME"], [k for row in card.rows for k in node_sets[row[0]]])
    return node_sets, element_sets


def _surface_type(card: Card) -> str | None:
    """ELEMENT or NODE, if the card is a surface that lists faces or nodes."""
    if card.keyword != "SURFACE" or card.parameters.keys() & {"COMBINE", "CROP"}:
        return None
    written = card.parameters.get("TYPE", "").upper()
    return next((kind for kind in ("ELEMENT", "NODE") if kind.startswith(written)), None)


def _facets(
    surface: Card, sets: _Sets, elements: list[_ElementCard], blocks: list[Block]
) -> list[Block]:
    """Those of a surface. It has none if a part of it is no facet, such as the face of a shell."""
    by_face: dict[str, list[int]] = defaultdict(list)
    for row in surface.rows:
        by_face["".join(row[1:2]).upper()] += sets[row[0]]
    facets = []
    for card, block in zip(elements, blocks, strict=True):
        for face, members in by_face.items():
            if not len(cells := block.nodes[np.isin(card.labels, members)]):
                continue
            if (number := card.facet_names().get(face)) is None:
                return []
            shape, corners = _FACES[card.shape]
            group: Label = surface.parameters["NAME"], None
            facets.append(Block(shape, cells[:, corners[number]], {group: np.arange(len(cells))}))
    return facets


def _unfinished(name: str, labels: Indices, blocks: list[Block]) -> tuple[str, ...]:
    """The format has no mark for its end, but a file that is cut short leaves nodes unused."""
    unused = np.delete(labels, np.concatenate([block.nodes.ravel() for block in blocks]))
    return tuple(
        f"{name} may be truncated: it ends among its elements, and none of them uses node "
        f"{label}; check that it is whole"
        for label in unused[:1]
    )
