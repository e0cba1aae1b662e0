"""The problem in the sine basis of a box, where the heat equation is diagonal."""

from functools import cached_property, reduce
from math import isqrt

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import galerkin_matrix, over_whole_space
from heatmix.elements.nodes import merged, no_wider_than
from heatmix.expressions.calculus import separated
from heatmix.expressions.expression import ONE, Expression
from heatmix.model.breakpoints import breakpoints
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import GridRule
from heatmix.spaces.space import START

_POINTS = 16
_CHUNK = 4096


def obstacle_to_series(model: Model) -> tuple[str, str] | None:
    """The key that rules the series out, if one does, and what it would have to be."""
    if model.mesh is not None:
        return "mesh", "an interval or a box"
    if not model.equation.separates or any(c.variables for c in model.equation.diffusion_entries):
        return "diffusion", "a constant, diagonal diffusion"
    if model.equation.potential.variables:
        return "potential", "a constant potential"
    if not model.log_weight.variables <= {"t"}:
        return "weight", "a weight that depends on time alone"
    if "t" in model.control_supports[0].indicator.variables:
        return "region", "a region that stands still"
    return None


class Sines:
    """The products of the first `count` normalised sines of each axis, the last varying fastest."""

    def __init__(self, model: Model, count: int) -> None:
        self.model, self.count = model, count
        self.waves = [np.pi * np.arange(1, count + 1) / model.bounds.length(n) for n in model.space]
        self.diffusions = [row[i].constant or 0.0 for i, row in enumerate(model.equation.diffusion)]
        squares = [c * k**2 for c, k in zip(self.diffusions, self.waves, strict=True)]
        potential = model.equation.potential.constant or 0.0
        self.rates = reduce(np.add.outer, squares).ravel() + potential

    def table(self, axis: int, x: Array, slope: bool = False, modes: slice = slice(None)) -> Array:
        (low, high), k = self.model.bounds.limits[axis], self.waves[axis][modes]
        # The sine of mode a + b comes from those of a and of b, which takes far fewer of them.
        phase, size = (x[:, None] - low) * k[0], isqrt(len(k)) + 1
        a, b = phase * size * np.arange(size), phase * np.arange(1, size + 1) + slope * np.pi / 2
        sines = np.stack([np.sin(a), np.cos(a)], 2) @ np.stack([np.cos(b), np.sin(b)], 1)
        factors = np.sqrt(2 / (high - low)) * k**slope
        return np.asarray(sines.reshape(len(x), size**2)[:, : len(k)] * factors)

    def summed(self, coefficients: Array, points: Array, normal: int | None = None) -> Array:
        """A series at points (n, d), or its derivative along the axis `normal`."""
        felt = np.abs(coefficients) > 1e-17 * np.abs(coefficients).max()
        shaped = coefficients.reshape((self.count,) * len(self.waves))
        box = [slice(index.max(initial=0) + 1) for index in np.nonzero(felt.reshape(shaped.shape))]
        values = np.empty(len(points))
        for start in range(0, len(points), _CHUNK):
            part = points[start : start + _CHUNK]
            partial = np.broadcast_to(shaped[*box], (len(part), *shaped[*box].shape))
            for axis, x in enumerate(part.T):
                table = self.table(axis, x, axis == normal, box[axis])
                partial = np.einsum("nk...,nk->n...", partial, table)
            values[start : start + _CHUNK] = partial
        return values

    @cached_property
    def initial(self) -> Array:
        return np.asarray(self.coefficients(self.model.initial)[0])

    def _rules(self, support: Support) -> list[Gauss]:
        """Rules that integrate the product of two modes."""
        model, cells, rules = self.model, self.count // 2 + 2, []
        for name in model.space:
            nodes = no_wider_than(breakpoints(model, name), model.bounds.length(name) / cells)
            rules.append(Gauss(nodes, _POINTS))
        if support.normal is not None:
            rules[support.normal] = Gauss(np.array([support.position]), 1)
        return rules

    def coefficients(self, function: Expression, times: Array = START) -> Array:
        """Shaped (time, mode), with one row if the function is steady."""
        if function.is_zero:
            return np.zeros((1, len(self.rates)))
        rules = self._rules(BODY)
        rule, parts = GridRule(self.model, tuple(rules)), []
        tables = [self.table(axis, r.points).T * r.weights for axis, r in enumerate(rules)]
        steady = "t" not in function.variables
        for batch in [times[:1]] if steady else np.array_split(times, -(-len(times) // 8)):
            values = rule.fit(function, ONE, batch)
            values = np.broadcast_to(values, (len(batch), *rule.weights.shape[1:]))
            parts.append(over_whole_space(tables, values).reshape(len(batch), -1))
        return np.concatenate(parts)

    def squared_norm(self, function: Expression) -> float:
        rule = GridRule(self.model, tuple(self._rules(BODY)))
        return float((rule.weights * rule.fit(function * function, ONE, START)).sum())

    @cached_property
    def overlaps(self) -> Array:
        """The products of what is observed of two modes, summed over the windows."""
        return np.asarray(sum(map(self._overlaps, self.model.control_supports)))

    def _overlaps(self, support: Support) -> Array:
        rules = self._rules(support)
        if factors := separated(support.indicator, self.model.space):
            masses = []
            for axis, (rule, factor) in enumerate(zip(rules, factors, strict=True)):
                weights = rule.weights * factor([rule.points] * len(rules))
                table = self.table(axis, rule.points[weights > 0], axis == support.normal)
                table *= np.sqrt(weights[weights > 0, None])
                masses.append(table.T @ table)
            scale = (self.model.conormal(support).constant or 1.0) ** 2
            return np.asarray(scale * reduce(np.kron, masses))
        tables = [self.table(a, r.points, a == support.normal) for a, r in enumerate(rules)]
        whole = GridRule(self.model, tuple(rules))
        (density,) = whole.weights * whole.fit(ONE, support.indicator, START)
        return galerkin_matrix(density, tables, tables)


def time_to_go(model: Model, until: float, points: int = _POINTS, shortest: float = 1e-12) -> Gauss:
    """A rule in `until` − t, on panels that halve toward both ends of (0, `until`)."""
    halvings = 2.0 ** -np.arange(1, -np.log2(shortest))
    nodes = until * np.unique([0, 1, *halvings, *(1 - halvings[:6]), *np.linspace(0, 1, 9)])
    return Gauss(merged(nodes, until - breakpoints(model, "t")), points)
