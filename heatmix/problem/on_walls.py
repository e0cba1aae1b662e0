"""Check the values that a function takes on a wall, whatever it does elsewhere."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError
from heatmix.expressions.calculus import restricted
from heatmix.expressions.expression import Expression, apply
from heatmix.expressions.sampling import evaluate
from heatmix.model.model import Model
from heatmix.model.samples import lowest, place
from heatmix.model.support import BODY, Support
from heatmix.problem.soundness import check_finite
from heatmix.problem.values import require_moderate

# A value of no more than this share of the largest is rounding, as sin(pi*x) is at x = 1.
_ROUNDING = 1e-12


def trace(function: Expression, support: Support) -> Expression:
    """The function on a support of a box, with zero on the rest of its face."""
    if support.normal is not None:
        function = restricted(function, support.normal, support.position)
    return apply("where", support.indicator, function, 0)


def check_finite_on(function: Expression, supports: Iterable[Support], model: Model) -> None:
    for support in supports:
        if support.normal is not None:
            check_finite(restricted(function, support.normal, support.position), model)
        elif not _varies_over_facets(function, support):
            check_finite(function, model)
        else:
            point, peak = _lowest(apply("-", 0, apply("abs", function)), support, model)
            if not np.isfinite(peak):
                where = place(point, function.variables, model.domain.bounds)
                raise InputError(f"it is NaN or infinite{where}; give data that are finite")
            require_moderate(-peak)


def check_not_negative(function: Expression, supports: Iterable[Support], model: Model) -> None:
    for support in supports:
        point, least = _lowest(function, support, model)
        if least < 0 and least < _ROUNDING * _lowest(-function, support, model)[1]:
            raise InputError(
                f"it is negative{place(point, function.variables, model.domain.bounds)}; it must "
                "be zero or more, so that heat flows from the warmer side"
            )


def vanishes_on(function: Expression, supports: Iterable[Support], model: Model) -> bool:
    """Whether it is zero on the supports, but for rounding beside 1 and its values elsewhere."""

    def largest(support: Support) -> float:
        return -_lowest(-apply("abs", function), support, model)[1]

    return max(map(largest, supports)) <= _ROUNDING * min(1.0, largest(BODY))


def _varies_over_facets(function: Expression, support: Support) -> bool:
    return support.facets is not None and bool(function.variables - {"t"})


def _lowest(function: Expression, support: Support, model: Model) -> tuple[Array, float]:
    if model.domain.mesh is None or not _varies_over_facets(function, support):
        uniform = support.on_wall and function.variables <= {"t"}
        traced = function if uniform else trace(function, support)
        point, least = lowest(
            partial(evaluate, traced), [traced], model.domain.bounds, model.domain.mesh
        )
        if support.normal is not None:
            point[support.normal] = support.position
        return point, least
    corners, centres = model.domain.mesh.facet_corners, model.domain.mesh.facet_centres
    x = np.vstack([centres[support.facets], *corners[support.facets].swapaxes(0, 1)])
    times = np.linspace(0, model.horizon, 65 if "t" in function.variables else 1)
    points = np.vstack([np.repeat(x.T, len(times), axis=1), np.tile(times, len(x))])
    values = evaluate(function, points)
    return points[:, values.argmin()], float(values.min())
