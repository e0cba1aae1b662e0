"""The points at which a solution is shown, on cells small enough to show its polynomials."""

import itertools
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.nodes import merged
from heatmix.elements.points import CellPoints, Lattice, Points
from heatmix.expressions.sampling import lattice, lattice_cells
from heatmix.meshes.mesh import Mesh
from heatmix.model.outputs import Trajectory
from heatmix.model.support import Support
from heatmix.solution.discrete import DiscreteSolution

# By dimension: the least and the most points on an axis of a box. The least look smooth in a
# picture, and the most keep a file to about 10⁵ points.
_POINTS = {1: (401, 2001), 2: (101, 201), 3: (33, 49)}
_ALONG_WALL = 200  # about so many points lie along a wall of a mesh, which looks smooth


def subdivision_of(answer: DiscreteSolution) -> "_BoxSubdivision | _MeshSubdivision":
    mesh = answer.scheme.mesh
    return _BoxSubdivision(answer) if mesh is None else _MeshSubdivision(answer, mesh)


@dataclass(frozen=True)
class _BoxSubdivision:
    """One lattice over the whole box. A face counts as one facet."""

    answer: DiscreteSolution
    pieces = 1
    """Into how many parts the body can be divided among the ranks."""

    def body(self, part: slice) -> tuple[Points, Indices]:
        """The points of some of those pieces, and small cells with corners in VTK's order."""
        axes = self._axes()
        return Lattice(axes), _blocks(list(map(len, axes)))

    def wall(self, support: Support) -> Points:
        """Of a plate: a row of points along each facet."""
        assert support.normal is not None
        axes = self._axes()
        axes[support.normal] = np.array([support.position])
        return Lattice(axes)

    def on_boundary(self, points: Array) -> Array:
        """(point, face): which of the whole body's points lie on each face of the box."""
        return np.hstack([points == ends for ends in self.answer.model.domain.extent.T])

    def _axes(self) -> list[Array]:
        """Even coordinates, with one on each side of a support's edge, so that it stays sharp."""
        model, scheme = self.answer.model, self.answer.scheme
        domain = model.domain
        observed = [output.support for output in model.outputs if isinstance(output, Trajectory)]
        interfaces = [domain.interfaces(s.indicator) for s in (*model.heated_supports, *observed)]
        axes = []
        for name, nodes, degree in zip(domain.axes, scheme.grid, scheme.degrees, strict=False):
            count = int(np.clip((len(nodes) - 1) * degree + 1, *_POINTS[domain.dimension]))
            evenly = np.linspace(*domain.bounds[name], count)
            edges = np.concatenate([[], *(found.planes[name] for found in interfaces)])
            gap = 1e-6 * domain.bounds.length(name)
            clear = np.abs(evenly[:, None] - edges).min(axis=1, initial=np.inf) > 2 * gap
            axes.append(merged(evenly[clear], np.add.outer(edges, [-gap, gap]).ravel()))
        return axes


@dataclass(frozen=True)
class _MeshSubdivision:
    """Each cell has points of its own, just inside it, so that jumps between cells stay sharp."""

    answer: DiscreteSolution
    mesh: Mesh

    @property
    def pieces(self) -> int:
        return len(self.mesh.cells)

    def _divided_cell(self) -> tuple[Array, Indices]:
        d = self.mesh.dimension
        least = (_POINTS[d][0] ** d / self.pieces) ** (1 / d)
        parts = max(self.answer.scheme.degrees[0], round(least))
        return _reference_cell(d, parts, self.mesh.maps.is_simplex)

    def on_boundary(self, points: Array) -> Array:
        """(point, facet): which lie on each facet of their cell, if that is an outer one."""
        maps, (reference, _) = self.mesh.maps, self._divided_cell()
        on_facet = (maps.margins(reference) < 1e-9) @ (maps.margins(maps.facet_middles).T < 1e-9)
        is_outer = np.zeros(self.mesh.facet_numbers.shape, bool)
        is_outer[*self.mesh.boundary.T] = True
        return np.asarray(is_outer[:, None] & on_facet).reshape(len(points), -1)

    def body(self, part: slice) -> tuple[Points, Indices]:
        reference, small = self._divided_cell()
        cells = np.arange(self.pieces)[part]
        inner = reference + 1e-7 * (reference.mean(axis=0) - reference)
        corners = len(reference) * np.arange(len(cells))[:, None, None] + small
        return CellPoints(self.mesh, cells, inner), corners.reshape(-1, small.shape[1])

    def wall(self, support: Support) -> Points:
        from heatmix.meshes.cell_maps import FacetMaps

        mesh = self.mesh
        maps = FacetMaps(mesh.maps, self.answer.model.domain.facets(mesh, support))
        parts = max(self.answer.scheme.degrees[0], round(_ALONG_WALL / len(maps.cells)))
        shares = np.linspace(0, 1, parts + 1)[None, None]
        reference, _ = maps.reference(np.arange(len(maps.cells))[:, None], shares)
        return CellPoints(mesh, maps.cells, reference)


def _blocks(sizes: list[int]) -> Indices:
    """The cells of a lattice, with their corners in VTK's order."""
    return lattice_cells(sizes)[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2 ** len(sizes)]]


def _reference_cell(dimension: int, parts: int, simplex: bool) -> tuple[Array, Indices]:
    """The points and small cells of a reference cell. A simplex is cut as Freudenthal does."""
    sizes = [parts + 1] * dimension
    points = lattice([np.linspace(0, 1, parts + 1)] * dimension).T
    if not simplex:
        return points, _blocks(sizes)
    first = np.indices([parts] * dimension).reshape(dimension, -1, 1)
    stairs = np.tri(dimension + 1, dimension, -1, int).T
    paths = [first + stairs[list(axes), None] for axes in itertools.permutations(range(dimension))]
    cells = np.concatenate([np.ravel_multi_index(tuple(path), sizes) for path in paths])
    points = -np.diff(points, axis=1, append=0)  # takes x ≥ y ≥ z to the reference simplex
    used, cells = np.unique(cells[(points[cells] > -1e-12).all(axis=(1, 2))], return_inverse=True)
    return points[used], cells.reshape(-1, dimension + 1)
