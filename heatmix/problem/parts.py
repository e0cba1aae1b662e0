"""Parts of the boundary, which can be joined, cut and compared on a box as on a mesh."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from heatmix.arrays import Indices
from heatmix.errors import InputError
from heatmix.expressions.expression import ONE, Expression
from heatmix.meshes.mesh import Mesh, describe_point
from heatmix.model.coordinates import OFF_AXIS
from heatmix.model.domain import Domain, MeshDomain
from heatmix.model.support import Support
from heatmix.problem.box_parts import BoxPart


class Part(Protocol):
    def __bool__(self) -> bool:
        """Whether it is more than an edge."""

    def __and__(self, other: Self) -> Self: ...

    def __or__(self, other: Self) -> Self: ...

    def __sub__(self, other: Self) -> Self: ...

    def named(self, name: str) -> Self:
        """The face or the group of facets with this name. An error lists those that exist."""

    def picked(self, condition: Expression) -> Self:
        """What a condition picks of it."""

    def supports(self, held: bool) -> tuple[Support, ...]: ...

    def describe(self) -> str:
        """Where it is, for a message."""


def whole_boundary(domain: Domain) -> Part:
    if isinstance(domain, MeshDomain):
        return MeshPart(domain.mesh, np.arange(len(domain.mesh.boundary)))
    return BoxPart(domain.bounds, dict.fromkeys(range(len(domain.faces)), ONE))


def axis_of(domain: Domain) -> Part:
    """The part of a round body's section that lies at r = 0, and so is no wall. It may be empty."""
    low, high = domain.bounds["x"]
    if not isinstance(domain, MeshDomain):
        return BoxPart(domain.bounds, {0: ONE} if domain.is_round and low == 0 else {})
    on_axis = (domain.mesh.facet_corners[..., 0] <= OFF_AXIS * high).all(axis=1)
    return MeshPart(domain.mesh, np.flatnonzero(on_axis & domain.is_round))


@dataclass(frozen=True, eq=False)
class MeshPart:
    mesh: Mesh
    rows: Indices
    """Of the mesh's `boundary`."""

    def __bool__(self) -> bool:
        return bool(len(self.rows))

    def __and__(self, other: Self) -> Self:
        return replace(self, rows=np.intersect1d(self.rows, other.rows))

    def __or__(self, other: Self) -> Self:
        return replace(self, rows=np.union1d(self.rows, other.rows))

    def __sub__(self, other: Self) -> Self:
        return replace(self, rows=np.setdiff1d(self.rows, other.rows))

    def named(self, name: str) -> Self:
        if not len(rows := self.mesh.facets(name)):
            raise InputError(f"in {self.mesh.name}, the group {name!r} has no facets")
        return replace(self, rows=np.unique(rows))

    def picked(self, condition: Expression) -> Self:
        """The facets at whose centre, or at all of whose corners, it holds."""
        centres, corners = self.mesh.facet_centres[self.rows], self.mesh.facet_corners[self.rows]
        x = np.concatenate([centres[:, None], corners], axis=1)
        holds = np.broadcast_to(condition(list(np.moveaxis(x, 2, 0))) != 0, x.shape[:2])
        return replace(self, rows=self.rows[holds[:, 0] | holds[:, 1:].all(axis=1)])

    def supports(self, held: bool) -> tuple[Support, ...]:
        return (Support(held=held, facets=self.rows),) if self else ()

    def describe(self) -> str:
        first = f"the facet at {describe_point(self.mesh.facet_centres[self.rows[0]])}"
        return f"{first} and {len(self.rows) - 1} more" if len(self.rows) > 1 else first
