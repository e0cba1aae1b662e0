"""The largest size of a control, found by zooming in on the largest sample."""

from collections.abc import Callable

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import divided
from heatmix.expressions.sampling import lattice
from heatmix.solution.discrete import DiscreteSolution

# Each zoom quarters the reach, so these leave a millionth of it.
_ZOOMS = 10


def heater_peak(solution: DiscreteSolution, name: str) -> float:
    time = solution.scheme.adjoint_bases[-1]
    times = divided(time.nodes, 4 * time.degree)
    best = np.abs(solution.heater(name, times)).argmax()
    reach = np.diff(times)[max(best - 1, 0) : best + 1].max(keepdims=True)
    limits = np.array([[0, solution.model.horizon]])
    return _zoomed(lambda t: solution.heater(name, t[0]), times[[best]], reach, limits)


def field_peak(solution: DiscreteSolution, x: Array, t: float) -> float:
    """From the place and time of the largest value at the check's quadrature points."""

    def field(points: Array) -> Array:
        return solution.free_field(points[:-1].T, points[-1])

    limits = np.array(solution.model.domain.bounds.limits)
    return _zoomed(field, np.append(x, t), np.diff(limits)[:, 0] / 32, limits)


def _zoomed(function: Callable[[Array], Array], best: Array, reach: Array, limits: Array) -> float:
    offsets = lattice([np.linspace(-1, 1, 9 if len(best) < 3 else 5)] * len(best))
    for _ in range(_ZOOMS):
        points = np.clip(best[:, None] + reach[:, None] * offsets, limits[:, :1], limits[:, 1:])
        sizes = np.abs(function(points))
        best, reach = points[:, sizes.argmax()], reach / (4 if len(best) < 3 else 3)
    return float(sizes.max())
