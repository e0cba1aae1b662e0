"""The body and the horizon: where and when the equation holds."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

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

    def contains(
        self, support: Support, x: Coordinates, t: Array | float, cells: Indices | None = None
    ) -> Array:
        """Which points are in a support, of those in the body."""
        inside = np.asarray(support.indicator(x, t, cells) != 0)
        return np.asarray(inside & self._on_wall(support, x)) if support.on_wall else inside

    @abstractmethod
    def _on_wall(self, support: Support, x: Coordinates) -> Array:
        """Which points lie on the face or the facets of a support."""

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

    def _on_wall(self, support: Support, x: Coordinates) -> Array:
        assert support.normal is not None
        slack = _ON_FACE * self.bounds.length(self.axes[support.normal])
        return np.asarray(np.abs(x[support.normal] - support.position) <= slack)


class MeshDomain(Domain):
    mesh: Mesh

    @property
    def faces(self) -> tuple[str, ...]:
        return ()

    @cached_property
    def volume(self) -> float:
        return float(self.mesh.maps.volumes().sum())

    def _on_wall(self, support: Support, x: Coordinates) -> Array:
        assert support.facets is not None
        points = np.stack(np.broadcast_arrays(*x), axis=-1)
        found = self.mesh.on_facets(support.facets, points.reshape(-1, self.dimension))
        return found.reshape(points.shape[:-1])
