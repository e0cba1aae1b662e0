"""A null control where formulation III does not apply: the penalised one, with ε driven down."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from heatmix.model.model import Model
from heatmix.model.scales import gramian_size
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solution.discrete import DiscreteSolution
from heatmix.spaces.build import space_of
from heatmix.spaces.space import START

# The share of the tolerance that the solve's own y(T) takes. The rest is for the grid's error.
_SHARE = 0.5
# Beside the Gramian: an ε at which the state is the free one, the first, and the least.
_HUGE, _FIRST, _LEAST = 1e9, 1e-3, 1e-15


class Vanishing:
    """For one model. It keeps its ε from each grid for the next."""

    def __init__(self, model: Model) -> None:
        self.model, self._typical = model, gramian_size(model)
        self._epsilon, self._size = _FIRST * self._typical, 0.0

    def solve(
        self, solve: Callable[[float], DiscreteSolution], tolerance: float
    ) -> DiscreteSolution:
        """Lower ε until y(T) is within its share of the tolerance on the present grid."""
        self._size = self._size or _size(solve(_HUGE * self._typical))
        aim, least = _SHARE * tolerance * self._size, _LEAST * self._typical
        while True:
            answer = solve(self._epsilon)
            miss = answer.result.final_norm or 0
            if not (miss > aim and self._epsilon > least):
                return replace(answer, stands_for_null=True)
            progress(f"  ε = {self._epsilon:.2g} ends at ‖y(T)‖ = {miss:.2g}")
            factor = float(np.clip(0.7 * (aim / miss) ** 2, 1e-3, 0.5))  # y(T) falls about as √ε
            self._epsilon = max(self._epsilon * factor, least)


def _size(free: DiscreteSolution) -> float:
    """The larger of ‖y₀‖ and the free ‖y(T)‖."""
    initial, whole = free.model.initial, space_of(free.model, free.scheme).whole
    start = abs(allreduce(whole.weights(initial * initial, START).sum())) ** 0.5
    return broadcast(float(max(start, free.result.final_norm or 0)))
