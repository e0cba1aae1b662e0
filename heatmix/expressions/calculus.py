"""Symbolic derivatives, logarithms, factors and restrictions of expressions."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from math import log, pi, sqrt

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import (
    CONDITIONS,
    ONE,
    SPACE,
    STEPS,
    ZERO,
    Coordinates,
    Expression,
    Knots,
    Opaque,
    apply,
    combine,
    exp,
    number,
    opaque,
    substituted,
)

# Each is written so that it neither cancels nor overflows where the slope itself is a float.
_SLOPES: dict[str, Callable[[Expression], Expression]] = {
    "sin": lambda a: apply("cos", a),
    "cos": lambda a: -apply("sin", a),
    "tan": lambda a: 1 + apply("tan", a) ** 2,
    "asin": lambda a: ((1 - a) * (1 + a)) ** -0.5,
    "acos": lambda a: -(((1 - a) * (1 + a)) ** -0.5),
    "atan": lambda a: 1 / (1 + a * a),
    "sinh": lambda a: apply("cosh", a),
    "cosh": lambda a: apply("sinh", a),
    "tanh": lambda a: 4 * exp(-2 * apply("logaddexp", a, -a)),
    "asinh": lambda a: 1 / apply("hypot", a, 1),
    "acosh": lambda a: (a - 1) ** -0.5 * (a + 1) ** -0.5,
    "atanh": lambda a: 1 / ((1 - a) * (1 + a)),
    "exp": exp,
    "log": lambda a: 1 / a,
    "logabs": lambda a: 1 / a,
    "log10": lambda a: 1 / log(10) / a,
    "log2": lambda a: 1 / log(2) / a,
    "sqrt": lambda a: 0.5 * a**-0.5,
    "erf": lambda a: 2 / sqrt(pi) * exp(-a * a),
    "erfc": lambda a: -2 / sqrt(pi) * exp(-a * a),
    "abs": lambda a: apply("sign", a),
}


def derivative(expression: Expression, name: str) -> Expression:
    """The derivative along the variable `name`, piece by piece: jumps contribute nothing."""

    @cache
    def d(node: Expression) -> Expression:
        if name not in node.variables or node.op in CONDITIONS or node.op in STEPS:
            return ZERO
        match node.op, node.args:
            case "variable", _:
                return ONE
            case "+" | "-", (a, b):
                return apply(node.op, d(a), d(b))
            case "*", (a, b):
                return d(a) * b + a * d(b)
            case "/", (a, b):
                return (d(a) - node * d(b)) / b
            case "^", (a, b):
                return b * a ** (b - 1) * d(a) + d(b) * node * apply("log", a)
            case "where", (condition, a, b):
                return apply("where", condition, d(a), d(b))
            case "min" | "max", (a, b):
                return apply("where", apply("<" if node.op == "min" else ">", a, b), d(a), d(b))
            case "atan2", (a, b):
                radius = apply("hypot", a, b)
                return (b / radius * d(a) - a / radius * d(b)) / radius
            case "hypot", (a, b):
                return a / node * d(a) + b / node * d(b)
            case "logaddexp", (a, b):
                return exp(a - node) * d(a) + exp(b - node) * d(b)
            case "interp", (a,) if isinstance(node.curve, Knots):
                return Expression("slope", (a,), curve=node.curve.slope) * d(a)
            case "integral", (a, integrand):
                return integrand * d(a)
            case op, (a,):
                return _SLOPES[op](a) * d(a)
        raise TypeError("a callable has no derivative")

    return d(expression)


def log_magnitude(node: Expression) -> Expression:
    """log|node|, rewritten so that it stays finite where the node itself overflows."""
    match node.op, node.args:
        case "exp", (a,):
            return a
        case "*", (a, b):
            return log_magnitude(a) + log_magnitude(b)
        case "/", (a, b):
            return log_magnitude(a) - log_magnitude(b)
        case "^", (a, b):
            return b * log_magnitude(a)
        case "sqrt", (a,):
            return 0.5 * log_magnitude(a)
        case "where", (condition, a, b):
            return apply("where", condition, log_magnitude(a), log_magnitude(b))
        case "+" | "min" | "max", (a, b) if _never_negative(node):
            op = "logaddexp" if node.op == "+" else node.op
            return apply(op, log_magnitude(a), log_magnitude(b))
        case "hypot", (a, b):
            return 0.5 * apply("logaddexp", 2 * log_magnitude(a), 2 * log_magnitude(b))
    return apply("logabs", node)


def _never_negative(node: Expression) -> bool:
    if node.constant is not None:
        return node.constant > 0
    if node.op == "^":
        power = node.args[1].constant
        return _never_negative(node.args[0]) or (power is not None and power % 2 != 1)
    if node.op in ("+", "*", "/", "min", "max"):
        return all(_never_negative(a) for a in node.args)
    return node.op in ("exp", "sqrt", "cosh", "abs", "hypot", "erfc")


@lru_cache(maxsize=64)
def separated(expression: Expression, names: str) -> tuple[Expression, ...] | None:
    """One factor for each of the named variables, free of the others, or None if there is none.

    Variables that are not named may appear in any factor.
    """
    groups: dict[str, list[Expression]] = {name: [] for name in names}
    stack = [expression]
    while stack:
        node = stack.pop()
        if len(named := node.variables & set(names)) <= 1:
            groups[min(named, default=names[-1])].append(node)
        elif factors := _factors(node) or _gaussian_factors(node):
            stack += factors
        else:
            return None
    op = "and" if expression.op == "and" else "*"  # a factor of a condition stays a condition
    return tuple(combine(op, group or [ONE]) for group in groups.values())


@lru_cache(maxsize=64)
def space_times_time(expression: Expression) -> tuple[Expression, Expression] | None:
    """A factor of space alone and one of time alone, or None if there are none."""
    in_space, in_time = [ONE], [ONE]
    stack = [expression]
    while stack:
        node = stack.pop()
        by_cell = any(n.op == "opaque" and not n.variables for n in node.nodes())
        if "t" not in node.variables:
            in_space.append(node)
        elif node.variables == {"t"} and not by_cell:
            in_time.append(node)
        elif factors := _factors(node):
            stack += factors
        else:
            return None
    return combine("*", in_space), combine("*", in_time)


def _factors(node: Expression) -> list[Expression]:
    """The two of a product, a quotient or an `and`. Any other node has none."""
    if node.op == "/":
        return [node.args[0], 1 / node.args[1]]
    return list(node.args) if node.op in ("*", "and") else []


def terms(node: Expression, scale: float = 1.0) -> list[tuple[float, Expression]]:
    """The expression as a sum of multiples of terms that are no sums."""
    match node.op, node.args:
        case "+" | "-", (a, b):
            return terms(a, scale) + terms(b, scale if node.op == "+" else -scale)
        case "*" | "/", (a, b) if b.constant:
            return terms(a, scale * b.constant if node.op == "*" else scale / b.constant)
        case "*", (a, b) if a.constant:
            return terms(b, scale * a.constant)
    return [(scale, node)]


def _gaussian_factors(node: Expression) -> list[Expression]:
    """exp(-a² - b²) as exp(-a²) and exp(-b²). The factors of another exponential could overflow."""
    parts = terms(node.args[0]) if node.op == "exp" else []
    bounded = all(scale < 0 and _is_square(term) for scale, term in parts)
    return [exp(scale * term) for scale, term in parts] if bounded and len(parts) > 1 else []


def _is_square(node: Expression) -> bool:
    return node.op == "^" and node.args[1].constant == 2


def restricted(expression: Expression, axis: int, position: float) -> Expression:
    """Its values on a plane across an axis of space, as a function of the other variables."""
    leaves = {
        node: _restricted_leaf(node.leaf, axis, position) if node.leaf else number(position)
        for node in expression.nodes()
        if not node.args and SPACE[axis] in node.variables
    }
    return substituted(expression, leaves)


def _restricted_leaf(leaf: Opaque, axis: int, position: float) -> Expression:
    def values(x: Coordinates, t: Array, cells: Indices | None) -> Array:
        return leaf.evaluate([*x[:axis], np.array(position), *x[axis + 1 :]], t, cells)

    if not (variables := leaf.variables - {SPACE[axis]}):
        return number(values((), np.zeros(()), None).item())
    planes = {name: at for name, at in leaf.planes.items() if name in variables}
    return opaque(replace(leaf, evaluate=values, variables=variables, planes=planes))
