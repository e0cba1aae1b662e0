"""Lagrange functions on a mesh, whole on every rank, and the search for the cell of a point."""

from dataclasses import dataclass
from functools import cache, lru_cache

import basix
import basix.ufl
import numpy as np
from ufl import AbstractFiniteElement

from heatmix.arrays import Array, Indices, Map
from heatmix.elements.contraction import along
from heatmix.elements.points import CellPoints, Located, SpaceBasis
from heatmix.meshes.cell_maps import CellMaps
from heatmix.meshes.mesh import Mesh
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.libraries import MPI

# How far outside its cell, in reference coordinates, a point still counts as on the boundary.
# It lets in coordinates that were rounded, and the true wall beside a curved cell's polynomial.
_SLACK = 1e-3
# Where a cell's Jacobian vanishes, Newton's method only halves the error: 2⁻⁴⁰ is about 1e-12.
_MOST_NEWTON_STEPS = 40
_ROUNDING = 1e-12


@cache
def lagrange(shape: str, degree: int) -> AbstractFiniteElement:
    return basix.ufl.element("Lagrange", shape, degree, basix.LagrangeVariant.gll_warped)


def lagrange_space(
    mesh: dolfinx.mesh.Mesh, degree: int, discontinuous: bool, shape: tuple[int, ...] = ()
) -> dolfinx.fem.FunctionSpace:
    """The usual space, whose nodes are those of `lagrange`."""
    return dolfinx.fem.functionspace(mesh, ("DG" if discontinuous else "P", degree, shape or None))


def tabulate(element: AbstractFiniteElement, reference: Array) -> Array:
    """The values of a scalar element at reference points (..., axis), shaped (..., function)."""
    flat = np.ascontiguousarray(reference.reshape(-1, reference.shape[-1]))
    table = np.asarray(element.basix_element.tabulate(0, flat)[0, :, :, 0])
    return table.reshape(*reference.shape[:-1], table.shape[1])


def legendre(cell: basix.CellType, degree: int, reference: Array) -> Array:
    """The orthonormal polynomials of a reference cell, shaped (polynomial, point)."""
    kind, points = basix.PolynomialType.legendre, np.ascontiguousarray(reference)
    return np.asarray(basix.tabulate_polynomials(kind, cell, degree, points))


@cache
def beyond_degree(shape: str, degree: int, lower: int) -> Array:
    """What takes a cell's unknowns to those of the part that a lower degree does not hold."""
    element = lagrange(shape, degree)
    cell, nodes = element.basix_element.cell_type, element.basix_element.points
    points, weights = basix.make_quadrature(cell, 2 * degree)
    projection = (legendre(cell, lower, points) * weights) @ tabulate(element, points)
    return np.asarray(np.eye(len(nodes)) - legendre(cell, lower, nodes).T @ projection)


def cell_by_cell(table: Array, by_cell: Array) -> Array:
    """Apply one table, or each cell's own, to an array shaped (function, cell, entry)."""
    if table.ndim == 2:
        return along(table, by_cell, 2)
    return np.asarray(np.einsum("cij,kcj->kci", table, by_cell))


def coordinate_element(mesh: Mesh) -> AbstractFiniteElement:
    """The element of the cells' maps, as DOLFINx takes it."""
    variant, degree = basix.LagrangeVariant.equispaced, mesh.maps.element.degree
    return basix.ufl.element("Lagrange", mesh.shape, degree, variant, shape=(mesh.dimension,))


@lru_cache(maxsize=4)
def serial_mesh(mesh: Mesh) -> dolfinx.mesh.Mesh:
    """The whole mesh, in DOLFINx, on this rank alone."""
    cells = np.ascontiguousarray(mesh.maps.cells, dtype=np.int64)
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, coordinate_element(mesh), mesh.points)


@lru_cache(maxsize=4)
def _search_tree(mesh: Mesh) -> tuple[dolfinx.geometry.BoundingBoxTree, Indices]:
    """DOLFINx's tree of boxes around the cells, and our number for each of its cells."""
    maps = mesh.maps
    low, high = maps.nodes.min(axis=1), maps.nodes.max(axis=1)
    padding = _SLACK * np.median(high - low)
    if mesh.is_curved:  # the boxes hold each cell's nodes, beyond which it may bulge
        x = maps.in_each(np.arange(len(low)), maps.lattice(6))
        bulge = max((low.T - x.min(axis=2)).max(), (x.max(axis=2) - high.T).max())
        padding = max(100 * padding, 2 * bulge)  # twice, for what lies between the samples
    serial = serial_mesh(mesh)
    tree = dolfinx.geometry.bb_tree(serial, mesh.dimension, padding=padding)
    return tree, np.array(serial.topology.original_cell_index)


