"""The check's rules on one axis, and its polynomials of time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from heatmix.arrays import Array
from heatmix.elements.contraction import along
from heatmix.elements.nodes import merged, no_wider_than
from heatmix.expressions.expression import Expression
from heatmix.model.domain import Domain

# A function of time is integrated in at least so many pieces of the horizon.
_PIECES = 16
# Points in time beyond the degree of a step, for data and weights that are no polynomials.
_SPARE_POINTS = 5
# The most times at which a function of a line, and one of a plane or a solid, is held at once.
_BATCHES = 1000, 32


@cache
def unit_rule(count: int) -> tuple[Array, Array]:
    """Gauss's points and weights on [0, 1], by Golub and Welsch's eigenproblem."""
    k = np.arange(1, count)
    points, vectors = np.linalg.eigh(np.diag(k / np.sqrt(4 * k * k - 1), -1))
    return (points + 1) / 2, vectors[0] ** 2


@cache
def lobatto_rule(count: int) -> tuple[Array, Array]:
    """Lobatto's points and weights on [0, 1]."""
    last = legendre.Legendre.basis(count - 1)
    points = np.concatenate([[-1], last.deriv().roots().real, [1]])
    return (points + 1) / 2, 1 / (count * (count - 1) * last(points) ** 2)


def composite(nodes: Array, count: int) -> tuple[Array, Array]:
    """So many points between each two nodes, and their weights."""
    points, weights = unit_rule(count)
    widths = np.diff(nodes)[:, None]
    return np.ravel(nodes[:-1, None] + widths * points), np.ravel(widths * weights)


def orthonormal(s: Array, count: int) -> Array:
    """Legendre's polynomials on [0, 1], of norm 1, along a new last axis."""
    return np.asarray(legendre.legvander(2 * s - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1))


def cardinal(s: Array, count: int) -> Array:
    """Lagrange's polynomials through Gauss's points, along a new last axis."""
    return np.asarray(orthonormal(s, count) @ _to_cardinal(count))


@cache
def _to_cardinal(count: int) -> Array:
    points, weights = unit_rule(count)
    return np.asarray(orthonormal(points, count).T * weights)


@dataclass(frozen=True)
class Step:
    """An interval of time, on which functions are sums of so many orthonormal polynomials."""

    start: float
    end: float
    size: int

    @property
    def length(self) -> float:
        return self.end - self.start

    def unit(self, times: Array) -> Array:
        return (times - self.start) / self.length

    def table(self, times: Array) -> Array:
        return orthonormal(self.unit(times), self.size)

    def rule(
        self, domain: Domain, functions: Sequence[Expression], lines: Sequence[float] = ()
    ) -> tuple[Array, Array]:
        """Times and weights that follow the functions, and any further `lines`."""
        extra = [np.array(lines), *(domain.interfaces(f).lines("t") for f in functions)]
        nodes = merged(np.array([self.start, self.end]), np.concatenate(extra))
        return composite(nodes, self.size + _SPARE_POINTS - 1)

    def moments(
        self,
        domain: Domain,
        function: Expression,
        at: Callable[[Array], Array],
        table: Callable[[Array], Array] | None = None,
    ) -> Array:
        """∫ at(t) × table(t) dt, where `at` is as smooth as the function."""
        pieces = no_wider_than(np.array([self.start, self.end]), domain.horizon / _PIECES)
        times, weights = self.rule(domain, [function], pieces.tolist())
        total = np.zeros(())
        for t, w in batches(times, weights, cheap=function.variables <= {"t"}):
            values = at(t)
            values = np.broadcast_to(values, (len(t), *values.shape[1:]))
            total = total + along((table or self.table)(t).T * w, values, 0)
        return total


def batches(times: Array, weights: Array, cheap: bool) -> Iterator[tuple[Array, Array]]:
    """A rule in time in parts, which are long if the values at one time take little memory."""
    size = _BATCHES[0] if cheap else _BATCHES[1]
    for start in range(0, len(times), size):
        yield times[start : start + size], weights[start : start + size]
