"""The problem in the sine basis of a box, where the heat equation is diagonal."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product
from math import inf, isqrt

import numpy as np
from scipy.optimize import brentq

from heatmix.arrays import Array
from heatmix.elements.contraction import galerkin_matrix, over_whole_space
from heatmix.elements.nodes import merged, no_wider_than
from heatmix.expressions.calculus import restricted, separated
from heatmix.expressions.expression import ONE, ZERO, Expression, variable
from heatmix.formulations.adjoint_walls import robin_ratio
from heatmix.model.breakpoints import breakpoints
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import GridRule
from heatmix.spaces.space import START

_POINTS = 16
_CHUNK = 4096


class AxisModes:
    """The first normalised functions sin(k(x − low) + θ) with ∂e/∂n + κe = 0 at both ends.

    An end shifts the phase by atan(k/κ), so the n-th has kL + atan(k/κ₀) + atan(k/κ₁) = nπ.
    """

    def __init__(self, model: Model, axis: int, count: int) -> None:
        self.low, high = model.domain.bounds.limits[axis]
        self.length = high - self.low
        self.ratios = [robin_ratio(model, axis, end) or 0.0 for end in (0, 1)]
        self.convective = [ratio for ratio in self.ratios if 0 < ratio < inf]
        self.half_waves = np.arange(count) + self.ratios.count(inf) / 2
        """kL/π, less what the convective ends add."""
        self.waves = np.array([self._wave(count) for count in self.half_waves])
        self._phases = np.pi / 2 - np.arctan2(self.ratios[0], self.waves)
        lengths = self.length + sum(ratio / (ratio**2 + self.waves**2) for ratio in self.convective)
        self._norms = np.sqrt(np.where(self.waves > 0, 2, 1) / lengths)

    def _wave(self, half_waves: float) -> float:
        def excess(k: float) -> float:
            phase = np.arctan2(self.convective, k).sum()
            return float(k * self.length - np.pi * half_waves - phase)

        least = np.pi * half_waves / self.length
        if not self.convective or excess(least) >= 0:
            return least
        return float(brentq(excess, least, least + 4 / self.length, xtol=1e-300, maxiter=2000))

    def table(self, x: Array, slope: bool = False, modes: slice = slice(None)) -> Array:
        """Their values or their slopes, shaped (point, mode)."""
        k, offset = self.waves[modes], x[:, None] - self.low
        phases, factors = self._phases[modes], self._norms[modes]
        if slope:
            phases, factors = phases + np.pi / 2, factors * k
        if self.convective or not len(k):
            return np.asarray(np.sin(offset * k + phases) * factors)
        # The waves are evenly spaced, so the sine of mode a + b comes from those of a and of b,
        # which takes far fewer of them.
        size = isqrt(len(k)) + 1
        steps = offset * np.pi / self.length * np.arange(size)
        a, b = size * steps, steps + offset * k[0] + phases[0]
        sines = np.stack([np.sin(a), np.cos(a)], 2) @ np.stack([np.cos(b), np.sin(b)], 1)
        return np.asarray(sines.reshape(len(x), size**2)[:, : len(k)] * factors)


class Sines:
    """The products of the first `count` modes of each axis, the last varying fastest.

    The equation is divided by the capacity, so each mode decays at its entry of `rates`.
    """

    def __init__(self, model: Model, count: int) -> None:
        self.model, self.count = model, count
        equation = model.equation
        self.axes = [AxisModes(model, axis, count) for axis in range(model.dimension)]
        self.capacity = equation.capacity.constant or 1.0
        self.diffusions = [row[i].constant or 0.0 for i, row in enumerate(equation.diffusion)]
        squares = [c * axis.waves**2 for c, axis in zip(self.diffusions, self.axes, strict=True)]
        potential = equation.potential.constant or 0.0
        self.rates = (reduce(np.add.outer, squares).ravel() + potential) / self.capacity

    def gain(self, support: Support) -> float:
        """What turns a mode, or its slope across a held face, into its share of an input there."""
        return (self.model.conormal(support).constant or 1.0) / self.capacity

    def _tables(self, support: Support, rules: Sequence[Gauss]) -> list[Array]:
        pairs = enumerate(zip(self.axes, rules, strict=True))
        return [axis.table(rule.points, a == support.observed_axis) for a, (axis, rule) in pairs]

    def summed(self, coefficients: Array, points: Array, normal: int | None = None) -> Array:
        """A series at points (n, d), or its derivative along the axis `normal`."""
        significant = np.abs(coefficients) > 1e-17 * np.abs(coefficients).max()
        shaped = coefficients.reshape((self.count,) * len(self.axes))
        indices = np.nonzero(significant.reshape(shaped.shape))
        box = [slice(index.max(initial=0) + 1) for index in indices]
        values = np.empty(len(points))
        for start in range(0, len(points), _CHUNK):
            part = points[start : start + _CHUNK]
            partial = np.broadcast_to(shaped[*box], (len(part), *shaped[*box].shape))
            for axis, x in enumerate(part.T):
                table = self.axes[axis].table(x, axis == normal, box[axis])
                partial = np.einsum("nk...,nk->n...", partial, table)
            values[start : start + _CHUNK] = partial
        return values

    @cached_property
    def initial(self) -> Array:
        return np.asarray(self.coefficients(self.model.initial)[0])

    def _rules(self, support: Support) -> list[Gauss]:
        """Rules that integrate the product of two modes."""
        bounds = self.model.domain.bounds
        cells = self.count // 2 + 2
        rules = []
        for name in self.model.domain.axes:
            nodes = no_wider_than(breakpoints(self.model, name), bounds.length(name) / cells)
            rules.append(Gauss(nodes, _POINTS))
        if support.normal is not None:
            rules[support.normal] = Gauss(np.array([support.position]), 1)
        return rules

    def coefficients(
        self, function: Expression, times: Array = START, support: Support = BODY
    ) -> Array:
        """Integrals against the modes on a support, as (time, mode), or one row if steady."""
        if function.is_zero:
            return np.zeros((1, len(self.rates)))
        rules = self._rules(support)
        rule = GridRule(self.model.domain, tuple(rules))
        parts = []
        tables = [t.T * r.weights for t, r in zip(self._tables(support, rules), rules, strict=True)]
        steady = "t" not in function.variables
        for batch in [times[:1]] if steady else np.array_split(times, -(-len(times) // 8)):
            values = rule.fit(function, support.indicator, batch)
            values = np.broadcast_to(values, (len(batch), *rule.weights.shape[1:]))
            parts.append(over_whole_space(tables, values).reshape(len(batch), -1))
        return np.concatenate(parts)

    def given(self, times: Array) -> Array:
        """What the source and the walls add to the rate of change of each mode."""
        parts = (self.gain(s) * self.coefficients(f, times, s) for s, f in self.model.loads)
        return np.asarray(sum(parts, np.zeros((1, len(self.rates)))))

    @cached_property
    def lift(self) -> Expression:
        """A function with the temperatures of the held walls, where every mode is zero.

        It stands in for the state in the modes that the series lacks.
        """
        model = self.model
        lift = ZERO
        for axis, end in product(range(model.dimension), (0, 1)):
            if model.boundary.holds(axis, end):
                limits = model.domain.bounds.limits[axis]
                here, there = limits[end], limits[1 - end]
                given = [
                    support.indicator * f
                    for support, f in model.loads
                    if (support.normal, support.position) == (axis, here)
                ]
                ramp = (variable(model.domain.axes[axis]) - there) / (here - there)
                missing = restricted(sum(given, ZERO) - lift, axis, here)
                lift += missing * (ramp if model.boundary.holds(axis, 1 - end) else ONE)
        return lift

    def squared_norm(self, function: Expression, times: Array) -> float:
        rule = GridRule(self.model.domain, tuple(self._rules(BODY)))
        return float((rule.weights * rule.fit(function * function, ONE, times)).sum())

    @cached_property
    def overlaps(self) -> Array:
        """The products of what is observed of two modes, summed over where the control acts."""
        return np.asarray(sum(map(self._overlaps, self.model.control_supports)))

    def _overlaps(self, support: Support) -> Array:
        rules = self._rules(support)
        scale = self.gain(support) ** 2
        if factors := separated(support.indicator, self.model.domain.axes):
            masses = []
            for a, (rule, factor) in enumerate(zip(rules, factors, strict=True)):
                weights = rule.weights * factor([rule.points] * len(rules))
                table = self.axes[a].table(rule.points[weights > 0], a == support.observed_axis)
                table *= np.sqrt(weights[weights > 0, None])
                masses.append(table.T @ table)
            return np.asarray(scale * reduce(np.kron, masses))
        tables, whole = self._tables(support, rules), GridRule(self.model.domain, tuple(rules))
        (density,) = whole.weights * whole.fit(ONE, support.indicator, START)
        return galerkin_matrix(scale * density, tables, tables)


def time_to_go(model: Model, until: float, points: int = _POINTS, shortest: float = 1e-12) -> Gauss:
    """A rule in `until` − t, on panels that halve toward both ends of (0, `until`)."""
    halvings = 2.0 ** -np.arange(1, -np.log2(shortest))
    nodes = until * np.unique([0, 1, *halvings, *(1 - halvings[:6]), *np.linspace(0, 1, 9)])
    return Gauss(merged(nodes, until - breakpoints(model, "t")), points)