def locate(mesh: Mesh, x: Array) -> tuple[Indices, Array, Array]:
    """For points (n, d): a cell, the reference coordinates, and whether it is in that cell.

    DOLFINx's tree gives the candidates. Its `compute_colliding_cells` takes a curved cell for
    the hull of its nodes: it lost 5% of the points of a ball, and took 1.4 to 3 times as long.
    """
    tree, numbers = _search_tree(mesh)
    padded = np.ascontiguousarray(np.pad(x, ((0, 0), (0, 3 - x.shape[1]))))
    near = dolfinx.geometry.compute_collisions_points(tree, padded)
    point = np.repeat(np.arange(len(x)), np.diff(near.offsets))
    cell = numbers[near.array]
    reference, outside = _nearest_inside(mesh.maps, x, point, cell)
    order = np.lexsort((outside, point))
    best = order[np.diff(point[order], prepend=-1) > 0]
    cells, coordinates = np.zeros(len(x), np.intp), np.zeros(x.shape)
    cells[point[best]], coordinates[point[best]] = cell[best], reference[best]
    return cells, coordinates, np.isin(np.arange(len(x)), point[outside < _SLACK])


def _nearest_inside(maps: CellMaps, x: Array, point: Indices, cell: Indices) -> tuple[Array, Array]:
    """For pairs of a point and a cell: reference coordinates, and how far outside they are.

    Newton's method starts beside the nearest node and is kept inside the cell, since the map
    of a curved cell may fold over just beyond it. A point that one cell holds leaves the others.
    """
    nearest = ((maps.nodes[cell] - x[point, None]) ** 2).sum(axis=2).argmin(axis=1)
    reference = 0.9 * maps.reference_nodes[nearest] + 0.1 * maps.centre
    outside = np.full(len(cell), np.inf)
    active = np.arange(len(cell))
    for _ in range(1 if maps.is_affine else _MOST_NEWTON_STEPS):
        if not len(active):
            break
        before = reference[active]
        step = maps.newton_step(cell[active], x[point[active]], before)
        after = np.clip(before + step, 0, None if maps.is_simplex else 1)
        if maps.is_simplex:
            after /= np.maximum(after.sum(axis=1, keepdims=True), 1)
        reference[active] = after
        outside[active] = np.abs(before + step - after if maps.is_affine else step).max(axis=1)
        placed = np.isin(point[active], point[active][outside[active] < _ROUNDING])
        active = active[~placed & (np.abs(after - before).max(axis=1) > _ROUNDING)]
    return reference, outside


@dataclass(frozen=True, eq=False)
class MeshBasis(SpaceBasis):
    """Lagrange functions of one degree. `dofmap` numbers those of each cell of the mesh."""

    mesh: Mesh
    degree: int
    dofmap: Indices

    @property
    def functions_per_cell(self) -> int:
        return int(self.dofmap.shape[1])

    def table(self, reference: Array) -> Array:
        return tabulate(lagrange(self.mesh.shape, self.degree), reference)

    def find(self, x: Array) -> Located:
        cells, reference, found = locate(self.mesh, x)
        return Located(cells, reference, found, self.mesh.original_cells[cells])

    def local(self, points: Located, derivative: int | None) -> tuple[Indices, Array]:
        cells, reference = points.cells, points.coordinates
        if derivative is None:
            return self.dofmap[cells], self.table(reference)
        slopes = lagrange(self.mesh.shape, self.degree).basix_element.tabulate(1, reference)
        inverse = np.linalg.inv(self.mesh.maps.mapped(cells, reference)[1])[..., derivative]
        return self.dofmap[cells], np.einsum("na,anf->nf", inverse, slopes[1:, ..., 0])

    def in_cells(self, points: CellPoints, derivative: int | None) -> Map:
        if points.mesh is not self.mesh or derivative is not None:
            return self.anywhere(points, derivative)
        table, dofmap = self.table(points.reference), self.dofmap[points.cells]
        return lambda coefficients: cell_by_cell(table, coefficients[:, dofmap])
