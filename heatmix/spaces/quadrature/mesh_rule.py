"""Quadrature of data on the cells of a mesh, fitted on cut cells as `grid_rule` explains."""

from collections.abc import Sequence

import basix
import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.contraction import spread
from heatmix.elements.mesh_basis import Geometry
from heatmix.expressions.expression import Expression
from heatmix.expressions.interfaces import piece
from heatmix.model.model import Model
from heatmix.spaces.quadrature.cut_cells import cut_rule, probes, steepest_last
from heatmix.spaces.quadrature.grid_rule import finite


def has_interfaces_in_space(model: Model, function: Expression) -> bool:
    interfaces = model.interfaces(function)
    return any(name in interfaces.curved or len(interfaces.planes[name]) for name in model.space)


def samples_per_axis(dimension: int, degree: int) -> int:
    """How finely a cell is searched for seams. Rules of two degrees miss different slivers."""
    return 13 + degree if dimension < 3 else 3 + degree // 4


class MeshRule:
    """One reference rule on some cells. On cut cells it fits polynomials of half its degree.

    Its results are shaped (time, cell, point).
    """

    def __init__(self, model: Model, geometry: Geometry, cells: Indices, degree: int) -> None:
        self._model, self._geometry, self._degree, self.cells = model, geometry, degree, cells
        self.points, self.unit_weights = basix.make_quadrature(geometry.cell_type, degree)
        x, jacobian = geometry.mapped(cells[:, None], self.points[None])
        self._x = list(np.moveaxis(x, -1, 0))
        self.volumes = np.abs(np.linalg.det(jacobian)) * self.unit_weights
        self._labels = geometry.mesh.original_cells[cells]
        self._cuts: dict[tuple[Expression, ...], tuple[Indices, Indices, Array, Array, Array]] = {}

    def weights(self, function: Expression, support: Expression, times: Array) -> Array:
        """Weights that integrate against function × support at each time, or once if steady."""
        if "t" not in function.variables | support.variables:
            times = times[:1]
        place = (self._x, times[:, None, None], self._labels[:, None])
        values = np.where(support(*place), function(*place), 0.0)
        weights = np.broadcast_to(values, (len(times), *self.volumes.shape)) * self.volumes
        seamed = tuple(f for f in (function, support) if has_interfaces_in_space(self._model, f))
        if any(
            "t" in self._model.interfaces(f).curved or len(self._model.interfaces(f).planes["t"])
            for f in seamed
        ):
            for i, t in enumerate(times):
                self._fit(
                    weights[i : i + 1], self._cut(seamed, t), function, support, times[i : i + 1]
                )
        elif seamed:
            if seamed not in self._cuts:
                self._cuts[seamed] = self._cut(seamed, times[0])
            self._fit(weights, self._cuts[seamed], function, support, times)
        return finite(weights)

    def _cut(
        self, seamed: Sequence[Expression], t: float
    ) -> tuple[Indices, Indices, Array, Array, Array]:
        """The cut cells; and each point's cell, reference coordinates, position and weight."""
        geometry, dimension = self._geometry, self._model.dimension
        samples = samples_per_axis(dimension, self._degree)

        def label(which: Indices, cube: Array) -> Array:
            x = geometry.position(self.cells[which], geometry.from_cube(cube)[0])
            at = (list(np.moveaxis(x, -1, 0)), t, self._labels[which])
            return np.asarray(
                sum(k * piece(f, *at) for k, f in zip((1, 2.71), seamed, strict=False))
            )

        # The probes stay clear of the cells' faces, where a mesh made to follow a seam has it.
        lattice = 1e-4 + (1 - 2e-4) * probes(dimension, samples)
        labels = label(spread(np.arange(len(self.cells)), 0, lattice.ndim), lattice[:, None])
        labels = np.broadcast_to(labels, (len(self.cells), *lattice.shape[1:]))
        cut = np.flatnonzero(np.ptp(labels, axis=tuple(range(1, labels.ndim))) > 0)
        count = self._degree // 4 + 2
        owner, cube, weight = cut_rule(
            lambda which, cube: label(cut[which], cube), steepest_last(labels[cut]), count, samples
        )
        reference, volume = geometry.from_cube(cube)
        x, jacobian = geometry.mapped(self.cells[cut[owner]], reference)
        return cut, owner, reference, x, weight * volume * np.abs(np.linalg.det(jacobian))

    def _fit(
        self,
        weights: Array,
        cuts: tuple[Indices, Indices, Array, Array, Array],
        function: Expression,
        support: Expression,
        times: Array,
    ) -> None:
        """Overwrite the weights of the cut cells."""
        cut, owner, reference, x, weight = cuts
        place = (list(x.T), times[:, None], self._labels[cut[owner]])
        masses = np.where(support(*place), function(*place), 0.0) * weight
        masses = np.broadcast_to(masses, (len(times), len(weight)))
        to_weights = self._polynomials(self.points) * self.unit_weights
        starts = np.searchsorted(owner, np.arange(len(cut) + 1))
        for cell, start, end in zip(cut, starts, starts[1:], strict=False):
            moments = masses[:, start:end] @ self._polynomials(reference[start:end]).T
            weights[:, cell] = moments @ to_weights

    def _polynomials(self, reference: Array) -> Array:
        kind, cell = basix.PolynomialType.legendre, self._geometry.cell_type
        points = np.ascontiguousarray(reference)
        return np.asarray(basix.tabulate_polynomials(kind, cell, self._degree // 2, points))
