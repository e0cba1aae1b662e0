"""A copy of a user's `fem.Function`, whole on every rank, and its values in a body.

DOLFINx is imported only once there is such a function.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from heatmix.arrays import Array, Indices
from heatmix.elements.nodes import within
from heatmix.errors import InputError
from heatmix.meshes.from_dolfinx import copy_mesh, gathered
from heatmix.meshes.mesh import Mesh, describe_point
from heatmix.model.domain import Domain

if TYPE_CHECKING:
    from dolfinx.fem import Function

_CHUNK = 50_000
# As a share of a cell: more than the rounding of coordinates that were written to a file.
_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class MeshFunction:
    """A polynomial on each cell. It is a callable f(x), which is NaN outside its mesh."""

    mesh: Mesh
    degree: int
    is_continuous: bool
    values: Array
    """(cell, node of the Lagrange element, *shape of a value)"""

    def __repr__(self) -> str:
        return "a DOLFINx Function"

    def __call__(self, x: ArrayLike) -> Array:
        return self.at(np.asarray(x, dtype=float).reshape(-1, self.mesh.dimension))

    def entry(self, index: tuple[int, ...]) -> "MeshFunction":
        return replace(self, values=np.moveaxis(self.values, (0, 1), (-2, -1))[index])

    def at(self, x: Array, cells: Indices | None = None) -> Array:
        """The values at points (n, d), whose cells are searched for unless they are given."""
        from heatmix.elements.mesh_basis import lagrange, locate, tabulate

        if cells is not None and not self.degree:
            return np.asarray(self.values[cells, 0])
        result = np.empty((len(x), *self.values.shape[2:]))
        for start in range(0, len(x), _CHUNK):
            part = slice(start, start + _CHUNK)
            if cells is None:
                owners, reference, found = locate(self.mesh, x[part])
            else:
                owners, found = cells[part], np.ones(len(x[part]), bool)
                reference = self._pulled_back(owners, x[part, None])[:, 0]
            table = np.ones((len(owners), 1))
            if self.degree:
                table = tabulate(lagrange(self.mesh.shape, self.degree), reference)
            result[part] = np.einsum("nf,nf...->n...", table, self.values[owners])
            result[part][~found] = np.nan
        return result

    def _pulled_back(self, cells: Indices, x: Array) -> Array:
        maps = self.mesh.maps
        return maps.pulled_back(cells, x, np.broadcast_to(maps.centre, x.shape))[0]

    def in_body(self, domain: Domain, x: Array) -> Array:
        """Scalar values. Searches probe around the body too, and get the mean there."""
        from heatmix.elements.mesh_basis import locate

        values = self.at(x)
        if len(beyond := x[np.isnan(values)]):
            in_box = within(beyond, *domain.extent.T).all(axis=1)
            if (inside := locate(domain.mesh, beyond)[2] if domain.mesh else in_box).any():
                raise InputError(
                    f"the point {describe_point(beyond[inside][0])} of the body is outside the "
                    "function's mesh; give a function on a mesh that covers the body"
                )
        return np.nan_to_num(values, nan=self.values.mean())

    def cells_around(self, body: Mesh) -> Indices | None:
        """For each cell of a body, the function's cell that holds it, if each has one."""
        from heatmix.elements.mesh_basis import locate

        every = np.arange(len(body.cells))
        cells, _, found = locate(self.mesh, body.maps.position(every, body.maps.centre))
        margins = self.mesh.maps.margins(self._pulled_back(cells, body.maps.nodes))
        return cells if found.all() and margins.min() > -_ROUNDING else None

    def planes(self) -> list[Array] | None:
        """By axis, the planes where scalar values may jump or kink, if no other surface does."""
        mesh, numbers = self.mesh, self.mesh.facet_numbers
        if mesh.is_curved:
            return None
        order = np.argsort(numbers, axis=None)
        shared = np.flatnonzero(np.diff(numbers.ravel()[order]) == 0)
        cells, sides = np.divmod(order[shared], numbers.shape[1])
        corners = mesh.maps.nodes[cells[:, None], mesh.maps.facets[sides]]
        if not self.degree:
            neighbours = order[shared + 1] // numbers.shape[1]
            corners = corners[self.values[cells, 0] != self.values[neighbours, 0]]
        widths = np.ptp(corners, axis=1)
        is_across = widths <= _ROUNDING * widths.max(axis=1, keepdims=True)
        if not is_across.any(axis=1).all():
            return None
        return [np.unique(corners[across, 0, axis]) for axis, across in enumerate(is_across.T)]


def copy_function(given: "Function") -> MeshFunction:
    """Call it on all ranks of the function's mesh."""
    from heatmix.elements.mesh_basis import lagrange_space
    from heatmix.runtime.fenics import dolfinx

    element, parts = given.ufl_element(), given.function_space.mesh
    if element.is_mixed or element.is_quadrature or element.is_symmetric:
        raise InputError(
            "its element is a mixed, symmetric or quadrature one; give a part of it, such as "
            "w.sub(0), or interpolate it into a plain Lagrange space"
        )
    if given.dtype.kind != "f":
        raise InputError("it is complex; give real values")
    mesh, degree = copy_mesh(parts), element.embedded_superdegree
    assert mesh.origin is not None
    fresh = given.copy()
    fresh.x.scatter_forward()
    space = lagrange_space(parts, degree, discontinuous=True, shape=given.ufl_shape)
    cellwise = dolfinx.fem.Function(space, dtype=given.dtype)
    cellwise.interpolate(fresh)
    owned = slice(parts.topology.index_map(mesh.dimension).size_local)
    local = cellwise.x.array.reshape(-1, *given.ufl_shape)[space.dofmap.list[owned]]
    values = gathered(parts, local)[np.argsort(gathered(parts, mesh.origin.cells[owned]))]
    if not np.isfinite(values).all():
        raise InputError("some of its values are NaN or infinite; give finite ones")
    is_continuous = element.sobolev_space.name in ("H1", "H2")
    return MeshFunction(replace(mesh, origin=None), degree, is_continuous, values.astype(float))
