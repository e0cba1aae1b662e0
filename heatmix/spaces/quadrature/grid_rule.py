"""Quadrature of data on a tensor grid: the one rule that the cylinder and the product share.

A function g is *fitted* to a rule with n points per cell and axis: it is replaced by a density at
those points with which the rule integrates g times any polynomial of degree below n. The fit is
made from a finer rule that follows the interfaces of g, so cut cells keep the order of convergence.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from math import prod

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.contraction import along, spread
from heatmix.elements.nodes import merged, no_wider_than
from heatmix.elements.points import Lattice
from heatmix.errors import InputError
from heatmix.expressions.branches import joint_label
from heatmix.expressions.calculus import separated, terms
from heatmix.expressions.expression import CONDITIONS, ONE, Expression
from heatmix.model.domain import Domain
from heatmix.spaces.quadrature.cut_cells import cut_rule, probes, steepest_last
from heatmix.spaces.quadrature.gauss import Gauss, fitting_table

# By the number of variables: the least number of parts of an axis in the finer rule.
_FINE_CELLS = {1: 64, 2: 16, 3: 5, 4: 3}
_SAMPLES = {1: 17, 2: 17, 3: 7}
_CHUNK = 2_000_000
_STEPS_AT_ONCE = 128
_LEAST_POINTS = 6  # per cell and axis, in a finer rule
_FEATURE_POINTS = 8  # so many per axis integrate a function on one of its features


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise InputError(
            "the data, or a derivative of the diffusion or of the weight, are NaN or infinite at "
            "a point inside the domain; give data that are finite everywhere"
        )
    return values


def finer_rule(
    domain: Domain, rule: Gauss, name: str, parts: Sequence[Expression], during: Array | None = None
) -> Gauss:
    """A rule on one axis that resolves the product of the parts, always or during some times."""
    variables = frozenset().union(*(part.variables for part in parts))
    if rule.is_point or name not in variables:
        return rule
    nodes, length = rule.nodes, domain.bounds.length(name)
    least = _LEAST_POINTS
    for interfaces in map(domain.interfaces, parts):
        nodes = merged(merged(nodes, interfaces.planes[name]), interfaces.marks[name], 1e-6)
        if len(interfaces.features):
            nodes, least = merged(nodes, interfaces.lines(name, during), 1e-12), _FEATURE_POINTS
    flat = (part.op in CONDITIONS or name not in part.variables for part in parts)
    if all(flat) and not any(domain.interfaces(part).curved for part in parts):
        return rule if len(nodes) == len(rule.nodes) else Gauss(nodes, rule.count)
    if variables == {"t"}:  # weights change ever faster toward the ends of time
        ends = 2.0 ** -np.arange(7, 20)
        nodes = merged(nodes, length * np.concatenate([ends, 1 - ends]), 1e-6)
    nodes = no_wider_than(nodes, length / _FINE_CELLS[len(variables)])
    return Gauss(nodes, max(rule.count + 2, least))


def fit_on_axis(domain: Domain, rule: Gauss, name: str, *parts: Expression) -> Array:
    """The density of a product of functions of the one variable `name`."""
    fine = finer_rule(domain, rule, name, parts)
    values = np.ones(len(fine.points))
    for part in parts:
        values = values * part([fine.points] * domain.dimension, fine.points)
    return finite(values if fine is rule else rule.fitting(fine) @ values)


def fit_in_time(
    domain: Domain, time: Gauss, at: Callable[[Array], Array], *parts: Expression
) -> Array:
    """Fit to a rule in time what `at` gives at any times, for the product of these parts."""
    fine = finer_rule(domain, time, "t", parts)
    if fine is time:
        return at(time.points)
    runs = fine.runs(_STEPS_AT_ONCE)
    return reduce(np.add, (_fitted(time.fitting(run), at(run.points), 0) for run in runs))


@dataclass(frozen=True, eq=False)
class GridRule:
    """A product of Gauss rules in space.

    Its results are shaped (time, x, y, z), with length 1 along what they do not depend on.
    """

    domain: Domain
    axes: tuple[Gauss, ...]

    @cached_property
    def weights(self) -> Array:
        """Those of the body's measure, or of a wall's if one axis is a point."""
        first, *others = self.axes
        density = self.domain.measure.at(first.points, any(axis.is_point for axis in self.axes))
        factors = [first.weights * density, *(axis.weights for axis in others)]
        return reduce(np.multiply.outer, factors, np.ones(1))

    def at_points(self, function: Expression, times: Array) -> Array:
        return Lattice([axis.points for axis in self.axes]).evaluate(function, times)

    def coefficient(self, function: Expression, time: Gauss) -> Array:
        """A coefficient of the equation: its values if it is smooth, and else its fit."""
        if self.domain.interfaces(function).smooth:
            return finite(self.at_points(function, time.points))
        return self.fit_over(time, function)

    def fit_over(self, time: Gauss, function: Expression, support: Expression = ONE) -> Array:
        """The density of function × support in space and time."""
        if function.variables == {"t"} and "t" not in support.variables:
            in_time = fit_on_axis(self.domain, time, "t", function)
            return spread(in_time, 0, len(self.axes) + 1) * self.fit(ONE, support, time.points)
        at = partial(self.fit, function, support)
        return fit_in_time(self.domain, time, at, function, support)

    def fit(self, function: Expression, support: Expression, times: Array) -> Array:
        """The density of function × support in space, at each of the times."""
        if len(self.domain.interfaces(function).features) and len(summands := terms(function)) > 1:
            # A narrow term is often a product even where the sum is not.
            return reduce(np.add, (a * self.fit(term, support, times) for a, term in summands))
        functions, supports = (separated(part, self.domain.axes) for part in (function, support))
        if functions is None or supports is None:
            return self._fit_whole(function, support, times)
        factors = []
        for axis, pair in enumerate(zip(functions, supports, strict=True)):
            line = (a if i == axis else Gauss(a.nodes[:1], 1) for i, a in enumerate(self.axes))
            factors.append(GridRule(self.domain, tuple(line))._fit_whole(*pair, times))
        return reduce(np.multiply, factors)

    def _fit_whole(self, function: Expression, support: Expression, times: Array) -> Array:
        parts = [function, support]
        if "t" not in function.variables | support.variables:
            times = times[:1]
        # Features that move are followed only where they are at the time.
        changes = np.concatenate([self.domain.interfaces(p).features[:, -1].ravel() for p in parts])
        stage = np.searchsorted(np.unique(changes[changes > 0]), times)
        densities = []
        for during in np.split(times, np.flatnonzero(np.diff(stage)) + 1):
            rules = zip(self.axes, self.domain.axes, strict=True)
            first, *rest = (finer_rule(self.domain, a, n, parts, during) for a, n in rules)
            per_cell = first.count * prod(len(axis.points) for axis in rest)
            runs = [first] if first is self.axes[0] else first.runs(1 + _CHUNK // per_cell)
            fines = (GridRule(self.domain, (run, *rest)) for run in runs)
            fits = (self._fit_from(fine, function, support, during) for fine in fines)
            densities.append(reduce(np.add, fits))
        return finite(np.concatenate(densities))

    def _fit_from(
        self, fine: "GridRule", function: Expression, support: Expression, times: Array
    ) -> Array:
        names, parts = self.domain.axes, [function, support]
        fittings = [
            None if ours is theirs else ours.fitting(theirs)
            for ours, theirs in zip(self.axes, fine.axes, strict=True)
        ]
        curved = [part for part in parts if self.domain.interfaces(part).curved & set(names)]
        moving = any("t" in self.domain.interfaces(part).curved for part in curved)
        per_time = prod(len(axis.points) for axis in fine.axes)
        batches = np.array_split(times, min(len(times), 1 + len(times) * per_time // _CHUNK))
        densities, cuts = [], None
        for batch in batches:
            inside = fine.at_points(support, batch)
            values = np.where(inside, fine.at_points(function, batch), 0.0)
            if curved:
                if moving or cuts is None:
                    cuts = _CutCells(fine, curved, batch if moving else batch[:1])
                values = cuts.corrected(values, function, support, batch)
            for axis, fitting in enumerate(fittings, start=1):
                if fitting is not None:
                    values = _fitted(fitting, values, axis)
            densities.append(_full(values, 0, len(batch)))
        return np.concatenate(densities)


def _fitted(fitting: Array, values: Array, axis: int) -> Array:
    return along(fitting, _full(values, axis, fitting.shape[1]), axis)


def _full(values: Array, axis: int, length: int) -> Array:
    return np.broadcast_to(values, (*values.shape[:axis], length, *values.shape[axis + 1 :]))


class _CutCells:
    """The cells of a rule that curved interfaces cut at some times, with a rule of their own."""

    def __init__(self, rule: GridRule, curved: Sequence[Expression], times: Array) -> None:
        self._rule, self._curved, self._times = rule, curved, times
        self._free = [a for a, axis in enumerate(rule.axes) if not axis.is_point]
        self._shape = (len(times), *(max(len(axis.nodes) - 1, 1) for axis in rule.axes))
        self._cells = np.arange(prod(self._shape))
        if not self._free:
            self._cells = self._cells[:0]
            return
        samples = _SAMPLES[len(self._free)]
        lattice = probes(len(self._free), samples)
        labels = self._branch(spread(self._cells, 0, lattice.ndim), lattice[:, None])
        labels = np.broadcast_to(labels, (len(self._cells), *lattice.shape[1:]))
        cut = np.ptp(labels.reshape(len(labels), -1), axis=1) > 0
        self._cells = self._cells[cut]
        count = max(rule.axes[a].count for a in self._free) // 2 + 2
        self._owner, self._unit, self._weight = cut_rule(
            self._branch, steepest_last(labels[cut]), count, samples
        )

    def _place(self, which: Indices, unit: Array) -> tuple[list[Array], Array]:
        time, *index = np.unravel_index(self._cells[which], self._shape)
        x = [axis.nodes[i] for axis, i in zip(self._rule.axes, index, strict=True)]
        for a, fraction in zip(self._free, unit, strict=True):
            x[a] = x[a] + np.diff(self._rule.axes[a].nodes)[index[a]] * fraction
        return x, self._times[time]

    def _branch(self, which: Indices, unit: Array) -> Array:
        return joint_label(self._curved, *self._place(which, unit))

    def corrected(
        self, values: Array, function: Expression, support: Expression, times: Array
    ) -> Array:
        """The values at the rule's points, with those of the cut cells replaced by their fit."""
        axes = self._rule.axes
        shape = (len(times), *(len(axis.points) for axis in axes))
        values = np.array(np.broadcast_to(values, shape), order="C")
        if not len(self._cells):
            return values
        counts = [1 if axis.is_point else axis.count for axis in axes]
        by_cell = values.reshape(len(times), *np.ravel([self._shape[1:], counts], "F"))
        by_cell = np.moveaxis(by_cell, range(1, 2 * len(axes), 2), range(1, len(axes) + 1))
        starts = np.searchsorted(self._owner, np.arange(len(self._cells) + 1))
        moving = len(self._times) == len(times)
        work = np.diff(starts).max() * prod(counts[1:]) * (counts[0] if moving else len(times))
        count = len(self._cells)
        for which in np.array_split(np.arange(count), min(count, 1 + count * work // _CHUNK)):
            # Each cell's points are padded, with no weight, to the same number.
            points = starts[which, None] + np.arange(np.diff(starts)[which].max())
            real = points < starts[which + 1, None]
            points = np.where(real, points, starts[which, None])
            x, t = self._place(which[:, None], self._unit[:, points])
            t = t[None] if moving else times[:, None, None]
            mass = np.where(support(x, t), function(x, t), 0.0) * self._weight[points] * real
            mass = np.broadcast_to(mass, (len(t), *points.shape))[:, :, None]
            *outer, last = (
                fitting_table(u[points], counts[a])
                for a, u in zip(self._free, self._unit, strict=True)
            )
            for table in outer:
                mass = mass[:, :, :, None] * table.transpose(0, 2, 1)[:, None]
                mass = mass.reshape(len(t), len(which), -1, points.shape[1])
            fitted = (mass @ last).reshape(len(t), len(which), *counts)
            time, *index = np.unravel_index(self._cells[which], self._shape)
            by_cell[time if moving else slice(None), *index] = fitted[0] if moving else fitted
        return values
