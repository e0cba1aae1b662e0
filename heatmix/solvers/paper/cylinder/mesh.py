"""The cylinder as a DOLFINx mesh, with its measures and its spaces.

The mesh has time last, and so have the rules and the bases here. Values have time first.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod

import basix.ufl
import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.basis import Basis
from heatmix.elements.element import tensor_element
from heatmix.elements.field import Field, GridBasis
from heatmix.elements.mesh_basis import coordinate_element
from heatmix.elements.meshing import grid_mesh
from heatmix.forms.binding import CellMeasure, Density
from heatmix.runtime.fenics import distributed_mesh, dolfinx
from heatmix.runtime.ranks import allgather, allreduce, share
from heatmix.spaces.quadrature.gauss import Gauss, unit_cube_gauss


class Cylinder:
    """The mesh of a tensor grid, of which each rank has a run of cells."""

    def __init__(self, nodes: Sequence[Array]) -> None:
        whole = grid_mesh(nodes)
        element = coordinate_element(whole)
        self.mesh = distributed_mesh(whole.cells, whole.points, element, in_order=True)
        self._counts = [len(axis) - 1 for axis in nodes]
        local = self.mesh.topology.index_map(len(nodes)).size_local
        original = np.asarray(self.mesh.topology.original_cell_index[:local], dtype=np.intp)
        self.index = np.unravel_index(original, self._counts)
        """Each local cell's position along each axis."""
        self.widths = [np.diff(axis)[i] for axis, i in zip(nodes, self.index, strict=True)]
        self._measures: dict[tuple[int, ...], CellMeasure] = {}

    def measure(self, rules: Sequence[Gauss]) -> CellMeasure:
        if (counts := tuple(rule.count for rule in rules)) not in self._measures:
            points, weights = unit_cube_gauss(counts)
            self._measures[counts] = CellMeasure(self.mesh, points.T.copy(), weights)
        return self._measures[counts]

    def ends(self) -> list[Indices]:
        """At 0 and at T, rows of this rank's cell and its facet."""
        # Basix numbers the faces at the two ends of the last axis first and last.
        ends = (0, 0), (self._counts[-1] - 1, 2 * len(self._counts) - 1)
        return [np.insert(np.argwhere(self.index[-1] == step), 1, facet, 1) for step, facet in ends]

    def by_cell(self, values: Array, rules: Sequence[Gauss]) -> Array:
        """Values that broadcast to the lattice of Gauss points, as (local cell, point)."""
        shape = [(cells, rule.count) for cells, rule in zip(self._counts, rules, strict=True)]
        whole = np.broadcast_to(np.moveaxis(values, 0, -1), np.prod(shape, axis=1))
        axes = range(2 * len(shape))
        blocks = whole.reshape(np.ravel(shape)).transpose([*axes[::2], *axes[1::2]])
        return np.asarray(blocks[self.index].reshape(-1, prod(rule.count for rule in rules)))

    def density(self, values: Array, rules: Sequence[Gauss]) -> Density:
        return self.measure(rules).density(self.by_cell(values, rules))


class DofMap:
    """A conforming space, as a DOLFINx space of separate cells and the map that joins them.

    Each product of the bases' functions is a multiple of one unknown, or is held to zero. These
    `Unknowns` are numbered as their tensor is, and shared evenly among the ranks.
    """

    def __init__(
        self,
        cylinder: Cylinder,
        bases: Sequence[Basis],
        spans: Sequence[Array] | None = None,
        allowed: Array | None = None,
    ) -> None:
        """Make the product of the bases, or a part of it.

        Args:
            cylinder: The mesh.
            bases: One for each axis.
            spans: For each axis, columns of coefficients that share no row.
            allowed: Which products of those columns are unknowns. By default all are.
        """
        element = basix.ufl.wrap_element(tensor_element(tuple(basis.family for basis in bases)))
        self.space = dolfinx.fem.functionspace(cylinder.mesh, element)
        self.bases = tuple(bases)
        spans = spans or [np.eye(basis.size) for basis in bases]
        shape = [span.shape[1] for span in spans]
        self._allowed = np.broadcast_to(True if allowed is None else allowed, shape)
        self._leading = [(span != 0).argmax(axis=0) for span in spans]
        self.size = int(self._allowed.sum())
        self.owned = share(self.size)
        unknowns = np.where(self._allowed, self._allowed.cumsum().reshape(shape) - 1, -1)
        numbering = unknowns[np.ix_(*((span != 0).argmax(axis=1) for span in spans))]
        self._factors = reduce(np.multiply.outer, [span.sum(axis=1) for span in spans])
        self._numbering = np.where(self._factors != 0, numbering, -1).astype(np.int32)
        count = len(cylinder.index[0])
        self.dofs = self.space.dofmap.list[:count]
        index, scales = [], np.ones(1)
        for axis, (basis, cells) in enumerate(zip(bases, cylinder.index, strict=True)):
            shape = [count, *(basis.degree + 1 if a == axis else 1 for a in range(len(bases)))]
            index.append(basis.dofmap[cells].reshape(shape))
            scales = scales * basis.scales[cells].reshape(shape)
        self.numbers = self._numbering[*index].reshape(self.dofs.shape)
        """For each cell's functions, the number of the unknown, or −1 if it is held to zero."""
        scales = scales * self._factors[*index]
        self.scales = scales.reshape(self.dofs.shape) * (self.numbers >= 0)

    @property
    def local_size(self) -> int:
        return int(self.owned.stop - self.owned.start)

    def product(self, factors: Sequence[Array]) -> Array:
        """For this rank's unknowns, the product of a number for each function of each basis."""
        leading = [factor[first] for factor, first in zip(factors, self._leading, strict=True)]
        return np.asarray(reduce(np.multiply.outer, leading)[self._allowed][self.owned])

    def neighbours(self, other: "DofMap") -> Array:
        """For each of this rank's unknowns, at most how many of the other's it is coupled to."""
        counts = [
            np.bincount(basis.dofmap.ravel()) * theirs.family.stride + theirs.family.shared
            for basis, theirs in zip(self.bases, other.bases, strict=True)
        ]
        return self.product(counts)

    def spread(self, mine: Array, function: dolfinx.fem.Function) -> None:
        function.x.array[self.dofs] = np.append(allgather(mine), 0)[self.numbers] * self.scales

    def collect(self, assembled: Array) -> Array:
        weights = (assembled[self.dofs] * self.scales).ravel()
        summed = np.bincount(self.numbers.ravel() + 1, weights, self.size + 1)[1:]
        return np.asarray(allreduce(summed)[self.owned], dtype=float)

    def field(self, mine: Array) -> Field:
        whole = np.append(allgather(mine), 0)[self._numbering] * self._factors
        *space, time = self.bases
        return Field(GridBasis(tuple(space)), time, np.ascontiguousarray(np.moveaxis(whole, -1, 0)))
