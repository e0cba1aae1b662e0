"""The reference cell of a mesh, and the maps from it to the mesh's cells."""

import basix
import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.meshes.numbering import in_basix_order

# Newton's method starts from the affine part of a map, and cells are not far from affine. The
# error after a step is about the square of that step.
_NEWTON_STEPS = 5
_NEWTON_TOLERANCE = 1e-5


class CellMaps:
    """Cells and their facets are numbered as in Basix. The arguments are those of `Mesh`."""

    def __init__(self, shape: str, points: Array, cells: Indices, numbering: str) -> None:
        self._type = basix.CellType[shape]
        elements = (
            basix.create_element(
                basix.ElementFamily.P, self._type, degree, basix.LagrangeVariant.equispaced
            )
            for degree in (1, 2, 3)
        )
        self._element = next(e for e in elements if e.dim == cells.shape[1])
        self.cells = in_basix_order(cells, shape, numbering)
        self.nodes: Array = points[self.cells]
        """(cell, node, axis)"""
        self.reference_nodes = np.asarray(self._element.points)
        self.centre: Array = self.reference_nodes.mean(axis=0)
        facets = np.array(basix.topology(self._type)[-2])
        self.facets: Indices = facets[:, [0, 1, 3, 2]] if facets.shape[1] == 4 else facets
        """(facet, corner), with the corners in order around the facet"""
        self.facet_middles: Array = self.reference_nodes[self.facets].mean(axis=1)
        self._is_simplex = len(facets) == points.shape[1] + 1
        self.is_affine = self._is_simplex and self._element.degree == 1

    def lattice(self) -> Array:
        """Reference points, the corners among them, that show how a map varies."""
        count = 2 * self._element.degree - 1
        return np.asarray(
            basix.create_lattice(self._type, count, basix.LatticeType.equispaced, True)
        )

    def volumes(self) -> Array:
        """That of each cell, by a rule that is exact for the determinant of its map."""
        degree = 0 if self.is_affine else self.nodes.shape[2] * self._element.degree
        points, weights = map(np.asarray, basix.make_quadrature(self._type, degree))
        _, jacobians = self.mapped(np.arange(len(self.nodes)), points[None])
        return np.asarray(np.abs(np.linalg.det(jacobians)) @ weights)

    def mapped(self, cells: Indices, reference: Array) -> tuple[Array, Array]:
        """The points and Jacobians of `cells`, at reference points (cell or 1, point, axis)."""
        flat = np.ascontiguousarray(reference.reshape(-1, reference.shape[-1]))
        table = np.asarray(self._element.tabulate(1, flat))[..., 0]
        table = np.moveaxis(table, 0, 1).reshape(*reference.shape[:2], len(table), table.shape[2])
        both = table @ self.nodes[cells, None]
        return both[..., 0, :], np.swapaxes(both[..., 1:, :], -1, -2)

    def pulled_back(self, cells: Indices, x: Array, guess: Array) -> tuple[Array, Array]:
        """Reference points for x (cell, point, axis), and the size of Newton's last step."""
        owners = np.repeat(cells, x.shape[1])
        goal = x.reshape(-1, 1, x.shape[2])
        start = guess.reshape(goal.shape)
        reference = start.copy()
        last_step = np.zeros(len(goal))
        active = np.arange(len(goal))
        for _ in range(_NEWTON_STEPS):
            image, jacobian = self.mapped(owners[active], reference[active])
            jacobian[np.linalg.det(jacobian) == 0] = np.eye(x.shape[2])
            step = np.linalg.solve(jacobian, (goal[active] - image)[..., None])[..., 0]
            reference[active] = np.clip(
                reference[active] + step, start[active] - 1, start[active] + 1
            )
            last_step[active] = np.abs(step).max(axis=(1, 2))
            if not len(active := active[last_step[active] > _NEWTON_TOLERANCE]):
                break
        return reference.reshape(x.shape), last_step.reshape(x.shape[:2])

    def margins(self, reference: Array) -> Array:
        """How far reference points lie inside each facet. Outside the cell, one is negative."""
        far = reference.sum(axis=-1, keepdims=True) if self._is_simplex else reference
        return np.concatenate([reference, 1 - far], axis=-1)
