"""The geometry of a user's mesh, and Lagrange functions on it, whole on every rank."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import basix
import basix.ufl
import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.field import Located
from heatmix.meshes.mesh import Mesh
from heatmix.meshes.numbering import in_basix_order
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.libraries import MPI

# How far outside its cell, in reference coordinates, a point still counts as on the boundary.
# It lets in coordinates that were rounded, and the true wall beside a curved cell's polynomial.
_SLACK = 1e-3
# Where a cell's Jacobian vanishes, Newton's method only halves the error: 2⁻⁴⁰ is about 1e-12.
_MOST_NEWTON_STEPS = 40
_ROUNDING = 1e-12
_CHUNK = 20_000


@cache
def lagrange(shape: str, degree: int) -> Any:
    return basix.ufl.element("Lagrange", shape, degree, basix.LagrangeVariant.gll_warped)


def tabulate(element: Any, reference: Array) -> Array:
    """The values of a scalar element, shaped (point, function)."""
    table = element.basix_element.tabulate(0, np.ascontiguousarray(reference))
    return np.asarray(table[0, :, :, 0])


class Geometry:
    """The map of each cell from the reference cell, and its inverse."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.cell_type = mesh, basix.CellType[mesh.shape]
        self.is_simplex = mesh.shape in ("interval", "triangle", "tetrahedron")
        self.is_affine = self.is_simplex and not mesh.is_curved
        count = mesh.cells.shape[1]
        degree = next(p for p in range(1, 5) if lagrange(mesh.shape, p).dim == count)
        variant, shape = basix.LagrangeVariant.equispaced, (mesh.dimension,)
        self.element = basix.ufl.element("Lagrange", mesh.shape, degree, variant, shape=shape)
        self.cells = in_basix_order(mesh.cells, mesh.shape, mesh.numbering)
        self.nodes = mesh.points[self.cells]

    def mapped(self, cells: Indices, reference: Array) -> tuple[Array, Array]:
        """The point and the Jacobian for each cell and reference point, whose shapes broadcast."""
        flat = np.ascontiguousarray(reference.reshape(-1, reference.shape[-1]))
        table = self.element.basix_element.tabulate(1, flat)[..., 0]
        table = np.moveaxis(table, 0, 1).reshape(*reference.shape[:-1], len(table), table.shape[2])
        both = table @ self.nodes[cells]
        return both[..., 0, :], np.swapaxes(both[..., 1:, :], -1, -2)

    def position(self, cells: Indices, reference: Array) -> Array:
        """The point alone, which costs less."""
        table = tabulate(self.element, reference.reshape(-1, reference.shape[-1]))
        table = table.reshape(*reference.shape[:-1], 1, table.shape[1])
        return np.asarray((table @ self.nodes[cells])[..., 0, :])

    def in_each(self, cells: Indices, reference: Array) -> Array:
        """The same reference points in each of the cells, shaped (axis, cell, point)."""
        by_axis = np.ascontiguousarray(np.moveaxis(self.nodes[cells], -1, 0))
        return np.asarray(by_axis @ tabulate(self.element, reference).T)

    def jacobians(self, cells: Indices, reference: Array) -> Array:
        """Shaped (cell, point, axis, reference axis), with one point where they are constant."""
        reference = np.ascontiguousarray(reference[:1] if self.is_affine else reference)
        slopes = self.element.basix_element.tabulate(1, reference)[1:, ..., 0]
        return np.tensordot(self.nodes[cells], slopes, (1, 2)).transpose(0, 3, 1, 2)

    def scales(self, cells: Indices, reference: Array) -> Array:
        """The size of the determinant of `jacobians`."""
        parts = np.array_split(cells, len(cells) // _CHUNK + 1)
        return np.abs(np.concatenate([np.linalg.det(self.jacobians(p, reference)) for p in parts]))

    def from_cube(self, cube: Array) -> tuple[Array, Array]:
        """Collapse points (axis, ...) of the unit cube onto the reference cell, with the volume."""
        reference = np.moveaxis(cube, 0, -1).copy()
        volume = room = np.ones(cube.shape[1:])
        for axis in range(len(cube) if self.is_simplex else 0):
            reference[..., axis] *= room
            volume, room = volume * room, room - reference[..., axis]
        return reference, volume

    @cached_property
    def serial(self) -> Any:
        """The whole mesh, in DOLFINx, on this rank alone."""
        cells = np.ascontiguousarray(self.cells, dtype=np.int64)
        return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, self.element, self.mesh.points)

    @cached_property
    def _tree(self) -> Any:
        """DOLFINx's boxes hold each cell's nodes, so they are padded by how far cells bulge."""
        low, high = self.nodes.min(axis=1), self.nodes.max(axis=1)
        padding = _SLACK * np.median(high - low)
        if self.mesh.is_curved:
            lattice = basix.create_lattice(self.cell_type, 6, basix.LatticeType.equispaced, True)
            x = tabulate(self.element, lattice) @ self.nodes
            bulge = max((low - x.min(axis=1)).max(), (x.max(axis=1) - high).max())
            padding = max(100 * padding, 2 * bulge)  # twice, for what lies between the samples
        return dolfinx.geometry.bb_tree(self.serial, self.mesh.dimension, padding=padding)

    def locate(self, x: Array) -> tuple[Indices, Array, Array]:
        """For points (n, d): a cell, the reference coordinates, and whether it is in that cell.

        DOLFINx's tree gives the candidates. Its `compute_colliding_cells` takes a curved cell for
        the hull of its nodes: it lost 5% of the points of a ball, and took 1.4 to 3 times as long.
        """
        padded = np.ascontiguousarray(np.pad(x, ((0, 0), (0, 3 - x.shape[1]))))
        near = dolfinx.geometry.compute_collisions_points(self._tree, padded)
        point = np.repeat(np.arange(len(x)), np.diff(near.offsets))
        cell = np.asarray(self.serial.topology.original_cell_index)[near.array]
        reference, outside = self._pull_back(x, point, cell)
        order = np.lexsort((outside, point))
        best = order[np.diff(point[order], prepend=-1) > 0]
        cells, coordinates = np.zeros(len(x), np.intp), np.zeros(x.shape)
        cells[point[best]], coordinates[point[best]] = cell[best], reference[best]
        return cells, coordinates, np.isin(np.arange(len(x)), point[outside < _SLACK])

    def _pull_back(self, x: Array, point: Indices, cell: Indices) -> tuple[Array, Array]:
        """For pairs of a point and a cell: reference coordinates, and how far outside they are.

        Newton's method starts beside the nearest node and is kept inside the cell, since the map
        of a curved cell may fold over just beyond it.
        """
        nodes = self.element.basix_element.points
        nearest = ((self.nodes[cell] - x[point, None]) ** 2).sum(axis=2).argmin(axis=1)
        reference = 0.9 * nodes[nearest] + 0.1 * nodes.mean(axis=0)
        outside, active = np.full(len(cell), np.inf), np.arange(len(cell))
        affine = self.is_affine
        for _ in range(1 if affine else _MOST_NEWTON_STEPS):
            if not len(active):
                break
            before, wanted = reference[active], x[point[active]]
            image, jacobian = self.mapped(cell[active], before)
            jacobian[np.linalg.det(jacobian) == 0] = np.eye(x.shape[1])
            step = np.linalg.solve(jacobian, (wanted - image)[..., None])[..., 0]
            scale = np.abs(wanted).max(axis=1) + np.abs(jacobian).max(axis=(1, 2))
            step[np.abs(wanted - image).max(axis=1) < 1e-2 * _ROUNDING * scale] = 0
            after = np.clip(before + step, 0, None if self.is_simplex else 1)
            if self.is_simplex:
                after /= np.maximum(after.sum(axis=1, keepdims=True), 1)
            reference[active] = after
            outside[active] = np.abs(before + step - after if affine else step).max(axis=1)
            placed = np.isin(point[active], point[active][outside[active] < _ROUNDING])
            active = active[~placed & (np.abs(after - before).max(axis=1) > _ROUNDING)]
        return reference, outside


