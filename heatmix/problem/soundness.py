"""Check the values that a user's functions take, in the body and on its walls.

Each check raises an InputError with the reason alone, and its caller puts the key in front.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.expressions.calculus import log_magnitude
from heatmix.expressions.expression import Expression, apply
from heatmix.expressions.sampling import Bounds, evaluate, scattered
from heatmix.model.domain import Domain, on_face, varies_over_facets
from heatmix.model.equation import Matrix
from heatmix.model.samples import variables_of
from heatmix.model.support import BODY, Support
from heatmix.problem.values import require_moderate

# A value of no more than this share of the largest is rounding, as sin(pi*x) is at x = 1.
_ROUNDING = 1e-12


def check_finite(function: Expression, domain: Domain) -> None:
    require_moderate(_finite_size(function, domain, BODY))


def check_finite_on(function: Expression, supports: Iterable[Support], domain: Domain) -> None:
    """On a wall, it does not matter whether the function is finite elsewhere."""
    for support in supports:
        size = _finite_size(function, domain, support)
        if 0 < size < _ROUNDING:  # the wall may hold only the tail of a peak, whatever the units
            size = max(size, np.fmin(domain.peak(function)[1], 1))
        require_moderate(size)


def _finite_size(function: Expression, domain: Domain, support: Support) -> float:
    """Its largest size on the support's facets or face, or else in the body."""
    function = on_face(function, support)
    if function.constant is not None and np.isfinite(function.constant):
        return abs(function.constant)
    if varies_over_facets(function, support):
        point, size = domain.lowest_on(-apply("abs", function), support)
    else:
        point, size = domain.peak(function)
    if not np.isfinite(size):
        where = domain.describe_place(point, function.variables)
        raise InputError(f"it is NaN or infinite{where}; give data that are finite everywhere")
    return abs(size)


def check_not_negative(function: Expression, supports: Iterable[Support], domain: Domain) -> None:
    for support in supports:
        point, least = domain.lowest_on(function, support)
        if least < 0 and least < _ROUNDING * domain.lowest_on(-function, support)[1]:
            raise InputError(
                f"it is negative{domain.describe_place(point, function.variables)}; it must "
                "be zero or more, so that heat flows from the warmer side"
            )


def vanishes_on(function: Expression, supports: Iterable[Support], domain: Domain) -> bool:
    """Whether its values on the supports are mere rounding, beside both 1 and those in the body."""

    def largest(support: Support) -> float:
        return -domain.lowest_on(-apply("abs", function), support)[1]

    return max(map(largest, supports)) <= _ROUNDING * min(1.0, largest(BODY))


def check_definite(matrix: Matrix, domain: Domain, in_words: str = "positive definite") -> None:
    """A matrix of functions is symmetric and positive definite, or a single one is positive."""
    entries = tuple(dict.fromkeys(entry for row in matrix for entry in row))

    def matrices(points: Array, cells: Indices | None) -> Array:
        rows = [[evaluate(entry, points, cells) for entry in row] for row in matrix]
        return np.nan_to_num(np.moveaxis(np.array(rows), -1, 0), nan=1.0)

    sampled = matrices(*domain.samples(entries))
    size = np.abs(sampled).max()
    if np.abs(sampled - sampled.transpose(0, 2, 1)).max() > 1e-10 * size:
        raise InputError("the matrix is not symmetric; make c[i][j] equal to c[j][i]")
    point, least = domain.lowest(lambda *at: np.linalg.eigvalsh(matrices(*at))[:, 0], entries)
    if least <= _ROUNDING * size:
        where = domain.describe_place(point, variables_of(entries))
        raise InputError(f"it is not {in_words}{where}; it must be above zero everywhere")


def check_region(indicator: Expression, domain: Domain) -> None:
    """The region holds a point strictly inside the cylinder, as any point in a cell is."""
    points, cells = domain.samples([indicator])
    low, high = np.transpose(domain.bounds.limits)[:, :, None]
    inside = ((low < points) & (points < high)).all(axis=0) | (cells is not None)
    if not evaluate(indicator, points, cells)[inside].any():
        raise InputError(
            f"it never meets the domain, which lies in {domain.extent.tolist()}; move it inside"
        )


def check_weight(weight: Expression, domain: Domain) -> None:
    """A weight is bounded away from zero, and finite except at the ends of time.

    Its logarithm is examined, since the weight itself overflows near those ends.
    """
    logarithm = log_magnitude(weight)
    open_horizon = 1e-14 * domain.horizon, (1 - 1e-14) * domain.horizon
    inner = replace(domain, bounds=Bounds((*domain.bounds.limits[:-1], open_horizon)))
    points, cells = inner.samples([weight])
    logs = evaluate(logarithm, points, cells)
    middle = np.abs(points[-1] / domain.horizon - 0.5) < 0.45
    wrong = (evaluate(weight, points, cells) < 0) | (np.isnan(logs) & middle)
    if wrong.any():
        where = domain.describe_place(points[:, wrong.argmax()], weight.variables)
        raise InputError(f"it is negative or undefined{where}; a weight must be positive")
    if np.isposinf(logs[middle]).all():
        raise InputError("it is infinite; a weight may be so at the ends of time only")
    point, least = inner.lowest(partial(evaluate, logarithm), [weight])
    # The search never hits a zero exactly, but ends on a value far below one close by.
    nearby = point[:, None] + 1e-4 * (scattered(inner.bounds, 1) - point[:, None])
    if least == -np.inf or least < evaluate(logarithm, nearby)[0] - 2:
        where = domain.describe_place(point, weight.variables)
        raise InputError(f"it falls to zero{where}; a weight must be bounded away from zero")
    require_moderate(np.exp(np.clip(least, -200, 200)))
