"""When a heater's curve meets a bound or jumps, as its values alone show."""

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import divided, merged
from heatmix.solution.discrete import DiscreteSolution

_SAMPLES, _BISECTIONS = 32, 40
_GRADING = 4.0 ** -np.arange(1, 3)


def switching_times(answer: DiscreteSolution, name: str) -> Array:
    heater = answer.model.heaters[name]

    def side(t: Array) -> Array:
        curve = answer.heater(name, t)
        return np.asarray(1 * (curve >= heater.upper) - (curve <= heater.lower))

    times = divided(answer.scheme.times, _SAMPLES)
    if not len(changes := np.flatnonzero(np.diff(sides := side(times)))):
        return np.zeros(0)
    # A steep curve may leave one bound and meet the other between two samples.
    near, far = np.append(changes, changes + 1), np.append(changes + 1, changes)
    inner, outer = times[near], times[far]
    for _ in range(_BISECTIONS):
        is_same = side(middle := (inner + outer) / 2) == sides[near]
        inner, outer = np.where(is_same, middle, inner), np.where(is_same, outer, middle)
    return np.unique(inner)


def on_switches(answer: DiscreteSolution, times: Array, closeness: float = 0.01) -> Array:
    """The nodes in time, with more where a curve that drives a nonlinear term is not smooth.

    After a jump the wall's temperature goes as the root of time, so steps start short there.
    """
    for name, heater in answer.model.heaters.items():
        if heater.drive is None or not len(switches := switching_times(answer, name)):
            continue
        times, hair = merged(times, switches, closeness), 1e-9 * times[-1]
        before, after = (
            answer.heater(name, np.clip(switches + s, 0, times[-1])) for s in (-hair, hair)
        )
        jumps = switches[np.abs(after - before) > 0.1 * np.abs(after + before)]
        nearest = np.abs(times - jumps[:, None]).argmin(axis=1).clip(max=len(times) - 2)
        lengths = np.diff(times)[nearest]
        is_long = lengths > 1e-3 * times[-1]
        times = merged(
            times, np.ravel(times[nearest, None] + np.outer(is_long * lengths, _GRADING))
        )
    return times
