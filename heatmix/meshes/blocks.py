"""What the readers share: the blocks of cells that they return, groups by number, and errors."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError

type Label = tuple[str | None, int | None]
"""The name and the number of a group."""

SUPPORTED = (
    "use triangles, quadrilaterals, tetrahedra or hexahedra, straight or complete of order 2 (in "
    "Gmsh, Mesh.SecondOrderIncomplete = 0); all but hexahedra may be of order 3"
)
AXISYMMETRIC = "are axisymmetric, and heatmix would take the body as flat; mesh the solid"
SAVE_WHOLE = "Gmsh saves only what is in a physical group, so put every part of the body in one"


def dimension_of(shape: str) -> int:
    below_3 = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "polygon": 2}
    return below_3.get(shape, 3)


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
        return dimension_of(self.shape)


@dataclass(frozen=True)
class Contents:
    """What a file holds. All but the blocks and the sets of nodes are as in `Mesh`."""

    points: Array
    blocks: Sequence[Block]
    numbering: str = "vtk"
    warnings: tuple[str, ...] = ()
    why_no_groups: str = ""
    node_sets: Mapping[Label, Indices] = field(default_factory=dict)


def damaged(evidence: str) -> InputError:
    """Only for what no valid file can show."""
    return InputError(f"it is truncated or damaged ({evidence}); write it again")


def checked_count(count: int) -> int:
    """DOLFINx numbers the nodes and cells of a process in 32 bits."""
    if not 0 <= count < 2**31:
        raise InputError(f"it gives a count of {count}, and heatmix reads 0 to {2**31 - 1:,} items")
    return count


def file_beside(path: Path, name: str) -> Path:
    if not (other := path.parent / name).is_file():
        raise InputError(f"its data are in {name}, which is not there; keep the two together")
    return other


def with_attribute_groups(
    blocks: Sequence[Block], attributes: Sequence[Mapping[str, Array]], fields: Mapping[str, Array]
) -> list[Block]:
    """Add to each block a group for each value of those of its attributes that are whole numbers.

    Where several attributes compete in one dimension, each group is named attribute:number. A mesh
    that came from Gmsh may keep its names in `fields`, each with a number and a dimension.
    """
    names = {tuple(np.ravel(entry)): name for name, entry in fields.items() if np.size(entry) == 2}
    present: dict[int, set[str]] = defaultdict(set)
    unusable: dict[int, set[str]] = defaultdict(set)
    for block, columns in zip(blocks, attributes, strict=True):
        present[block.dimension].update(columns)
        unusable[block.dimension].update(name for name in columns if not _is_whole(columns[name]))
    tagged = []
    for block, columns in zip(blocks, attributes, strict=True):
        tags = present[block.dimension] - unusable[block.dimension]
        tags = tags & {"gmsh:physical"} or tags
        groups = dict(block.groups)
        for tag in (name for name in columns if name in tags):
            for number, rows in rows_by_value(columns[tag].ravel()).items():
                if len(tags) > 1:
                    groups[f"{tag}:{number}", None] = rows
                elif number or tag != "gmsh:physical":  # Gmsh's 0 is in no group
                    groups[names.get((number, block.dimension)), number] = rows
        tagged.append(replace(block, groups=groups))
    return tagged


def _is_whole(values: Array) -> bool:
    """Whether it holds one whole number for each cell."""
    if values.shape[1:] not in ((), (1,)) or values.dtype.kind not in "iuf":
        return False
    return bool(((values == np.round(values)) & (np.abs(values) < 2.0**53)).all())


def rows_by_value(values: Array) -> dict[int, Indices]:
    """Where each distinct value stands."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(order, starts)[1:], strict=True))
