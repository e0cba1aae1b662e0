"""A mesh of the space-time cylinder in triangles or tetrahedra, and Lagrange functions on it.

It is held in *flat* coordinates, in which every cell of the body is straight, and time is last.
They differ from the true ones only on a curved mesh. So refinement follows the curved wall.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import basix
import basix.ufl
import numpy as np
from scipy.spatial import KDTree

from heatmix.arrays import Array, Indices
from heatmix.elements.mesh_basis import lagrange, locate, serial_mesh, tabulate
from heatmix.elements.meshing import refined
from heatmix.elements.nodes import within
from heatmix.elements.points import Located, Points
from heatmix.errors import SolverError
from heatmix.expressions.sampling import lattice, lattice_cells
from heatmix.meshes.mesh import Mesh
from heatmix.runtime.fenics import dolfinx

SHAPES = {2: "triangle", 3: "tetrahedron"}
_ON_FACET = 1e-9  # how far outside its cell, in barycentric coordinates, a point may be
_LONGEST_WALK = 10_000  # from the nearest centre a few steps do, so this means a broken mesh
_CHUNK = 50_000


def barycentric(reference: Array) -> Array:
    return np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)


@dataclass(frozen=True, eq=False)
class Simplices:
    """Each cell lies over one cell of the user's mesh `body`, or anywhere in a box."""

    points: Array
    """(vertex, axis)"""
    cells: Indices
    """(cell, corner), rising in each row."""
    columns: Indices
    """The cell of `body` under each cell. On a box, zero."""
    body: Mesh | None

    @classmethod
    def extruded(cls, grid: Sequence[Array], body: Mesh | None, times: Array) -> "Simplices":
        """Cut each prism, of a simplex in space and a step, along a staircase of its corners."""
        if body is None:
            points, base = lattice(grid).T, lattice_cells([len(nodes) for nodes in grid])
            base = base if len(grid) == 1 else base[:, [0, 1, 3, 0, 2, 3]].reshape(-1, 3)
            under = np.zeros(len(base), np.intp)
        else:
            used, base = np.unique(body.cells[:, : body.dimension + 1], return_inverse=True)
            points, base = body.points[used], base.reshape(len(body.cells), -1)
            under = np.arange(len(base))
        # Neighbours cut their common side alike, since both take its corners in rising order.
        bottom = np.sort(base)[:, None] + len(points) * np.arange(len(times) - 1)[:, None]
        stairs = [
            np.concatenate([bottom[..., : k + 1], bottom[..., k:] + len(points)], axis=-1)
            for k in range(base.shape[1])
        ]
        cells = np.stack(stairs, axis=2).reshape(-1, base.shape[1] + 1)
        columns = np.repeat(under, len(cells) // len(base))
        vertices = np.column_stack([np.tile(points, (len(times), 1)), times.repeat(len(points))])
        return cls(vertices, cells, columns, body)

    @property
    def shape(self) -> str:
        return SHAPES[self.points.shape[1]]

    @cached_property
    def units(self) -> Array:
        """The mean extent of a cell along each axis. Distances are measured in these."""
        return np.asarray(np.ptp(self.points[self.cells], axis=1).mean(axis=0))

    def lines(self, axis: int) -> Array:
        """The coordinates that the vertices have on an axis."""
        found = np.unique(self.points[:, axis])
        kept = found[np.diff(found, prepend=-np.inf) > 1e-10 * np.ptp(found)]
        return np.append(kept[:-1], found[-1])

    def refined(self, marked: Indices) -> "Simplices":
        """Halve every edge of the marked cells, and as many others as keep the mesh conforming."""
        scaled = Mesh("the cylinder", self.shape, self.points / self.units, self.cells, "basix")
        fine, parents = refined(scaled, marked)
        points = fine.points * self.units
        limits = np.sort(self.points, axis=0)[[0, -1]]
        for end in limits:  # the scaling must not move a wall by a rounding
            points = np.where(np.abs(points - end) < 1e-12 * np.ptp(limits, axis=0), end, points)
        return Simplices(points, np.sort(fine.cells), self.columns[parents], self.body)

    @cached_property
    def _flat(self) -> Mesh:
        return Mesh("the cylinder", self.shape, self.points, self.cells, "basix", (), self.columns)

    @cached_property
    def mesh(self) -> Mesh:
        """In true coordinates. A curved cell's map is a polynomial on each simplex over it."""
        if self.body is None or not self.body.is_curved:
            return self._flat
        maps = self.body.maps
        serial = serial_mesh(self._flat)
        variant = basix.LagrangeVariant.equispaced
        element = basix.ufl.element("Lagrange", self.shape, maps.element.degree, variant)
        nodes = np.empty((len(self.cells), element.dim), np.intp)
        numbered = dolfinx.fem.functionspace(serial, element).dofmap.list
        nodes[serial.topology.original_cell_index] = numbered
        flat = barycentric(element.basix_element.points) @ self.points[self.cells]
        corners = maps.nodes[self.columns, : self.body.dimension + 1]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        reference = (flat[..., :-1] - corners[:, :1]) @ inverse
        flat[..., :-1] = maps.position(self.columns[:, None], reference)
        points = np.empty((nodes.max() + 1, flat.shape[-1]))
        points[nodes] = flat
        return Mesh("the cylinder", self.shape, points, nodes, "basix", (), self.columns)

    def find(self, x: Array) -> Located:
        """For points of space (n, d): their columns, and their flat coordinates."""
        if self.body is None:
            low, high = self.points[:, :-1].min(axis=0), self.points[:, :-1].max(axis=0)
            zeros = np.zeros(len(x), np.intp)
            return Located(zeros, np.clip(x, low, high), within(x, low, high).all(axis=1), zeros)
        columns, reference, inside = locate(self.body, x)
        corners = self.body.maps.nodes[columns, : x.shape[1] + 1]
        return Located(columns, (barycentric(reference)[:, None] @ corners)[:, 0], inside, columns)

    @cached_property
    def gradients(self) -> Array:
        """Those of each cell's barycentric coordinates, shaped (cell, corner, axis)."""
        corners = self.points[self.cells]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)

    @cached_property
    def neighbours(self) -> Indices:
        """The cell opposite each corner of each cell. On the boundary, the cell itself."""
        opposite = np.argsort(-self._flat.maps.facets.sum(axis=1))
        numbers = self._flat.facet_numbers[:, opposite]
        own = np.broadcast_to(np.arange(len(numbers))[:, None], numbers.shape)
        sums = np.bincount(numbers.ravel(), own.ravel()).astype(np.intp)
        return np.where(np.bincount(numbers.ravel())[numbers] == 2, sums[numbers] - own, own)

    def coordinates_in(self, cells: Indices, points: Array) -> Array:
        """The barycentric coordinates of flat points (n, d + 1), each in its cell."""
        offsets = points - self.points[self.cells[cells, 0]]
        found = np.einsum("nca,na->nc", self.gradients[cells], offsets)
        found[:, 0] += 1
        return np.asarray(found)

    def _keys(self, columns: Indices, points: Array) -> Array:
        """Points for the search tree, in which two columns are farther apart than any two cells."""
        if self.body is None:
            return points / self.units
        return np.column_stack([points / self.units, 2 * self._diameter * columns])

    @cached_property
    def _diameter(self) -> float:
        return float(np.linalg.norm(np.ptp(self.points, axis=0) / self.units))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._keys(self.columns, self.points[self.cells].mean(axis=1)))

    def locate(
        self, columns: Indices, points: Array, start: Indices | None = None
    ) -> tuple[Indices, Array]:
        """The cells of flat points, and their barycentric coordinates there.

        Each point walks toward itself from `start` or from the nearest centre, within its column,
        which is convex. The side to leave by is drawn at random, so that no walk goes in circles.
        """
        cells = self._tree.query(self._keys(columns, points))[1] if start is None else start.copy()
        found = self.coordinates_in(cells, points)
        random = np.random.default_rng(0)
        active = np.arange(len(points))
        for _ in range(_LONGEST_WALK):
            if not len(active := active[found[active].min(axis=1) < -_ON_FACET]):
                return cells, found
            beyond = self.neighbours[cells[active]]
            way = (beyond != cells[active, None]) & (self.columns[beyond] == columns[active, None])
            outside = found[active] * (way & (found[active] < -_ON_FACET))
            moves = outside.any(axis=1)  # the others are on the wall, to rounding
            side = (outside * random.uniform(0.5, 1, found.shape[1])).argmin(axis=1)
            active = active[moves]
            cells[active] = beyond[moves, side[moves]]
            found[active] = self.coordinates_in(cells[active], points[active])
        raise SolverError("a point was not found in the space-time mesh")


