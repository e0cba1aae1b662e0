"""Functions on the whole body, in the finer elements."""

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.expression import ONE
from heatmix.model.support import BODY
from heatmix.runtime.ranks import allreduce
from heatmix.verify.elements import Elements
from heatmix.verify.simulation import START


class Body:
    """Moves functions onto the finer elements, and from them to the coarser."""

    def __init__(self, fine: Elements, coarse: Elements) -> None:
        rule = fine.quadrature(BODY)
        self.elements, self.points, self._weights = fine, rule.points, rule.weights(ONE, START)
        self._fine, self._coarse = (elements.table(rule.points) for elements in (fine, coarse))
        self.volume = float(allreduce(self._weights.sum()))

    def projected(self, values: Array) -> Array:
        return self.elements.project(self._fine.test(self._weights * values))

    def lifted(self, coarse: Array) -> Array:
        return self.projected(self._coarse.values(coarse))

    def coarse_load(self, u: Array) -> Array:
        return self._coarse.test(self._weights * self._fine.values(u))

    def squared_distances(self, u: Array, values: Array) -> Array:
        """This rank's part of ‖u − values‖² and of ‖u‖²."""
        own = self._fine.values(u)
        return np.array([np.vdot(self._weights * e, e) for e in (own - values, own)])
