"""The times at which a curve meets its bounds."""

from collections.abc import Callable

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.spaces.quadrature.gauss import Gauss, unit_gauss

# A bracket is cut into so many parts so many times. The secant then doubles those digits.
_PARTS, _CUTS = 32, 3


def crossings(curve: Callable[[Array], Array], samples: Array, levels: Array) -> Array:
    """Where the curve passes any of the levels, once at most between two samples."""
    which, at = np.nonzero(np.diff(curve(samples) > levels[:, None]))
    if not len(at):
        return np.zeros(0)
    times, rows = np.column_stack([samples[at], samples[at + 1]]), np.arange(len(at))[:, None]
    for _ in range(_CUTS):
        times = np.linspace(times[:, 0], times[:, 1], _PARTS + 1, axis=1)
        values = curve(times.ravel()).reshape(times.shape) - levels[which, None]
        pair = np.diff(values > 0).argmax(axis=1)[:, None] + np.arange(2)
        times, (before, after) = times[rows, pair], values[rows, pair].T
    share = np.divide(before, before - after, out=np.zeros(len(at)), where=before != after)
    return np.asarray(times[:, 0] + np.diff(times)[:, 0] * share.clip(0, 1))


def extrema(time: Basis, coefficients: Array) -> Array:
    """Where a piecewise polynomial turns, so that no visit to a bound hides between samples."""
    if (count := time.degree) < 2:
        return np.zeros(0)
    rule = Gauss(time.nodes, count)
    slopes = (time.matrix(rule.points, 1) @ coefficients).reshape(time.cells, count)
    powers = slopes @ np.linalg.inv(np.vander(2 * unit_gauss(count)[0] - 1)).T
    least = 1e-13 * np.abs(powers).max(axis=1) + 1e-300
    leading = np.copysign(np.maximum(np.abs(powers[:, 0]), least), powers[:, 0])
    companions = np.tile(np.eye(count - 1, k=-1), (time.cells, 1, 1))
    companions[:, 0] = -powers[:, 1:] / leading[:, None]
    roots = np.linalg.eigvals(companions).real
    times = time.nodes[:-1, None] + time.widths[:, None] * (roots + 1) / 2
    return np.asarray(times[np.abs(roots) < 1])
