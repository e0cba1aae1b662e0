"""Integrals of data against each simplex's polynomials, which follow interfaces through cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from ufl import AbstractFiniteElement

from heatmix.arrays import Array, Indices
from heatmix.elements.contraction import spread
from heatmix.elements.mesh_basis import tabulate
from heatmix.expressions.branches import joint_label
from heatmix.expressions.expression import ONE, Expression
from heatmix.meshes.cell_maps import FacetMaps
from heatmix.meshes.mesh import Mesh
from heatmix.model.domain import Domain
from heatmix.spaces.quadrature.cut_cells import cut_rule, probes, steepest_last
from heatmix.spaces.quadrature.gauss import unit_cube_gauss
from heatmix.spaces.quadrature.grid_rule import finite

# By the dimension of the simplices: the probes on an axis that look for an interface.
_SAMPLES = {1: 9, 2: 7, 3: 4}
_INSET = 1e-4  # of the probes, since a mesh that follows an interface has it on the cells' sides
_CHUNK = 200_000  # points at once


@dataclass(frozen=True)
class Nodes:
    """The points of a rule on some entities, shaped (entity, point)."""

    entities: Indices
    table: Array
    """The polynomials of the cell, along a last axis. Its first has length 1 if all share it."""
    weights: Array
    """In the reference cell, or in true area on a facet."""
    x: Array
    cells: Indices
    reference: Array


class Entities:
    """Some cells of the space-time mesh, or with `facets` one facet of each."""

    def __init__(
        self,
        domain: Domain,
        mesh: Mesh,
        element: AbstractFiniteElement,
        cells: Indices,
        facets: Indices | None = None,
    ) -> None:
        self._domain, self._mesh, self._element, self.cells = domain, mesh, element, cells
        self._maps = None if facets is None else FacetMaps(mesh.maps, np.stack([cells, facets], 1))
        self._dimension = mesh.dimension if facets is None else mesh.dimension - 1
        # Enough for the square of a polynomial, except in a tetrahedron, where that is too dear.
        self._count = element.degree + 2 if self._dimension < 3 else element.degree // 2 + 3

    def _nodes(self, entities: Indices, cube: Array, weights: Array) -> Nodes:
        """From points of the unit cube, shaped (axis, entity or 1, point)."""
        cells = self.cells[entities, None]
        if self._maps is None:
            reference, volumes = self._mesh.maps.from_cube(cube)
        else:
            reference, volumes = self._maps.mapped(entities[:, None], cube)
        table = tabulate(self._element, reference)
        x = np.moveaxis(self._mesh.maps.position(cells, reference), -1, 0)
        return Nodes(entities, table, weights * volumes, x, cells, reference)

    def plain(self, entities: Indices) -> Iterator[Nodes]:
        """Gauss's rule, for a few of the entities at a time."""
        cube, weights = unit_cube_gauss([self._count] * self._dimension)
        for part in _parts(entities, cube.shape[1]):
            yield self._nodes(part, cube[:, None], weights)

    def following(self, *functions: Expression) -> Iterator[Nodes]:
        """A rule for all entities, which is split where one of the functions changes branch."""
        piecewise = [f for f in functions if not self._domain.interfaces(f).smooth]
        inner = _INSET + (1 - 2 * _INSET) * probes(self._dimension, _SAMPLES[self._dimension])
        for part in _parts(np.arange(len(self.cells)), inner[0].size):
            is_cut = np.zeros(len(part), bool)
            if piecewise:
                labels = self._labels(piecewise, spread(part, 0, inner.ndim), inner[:, None])
                is_cut = np.ptp(labels.reshape(len(part), -1), axis=1) > 0
            if is_cut.any():
                yield from self._cut(piecewise, part[is_cut], steepest_last(labels[is_cut]))
            yield from self.plain(part[~is_cut])

    def _labels(self, functions: Sequence[Expression], entities: Indices, cube: Array) -> Array:
        """A number for the smooth piece that each point is in."""
        cells = self.cells[entities]
        if self._maps is None:
            position = self._mesh.maps.position_from_cube(cells, cube)
        else:
            position = self._maps.position(entities, cube)
        *x, t = np.moveaxis(position, -1, 0)
        labels = joint_label(functions, x, t, self._mesh.original_cells[cells])
        return np.broadcast_to(labels, t.shape)

    def _cut(
        self, piecewise: Sequence[Expression], cut: Indices, orders: Indices
    ) -> Iterator[Nodes]:
        def branch(which: Indices, cube: Array) -> Array:
            return self._labels(piecewise, cut[which], cube)

        owner, cube, weights = cut_rule(branch, orders, self._count, _SAMPLES[self._dimension])
        runs = cut[owner[:: self._count]]  # its innermost axis gives runs of points in one entity
        cube, weights = (a.reshape(*a.shape[:-1], len(runs), -1) for a in (cube, weights))
        for rows in _parts(np.arange(len(runs)), self._count):
            yield self._nodes(runs[rows], cube[:, rows], weights[rows])

    def moments(self, function: Expression, support: Expression, in_cell: bool = False) -> Array:
        """∫ function × support × each polynomial, shaped (entity, polynomial).

        With `in_cell`, the area of a facet is divided by the Jacobian of its cell.
        """
        moments = np.zeros((len(self.cells), self._element.dim))
        for nodes in self.following(function, support):
            masses = nodes.weights * self._values(function, support, nodes)
            if in_cell:
                jacobians = self._mesh.maps.mapped(nodes.cells, nodes.reference)[1]
                masses /= np.abs(np.linalg.det(jacobians))
            np.add.at(moments, nodes.entities, (masses[:, None] @ nodes.table)[:, 0])
        return finite(moments)

    def integral(self, function: Expression) -> float:
        """Over the facets."""
        parts = self.following(function)
        return float(sum(np.sum(n.weights * self._values(function, ONE, n)) for n in parts))

    def inverse_grams(self) -> Array:
        """For each facet: from moments to a polynomial of the cell that has them on the facet."""
        inverses = np.zeros((len(self.cells), self._element.dim, self._element.dim))
        for nodes in self.plain(np.arange(len(self.cells))):
            grams = (nodes.table * nodes.weights[..., None]).swapaxes(1, 2) @ nodes.table
            inverses[nodes.entities] = np.linalg.pinv(grams, 1e-10, hermitian=True)
        return inverses

    def _values(self, function: Expression, support: Expression, nodes: Nodes) -> Array:
        *x, t = nodes.x
        place = x, self._domain.inner_time(t), self._mesh.original_cells[nodes.cells]
        return np.broadcast_to(np.where(support(*place), function(*place), 0.0), t.shape)


def _parts(entities: Indices, points: int) -> Iterator[Indices]:
    size = max(1, _CHUNK // points)
    return (entities[first : first + size] for first in range(0, len(entities), size))
