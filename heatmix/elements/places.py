"""The places at which a limit is looked at: close together, and on the edges of its region."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import divided, merged
from heatmix.elements.points import CellPoints, Lattice, Points, SpaceBasis
from heatmix.expressions.expression import Expression
from heatmix.meshes.mesh import Mesh
from heatmix.model.domain import Domain
from heatmix.model.limits import Limit
from heatmix.model.support import Support

# By the dimension of a support: the least number of places along one axis of the body.
_ACROSS = {0: 1, 1: 400, 2: 64, 3: 16}
_BISECTIONS = 30
_START = np.zeros(1)


class Places:
    """Those of one limit, whole on every rank. `x` is shaped (place, axis)."""

    def __init__(
        self,
        domain: Domain,
        limit: Limit,
        basis: SpaceBasis,
        cells: Mesh | tuple[Array, ...],
        parts: int,
    ) -> None:
        """Each cell, of a mesh or of a box's grid, is cut into at least so many parts each way."""
        self._domain, self._cells, self._parts = domain, cells, parts
        self._other = None if limit.between is None else Points(list(limit.between[1:].T))
        if limit.between is None:
            found = [each for support in limit.supports for each in self._on(support, basis)]
        else:
            found = [(Points(list(limit.between[:1].T)), np.ones(1, bool))]
        self._points = [points for points, _ in found]
        x = np.vstack([points.coordinates() for points in self._points])
        inside = np.flatnonzero(np.concatenate([is_inside for _, is_inside in found]))
        rounded = np.round(x[inside] / np.ptp(domain.extent, axis=1), 11)
        self._kept = inside[np.unique(rounded, axis=0, return_index=True)[1]]
        self.x: Array = x[self._kept]

    def values(self, basis: SpaceBasis, coefficients: Array) -> Array:
        """The limited quantity of some functions, shaped (function, place)."""
        own = self._joined([points.of(basis, coefficients) for points in self._points])
        return own if self._other is None else own - self._other.of(basis, coefficients)

    def given(self, function: Expression) -> Array:
        """The same for a function of space that the user gave."""
        values = (
            np.broadcast_to(p.evaluate(function, _START), (1, *p.shape)) for p in self._points
        )
        own = self._joined(list(values))
        return own if self._other is None else own - self._other.evaluate(function, _START)

    def _joined(self, values: list[Array]) -> Array:
        return np.hstack([each.reshape(len(each), -1) for each in values])[:, self._kept]

    def _on(self, support: Support, basis: SpaceBasis) -> Iterator[tuple[Points, Array]]:
        """Yield sets of points, and which of them are in the support. One that moves has all."""

        def holds(points: Points) -> Array:
            inside = (points.evaluate(support.indicator, _START)[0] != 0) | support.moves
            return np.broadcast_to(inside, points.shape).ravel()

        cells, domain = self._cells, self._domain
        across = _ACROSS[domain.dimension - support.on_wall]
        if isinstance(cells, Mesh):
            sets: list[Points] = [self._in_cells(cells, support, across)]
            if support.indicator.variables:  # a region's corners are on its planes
                x = self._lattice(tuple(domain.extent), support, 1, 1).coordinates()
                sets.append(Points(list(x[basis.find(x).inside].T)))
        else:
            sets = [self._lattice(cells, support, across, self._parts)]
        yield from ((points, holds(points)) for points in sets if np.prod(points.shape))
        x = np.vstack([points.coordinates() for points in sets])
        inside = np.concatenate([holds(points) for points in sets])
        if support.indicator.variables and inside.any() and not inside.all():
            from scipy.spatial import KDTree

            # Each point just outside the region is paired with the nearest one inside it.
            inner, outer = x[inside], x[~inside]
            distances, nearest = KDTree(inner).query(outer)
            is_near = distances <= 2 * KDTree(outer).query(inner)[0][nearest]
            inner, outer = inner[nearest[is_near]], outer[is_near]
            for _ in range(_BISECTIONS):
                is_in = holds(Points(list((middle := (inner + outer) / 2).T)))[:, None]
                inner, outer = np.where(is_in, middle, inner), np.where(is_in, outer, middle)
            yield Points(list(inner.T)), basis.find(inner).inside

    def _lattice(
        self, grid: tuple[Array, ...], support: Support, across: int, parts: int
    ) -> Points:
        interfaces, axes = self._domain.interfaces(support.indicator), []
        for axis, (name, nodes) in enumerate(zip(self._domain.axes, grid, strict=True)):
            nodes = merged(nodes, interfaces.lines(name))
            counts = np.maximum(np.ceil(across * np.diff(nodes) / np.ptp(nodes)), parts).astype(int)
            on_face = axis == support.normal
            axes.append(np.array([support.position]) if on_face else divided(nodes, counts))
        return Lattice(axes)

    def _in_cells(self, mesh: Mesh, support: Support, across: int) -> Points:
        maps, per_axis = mesh.maps, len(mesh.cells) ** (1 / mesh.dimension)
        lattice = maps.lattice(max(self._parts, ceil(across / per_axis)))
        if not support.on_wall:
            return CellPoints(mesh, np.arange(len(mesh.cells)), lattice)
        sides = np.abs(maps.margins(maps.facet_middles)).argmin(axis=1)
        on_facets = np.array([lattice[maps.margins(lattice)[:, side] < 1e-12] for side in sides])
        cells, numbers = self._domain.facets(mesh, support).T
        return CellPoints(mesh, cells, on_facets[numbers])
