"""The nodes at which an expression changes branch, and the branch that it takes at a point."""

from collections.abc import Iterable
from functools import cache, lru_cache

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import (
    COMPARISONS,
    CONDITIONS,
    STEPS,
    Coordinates,
    Evaluator,
    Expression,
    apply,
)


def branch_label(
    expression: Expression,
    x: Coordinates,
    t: Array | float,
    cells: Indices | None = None,
    plateaus: bool = True,
) -> Array:
    """A number at each point that stays the same as long as the expression stays smooth.

    It is a hash of the branches that the nodes take there. Its factors are arbitrary, and only keep
    different choices from adding up to the same number.
    """
    value = Evaluator(x, t, cells)

    def label(node: Expression) -> Array | float:
        if node.op in CONDITIONS or node.op in STEPS:
            return value(node)
        if plateaus and _plateaus_of(node):
            on_plateau = [value(node) == height for height in _plateaus_of(node)]
            return np.select(on_plateau, list(range(1, len(on_plateau) + 1)))
        if node.op == "where":
            condition, a, b = node.args
            return np.where(value(condition), 1 + 0.377 * label(a), 0.613 * label(b))
        own: Array | float = 0.0
        if node.op == "abs":
            own = np.where(value(node.args[0]) > 0, 1.0, 0.0)
        elif node.op in ("min", "max"):
            own = np.where(value(node.args[0]) > value(node.args[1]), 1.0, 0.0)
        for factor, arg in zip((0.731, 1.289), node.args, strict=False):
            if arg in switching:
                own = own + factor * label(arg)
        return own

    switching = _switching(expression)
    return np.nan_to_num(label(expression))


def _plateaus_of(node: Expression) -> tuple[float, ...]:
    return node.leaf.plateaus if node.leaf else ()


def level_of(node: Expression) -> Expression | None:
    """A function that changes sign where this one node changes branch."""
    if node.op in COMPARISONS or node.op in ("min", "max"):
        return node.args[0] - node.args[1]
    if node.op in ("abs", "sign"):
        return node.args[0]
    if node.op in STEPS:
        return apply("sin", np.pi * node.args[0])
    return None


@lru_cache(maxsize=64)
def _switching(expression: Expression) -> frozenset[Expression]:
    """The nodes at or above a branch."""

    @cache
    def switches(node: Expression) -> bool:
        return bool(_plateaus_of(node) or level_of(node) or any(map(switches, node.args)))

    return frozenset(filter(switches, expression.nodes()))


def joint_label(
    functions: Iterable[Expression], x: Coordinates, t: Array | float, cells: Indices | None = None
) -> Array:
    """A number that stays the same as long as all the functions stay smooth."""
    label = np.zeros(())
    for function in functions:
        label = np.e * label + branch_label(function, x, t, cells)
    return label
