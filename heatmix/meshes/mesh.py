"""The body: a box, or a mesh with named groups of cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError

CORNERS = {"interval": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}


@dataclass(frozen=True)
class Group:
    """A physical group of cells."""

    name: str | None
    number: int | None
    cells: Indices = field(compare=False, repr=False)

    def __str__(self) -> str:
        if self.name is None or self.number is None:
            return str(self.name or self.number)
        return f"{self.name} ({self.number})"


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """Cells of one shape, straight or curved, whose corners come first in `cells`."""

    name: str
    shape: str
    points: Array
    """(node, axis)"""
    cells: Indices
    """(cell, node), in the order that `numbering` names"""
    numbering: str
    """How a cell lists its nodes: "vtk", "gmsh" or "basix"."""
    groups: tuple[Group, ...] = ()
    parents: Indices | None = None
    """On a refined mesh, the cell of the user's mesh that each cell lies in."""
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    """What was found doubtful when the mesh was read."""
    why_no_groups: str = field(default="", kw_only=True)
    """What the file shows of how its groups were lost."""

    def __repr__(self) -> str:
        return repr(self.name)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def is_curved(self) -> bool:
        """Whether cells have nodes other than their corners."""
        return bool(self.cells.shape[1] > CORNERS[self.shape])

    @property
    def original_cells(self) -> Indices:
        return np.arange(len(self.cells)) if self.parents is None else self.parents

    def group(self, key: str | int) -> Indices:
        """The cells of the group with this name or number."""
        word = str(key).strip()
        for matches in (
            [g for g in self.groups if g.name == word],
            [g for g in self.groups if str(g.number) == word],
            [g for g in self.groups if (g.name or "").lower() == word.lower()],
        ):
            if len(matches) == 1:
                return matches[0].cells
        raise InputError(f"{self.name} has no group of cells {word!r}; {self.list_groups()}")

    def list_groups(self) -> str:
        return self.why_no_groups or describe_groups(self.groups)


def describe_groups(groups: Sequence[Group]) -> str:
    if not groups:
        return "it has no physical groups of cells (in Gmsh, add a Physical Surface or Volume)"
    return "its groups are " + ", ".join(map(str, groups))


def describe_point(point: Array) -> str:
    """To four digits, with what is rounding beside the largest coordinate as zero."""
    cleaned = np.where(np.abs(point) > 1e-9 * np.abs(point).max(), point, 0)
    return "(" + ", ".join(f"{x:.4g}" for x in cleaned) + ")"