@lru_cache(maxsize=4)
def geometry_of(mesh: Mesh) -> Geometry:
    return Geometry(mesh)


@dataclass(frozen=True, eq=False)
class MeshBasis:
    """A `SpaceBasis` of Lagrange functions. `dofmap` numbers those of each cell of the mesh."""

    mesh: Mesh
    degree: int
    dofmap: Indices

    @property
    def functions_per_cell(self) -> int:
        return int(self.dofmap.shape[1])

    def table(self, reference: Array) -> Array:
        return tabulate(lagrange(self.mesh.shape, self.degree), reference)

    def find(self, x: Array) -> Located:
        cells, reference, found = geometry_of(self.mesh).locate(x)
        return Located(cells, reference, found, self.mesh.original_cells[cells])

    def local(self, points: Located, derivative: int | None) -> tuple[Indices, Array]:
        cells, reference = points.cells, points.coordinates
        if derivative is None:
            return self.dofmap[cells], self.table(reference)
        slopes = lagrange(self.mesh.shape, self.degree).basix_element.tabulate(1, reference)
        inverse = np.linalg.inv(geometry_of(self.mesh).mapped(cells, reference)[1])[..., derivative]
        return self.dofmap[cells], np.einsum("na,anf->nf", inverse, slopes[1:, ..., 0])
