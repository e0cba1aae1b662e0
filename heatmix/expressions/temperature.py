"""Expressions in the temperature: their values at one, and their integral over it.

The rest of heatmix takes functions of space and time alone, so it is given `at_temperature`.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre, polynomial

from heatmix.arrays import Array
from heatmix.errors import InputError
from heatmix.expressions.expression import (
    CONDITIONS,
    ONE,
    STEPS,
    TEMPERATURE,
    Expression,
    Knots,
    Operand,
    apply,
    combine,
    number,
    substituted,
    variable,
)
from heatmix.expressions.interfaces import find_interfaces
from heatmix.expressions.sampling import Bounds

_POINTS = 6  # in each piece of an integrand
_FIRST_PIECES, _MOST_HALVINGS, _MOST_PIECES = 64, 40, 100_000
_ACCURACY = 1e-9
_SMOOTH_POINTS = 20


def has_temperature(*expressions: Expression) -> bool:
    return any(TEMPERATURE.name in each.variables for each in expressions)


def at_temperature(expression: Expression, value: Operand) -> Expression:
    return substituted(
        expression, {TEMPERATURE: value if isinstance(value, Expression) else number(value)}
    )


def table_ranges(expression: Expression) -> list[tuple[float, float]]:
    """The first and the last temperature of each table over it."""
    curves = (node.curve for node in expression.nodes() if node.args == (TEMPERATURE,))
    return [(each.x[0], each.x[-1]) for each in curves if isinstance(each, Knots)]


def telling_temperatures(integrated: Expression, reach: float) -> Array:
    """Temperatures within reach of its origin, with some in each peak of an `integral`."""
    curves = (node.curve for node in integrated.nodes() if isinstance(node.curve, Antiderivative))
    return np.unique(np.concatenate([[], *(curve.centres(reach) for curve in curves)]))


def integral(function: Expression, origin: float) -> Expression:
    """Its integral over the temperature, from `origin`."""
    if (products := _space_times_temperature(function)) is None:
        return _by_quadrature(function, origin)
    parts = []
    for of_place, factor in products:
        curve = Expression("integral", (TEMPERATURE, factor), curve=Antiderivative(factor, origin))
        parts.append(of_place * (TEMPERATURE - origin if factor is ONE else curve))
    return combine("+", parts)


def _by_quadrature(function: Expression, origin: float) -> Expression:
    """For one whose shape in the temperature differs from place to place, and is smooth."""
    for node in filter(has_temperature, function.nodes()):
        if node.curve or node.op in (*CONDITIONS, *STEPS, "abs", "min", "max"):
            raise InputError(
                "equation.capacity kinks or jumps at a temperature that differs from place to "
                "place; write it as a sum of products of a function of place and one of temp"
            )
    points, weights = legendre.leggauss(_SMOOTH_POINTS)
    rise = (TEMPERATURE - origin) / 2
    values = (at_temperature(function, origin + rise * (1 + x)) for x in points.tolist())
    return rise * combine("+", [w * f for w, f in zip(weights.tolist(), values, strict=True)])


def _space_times_temperature(node: Expression) -> list[tuple[Expression, Expression]] | None:
    """It as a sum of products of a function of place and one of temperature, if it is one."""
    if not has_temperature(node):
        return [(node, ONE)]
    if node.variables == {TEMPERATURE.name} and not node.is_opaque:
        return [(ONE, node)]
    if len(node.args) < 2 or has_temperature(*node.args[:-2]):
        return None
    *switch, first, second = node.args
    a, b = _space_times_temperature(first), _space_times_temperature(second)
    if a is None or b is None:
        return None
    match node.op:
        case "+" | "-":
            return a + [(f if node.op == "+" else -f, g) for f, g in b]
        case "*" | "/" if node.op == "*" or len(b) == 1:
            return [(apply(node.op, f, p), apply(node.op, g, q)) for f, g in a for p, q in b]
        case "where":
            chosen = [(apply("where", switch[0], f, 0), g) for f, g in a]
            return chosen + [(apply("where", switch[0], 0, f), g) for f, g in b]
    return None


class Antiderivative:
    """The integral of a function of temperature alone, from `origin`, across any narrow peak.

    It is a piecewise polynomial, over a range that grows with the temperatures it is asked for.
    """

    def __init__(self, integrand: Expression, origin: float) -> None:
        self._integrand, self._origin = at_temperature(integrand, variable("x")), origin
        self._reach = 0.0
        self._nodes = self._coefficients = np.zeros(0)

    def __call__(self, temperature: Array) -> Array:
        furthest = np.abs(temperature - self._origin).max(initial=1e-3)
        if self._reach < furthest < np.inf:
            self._tabulate(8 * max(furthest, abs(self._origin)))
        nodes = self._nodes
        piece = np.searchsorted(nodes[1:-1], temperature)
        within = (temperature - nodes[piece]) / (nodes[piece + 1] - nodes[piece])
        return np.asarray(polynomial.polyval(within, self._coefficients[:, piece], tensor=False))

    def centres(self, reach: float) -> Array:
        """Those of its pieces, out to that far from the origin or further."""
        self(np.array([self._origin + reach]))
        return np.asarray(self._nodes[:-1] + np.diff(self._nodes) / 2)

    @np.errstate(all="ignore")  # it may overflow far from the temperatures that occur
    def _tabulate(self, reach: float) -> None:
        ends = self._origin - reach, self._origin + reach
        lines = find_interfaces(self._integrand, Bounds((ends, (0.0, 1.0)))).lines("x")
        nodes = np.union1d(np.linspace(*ends, _FIRST_PIECES + 1), lines)
        points, to_powers = _interpolation()
        for _ in range(_MOST_HALVINGS):
            widths = np.diff(nodes)
            values = self._integrand([nodes[:-1] + widths * points[:, None]])
            powers = to_powers @ values[:-1]
            miss = np.abs(polynomial.polyval(points[-1], powers) - values[-1])
            rough = (miss > _ACCURACY * np.abs(values).max(axis=0)) & (widths > 1e-9 * reach)
            if not rough.any() or len(nodes) > _MOST_PIECES:
                break
            nodes = np.union1d(nodes, nodes[:-1][rough] + widths[rough] / 2)
        coefficients = polynomial.polyint(powers) * widths
        # Summed outward, so that where the integrand is undefined spoils only what lies beyond.
        totals, middle = coefficients.sum(axis=0), np.abs(nodes - self._origin).argmin()
        below, above = totals[:middle][::-1].cumsum()[::-1], totals[middle:-1].cumsum()
        coefficients[0] = np.concatenate([-below, [0], above])
        self._reach, self._nodes, self._coefficients = reach, nodes, coefficients


@cache
def _interpolation() -> tuple[Array, Array]:
    """Gauss's points in [0, 1] and one more to test at, and what takes their values to powers."""
    points = (legendre.leggauss(_POINTS)[0] + 1) / 2
    return np.append(points, 0.003), np.linalg.inv(polynomial.polyvander(points, _POINTS - 1))
