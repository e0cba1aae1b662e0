"""Parts of the boundary of a mesh."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from heatmix.arrays import Indices
from heatmix.errors import InputError
from heatmix.expressions.expression import Expression
from heatmix.meshes.mesh import Mesh, describe_point
from heatmix.model.support import Support


@dataclass(frozen=True, eq=False)
class MeshPart:
    mesh: Mesh
    rows: Indices
    """Of the mesh's `boundary`."""

    @classmethod
    def whole(cls, mesh: Mesh) -> Self:
        return cls(mesh, np.arange(len(mesh.boundary)))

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
        return first + f" and {len(self.rows) - 1} more" * (len(self.rows) > 1)
