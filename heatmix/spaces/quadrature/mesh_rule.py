"""Quadrature of data on the cells of a mesh, fitted on cut cells as `grid_rule` explains."""

from collections.abc import Sequence
from functools import cached_property, partial

import basix
import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.contraction import spread
from heatmix.elements.mesh_basis import legendre
from heatmix.elements.points import CellPoints
from heatmix.errors import SolverError
from heatmix.expressions.branches import branch_label, joint_label
from heatmix.expressions.expression import CONDITIONS, ONE, Expression
from heatmix.meshes.clipping import split
from heatmix.meshes.mesh import Mesh
from heatmix.model.domain import Domain
from heatmix.model.model import Model
from heatmix.spaces.quadrature.cut_cells import cut_rule, plain_rule, probes, steepest_last
from heatmix.spaces.quadrature.grid_rule import finite
from heatmix.spaces.quadrature.subcells import (
    broad_boxes,
    corners_of,
    meeting,
    narrow_boxes,
    subcells,
)
from heatmix.spaces.space import START

type _Cuts = tuple[Indices, Indices, Array, Array, Array]
"""Some cells; and each point's cell, reference coordinates, position and weight."""

_CHUNK = 100_000
# By dimension: the Gauss points per axis on a part that may be twice as wide as a feature.
_POINTS = {1: 16, 2: 12, 3: 10}


def has_interfaces_in_space(domain: Domain, function: Expression) -> bool:
    interfaces = domain.interfaces(function)
    return bool(len(broad_boxes(domain, function))) or any(
        name in interfaces.curved or not np.isin(interfaces.lines(name), domain.bounds[name]).all()
        for name in domain.axes
    )


def may_be_cut(domain: Domain, mesh: Mesh, cells: Indices, function: Expression) -> Array:
    """For each cell, whether an interface or a narrow feature may lie in it at some time."""
    if not has_interfaces_in_space(domain, function):
        return np.zeros(len(cells), bool)
    interfaces = domain.interfaces(function)
    if interfaces.curved or len(interfaces.planes["t"]) or mesh.is_curved:
        return np.ones(len(cells), bool)
    nodes = mesh.maps.nodes[cells]
    boxes = np.concatenate([narrow_boxes(domain, function, 0.0), interfaces.features[:, :-1]])
    found = np.isin(np.arange(len(cells)), meeting(mesh, nodes, boxes)[0])
    for name, x in zip(domain.axes, np.moveaxis(nodes, -1, 0), strict=True):
        room = 1e-9 * np.ptp(x, axis=1)
        ends = np.searchsorted(interfaces.planes[name], [x.min(1) + room, x.max(1) - room])
        found |= ends[0] != ends[1]
    return found


def _is_stepped(function: Expression) -> bool:
    """Whether it varies in space only through conditions, and so is level between its jumps."""
    if function.op in CONDITIONS or function.variables <= {"t"}:
        return True
    return bool(function.args) and all(map(_is_stepped, function.args))


def _inner_rule(cell: basix.CellType, degree: int) -> tuple[Array, Array]:
    """Three of Basix's default rules have points on the faces, where data may have two values."""
    on_faces = cell == basix.CellType.tetrahedron and degree in (4, 5, 7)
    kind = basix.QuadratureType["xiao_gimbutas" if on_faces else "default"]
    points, weights = basix.make_quadrature(cell, degree, kind)
    return np.asarray(points), np.asarray(weights)


def samples_per_axis(dimension: int, degree: int) -> int:
    """How finely a cell is searched for interfaces. Rules of two degrees miss different slivers."""
    return 13 + degree if dimension < 3 else 3 + degree // 4


