"""The reference cell of a mesh, and the maps from it to the mesh's cells and facets.

A cell is the image of the reference cell under x(X) = Σ nodeᵢ ℓᵢ(X), where the ℓᵢ are the Lagrange
polynomials of its nodes. Rules that follow an interface work in the unit cube, which `from_cube`
collapses onto a simplex.
"""

import basix
import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.meshes.numbering import in_basix_order

# Newton's method starts from the affine part of a map, and cells are not far from affine. The
# error after a step is about the square of that step.
_NEWTON_STEPS = 5
_NEWTON_TOLERANCE = 1e-5
_CELLS_AT_ONCE = 20_000


class CellMaps:
    """Cells and their facets are numbered as in Basix. The arguments are those of `Mesh`."""

    def __init__(self, shape: str, points: Array, cells: Indices, numbering: str) -> None:
        self.cell_type = basix.CellType[shape]
        family, variant = basix.ElementFamily.P, basix.LagrangeVariant.equispaced
        elements = (basix.create_element(family, self.cell_type, p, variant) for p in (1, 2, 3))
        self.element = next(e for e in elements if e.dim == cells.shape[1])
        self.cells = in_basix_order(cells, shape, numbering)
        self.nodes: Array = points[self.cells]
        """(cell, node, axis)"""
        self.reference_nodes = np.asarray(self.element.points)
        self.centre: Array = self.reference_nodes.mean(axis=0)
        facets = np.array(basix.topology(self.cell_type)[-2])
        self.facets: Indices = facets[:, [0, 1, 3, 2]] if facets.shape[1] == 4 else facets
        """(facet, corner), with the corners in order around the facet"""
        self.facet_middles: Array = self.reference_nodes[self.facets].mean(axis=1)
        self.is_simplex = len(facets) == points.shape[1] + 1
        self.is_affine = self.is_simplex and self.element.degree == 1

    def lattice(self, parts: int) -> Array:
        """Evenly spaced reference points, which cut each edge into so many parts."""
        kind = basix.LatticeType.equispaced
        return np.asarray(basix.create_lattice(self.cell_type, parts, kind, True))

    def _table(self, reference: Array, order: int) -> Array:
        """The ℓᵢ and their derivatives up to an order, shaped (..., derivative, node)."""
        flat = np.ascontiguousarray(reference.reshape(-1, reference.shape[-1]))
        table = np.moveaxis(np.asarray(self.element.tabulate(order, flat))[..., 0], 0, 1)
        return table.reshape(*reference.shape[:-1], *table.shape[1:])

    def mapped(self, cells: Indices, reference: Array) -> tuple[Array, Array]:
        """The point and the Jacobian for each cell and reference point, whose shapes broadcast."""
        both = self._table(reference, 1) @ self.nodes[cells]
        return both[..., 0, :], np.swapaxes(both[..., 1:, :], -1, -2)

    def position(self, cells: Indices, reference: Array) -> Array:
        """The point alone, which costs less."""
        return np.asarray((self._table(reference, 0) @ self.nodes[cells])[..., 0, :])

    def in_each(self, cells: Indices, reference: Array) -> Array:
        """The same reference points in each of the cells, shaped (axis, cell, point)."""
        by_axis = np.ascontiguousarray(np.moveaxis(self.nodes[cells], -1, 0))
        return np.asarray(by_axis @ self._table(reference, 0)[:, 0].T)

    def scales(self, cells: Indices, reference: Array) -> Array:
        """|det J| at the same points in each cell, as (cell, point). An affine cell has one."""
        slopes = self._table(reference[:1] if self.is_affine else reference, 1)[:, 1:]
        parts = np.array_split(cells, len(cells) // _CELLS_AT_ONCE + 1)
        jacobians = (np.tensordot(self.nodes[p], slopes, (1, 2)).swapaxes(1, 2) for p in parts)
        return np.abs(np.concatenate([np.linalg.det(part) for part in jacobians]))

    def volumes(self, power: int = 0) -> Array:
        """The integral of x^power over each cell, by a rule that is exact with its map."""
        degree = (power + (0 if self.is_affine else self.nodes.shape[2])) * self.element.degree
        points, weights = map(np.asarray, basix.make_quadrature(self.cell_type, degree))
        cells = np.arange(len(self.nodes))
        moments = self.in_each(cells, points)[0] ** power if power else 1.0
        return np.asarray((self.scales(cells, points) * moments) @ weights)

    def from_cube(self, cube: Array) -> tuple[Array, Array]:
        """Duffy's map of points (axis, ...) of the unit cube to the cell, and its determinant."""
        reference = np.moveaxis(cube, 0, -1).copy()
        volume = room = np.ones(cube.shape[1:])
        for axis in range(len(cube) if self.is_simplex else 0):
            reference[..., axis] *= room
            volume = volume * room
            room = room - reference[..., axis]
        return reference, volume

    def position_from_cube(self, cells: Indices, cube: Array) -> Array:
        return self.position(cells, self.from_cube(cube)[0])

    def newton_step(self, cells: Indices, x: Array, reference: Array) -> Array:
        """One step from each reference point (n, d) toward the one that its cell maps to x."""
        image, jacobian = self.mapped(cells, reference)
        jacobian[np.linalg.det(jacobian) == 0] = np.eye(x.shape[1])
        step = np.linalg.solve(jacobian, (x - image)[..., None])[..., 0]
        # Where the Jacobian all but vanishes, a miss that is only rounding would make a long step.
        scale = np.abs(x).max(axis=1) + np.abs(jacobian).max(axis=(1, 2))
        step[np.abs(x - image).max(axis=1) < 1e-14 * scale] = 0
        return np.asarray(step)

    def pulled_back(self, cells: Indices, x: Array, guess: Array) -> tuple[Array, Array]:
        """Reference points for x (cell, point, axis), and the size of Newton's last step."""
        owners = np.repeat(cells, x.shape[1])
        goal = x.reshape(-1, x.shape[2])
        start = guess.reshape(goal.shape)
        reference = start.copy()
        last_step = np.zeros(len(goal))
        active = np.arange(len(goal))
        for _ in range(_NEWTON_STEPS):
            step = self.newton_step(owners[active], goal[active], reference[active])
            limits = start[active] - 1, start[active] + 1
            reference[active] = np.clip(reference[active] + step, *limits)
            last_step[active] = np.abs(step).max(axis=1)
            if not len(active := active[last_step[active] > _NEWTON_TOLERANCE]):
                break
        return reference.reshape(x.shape), last_step.reshape(x.shape[:2])

    def margins(self, reference: Array) -> Array:
        """How far reference points lie inside each facet. Outside the cell, one is negative."""
        far = reference.sum(axis=-1, keepdims=True) if self.is_simplex else reference
        return np.concatenate([reference, 1 - far], axis=-1)

    def nearest_facet(self, reference: Array) -> Indices:
        """For reference points on the cell's boundary, the number of a facet that each lies on."""
        sides = np.abs(self.margins(self.facet_middles)).argmin(axis=1)
        return np.asarray(np.abs(self.margins(reference)[..., sides]).argmin(axis=-1))


class FacetMaps:
    """The maps from the unit cube, whose points are shaped (axis, ...), to some facets."""

    def __init__(self, maps: CellMaps, facets: Indices) -> None:
        """`facets` has rows of a cell and the number of a facet in it."""
        self._maps, self.cells = maps, facets[:, 0]
        corners = maps.reference_nodes[np.array(basix.topology(maps.cell_type)[-2])[facets[:, 1]]]
        self.dimension = corners.shape[2] - 1
        self.origins = corners[:, 0]
        self.edges = corners[:, 1 : self.dimension + 1] - corners[:, :1]

    def reference(self, which: Indices, cube: Array) -> tuple[Array, Array]:
        """The points of the reference cell, and the share of the cube that a triangle keeps."""
        flat, share = self._maps.from_cube(cube)
        return self.origins[which] + (flat[..., None, :] @ self.edges[which])[..., 0, :], share

    def position(self, which: Indices, cube: Array) -> Array:
        return self._maps.position(self.cells[which], self.reference(which, cube)[0])

    def mapped(self, which: Indices, cube: Array) -> tuple[Array, Array]:
        """The points of the reference cell, and the area for each unit of the cube's."""
        reference, share = self.reference(which, cube)
        _, jacobian = self._maps.mapped(self.cells[which], reference)
        tangents = self.edges[which] @ jacobian.swapaxes(-1, -2)
        return reference, share * np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(-1, -2)))
