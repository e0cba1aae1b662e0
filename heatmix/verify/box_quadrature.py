"""The check's quadrature on a box: a lattice that follows the data, corrected on cut cells."""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.contraction import my_part, spread
from heatmix.elements.nodes import divided, merged, no_wider_than
from heatmix.elements.points import Lattice, Points
from heatmix.expressions.branches import joint_label
from heatmix.expressions.calculus import separated, space_times_time
from heatmix.expressions.expression import CONDITIONS, ONE, Expression
from heatmix.model.domain import Domain
from heatmix.model.support import Support
from heatmix.runtime.ranks import share
from heatmix.verify.cut_cells import CellBlocks, cut_rule, is_cut
from heatmix.verify.gauss import cardinal, composite

# By the number of variables of space: the least number of cells along one that data vary on.
_CELLS = {1: 24, 2: 9, 3: 3}
# By dimension: how often a cut cell may be halved.
_DEPTH = {1: 0, 2: 4, 3: 0}
# By dimension: the parts of a cell in a dense rule.
_DENSE = {0: 1, 1: 5, 2: 2, 3: 1}


class BoxQuadrature:
    """Gauss's points in the cells of a grid, cropped to the support if that stands still."""

    def __init__(
        self,
        domain: Domain,
        grid: Sequence[Array],
        degrees: Sequence[int],
        support: Support,
        functions: Sequence[Expression],
        dense: bool = False,
    ) -> None:
        self._domain, self._support, self._on_wall = domain, support.indicator, support.on_wall
        found = [domain.interfaces(f) for f in (self._support, *functions)]
        varying = {v for f in functions if f.op not in CONDITIONS for v in f.variables} - {"t"}
        self._nodes, self._counts = [], []
        for axis, (name, nodes, degree) in enumerate(zip(domain.axes, grid, degrees, strict=True)):
            nodes = merged(nodes, np.concatenate([each.lines(name) for each in found]))
            if dense:
                dimension = domain.dimension - 1 if support.on_wall else domain.dimension
                nodes = divided(nodes, _DENSE[dimension])
            if name in varying:
                nodes = no_wider_than(nodes, domain.bounds.length(name) / _CELLS[len(varying)])
            # On a cut cell the points interpolate the product of two functions. In a solid that
            # is too dear, and they hold the smoother of the two to degree 3.
            if any(name in each.curved for each in found):
                count = degree + 1 + (degree if domain.dimension < 3 else 3)
            else:
                count = degree + (2 if name in varying else 1)
            on_face = axis == support.normal
            self._nodes.append(np.array([support.position]) if on_face else nodes)
            self._counts.append(1 if on_face else count + domain.measure.extra_points(axis))
        self._rules = [
            composite(nodes, count) if len(nodes) > 1 else (nodes, np.ones(1))
            for nodes, count in zip(self._nodes, self._counts, strict=True)
        ]
        self._steady: dict[Expression, Array] = {}
        if self._support is not ONE and "t" not in self._support.variables:
            self._steady[ONE] = my_part(self._cropped(self._weights(ONE, np.zeros(1))))
        first, *others = (points for points, _ in self._rules)
        self.points: Points = Lattice([first[share(len(first))], *others])

    def _cropped(self, weights: Array) -> Array:
        """Drop the cells before the first and after the last that have weight, on each axis."""
        for axis, count in enumerate(self._counts if weights.any() else ()):
            others = tuple(a for a in range(weights.ndim) if a != axis + 1)
            first, last = np.flatnonzero(weights.any(axis=others))[[0, -1]] // count
            kept = np.arange(first * count, (last + 1) * count)
            self._nodes[axis] = self._nodes[axis][first : last + 2]
            self._rules[axis] = self._rules[axis][0][kept], self._rules[axis][1][kept]
            weights = weights.take(kept, axis + 1)
        return weights

    def weights(self, function: Expression, times: Array) -> Array:
        factors = space_times_time(function)
        if factors is None or "t" in self._support.variables:
            return my_part(self._weights(function, times))
        in_space, in_time = factors
        key = ONE if in_space.constant == 1 else function
        if key not in self._steady:
            self._steady[key] = my_part(self._weights(in_space, times[:1]))
        return np.asarray(self._steady[key] * self.points.evaluate(in_time, times))

    def _weights(self, function: Expression, times: Array) -> Array:
        axes = range(len(self._nodes))
        functions, supports = (separated(f, self._domain.axes) for f in (function, self._support))
        density = self._domain.measure.at(
            spread(self._rules[0][0], 1, len(axes) + 1), self._on_wall
        )
        if functions is None or supports is None:
            return density * self._over(axes, function, self._support, times)
        factors = (self._over([a], functions[a], supports[a], times) for a in axes)
        return reduce(np.multiply, factors, np.asarray(density))

    def _over(
        self, axes: Sequence[int], function: Expression, support: Expression, times: Array
    ) -> Array:
        """The weights along some axes, for functions that do not depend on the others."""
        ndim = len(self._nodes) + 1
        lattice = Lattice([x if a in axes else x[:1] for a, (x, _) in enumerate(self._rules)])
        weights = reduce(np.multiply, (spread(self._rules[a][1], a + 1, ndim) for a in axes))
        weights = weights * lattice.within(support, function, times)
        free = [a for a in axes if len(self._nodes[a]) > 1]
        names = {self._domain.axes[a] for a in free}
        if curved := [f for f in (function, support) if self._domain.interfaces(f).curved & names]:
            self._correct(weights, free, curved, function, support, times[: len(weights)])
        return np.asarray(weights)

    def _correct(
        self,
        weights: Array,
        free: Sequence[int],
        curved: Sequence[Expression],
        function: Expression,
        support: Expression,
        times: Array,
    ) -> None:
        """Give each cut cell the weights that integrate the interpolant through its points."""
        moving = any("t" in f.variables for f in curved)
        shape = (len(times) if moving else 1, *(len(self._nodes[a]) - 1 for a in free))

        def place(cell: Indices, unit: Array) -> tuple[list[Array], Array]:
            time, *index = np.unravel_index(cell, shape)
            x = [nodes[:1] for nodes in self._nodes]
            for a, i, s in zip(free, index, unit, strict=True):
                x[a] = self._nodes[a][i] + np.diff(self._nodes[a])[i] * s
            return x, times[time]

        def label(cell: Indices, unit: Array) -> Array:
            return joint_label(curved, *place(cell, unit))

        blocks = CellBlocks.whole(np.arange(prod(shape)), len(free))
        blocks = blocks[is_cut(label, blocks)]
        counts = [self._counts[a] for a in free]
        nodes = cut_rule(label, blocks, max(counts) // 2 + 2, _DEPTH[len(free)])
        x, t = place(nodes.cell, nodes.x)
        t = t[None] if moving else times[:, None]
        masses = np.where(support(x, t), function(x, t), 0.0) * nodes.weight + 0 * t
        starts = np.searchsorted(nodes.cell, blocks.cell)
        tables = [cardinal(s, n) for s, n in zip(nodes.x, counts, strict=True)]
        for cell, start, end in zip(blocks.cell, starts, [*starts[1:], None], strict=False):
            time, *index = np.unravel_index(cell, shape)
            *outer, last = (table[start:end] for table in tables)
            fitted = masses[:, start:end]
            for table in outer:
                fitted = fitted[..., None, :] * table.T
            part = [slice(time, time + 1) if moving else slice(None)] + [slice(1)] * len(x)
            for a, i, n in zip(free, index, counts, strict=True):
                part[a + 1] = slice(n * i, n * (i + 1))
            volume = prod(np.diff(self._nodes[a])[i] for a, i in zip(free, index, strict=True))
            weights[*part] = volume * (fitted @ last).reshape(weights[*part].shape)
