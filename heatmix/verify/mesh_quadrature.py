"""The check's quadrature on the cells and the facets of a mesh.

All cells share one reference rule. A *special* cell, which an interface cuts or a narrow feature
meets, is integrated by a finer rule of its own, and the shared points get the weights that have the
same moments. Facets are few, and keep the points of their own rules.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise, product

import basix
import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.mesh_basis import legendre
from heatmix.elements.mesh_dofs import MeshDofs
from heatmix.elements.points import CellPoints
from heatmix.errors import SolverError
from heatmix.expressions.branches import joint_label
from heatmix.expressions.calculus import space_times_time
from heatmix.expressions.expression import ONE, Expression
from heatmix.meshes.cell_maps import FacetMaps
from heatmix.meshes.clipping import split
from heatmix.model.domain import Domain
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.runtime.ranks import allreduce
from heatmix.verify.cut_cells import CellBlocks, CellNodes, cut_rule, is_cut

# By dimension: how often a cut cell may be halved, and the least degree of a rule for data.
_DEPTH = {1: 0, 2: 2, 3: 0}
_DATA_DEGREE = {1: 17, 2: 11, 3: 9}
# Past so many tetrahedra, the cells themselves are fine enough for ordinary data.
_MANY_CELLS = 2000
# The most points that narrow features may take, which is about a gigabyte.
_MOST_POINTS = 20_000_000
_CHUNK = 20_000
# By the dimension of the facets: how often they are halved for an interface that moves, or a clip.
_HALVINGS = {1: 3, 2: 1}
# A patch under this share of the body may slip between the probes of a coarse cell.
_PATCH = 0.05
# The rule misses part of a patch's corner inside a block. Each halving leaves a quarter of that.
_CORNER_HALVINGS, _FEW_BLOCKS = 3, 500


def _reference_rule(cell: basix.CellType, degree: int) -> tuple[Array, Array]:
    """Basix's default rules have points on the faces, where data by group have two values."""
    tabulated = {basix.CellType.triangle: 30, basix.CellType.tetrahedron: 15}.get(cell, 0)
    kind = "xiao_gimbutas" if degree <= tabulated else "gauss_jacobi"
    points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType[kind])
    return np.asarray(points), np.asarray(weights)


