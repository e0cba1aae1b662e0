"""Fix one variable of an expression."""

from dataclasses import replace

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import (
    SPACE,
    Coordinates,
    Expression,
    Opaque,
    number,
    opaque,
    substituted,
)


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