@dataclass(frozen=True, eq=False)
class SimplexField:
    """A continuous `AnyField` of one degree. `dofmap` numbers the coefficients of each cell."""

    space: Simplices
    degree: int
    dofmap: Indices
    coefficients: Array

    def zeros_like(self) -> "SimplexField":
        return replace(self, coefficients=np.zeros_like(self.coefficients))

    def __call__(self, x: Located, t: Array, derivative: int | None = None) -> Array:
        assert derivative is None, "only a control on a held wall asks for one"
        points = np.column_stack([x.coordinates, np.broadcast_to(t, len(x.cells))])
        return self._values(*self.space.locate(x.cells, points))

    def on(self, points: Points, times: Array, derivative: int | None = None) -> Array:
        assert derivative is None, "only a control on a held wall asks for one"
        x = points.located(self.space)
        count = len(x.cells)
        together = max(1, min(_CHUNK // max(count, 1), len(times)))
        values = np.empty((len(times), count))
        start = None
        for first in range(0, len(times), together):
            t = times[first : first + together]
            flat = np.column_stack([np.tile(x.coordinates, (len(t), 1)), t.repeat(count)])
            cells, found = self.space.locate(np.tile(x.cells, len(t)), flat, start)
            values[first : first + together] = self._values(cells, found).reshape(len(t), count)
            start = cells if together == 1 else None  # each point is near where it just was
        return values.reshape(len(times), *points.shape)

    def _values(self, cells: Indices, coordinates: Array) -> Array:
        table = tabulate(lagrange(self.space.shape, self.degree), coordinates[:, 1:])
        return np.asarray(np.einsum("nf,nf->n", table, self.coefficients[self.dofmap[cells]]))
