"""The normalisers of the section [method]. `consistency` checks that its keys fit the problem."""

import numpy as np

from heatmix.errors import InputError
from heatmix.formulations import FORMULATIONS
from heatmix.model.domain import Domain
from heatmix.problem.sections import NeedsDomain
from heatmix.problem.values import choice, count, is_list, positive, real

MAX_CELLS = 100_000
MAX_DEGREE = 16


def tolerance(value: object) -> float:
    if (result := positive(value)) >= 1:
        raise InputError("it is a relative error, so it must be below 1, such as 1e-4")
    return result


def formulation(value: object) -> str:
    return choice({"1": "I", "2": "II", "3": "III"}.get(str(value), value), FORMULATIONS)


def stabilisation(value: object) -> float:
    if not 0 < (result := real(value)) < 1:
        raise InputError("it must lie strictly between 0 and 1, such as 0.5")
    return result


def solver(value: object) -> str:
    return choice(value, ("fieldsplit", "direct", "tensor"))


def elements(value: object) -> str:
    return choice(value, ("products", "simplices"))


@NeedsDomain
def degree(value: object, domain: Domain) -> int | tuple[int, ...]:
    return _per_axis(value, domain.dimension + 1, MAX_DEGREE)


@NeedsDomain
def cells(value: object, domain: Domain) -> int | tuple[int, ...]:
    return _per_axis(value, domain.dimension, MAX_CELLS)


def steps(value: object) -> int:
    return count(value, MAX_CELLS)


@NeedsDomain
def grid(value: object, domain: Domain) -> tuple[tuple[float, ...], ...]:
    if is_list(value) and not any(map(is_list, value)):
        value = [value]
    if not is_list(value) or len(value) != domain.dimension:
        raise InputError(f"give one list of nodes for each of the {domain.dimension} axes of space")
    return tuple(
        _nodes(x, *domain.bounds[axis]) for x, axis in zip(value, domain.axes, strict=True)
    )


@NeedsDomain
def times(value: object, domain: Domain) -> tuple[float, ...]:
    return _nodes(value, *domain.bounds["t"])


def _per_axis(value: object, axes: int, most: int) -> int | tuple[int, ...]:
    """A whole number, or one for each of so many axes."""
    if not is_list(value):
        return count(value, most)
    if len(value) != axes:
        raise InputError(f"give one number, or a list of {axes}")
    return tuple(count(item, most) for item in value)


def _nodes(value: object, low: float, high: float) -> tuple[float, ...]:
    """Rising nodes from one end of an axis to the other."""
    if not is_list(value) or not 2 <= len(value) <= MAX_CELLS + 1:
        raise InputError(f"give a list of 2 to {MAX_CELLS + 1:,} nodes, from {low:g} to {high:g}")
    points = [real(item) for item in value]
    slack = 1e-9 * (high - low)
    if abs(points[0] - low) > slack or abs(points[-1] - high) > slack:
        raise InputError(f"the nodes must start at {low:g} and end at {high:g}")
    points[0], points[-1] = low, high
    if (np.diff(points) <= 1e-13 * (high - low)).any():
        raise InputError("the nodes must rise strictly; sort them and drop repeated ones")
    return tuple(points)
