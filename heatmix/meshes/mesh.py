"""A mesh as plain arrays, with its boundary and its named groups of cells and of facets."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.meshes.topology import identify

if TYPE_CHECKING:
    import dolfinx

    from heatmix.meshes.cell_maps import CellMaps

CORNERS = {"interval": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}


@dataclass(frozen=True)
class Group:
    """A physical group. In a group of facets, `cells` are rows of `Mesh.boundary`."""

    name: str | None
    number: int | None
    cells: Indices = field(compare=False, repr=False)

    def __str__(self) -> str:
        if self.name is None or self.number is None:
            return str(self.name or self.number)
        return f"{self.name} ({self.number})"


@dataclass(frozen=True, eq=False)
class DolfinxOrigin:
    """A DOLFINx mesh with the same cells as a `Mesh`."""

    mesh: "dolfinx.mesh.Mesh"
    cells: Indices
    """The `Mesh`'s number for each cell that this rank holds, ghosts included."""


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
    facet_groups: tuple[Group, ...] = field(default=(), kw_only=True)
    """The groups of facets that lie on the boundary. A refined mesh has none."""
    interior_facet_groups: tuple[Group, ...] = field(default=(), kw_only=True)
    """Those with facets inside the body. Each lists only its facets on the boundary."""
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    """What was found doubtful when the mesh was read."""
    why_no_groups: str = field(default="", kw_only=True)
    """What the file shows of how its groups were lost."""
    origin: DolfinxOrigin | None = field(default=None, kw_only=True)
    """The user's DOLFINx mesh, if this is a copy of one."""

    def __getstate__(self) -> dict[str, object]:
        """What is cached stays behind, as the origin does, since neither can be pickled."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)} | {"origin": None}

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

    @cached_property
    def maps(self) -> "CellMaps":
        """The maps from the reference cell. Basix is loaded only when they are first needed."""
        from heatmix.meshes.cell_maps import CellMaps

        return CellMaps(self.shape, self.points, self.cells, self.numbering)

    @cached_property
    def facet_numbers(self) -> Indices:
        """(cell, facet in Basix's order): a number that the cells on a facet share."""
        corners = self.maps.cells[:, self.maps.facets]
        return identify(corners.reshape(-1, corners.shape[2])).reshape(corners.shape[:2])

    @cached_property
    def boundary(self) -> Indices:
        """The exterior facets, as sorted rows of a cell and the facet's number in it by Basix."""
        numbers = self.facet_numbers
        return np.argwhere(np.bincount(numbers.ravel())[numbers] == 1)

    @cached_property
    def boundary_nodes(self) -> Indices:
        """(row of `boundary`, corner), with the corners in order around the facet."""
        cells, facets = self.boundary.T
        return np.asarray(self.maps.cells[cells[:, None], self.maps.facets[facets]])

    @cached_property
    def facet_corners(self) -> Array:
        """(row of `boundary`, corner, axis): where `boundary_nodes` are."""
        return np.asarray(self.points[self.boundary_nodes])

    @cached_property
    def facet_centres(self) -> Array:
        """(row of `boundary`, axis). The centre of a curved facet lies on it."""
        cells, facets = self.boundary.T
        return self.maps.position(cells, self.maps.facet_middles[facets])

    def encloses(self, x: Array) -> bool:
        """Whether a point lies in the body or on its boundary, to a thousandth of a cell."""
        low, high = self.maps.nodes.min(axis=1), self.maps.nodes.max(axis=1)
        bulge = 0.25 * (high - low).max(axis=1, keepdims=True)
        if not len(near := np.flatnonzero(((low - bulge <= x) & (x <= high + bulge)).all(axis=1))):
            return False
        goal, guess = (np.tile(point, (len(near), 1, 1)) for point in (x, self.maps.centre))
        reference, miss = self.maps.pulled_back(near, goal, guess)
        return bool(((self.maps.margins(reference).min(axis=2) > -1e-3) & (miss < 1e-3)).any())

    def on_facets(self, rows: Indices, x: Array) -> Array:
        """Which points (n, d) lie on these rows of `boundary`, to a thousandth of a cell."""
        from scipy.spatial import KDTree

        cells, facets = self.boundary[rows].T
        centres = self.facet_centres[rows]
        slack = 1e-3 * np.ptp(self.maps.nodes[cells], axis=1).max(axis=1)
        radii = np.linalg.norm(self.facet_corners[rows] - centres[:, None], axis=2).max(axis=1)
        near = KDTree(x).query_ball_point(centres, 1.1 * radii + slack)
        row = np.repeat(np.arange(len(rows)), [len(points) for points in near])
        point = np.concatenate([[], *near]).astype(np.intp)
        found = np.zeros(len(x), bool)
        if len(point):
            middles = self.maps.facet_middles[facets[row], None]
            reference, _ = self.maps.pulled_back(cells[row], x[point, None], middles)
            margins = self.maps.margins(reference)
            off_facet = np.abs(margins[self.maps.margins(middles) < 1e-9])
            found[point[(off_facet < 1e-3) & (margins.min(axis=(1, 2)) > -1e-3)]] = True
        return found

    def group(self, key: str | int) -> Indices:
        """The cells of the group with this name or number."""
        word = str(key).strip()
        if found := _find(self.groups, word):
            return found.cells
        if _find((*self.facet_groups, *self.interior_facet_groups), word):
            raise InputError(
                f"in {self.name}, {word!r} is a group of facets, not of cells; {self.list_groups()}"
            )
        raise InputError(f"{self.name} has no group of cells {word!r}; {self.list_groups()}")

    def facets(self, key: str | int) -> Indices:
        """The rows of `boundary` in the group of facets with this name or number."""
        word = str(key).strip()
        found = _find((*self.facet_groups, *self.interior_facet_groups), word)
        if found in self.interior_facet_groups:
            partly = "partly " if len(found.cells) else ""
            fault = (
                f"in {self.name}, the facets of {found} are {partly}interior, not on the boundary"
            )
        elif found:
            return found.cells
        elif _find(self.groups, word):
            fault = f"in {self.name}, {word!r} is a group of cells, not of facets"
        else:
            fault = f"{self.name} has no group of facets {word!r}"
        raise InputError(f"{fault}; {self.list_facet_groups()}")

    def list_groups(self) -> str:
        if self.origin and not self.groups:
            return "give cell_tags with it"
        return self.why_no_groups or describe_groups(self.groups)

    def list_facet_groups(self) -> str:
        if self.facet_groups:
            return "its groups of boundary facets are " + ", ".join(map(str, self.facet_groups))
        if self.origin:
            return "give facet_tags that mark its boundary"
        kind = ("Point", "Curve", "Surface")[self.dimension - 1]
        return (
            self.why_no_groups
            or f"it has no groups of boundary facets (in Gmsh, add a Physical {kind})"
        )


def _find(groups: Sequence[Group], word: str) -> Group | None:
    """The only group with this name, or else this number, or else this name in another case."""
    for matches in (
        [g for g in groups if g.name == word],
        [g for g in groups if str(g.number) == word],
        [g for g in groups if g.name and g.name.casefold() == word.casefold()],
    ):
        if len(matches) == 1:
            return matches[0]
    return None


def describe_groups(groups: Sequence[Group]) -> str:
    if not groups:
        return "it has no physical groups of cells (in Gmsh, add a Physical Surface or Volume)"
    return "its groups are " + ", ".join(map(str, groups))


def describe_point(point: Array) -> str:
    """To four digits. A coordinate under 1e-9 of the largest is rounding, and is shown as 0."""
    cleaned = np.where(np.abs(point) > 1e-9 * np.abs(point).max(), point, 0)
    return "(" + ", ".join(f"{x:.4g}" for x in cleaned) + ")"
