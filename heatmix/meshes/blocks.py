"""What every reader gives: blocks of cells of any dimension."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from heatmix.arrays import Array, Indices

type Label = tuple[str | None, int | None]
"""The name and the number of a group."""

DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "polygon": 2}
"""Every other shape is a solid."""
SUPPORTED = (
    "use triangles, quadrilaterals, tetrahedra or hexahedra, straight or complete of order 2 (in "
    "Gmsh, Mesh.SecondOrderIncomplete = 0); a .msh file may be of order 3, except for hexahedra"
)
SAVE_WHOLE = "Gmsh saves only what is in a physical group, so put every part of the body in one"


@dataclass(frozen=True)
class Block:
    """Cells of one shape and order."""

    shape: str
    nodes: Indices
    """(cell, node)"""
    groups: Mapping[Label, Indices] = field(default_factory=dict)
    """The rows that are in each group."""

    @property
    def dimension(self) -> int:
        return DIMENSIONS.get(self.shape, 3)


@dataclass(frozen=True)
class Contents:
    """What a file holds. All but the blocks and the sets of nodes are as in `Mesh`."""

    points: Array
    blocks: Sequence[Block]
    numbering: str = "vtk"
    warnings: tuple[str, ...] = ()
    why_no_groups: str = ""
    node_sets: Mapping[Label, Indices] = field(default_factory=dict)


def groups_by_attribute(
    attributes: Sequence[Mapping[str, Array]], dimensions: Sequence[int]
) -> list[dict[Label, Indices]]:
    """The groups of each block, from the attributes of its cells that are whole numbers.

    Where several attributes compete in one dimension, each group is named attribute:number.
    """
    names, spoiled = defaultdict(set), set()
    for block, dimension in zip(attributes, dimensions, strict=True):
        for name, values in block.items():
            names[dimension].add(name)
            if values.ndim != 1 or values.dtype.kind not in "iuf" or not _is_whole(values):
                spoiled.add((dimension, name))
    groups: list[dict[Label, Indices]] = []
    for block, dimension in zip(attributes, dimensions, strict=True):
        tags = {name for name in names[dimension] if (dimension, name) not in spoiled}
        tags = tags & {"gmsh:physical"} or tags
        groups.append(
            {
                (None, number) if len(tags) == 1 else (f"{name}:{number}", None): rows
                for name in block
                if name in tags
                for number, rows in rows_by_value(block[name]).items()
                if number or name != "gmsh:physical"
            }
        )
    return groups


def _is_whole(values: Array) -> bool:
    return bool(((values == np.round(values)) & (np.abs(values) < 2.0**53)).all())


def rows_by_value(values: Array) -> dict[int, Indices]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(order, starts)[1:], strict=True))
