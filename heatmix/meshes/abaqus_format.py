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
from heatmix.meshes.blocks import SUPPORTED, Block, Contents, Label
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
# The shape of an element's faces S1, S2, …, and their corners.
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
# Cards that make or move nodes and elements by a rule.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_MAX_INCLUDES = 8


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    lines: list[str]

    @property
    def rows(self) -> list[list[str]]:
        return [[word.strip() for word in line.rstrip(", ").split(",")] for line in self.lines]


class _Sets:
    """Sets of labels, whose names are in any letter case."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}
        self._labels: dict[str, list[int]] = defaultdict(list)

    def add(self, name: str, labels: list[int]) -> None:
        self._labels[self._names.setdefault(name.upper(), name)] += labels

    def read(self, card: _Card) -> None:
        for row in card.rows:
            if "GENERATE" in card.options:
                first, last, step = map(int, [*row, "1"][:3])
                labels = list(range(first, last + 1, step))
            else:
                labels = [label for word in row if word for label in self.labels(word)]
            self.add(card.options[card.keyword], labels)

    def labels(self, word: str) -> list[int]:
        """The members of a set, or a single label. Either may follow the name of an instance."""
        word = word.strip('"').upper()
        word = word if word in self._names else word.rpartition(".")[2]
        return [int(word)] if word.isdigit() else self._labels[self._names[word]]

    def groups(self, labels: Indices) -> dict[Label, Indices]:
        """Abaqus starts the names of its own sets with an underscore."""
        return {
            (name, None): np.flatnonzero(np.isin(labels, members))
            for name, members in self._labels.items()
            if not name.startswith("_")
        }


def read_abaqus(path: Path) -> Contents:
    try:
        return _read(_qualified(_cards(path)), path.name)
    except InputError:
        raise
    except (ValueError, KeyError, IndexError, OverflowError) as error:
        raise InputError(f"it is truncated or damaged ({error!r}); write it again") from None


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    if depth > _MAX_INCLUDES:
        raise InputError(f"{path.name} includes itself; remove that *INCLUDE")
    for line in map(str.strip, path.read_text("utf-8-sig", errors="replace").splitlines()):
        if line and not line.startswith("**"):
            other = line.startswith("*") and re.search(r",\s*INPUT\s*=([^,]+)", line, re.IGNORECASE)
            if not line.upper().startswith("*INCLUDE"):
                yield line
            if other:
                if not (included := path.parent / other[1].strip(' "')).is_file():
                    raise InputError(f"it includes {included}, which is not there")
                yield from _lines(included, depth + 1)


def _cards(path: Path) -> list[_Card]:
    cards = []
    for line in _lines(path):
        if line.startswith("*"):
            keyword, *options = line[1:].split(",")
            pairs = (option.partition("=") for option in options)
            settings = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
            cards.append(_Card(keyword.strip().upper(), settings, []))
        elif cards:
            cards[-1].lines.append(line)
    return cards


def _qualified(cards: list[_Card]) -> list[_Card]:
    """Where the assembly uses a name again, call the part's set or surface instance.name."""
    keywords = [card.keyword for card in cards]
    if "END INSTANCE" not in keywords:
        return cards
    end, instance = keywords.index("END INSTANCE"), cards[keywords.index("INSTANCE")]
    naming = {"ELSET": "ELSET", "NSET": "NSET", "SURFACE": "NAME"}
    again = {c.options[naming[c.keyword]].upper() for c in cards[end:] if c.keyword in naming}

    def renamed(word: str) -> str:
        word = word.strip('"')
        return f"{instance.options['NAME']}.{word}" if word.upper() in again else word

    def in_part(card: _Card) -> _Card:
        options = {k: renamed(v) if k in naming.values() else v for k, v in card.options.items()}
        if card.keyword not in naming:
            return card._replace(options=options)
        return _Card(card.keyword, options, [",".join(map(renamed, row)) for row in card.rows])

    return [*map(in_part, cards[:end]), *cards[end:]]