class MeshRule:
    """One reference rule on some cells. On cut cells it fits polynomials of half its degree.

    Its results are shaped (time, cell, point). `weights` hold the body's measure, and `volumes`
    are those of the cells as drawn.
    """

    def __init__(
        self,
        body: Model | Domain,
        mesh: Mesh,
        cells: Indices,
        degree: int,
        support: Expression = ONE,
    ) -> None:
        """With a model, its errors name the keys of the functions."""
        self._domain = body.domain if isinstance(body, Model) else body
        self._keys_in = body.keys_in if isinstance(body, Model) else lambda _: "a heater"
        self._mesh, self.cells, self._degree, self._support = mesh, cells, degree, support
        reference, self.unit_weights = _inner_rule(mesh.maps.cell_type, degree)
        self.points = CellPoints(mesh, cells, reference)
        self.volumes = mesh.maps.scales(cells, reference) * self.unit_weights
        self._labels = mesh.original_cells[cells]
        self._cuts: dict[tuple[Expression, ...], tuple[float, _Cuts]] = {}

    def weights(self, function: Expression, times: Array) -> Array:
        """Weights that integrate against function × support at each time, or once if steady."""
        if "t" in self._support.variables or function.variables - {"t"} or function.is_opaque:
            return self._weights(function, times)
        return np.asarray(self._of_support * function((), times[:, None, None]))

    @cached_property
    def _of_support(self) -> Array:
        return self._weights(ONE, START)

    def _weights(self, function: Expression, times: Array) -> Array:
        weights = self.drawn_weights(function, times)
        weights *= self._domain.measure.at(self.points.x[0])
        return weights

    def drawn_weights(self, function: Expression, times: Array) -> Array:
        """`weights` without the measure, for the cells as drawn."""
        support = self._support
        if "t" not in function.variables | support.variables:
            times = times[:1]
        values = self.points.within(support, function, times)
        weights = np.broadcast_to(values, (len(times), *self.volumes.shape)) * self.volumes
        piecewise = tuple(
            f for f in (function, support) if has_interfaces_in_space(self._domain, f)
        )
        if not piecewise:
            return finite(weights)
        # Between two lines in time the interfaces and features stay put, unless an interface moves.
        found = [self._domain.interfaces(f) for f in piecewise]
        changes = np.unique(np.concatenate([interfaces.lines("t") for interfaces in found]))
        moving = any("t" in interfaces.curved for interfaces in found)
        stage = times if moving else np.searchsorted(changes[changes > 0], times)
        for run in np.split(np.arange(len(times)), np.flatnonzero(np.diff(stage)) + 1):
            if self._cuts.get(piecewise, [None])[0] != stage[run[0]]:
                self._cuts[piecewise] = stage[run[0]], self._cut(piecewise, times[run].mean())
            part = slice(run[0], run[-1] + 1)
            self._fit(weights[part], self._cuts[piecewise][1], function, times[part])
        return finite(weights)

    def _cut(self, piecewise: Sequence[Expression], t: float) -> _Cuts:
        """A rule of their own for the cells that an interface cuts or a narrow feature meets."""
        mesh, dimension = self._mesh, self._domain.dimension
        is_curved = any(self._domain.interfaces(f).curved for f in piecewise)
        if mesh.maps.is_affine and not is_curved and all(map(_is_stepped, piecewise)):
            return self._clipped(piecewise, t)
        samples = samples_per_axis(dimension, self._degree)
        boxes = np.concatenate([narrow_boxes(self._domain, f, t) for f in piecewise])
        dividing = np.concatenate([narrow_boxes(self._domain, f, t, False) for f in piecewise])
        if (parts := subcells(mesh, self.cells, dividing)) is None:
            raise SolverError(
                f"{self._keys_in(piecewise)} has a part too thin to integrate on this mesh; "
                "widen it, or give a mesh that follows it"
            )
        cell, low, size = parts[0], parts[1], parts[2] - parts[1]

        near = meeting(mesh, mesh.maps.nodes[self.cells], boxes)[0]
        is_near = np.isin(cell, near)
        if len(near):
            corners = corners_of(mesh, self.cells[cell], *parts[1:])
            is_near = np.isin(np.arange(len(cell)), meeting(mesh, corners, boxes)[0])

        def label(which: Indices, unit: Array) -> Array:
            cube = low[:, which] + size[:, which] * unit if len(near) else unit
            position = mesh.maps.position_from_cube(self.cells[cell[which]], cube)
            x = list(np.moveaxis(position, -1, 0))
            labels = np.zeros(())
            for f in piecewise:
                labels = 2.71 * labels + branch_label(f, x, t, self._labels[cell[which]])
                # A line that clips a small box's corner between two probes still crosses planes.
                for name, along in zip(self._domain.axes, x, strict=True) if len(near) else ():
                    side = np.searchsorted(self._domain.interfaces(f).planes[name], along)
                    labels = 1.37 * labels + side * is_near[which]
            return labels

        # The probes stay clear of the cells' faces, on which a mesh may have the interface.
        inner = 1e-4 + (1 - 2e-4) * probes(dimension, samples)
        doubtful = np.any([may_be_cut(self._domain, mesh, self.cells, f) for f in piecewise], 0)
        suspects = np.flatnonzero(doubtful[cell])
        cut_parts = []
        orders = []
        for some in np.array_split(suspects, len(suspects) * inner.size // (10 * _CHUNK) + 1):
            labels = label(spread(some, 0, inner.ndim), inner[:, None])
            labels = np.broadcast_to(labels, (len(some), *inner.shape[1:]))
            crossed = np.ptp(labels, axis=tuple(range(1, labels.ndim))) > 0
            cut_parts.append(some[crossed])
            orders.append(steepest_last(labels[crossed]))
        cut = np.concatenate(cut_parts)
        count = self._degree // 4 + 2
        owner, unit, weight = cut_rule(
            lambda which, unit: label(cut[which], unit), np.concatenate(orders), count, samples
        )
        special = np.union1d(cell[cut], near)
        plain = np.setdiff1d(np.flatnonzero(np.isin(cell, special)), cut)
        uncut = plain_rule(plain, dimension, max(count, _POINTS[dimension]))
        owner, unit, weight = map(np.hstack, zip((cut[owner], unit, weight), uncut, strict=True))
        order = np.argsort(cell[owner], kind="stable")
        owner, unit, weight = owner[order], unit[:, order], weight[order]
        reference, volume = mesh.maps.from_cube(low[:, owner] + size[:, owner] * unit)
        x = np.empty_like(reference)
        weight = weight * volume * size.prod(axis=0)[owner]
        for i in range(0, len(x), _CHUNK):
            run = slice(i, i + _CHUNK)
            x[run], jacobian = mesh.maps.mapped(self.cells[cell[owner[run]]], reference[run])
            weight[run] *= np.abs(np.linalg.det(jacobian))
        return special, cell[owner], reference, x, weight

    def _clipped(self, piecewise: Sequence[Expression], t: float) -> _Cuts:
        """The exact rule of straight simplices that planes cut. Probes would miss their corners."""
        maps, domain = self._mesh.maps, self._domain
        found = [domain.interfaces(f).planes for f in piecewise]
        planes = [np.unique(np.concatenate([each[name] for each in found])) for name in domain.axes]
        owner, parts = split(maps.nodes[self.cells], planes)
        corners = parts @ maps.nodes[self.cells[owner]]
        labels = joint_label(piecewise, list(corners.mean(axis=1).T), t, self._labels[owner])
        differs = np.diff(np.broadcast_to(labels, owner.shape)) != 0
        special = np.unique(owner[1:][differs & (np.diff(owner) == 0)])
        kept = np.isin(owner, special)
        unit, weights = _inner_rule(maps.cell_type, self._degree // 2 + 3)
        shares = np.column_stack([1 - unit.sum(axis=1), unit])
        reference, x = (
            (shares @ each[kept]).reshape(-1, domain.dimension)
            for each in (parts[..., 1:], corners)
        )
        sizes = np.abs(np.linalg.det(corners[kept, 1:] - corners[kept, :1]))
        return (
            special,
            owner[kept].repeat(len(unit)),
            reference,
            x,
            np.outer(sizes, weights).ravel(),
        )

    def _fit(self, weights: Array, cuts: _Cuts, function: Expression, times: Array) -> None:
        """Overwrite the weights of the cells that have their own rule."""
        special, owner, reference, x, weight = cuts
        polynomials = partial(legendre, self._mesh.maps.cell_type, self._degree // 2)
        to_weights = polynomials(self.points.reference) * self.unit_weights
        weights[:, special] = 0
        chunk = 1 + 10 * _CHUNK // max(len(times), 10)
        for first in range(0, len(owner), chunk):
            run = slice(first, first + chunk)
            place = (list(x[run].T), times[:, None], self._labels[owner[run]])
            masses = np.where(self._support(*place), function(*place), 0.0) * weight[run]
            masses = np.atleast_2d(masses)
            table = polynomials(reference[run]).T
            cells, starts = np.unique(owner[run], return_index=True)
            for cell, start, end in zip(cells, starts, [*starts[1:], None], strict=True):
                weights[:, cell] += masses[:, start:end] @ table[start:end] @ to_weights
