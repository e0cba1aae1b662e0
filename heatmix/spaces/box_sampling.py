"""Quadrature points on a box, and the modes at them."""

from collections.abc import Sequence

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import my_part, over_space, transposed
from heatmix.elements.points import Lattice
from heatmix.expressions.expression import ONE, Expression
from heatmix.model.support import Support
from heatmix.runtime.ranks import share
from heatmix.spaces.modes import Modes
from heatmix.spaces.quadrature.grid_rule import GridRule, finite
from heatmix.spaces.space import START


class BoxSampling:
    """A `Sampling` on a lattice, cropped to the support if that stands still."""

    def __init__(
        self,
        modes: Sequence[Modes],
        support: Support,
        rule: GridRule,
        derivative: int | None = None,
    ) -> None:
        self._indicator, self._rule = support.indicator, rule
        self._crop = [slice(None)] * len(modes)
        self._steady: Array | None = None
        if not support.moves:
            density = self._density(ONE, START)
            if support.indicator is not ONE and density.any():
                self._crop = [slice(i.min(), i.max() + 1) for i in np.nonzero(density[0])]
            self._steady = self._cropped(density)
        x = [axis.points[crop] for axis, crop in zip(rule.axes, self._crop, strict=True)]
        self.tables = [each.table(x[a], int(a == derivative)) for a, each in enumerate(modes)]
        self.points = Lattice([x[0][share(len(x[0]))], *x[1:]])

    def _density(self, function: Expression, times: Array) -> Array:
        return np.asarray(self._rule.weights * self._rule.fit(function, self._indicator, times))

    def _cropped(self, density: Array) -> Array:
        return my_part(density[:, *self._crop]).copy()

    def weights(self, function: Expression, times: Array) -> Array:
        if self._steady is not None and function.variables <= {"t"}:
            return np.asarray(self._steady * finite(self._rule.at_points(function, times)))
        return self._cropped(self._density(function, times))

    def values(self, u: Array) -> Array:
        return over_space(self.tables, u)

    def test(self, weighted: Array) -> Array:
        return over_space(transposed(self.tables), weighted)
