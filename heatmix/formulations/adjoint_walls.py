"""What the walls ask of φ where they are essential conditions, as in I and III.

On a held wall φ = 0. On any other, c∇φ·n + (h + Cu·n)φ = 0. A product of bases can hold that only
if it reads ∂φ/∂n + κφ = 0, with one κ for the whole face.
"""

from math import inf

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.calculus import restricted
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import covering, evaluate
from heatmix.model.domain import Domain
from heatmix.model.model import Model

# What counts as rounding in a function on a face, as a share of its size in the body.
_ROUNDING = 1e-12


def _on_face(domain: Domain, function: Expression, axis: int, end: int) -> Array:
    function = restricted(function, axis, domain.bounds.limits[axis][end])
    return evaluate(function, covering(function.variables, domain.bounds))


def vanishes_on(domain: Domain, function: Expression, axis: int, end: int) -> bool:
    """Whether a function is zero all over a face. `end` is 0 or 1."""
    inside = np.abs(evaluate(function, covering(function.variables, domain.bounds)))
    size = inside[np.isfinite(inside)].max(initial=0)
    values = np.abs(_on_face(domain, function, axis, end))
    return not (values[np.isfinite(values)] > _ROUNDING * size).any()


def robin_ratio(model: Model, axis: int, end: int) -> float | None:
    """The κ of a face, which is infinite if it is held. None if it has no single κ."""
    if model.boundary.holds(axis, end):
        return inf
    if model.boundary.holds_in_part(axis, end):
        return None
    equation = model.equation
    row, outflow = equation.diffusion[axis], (2 * end - 1) * equation.advection[axis]
    if not all(vanishes_on(model.domain, c, axis, end) for j, c in enumerate(row) if j != axis):
        return None
    walls = [wall for wall, _ in model.boundary.on_face(axis, end)]
    ratios = [_on_face(model.domain, (w.transfer + outflow) / row[axis], axis, end) for w in walls]
    values = np.concatenate(ratios)
    size = np.abs(values).max() + 1 / model.domain.bounds.length(model.domain.axes[axis])
    return float(values.mean()) if np.ptp(values) <= _ROUNDING * size else None


def unfit_wall(model: Model) -> str | None:
    """The wall whose condition no product of bases can hold, in words, if there is one."""
    for number, name in enumerate(model.domain.faces):
        axis, end = divmod(number, 2)
        if model.boundary.holds_in_part(axis, end):
            return f"with only a part of {name} held at a temperature"
        if robin_ratio(model, axis, end) is None:
            return (
                f"unless the transfer and the flow through {name}, over the conductivity there, "
                "are the same all over that face and at all times, and no axis of the conductivity "
                "is slanted to it"
            )
    return None
