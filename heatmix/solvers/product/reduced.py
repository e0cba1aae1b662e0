"""On a mesh: the Gramian of y(T) as a small dense matrix, so that no iteration is needed.

Every projected state lies in the span of r functions. With Q their values at the output's points,
the Gramian is Q G Qᵀ for an r × r matrix G, and Woodbury's formula inverts ε plus that.
"""

from collections.abc import Sequence

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.subspace import Projected
from heatmix.runtime.ranks import broadcast
from heatmix.solvers.product.inputs import Actuator
from heatmix.solvers.product.outputs import FinalValues
from heatmix.solvers.product.projection import ProjectedStepper

# The formula loses as many digits as the Gramian is larger than ε. Past this, GMRES does better.
_LARGEST_RATIO = 1e10


class ReducedGramian:
    def __init__(
        self, projection: ProjectedStepper, output: FinalValues, inputs: Sequence[Actuator]
    ) -> None:
        self._projection, self._output, self._inputs = projection, output, inputs
        self._gram = Projected(lambda u: np.concatenate([self._squared(row[None]) for row in u]))

    def _squared(self, u: Array) -> Array:
        return self._output.load_at_end(self._output.observe_end(u))

    def solve(self, epsilon: float, load: Array) -> Array | None:
        """(ε + Gramian)⁻¹load where the inputs were last linearised, or None if it cannot."""
        if (modes := self._projection.modes()) is None:
            return None
        gramian, subspace = np.zeros_like(modes.turn), modes.subspace
        for each in self._inputs:
            if (part := each.gramian(modes)) is None:
                return None
            gramian += modes.turn @ part @ modes.turn.T
        product = gramian @ self._gram(subspace)
        if broadcast(not np.trace(product) < _LARGEST_RATIO * epsilon):
            return None
        (seen,) = subspace.coordinates(self._output.load_at_end(load))
        small = broadcast(np.linalg.solve(epsilon * np.eye(len(seen)) + product, gramian @ seen))
        return np.asarray((load - self._output.observe_end(small[None] @ subspace.basis)) / epsilon)