class MeshQuadrature:
    """Over the part of some cells that lies in a support."""

    def __init__(
        self,
        model: Model,
        dofs: MeshDofs,
        where: Support,
        *functions: Expression,
        dense: bool = False,
    ) -> None:
        """The rule is for the product of one of the functions and two of the elements'."""
        self._domain = domain = model.domain
        self._mesh = mesh = dofs.mesh
        self._support = support = where.indicator
        cells, degree = dofs.cells, dofs.degree
        found = {f: domain.interfaces(f) for f in (support, *functions)}
        self._piecewise = [
            f
            for f, each in found.items()
            if any(name in each.curved or len(each.planes[name]) for name in domain.axes)
        ]
        self._moving = any(
            "t" in found[f].curved or len(found[f].planes["t"]) for f in self._piecewise
        )
        self._count = max(degree + 2, 4)
        whole = CellBlocks.whole(cells, domain.dimension)
        self._blocks = near_features(model, found, whole, mesh.maps.position_from_cube, self._count)
        self._suspects = np.setdiff1d(self._straddling(cells), self._blocks.cell)
        self._nodes = None if self._moving else self._special(0.0)
        special = self._nodes is None or allreduce(len(self._nodes.cell)) > 0
        of_product = 2 * degree + domain.measure.degree
        self._degree = 2 * of_product if special or dense else of_product + 1
        if any(f.variables - {"t"} for f in functions):
            self._degree = max(self._degree, of_product + 2)
            if domain.dimension < 3 or len(mesh.cells) < _MANY_CELLS:
                self._degree = max(self._degree, _DATA_DEGREE[domain.dimension])
        reference, self.unit_weights = _reference_rule(mesh.maps.cell_type, self._degree)
        if self._nodes is not None and support is not ONE and "t" not in support.variables:
            centres = CellPoints(mesh, cells, reference.mean(axis=0)[None])
            inside = centres.evaluate(support, np.zeros(1)).ravel() != 0
            cells = cells[inside | np.isin(cells, self._nodes.cell)]
        self.points = CellPoints(mesh, cells, reference)
        self.volumes = mesh.maps.scales(cells, reference) * self.unit_weights
        self._steady: dict[Expression, Array] = {}

    def weights(self, function: Expression, times: Array) -> Array:
        factors = space_times_time(function)
        if factors is None or "t" in self._support.variables:
            return self._weights(function, times)
        in_space, in_time = factors
        key = ONE if in_space.constant == 1 else function
        if key not in self._steady:
            self._steady[key] = self._weights(in_space, times[:1])
        return np.asarray(self._steady[key] * self.points.evaluate(in_time, times))

    def _weights(self, function: Expression, times: Array) -> Array:
        weights = np.asarray(self.points.within(self._support, function, times) * self.volumes)
        if self._nodes is not None:
            self._correct(weights, self._nodes, function, times)
        else:
            for i, t in enumerate(times[: len(weights)]):
                self._correct(weights[i : i + 1], self._special(t), function, times[i : i + 1])
        weights *= self._domain.measure.at(self.points.x[0])
        return weights

    def _correct(
        self, weights: Array, nodes: CellNodes, function: Expression, times: Array
    ) -> None:
        """Give each special cell the weights that have its moments."""
        mesh, cells = self._mesh, self.points.cells
        order = np.argsort(cells)
        degree = self._degree // 2
        at_points = legendre(mesh.maps.cell_type, degree, self.points.reference)
        moments = np.zeros((len(weights), len(special := np.unique(nodes.cell)), len(at_points)))
        for start in range(0, len(nodes.cell), _CHUNK):
            part = nodes[np.arange(start, min(start + _CHUNK, len(nodes.cell)))]
            reference = np.ascontiguousarray(part.x.T)
            x, jacobian = mesh.maps.mapped(part.cell, reference)
            place = list(x.T), times[: len(weights), None], mesh.original_cells[part.cell]
            masses = np.where(self._support(*place), function(*place), 0.0) + 0 * place[1]
            masses = masses * part.weight * np.abs(np.linalg.det(jacobian))
            table = legendre(mesh.maps.cell_type, degree, reference).T
            owners, firsts = np.unique(part.cell, return_index=True)
            rows = np.searchsorted(special, owners)
            for i, a, b in zip(rows, firsts, [*firsts[1:], None], strict=True):
                moments[:, i] += masses[:, a:b] @ table[a:b]
        rows = order[np.searchsorted(cells, special, sorter=order)]
        weights[:, rows] = moments @ (at_points * self.unit_weights)

    def _special(self, t: float) -> CellNodes:
        """The finer rule of the cells that an interface cuts, or that hold a narrow feature.

        Its points are in the reference cell.
        """
        curved = any(self._domain.interfaces(f).curved for f in self._piecewise)
        if curved or not self._mesh.maps.is_affine:
            return self._searched(self._suspects, t)
        nodes = CellNodes.joined([self._searched(self._suspects[:0], t), self._clipped(t)])
        return nodes[np.argsort(nodes.cell, kind="stable")]

    def _clipped(self, t: float) -> CellNodes:
        """The exact rule of straight simplices whose interfaces are planes."""
        mesh, domain, cells = self._mesh, self._domain, self._suspects
        found = [domain.interfaces(f).planes for f in self._piecewise]
        planes = [np.unique(np.concatenate([[], *(p[n] for p in found)])) for n in domain.axes]
        owners, parts = split(mesh.maps.nodes[cells], planes)
        # A plane runs on beyond the edge of its interface, through cells that need no rule.
        centres = np.einsum("pj,pja->ap", parts.mean(axis=1), mesh.maps.nodes[cells[owners]])
        labels = joint_label(self._piecewise, list(centres), t, mesh.original_cells[cells[owners]])
        labels = np.broadcast_to(labels, owners.shape)
        changes = (np.diff(labels) != 0) & (np.diff(owners) == 0)
        kept = np.isin(owners, owners[1:][changes])
        points, weights = _reference_rule(mesh.maps.cell_type, 2 * self._count + 1)
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        reference = (barycentric @ parts[kept])[..., 1:].reshape(-1, domain.dimension)
        weights = np.outer(np.abs(np.linalg.det(parts[kept])), weights).ravel()
        return CellNodes(np.repeat(cells[owners[kept]], len(points)), reference.T, weights)

    def _searched(self, suspects: Indices, t: float) -> CellNodes:
        """The rule of the blocks around features, and of those suspects that probes find cut."""
        mesh = self._mesh
        # Both sides of a layer are on one branch, so a thin one could lie between two probes.
        layers = [layer for f in self._piecewise for layer in _layers(self._domain, f)]

        def label(cell: Indices, unit: Array) -> Array:
            x = self._mesh.maps.position_from_cube(cell, unit)
            labels = mesh.original_cells[cell]
            sides = sum(np.searchsorted(planes, x[..., axis]) for axis, planes in layers)
            branches = joint_label(self._piecewise, list(np.moveaxis(x, -1, 0)), t, labels)
            return np.asarray(branches + np.pi * sides)  # so that their changes cannot cancel

        def label_inside(cell: Indices, unit: Array) -> Array:
            # A mesh that was made to follow a curved interface does so only roughly.
            return label(cell, 1e-4 + (1 - 2e-4) * unit)

        d, blocks = self._domain.dimension, self._blocks
        for _ in range(_CORNER_HALVINGS if d == 2 and self._piecewise and not self._moving else 0):
            if len(blocks) and (cut := is_cut(label, blocks)).sum() < _FEW_BLOCKS:
                blocks = blocks[~cut] + blocks[cut].halved()
        for part in np.array_split(suspects, len(suspects) // _CHUNK + 1):
            whole = CellBlocks.whole(part, d)
            blocks += whole[is_cut(label_inside, whole)]
        count = max(self._count, 6) if len(self._blocks) else self._count
        nodes = cut_rule(label, blocks, count, _DEPTH[d])
        reference, volume = mesh.maps.from_cube(nodes.x)
        return CellNodes(nodes.cell, reference.T, nodes.weight * volume)

    def _straddling(self, cells: Indices) -> Indices:
        """The cells that an interface may cut."""
        found = [self._domain.interfaces(f) for f in self._piecewise]
        if any(each.curved for each in found) or (found and self._mesh.is_curved):
            return cells
        nodes = self._mesh.maps.nodes[cells]
        cut = np.zeros(len(cells), bool)
        for each in found:
            for axis, name in enumerate(self._domain.axes):
                low, high = nodes[..., axis].min(axis=1), nodes[..., axis].max(axis=1)
                inner = low + 1e-9 * (high - low), high - 1e-9 * (high - low)
                cut |= np.ptp(np.searchsorted(each.planes[name], inner), axis=0) > 0
        return cells[cut]


class FacetQuadrature:
    """Over this rank's facets of a wall."""

    def __init__(
        self,
        model: Model,
        dofs: MeshDofs,
        support: Support,
        *functions: Expression,
        dense: bool = False,
    ) -> None:
        domain = model.domain
        facets = FacetMaps(dofs.mesh.maps, dofs.own_facets(domain, support))
        self._support = support.indicator
        every = np.arange(len(facets.cells))
        d = facets.dimension
        parts = (support.indicator, *functions)
        count = dofs.degree + 3
        nodes = CellNodes(every, np.zeros((0, len(every))), np.ones(len(every)))

        piecewise = [function for function in parts if not domain.interfaces(function).smooth]

        def label(which: Indices, unit: Array) -> Array:
            if not piecewise:
                return np.zeros(())
            x = list(np.moveaxis(facets.position(which, unit), -1, 0))
            cells = dofs.mesh.original_cells[facets.cells[which]]
            return joint_label(piecewise, x, domain.horizon / 3, cells)

        if d:
            blocks = near_features(model, parts, CellBlocks.whole(every, d), facets.position, count)
            whole = CellBlocks.whole(np.setdiff1d(every, blocks.cell), d)
            moving = any("t" in domain.interfaces(f).curved for f in parts)
            for _ in range(_HALVINGS[d] if dense or moving else 0):
                whole = whole.halved()
            nodes = cut_rule(label, blocks + whole, max(count, 7) if len(blocks) else count, 0)
        reference, areas = facets.mapped(nodes.cell, nodes.x)
        self.points = CellPoints(dofs.mesh, facets.cells[nodes.cell], reference[:, None])
        self._weights = (nodes.weight * areas)[:, None] * domain.measure.at(self.points.x[0], True)

    def weights(self, function: Expression, times: Array) -> Array:
        return np.asarray(self._weights * self.points.within(self._support, function, times))


def _layers(domain: Domain, function: Expression) -> list[tuple[int, Array]]:
    """The axis and the planes across it, if no other axis has any."""
    planes = domain.interfaces(function).planes
    crossed = [(axis, planes[name]) for axis, name in enumerate(domain.axes) if len(planes[name])]
    return crossed if len(crossed) == 1 else []


def _small_boxes(domain: Domain, function: Expression) -> Array:
    """The narrow features in space, and the patches that close planes enclose on every axis."""
    interfaces = domain.interfaces(function)
    spans = []
    for name in domain.axes:
        planes, length = interfaces.planes[name], domain.bounds.length(name)
        spans.append([pair for pair in pairwise(planes) if pair[1] - pair[0] < _PATCH * length])
    patches = np.reshape(list(product(*spans)), (-1, domain.dimension, 2))
    return np.concatenate([interfaces.features[:, :-1], patches])


def near_features(
    model: Model,
    functions: Iterable[Expression],
    blocks: CellBlocks,
    position: Callable[[Indices, Array], Array],
    count: int,
) -> CellBlocks:
    """The blocks that meet a feature, halved until none is much wider than one that it meets."""
    features = np.unique(np.concatenate([_small_boxes(model.domain, f) for f in functions]), axis=0)
    leaves = blocks[blocks.size < 0]
    while len(blocks) and len(features):
        lines = [np.array([0, 0.5, 1])] * len(blocks.low)
        x = position(blocks.cell[:, None], blocks.points(*lines))
        low = x.min(axis=1)
        high = x.max(axis=1)
        wide = np.zeros(len(blocks), bool)
        for start, end in features.transpose(0, 2, 1):
            meets = ((low <= end) & (high >= start)).all(axis=1)
            wide |= meets & (high - low > 2 * (end - start)).any(axis=1)
        leaves, blocks = leaves + blocks[~wide & (blocks.size < 1)], blocks[wide].halved()
        if (len(leaves) + len(blocks)) * max(count, 6) ** len(blocks.low) > _MOST_POINTS:
            raise SolverError(
                f"{model.keys_in(functions)} has a feature that is far too narrow for the cells "
                "around it; refine the mesh there"
            )
    return leaves
