"""The cylinder as a DOLFINx mesh, with its spaces, its measures and its coefficients.

Arrays here are shaped (x, y, t), like the mesh.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any

import basix.ufl
import numpy as np
import ufl

from heatmix.arrays import Array, Indices
from heatmix.elements.basis import Basis
from heatmix.elements.element import tensor_element
from heatmix.elements.field import Field, GridBasis
from heatmix.elements.meshing import grid_mesh
from heatmix.expressions.sampling import lattice
from heatmix.forms.cylinder import Measures
from heatmix.runtime.fenics import distributed_mesh, dolfinx
from heatmix.runtime.ranks import allgather, allreduce, share
from heatmix.spaces.quadrature.gauss import Gauss, unit_gauss


class Cylinder:
    """The mesh of a tensor grid, of which each rank has a run of cells."""

    def __init__(self, nodes: Sequence[Array]) -> None:
        whole = grid_mesh(nodes)
        self._shape, self.counts = whole.shape, [len(axis) - 1 for axis in nodes]
        element = basix.ufl.element("Lagrange", whole.shape, 1, shape=(len(nodes),))
        self.mesh = distributed_mesh(whole.cells, whole.points, element, in_order=True)
        local = self.mesh.topology.index_map(len(nodes)).size_local
        original = np.asarray(self.mesh.topology.original_cell_index[:local], dtype=np.intp)
        self.index = np.unravel_index(original, self.counts)
        """Each local cell's position along each axis."""
        self._widths = [np.diff(axis)[i] for axis, i in zip(nodes, self.index, strict=True)]
        self._spaces: dict[tuple[int, ...], Any] = {}
        self._fingerprints: dict[Any, Array] = {}

    def _quadrature(self, counts: Sequence[int]) -> dict[str, Array]:
        points, weights = zip(*map(unit_gauss, counts), strict=True)
        return {
            "points": np.ascontiguousarray(lattice(points).T),
            "weights": reduce(np.multiply.outer, weights).ravel(),
        }

    def measure(self, rules: Sequence[Gauss]) -> Any:
        quadrature = self._quadrature([rule.count for rule in rules])
        metadata = {f"quadrature_{name}": array for name, array in quadrature.items()}
        return ufl.Measure("dx", self.mesh, metadata={"quadrature_rule": "custom", **metadata})

    def measures(self, rules: Sequence[Gauss], degree: int) -> Measures:
        ends = []
        # Basix numbers the faces at the two ends of the last axis first and last.
        for step, facet in ((0, 0), (self.counts[-1] - 1, 2 * len(self.counts) - 1)):
            cells = np.flatnonzero(self.index[-1] == step)
            ends.append(
                np.column_stack([cells, np.full(len(cells), facet)]).astype(np.int32).ravel()
            )
        ds = ufl.Measure(
            "ds",
            self.mesh,
            subdomain_data=list(enumerate(ends, start=1)),
            metadata={"quadrature_degree": degree},
        )
        return Measures(self.measure(rules), ds(1), ds(2))

    def constant(self, value: float) -> Any:
        return dolfinx.fem.Constant(self.mesh, float(value))

    def by_cell(self, values: Array, rules: Sequence[Gauss]) -> Array:
        """Values at the lattice of Gauss points as (local cell, point), or as few as broadcast."""
        shape = [
            n
            for length, rule in zip(values.shape, rules, strict=True)
            for n in ((1, 1) if length == 1 else (-(-length // rule.count), rule.count))
        ]
        axes = range(len(shape))
        blocks = values.reshape(shape).transpose([*axes[::2], *axes[1::2]])
        index = tuple(i if n > 1 else 0 * i for i, n in zip(self.index, shape[::2], strict=True))
        return np.asarray(blocks[index])

    def coefficient(self, values: Array, rules: Sequence[Gauss]) -> Any:
        """A UFL coefficient with these values at the Gauss points.

        Data reach the forms only as values, so one compiled form serves every problem.
        """
        if values.size == 1:
            return self.constant(values.item())
        counts = tuple(rule.count for rule in rules)
        if counts not in self._spaces:
            element = basix.ufl.quadrature_element(self._shape, **self._quadrature(counts))
            self._spaces[counts] = dolfinx.fem.functionspace(self.mesh, element)
        function, blocks = dolfinx.fem.Function(self._spaces[counts]), self.by_cell(values, rules)
        dofs = self._spaces[counts].dofmap.list[: len(blocks)]
        function.x.array[dofs.reshape(len(blocks), *counts)] = blocks
        flat = blocks.reshape(len(blocks), prod(blocks.shape[1:]))
        self._fingerprints[function] = flat @ (
            2 + np.sin(np.outer(np.arange(flat.shape[1]), [1, 2.3]))
        )
        return function

    def kinds(self, coefficients: Sequence[Any], cells: Indices) -> tuple[Indices, Indices]:
        """Sort cells by size and by the values of the coefficients, to twelve digits.

        Return the position of one cell of each kind, and the kind of each cell.
        """
        columns = [
            *self._widths,
            *(column for c in coefficients for column in self._fingerprints[c].T),
        ]
        kind = np.zeros(len(cells), np.intp)
        first = kind[:0]
        for column in columns:
            mantissa, exponent = np.frexp(column[cells] * 1.1)
            _, code = np.unique(np.ldexp(np.round(mantissa, 12), exponent), return_inverse=True)
            _, first, kind = np.unique(
                kind * len(cells) + code, return_index=True, return_inverse=True
            )
        return first, kind


class DofMap:
    """A conforming space, as a DOLFINx space of separate cells and the map that joins them.

    Each product of the bases' functions is a multiple of one unknown, or is held to zero. The
    unknowns are numbered as their tensor is, and shared evenly among the ranks.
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
        self.bases, spans = tuple(bases), spans or [np.eye(basis.size) for basis in bases]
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

    def spread(self, mine: Array, function: Any) -> None:
        """Set a function of `space` from each rank's unknowns."""
        function.x.array[self.dofs] = np.append(allgather(mine), 0)[self.numbers] * self.scales

    def collect(self, assembled: Array) -> Array:
        """The transpose of `spread`, for an assembled vector."""
        weights = (assembled[self.dofs] * self.scales).ravel()
        summed = np.bincount(self.numbers.ravel() + 1, weights, self.size + 1)[1:]
        return np.asarray(allreduce(summed)[self.owned], dtype=float)

    def field(self, mine: Array) -> Field:
        whole = np.append(allgather(mine), 0)[self._numbering] * self._factors
        *space, time = self.bases
        return Field(GridBasis(tuple(space)), time, np.ascontiguousarray(np.moveaxis(whole, -1, 0)))
