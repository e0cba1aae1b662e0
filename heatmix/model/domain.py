"""The body and the horizon: where and when the equation holds."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import Coordinates, Expression
from heatmix.expressions.interfaces import Interfaces, find_interfaces
from heatmix.expressions.sampling import FACES, Bounds
from heatmix.meshes.mesh import Mesh
from heatmix.model.support import Support

# How near to a face, as a share of the box, a point counts as on it.
_ON_FACE = 1e-9


@dataclass(frozen=True, eq=False)
class Domain(ABC):
    """The space-time cylinder Ω × (0, T)."""

    bounds: Bounds
    """The box around it, with time last."""
    mesh: Mesh | None = None
    """The user's mesh of Ω. Only what builds a box's or a mesh's own classes asks for it."""
    is_si: bool = False
    """Whether the problem is known to be in SI units."""

    @property
    def dimension(self) -> int:
        return len(self.bounds.limits) - 1

    @property
    def horizon(self) -> float:
        return self.bounds["t"][1]

    @property
    def axes(self) -> str:
        """The names of the axes of space, such as "xy"."""
        return self.bounds.names[:-1]

    @property
    @abstractmethod
    def faces(self) -> tuple[str, ...]:
        """The names of the faces, such as x_min. A mesh has none."""

    @property
    @abstractmethod
    def volume(self) -> float:
        """The length, area or volume of the body."""

    @property
    @abstractmethod
    def widest_cell(self) -> Array:
        """The most that a cell of the user's spans along each axis. A box has no such cells."""

    def contains(
        self, support: Support, x: Coordinates, t: Array | float, cells: Indices | None = None
    ) -> Array:
        """Which points are in a support, of those in the body."""
        inside = np.asarray(support.indicator(x, t, cells) != 0)
        return np.asarray(inside & self._on_wall(support, x)) if support.on_wall else inside

    @abstractmethod
    def _on_wall(self, support: Support, x: Coordinates) -> Array:
        """Which points lie on the face or the facets of a support."""

    @abstractmethod
    def facets(self, mesh: Mesh, support: Support) -> Indices:
        """The rows of `mesh.boundary` under a support on a wall, for any mesh of the body."""

    def interfaces(self, expression: Expression) -> Interfaces:
        return find_interfaces(expression, self.bounds)

    def inner_time(self, t: Array) -> Array:
        """t moved off the ends of time by a rounding error, since a weight may be ∞ − ∞ there."""
        return np.clip(t, 1e-16 * self.horizon, np.nextafter(self.horizon, 0))


class BoxDomain(Domain):
    @property
    def faces(self) -> tuple[str, ...]:
        return FACES[: 2 * self.dimension]

    @property
    def volume(self) -> float:
        return float(np.prod(np.diff(self.bounds.limits[:-1])))

    @property
    def widest_cell(self) -> Array:
        return np.zeros(self.dimension)

    def _on_wall(self, support: Support, x: Coordinates) -> Array:
        assert support.normal is not None
        slack = _ON_FACE * self.bounds.length(self.axes[support.normal])
        return np.asarray(np.abs(x[support.normal] - support.position) <= slack)

    def facets(self, mesh: Mesh, support: Support) -> Indices:
        chosen = self.contains(support, list(mesh.facet_centres.T), 0.0)
        if self.interfaces(support.indicator).curved:  # the quadrature follows its edge
            chosen = np.isclose(mesh.facet_centres[:, support.normal], support.position, 1e-12, 0)
        return np.asarray(mesh.boundary[chosen])


class MeshDomain(Domain):
    mesh: Mesh

    @property
    def faces(self) -> tuple[str, ...]:
        return ()

    @cached_property
    def volume(self) -> float:
        return float(self.mesh.maps.volumes().sum())

    @cached_property
    def widest_cell(self) -> Array:
        return np.asarray(np.ptp(self.mesh.maps.nodes, axis=1).max(axis=0))

    def _on_wall(self, support: Support, x: Coordinates) -> Array:
        assert support.facets is not None
        points = np.stack(np.broadcast_arrays(*x), axis=-1)
        found = self.mesh.on_facets(support.facets, points.reshape(-1, self.dimension))
        return found.reshape(points.shape[:-1])

    def facets(self, mesh: Mesh, support: Support) -> Indices:
        assert support.facets is not None
        if mesh is self.mesh:
            return np.asarray(mesh.boundary[support.facets])
        return np.asarray(mesh.boundary[np.isin(_parent_rows(mesh, self.mesh), support.facets)])


@lru_cache(maxsize=4)
def _parent_rows(refined: Mesh, mesh: Mesh) -> Indices:
    """For each boundary facet of a refinement, the row of `mesh.boundary` that it lies in."""
    parents = refined.original_cells[refined.boundary[:, 0]]
    guess = np.tile(mesh.maps.centre, (len(parents), 1, 1))
    reference, _ = mesh.maps.pulled_back(parents, refined.facet_centres[:, None], guess)
    rows = np.zeros(mesh.facet_numbers.shape, np.intp)
    rows[*mesh.boundary.T] = np.arange(len(mesh.boundary))
    return np.asarray(rows[parents, mesh.maps.nearest_facet(reference[:, 0])])
