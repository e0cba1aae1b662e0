"""How a system's data change in time, for its steps to follow: in its forms, and by `update`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from numpy.polynomial import Legendre
from scipy import special
from ufl.classes import Condition, Constant, RealValue, Sum, Variable, Zero
from ufl.core.expr import Expr

from heatmix.arrays import Array
from heatmix.runtime.ranks import allreduce
from heatmix.systems.assembly import Assembler
from heatmix.systems.inspection import nodes
from heatmix.systems.system import System

_SAMPLES, _UPDATES = 4096, 1024
_OFFSETS = np.outer([-1, 1], np.geomspace(1e-10, 1e-2, 200)).ravel()  # in shares of the horizon
# A sum that changes sign more often than this is an oscillation, which even samples show.
_MOST_CENTRES = 200
# A step follows a signal if a polynomial misses no sample by more than this share of its range.
_FOLLOWED = 0.03
_HALVINGS = 55  # which bring an interval down to rounding

# By the names of UFL's classes.
_OPERATIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name.lower()) for name in ("Sqrt", "Exp", "Abs", "Power")},
    **{name: getattr(np, name.lower()) for name in ("Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh")},
    **{"Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan, "Atan2": np.arctan2},
    **{"Product": np.multiply, "Division": np.divide, "Ln": np.log, "Erf": special.erf},
    **{"LT": np.less, "LE": np.less_equal, "GT": np.greater, "GE": np.greater_equal},
    **{"AndCondition": np.logical_and, "OrCondition": np.logical_or, "Conditional": np.where},
    **{"NotCondition": np.logical_not, "MinValue": np.minimum, "MaxValue": np.maximum},
}


@dataclass(frozen=True)
class Signals:
    times: Array
    samples: list[Array]
    jumps: Array

    def unresolved(self, grid: Array, stages: int) -> Array:
        """Which steps are too long for a signal, of those that hold enough samples to tell."""
        steps, found = np.searchsorted(grid, self.times) - 1, np.zeros(len(grid) - 1, bool)
        for step in np.flatnonzero(np.bincount(steps) > 2 * stages):
            inside = steps == step
            # Samples that crowd at one place would draw the polynomial to it.
            times, points = self.times[inside], np.linspace(0, 1, stages + 2)[1:-1]
            chosen = grid[step] + (grid[step + 1] - grid[step]) * (1 - np.cos(np.pi * points)) / 2
            for samples in self.samples:
                values = samples[inside]
                fit = Legendre.fit(chosen, np.interp(chosen, times, values), stages - 1)
                allowed = _FOLLOWED * np.ptp(samples) + 1e-12 * np.abs(values).max()
                found[step] |= np.abs(fit(times) - values).max() > allowed
        return found


def in_forms(system: System) -> Signals:
    """The parts of the forms that depend on the time alone.

    A narrow peak lies where some sum inside it changes sign, as t − t₀ does, so the samples crowd
    about those times.
    """
    time, horizon = system.time, system.horizon
    times = (np.arange(_SAMPLES) + 0.5) * horizon / _SAMPLES
    forms = filter(None, (system.residual, system.tracking))
    parts = {node for form in forms for node in nodes(form)} if time is not None else set()
    value = _evaluator(time, times)
    signals = {node for node in parts if getattr(value(node), "ndim", 0)}
    sums = [node for node in signals if isinstance(node, Sum)]
    centres = [_changes(node, time, times) for node in sums]
    few = np.concatenate([[0.0], *(each for each in centres if len(each) <= _MOST_CENTRES)])
    times = np.union1d(times, np.add.outer(few, horizon * _OFFSETS))
    times = times[(times > 0) & (times < horizon)]
    jumps = [_changes(node, time, times) for node in signals if isinstance(node, Condition)]
    # A small peak counts as much as a large signal that it is added to.
    chosen = {each for node in [*parts - signals, *sums] for each in node.ufl_operands} & signals
    samples = [np.asarray(each, float) for each in map(_evaluator(time, times), chosen)]
    finite = [each for each in samples if np.isfinite(each).all()]
    return Signals(times, finite, np.concatenate([[], *jumps]))


def _evaluator(time: Constant | None, times: Array) -> Callable[[Expr], Array | None]:
    """It gives a node's values at these times, or None if they depend on more than the time.

    A sum leaves out the terms that do, so that exp(−x² − t²) shows exp(−t²).
    """

    @cache
    def value(node: Expr) -> Array | None:
        if isinstance(node, Constant | RealValue | Zero) and not node.ufl_shape:
            return times if node is time else np.array(float(node))
        operands = [value(operand) for operand in node.ufl_operands]
        known = [each for each in operands if each is not None]
        if known and isinstance(node, Sum | Variable):
            return reduce(np.add, known)
        operation = _OPERATIONS.get(type(node).__name__)
        with np.errstate(all="ignore"):
            return operation(*known) if operation and len(known) == len(operands) else None

    return value


def _changes(node: Expr, time: Constant | None, times: Array) -> Array:
    """Where a sum changes sign between these times, or a condition its truth, by bisection."""

    def is_positive(times: Array) -> Array:
        return np.asarray(_evaluator(time, times)(node)) > 0

    side = is_positive(times)
    before = np.flatnonzero(np.diff(side))
    low, high = times[before], times[before + 1]
    for _ in range(_HALVINGS if len(before) else 0):
        is_early = is_positive(middle := (low + high) / 2) == side[before]
        low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
    return high


def set_by_update(assembler: Assembler) -> Signals:
    """A sum of the values of each function, constant and condition, with unlike weights."""
    system = assembler.system
    forms = list(filter(None, (system.residual, system.tracking)))
    functions = [each for form in forms for each in form.coefficients()]
    arrays = [f.x.array for f in functions if f not in assembler.unknowns]
    arrays += [each.value for form in forms for each in form.constants()]

    def sums(t: float) -> Array:
        held = assembler.with_boundary_values(t, np.zeros(len(assembler.start)))
        parts = [each.ravel() @ _unlike(each.size) for each in (held, *arrays)]
        return np.asarray(allreduce(parts))

    # No sample falls on a round time, where data may jump.
    times = system.horizon * np.clip(np.arange(-0.37, _UPDATES + 1) / _UPDATES, 1e-12, 1 - 1e-12)
    samples, jumps = np.array([sums(t) for t in times]), []
    changes = np.pad(np.abs(np.diff(samples, axis=0)), [(1, 1), (0, 0)], constant_values=np.inf)
    beside = np.minimum(changes[:-2], changes[2:]) + 1e-6 * np.ptp(samples, axis=0)
    for i, which in np.argwhere(changes[1:-1] > 3 * beside):
        (low, high), (before, after) = times[i : i + 2], samples[i : i + 2, which]
        for _ in range(_HALVINGS):
            value = sums(middle := (low + high) / 2)[which]
            if abs(value - before) < abs(value - after):
                low, before = middle, value
            else:
                high, after = middle, value
            if abs(after - before) < changes[i + 1, which] / 4:
                break  # it is only steep
        else:
            jumps.append(high)
    return Signals(times, list(samples.T), np.array(jumps))


@cache
def _unlike(size: int) -> Array:
    return np.random.default_rng(0).uniform(1, 2, size)