def _read(cards: list[_Card], name: str) -> Contents:
    _refuse_what_is_not_read(cards)
    nodes: list[list[str]] = []
    elements, sets, node_sets, in_assembly = [], _Sets(), _Sets(), False
    for card in cards:
        if card.keyword == "END INSTANCE":
            in_assembly = True  # whose own nodes are reference points, with labels of their own
        elif card.keyword == "NODE" and not in_assembly:
            nodes += [[word or "0" for word in [*row, "", ""][:4]] for row in card.rows]
            if "NSET" in card.options:
                node_sets.add(card.options["NSET"], [int(row[0]) for row in card.rows])
        elif card.keyword == "ELEMENT" and not in_assembly:
            elements.append(_elements(card))
            if "ELSET" in card.options:
                sets.add(card.options["ELSET"], elements[-1][1][:, 0].tolist())
        elif card.keyword == "ELSET":
            sets.read(card)
        elif card.keyword == "NSET" and (not in_assembly or "INSTANCE" in card.options):
            # A set that is given by its elements is left empty.
            node_sets.read(card._replace(lines=[]) if "ELSET" in card.options else card)
    table = np.array(nodes, dtype=float).reshape(-1, 4)
    labels, points = table[:, 0].astype(np.intp), table[:, 1:]
    for card in cards:
        if card.keyword == "INSTANCE":
            points = _placed(points, card)
    blocks = [
        Block(shape, positions(labels, rows[:, 1:]), sets.groups(rows[:, 0]))
        for shape, rows in elements
    ]
    surfaces = [card for card in cards if card.keyword == "SURFACE"]
    for (_, rows), block in zip(elements, blocks.copy(), strict=True):
        blocks += [faces for card in surfaces for faces in _faces(card, sets, block, rows[:, 0])]
    warnings = _unfinished(name, labels, blocks) if cards[-1].keyword == "ELEMENT" else ()
    return Contents(points, blocks, warnings=warnings, node_sets=node_sets.groups(labels))


def _faces(surface: _Card, sets: _Sets, block: Block, labels: Indices) -> Iterator[Block]:
    """The faces that a surface has on a block, if it names each as S1 or E1 and so on."""
    rows = surface.rows
    if block.shape not in _FACES or not all(
        len(row) == 2 and re.fullmatch(r"[SE][1-6]", row[1].upper()) for row in rows
    ):
        return
    shape, faces = _FACES[block.shape]
    for number, corners in enumerate(faces, 1):
        named = [
            label for word, face in rows if int(face[1]) == number for label in sets.labels(word)
        ]
        nodes = block.nodes[np.isin(labels, named)][:, corners]
        yield Block(shape, nodes, {(surface.options["NAME"], None): np.arange(len(nodes))})


def _unfinished(name: str, labels: Indices, blocks: list[Block]) -> tuple[str, ...]:
    """The format has no mark for its end, but a file that is cut short leaves nodes unused."""
    unused = np.delete(labels, np.concatenate([block.nodes.ravel() for block in blocks]))
    return tuple(
        f"{name} may be truncated: it ends among its elements, and none of them uses node "
        f"{label}; check that it is whole"
        for label in unused[:1]
    )


def _refuse_what_is_not_read(cards: list[_Card]) -> None:
    keywords = [card.keyword for card in cards]
    if "NODE" not in keywords:
        raise InputError("it has no *NODE card; give an Abaqus input file that holds the mesh")
    if max(keywords.count("PART"), keywords.count("INSTANCE")) > 1:
        raise InputError(
            "it has several parts or instances, which share no nodes; merge them into one part"
        )
    for card in cards:
        if card.keyword in _GENERATORS or (card.keyword == "SYSTEM" and card.lines):
            raise InputError(
                f"it uses *{card.keyword}; write it with every node and element listed"
            )
        if card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R":
            raise InputError("its nodes are not in Cartesian coordinates; write them so")


def _elements(card: _Card) -> tuple[str, Indices]:
    """The shape, and for each element its label and then those of its nodes."""
    kind = card.options["TYPE"].upper()
    if "CAX" in kind:
        raise InputError(
            f"its elements, {kind}, are axisymmetric, and heatmix would take the body as flat; "
            "mesh the solid"
        )
    for family, shapes in _FAMILIES.items():
        found = re.match(rf"(?:{family})(\d+)", _ALIASES.get(kind, kind))
        if found and (count := int(found[1])) in shapes:
            numbers = np.array(" ".join(card.lines).replace(",", " ").split(), dtype=np.intp)
            order = _TO_VTK.get((shapes[count], count), range(count))
            return shapes[count], numbers.reshape(-1, 1 + count)[:, [0, *(1 + k for k in order)]]
    raise InputError(f"it has elements of type {kind}; {SUPPORTED}")


def _placed(points: Array, instance: _Card) -> Array:
    """An instance is moved, and then turned by some degrees about the line through two points."""
    rows = [np.array(row, dtype=float) for row in instance.rows]
    if rows:
        points = points + np.pad(rows[0], (0, 3 - len(rows[0])))
    if len(rows) > 1:
        from scipy.spatial.transform import Rotation

        start, axis, angle = rows[1][:3], rows[1][3:6] - rows[1][:3], rows[1][6]
        turn = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis), degrees=True)
        points = start + turn.apply(points - start)
    return points
