"""The parts of a system's forms that depend on the time alone, for its steps to follow."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.polynomial import Legendre
from scipy.optimize import brentq
from ufl.classes import Condition, Constant, ConstantValue, MultiIndex
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from heatmix.arrays import Array
from heatmix.systems.inspection import nodes
from heatmix.systems.system import System

_SAMPLES = 2048
# A step follows a signal if a polynomial misses no sample by more than this share of its range.
_FOLLOWED = 0.03


class TimeSignals:
    def __init__(self, system: System) -> None:
        self._time = system.time
        self._times = (np.arange(_SAMPLES) + 0.5) * system.horizon / _SAMPLES
        forms = filter(None, (system.residual, system.tracking))
        parts = {node for form in forms for node in nodes(form) if self._is_signal(node)}
        self._conditions = [node for node in parts if isinstance(node, Condition)]
        inner = {operand for node in parts for operand in node.ufl_operands}
        self._samples = list(self._sampled(parts - inner))

    def _is_signal(self, node: Expr) -> bool:
        terminals = set(traverse_unique_terminals(node))
        plain = all(isinstance(each, Constant | ConstantValue | MultiIndex) for each in terminals)
        return self._time in terminals and plain and not (node.ufl_shape or node.ufl_free_indices)

    def _value(self, node: Expr, t: float) -> float:
        return float(node.evaluate((), {self._time: t}, (), StackDict()))

    def _sampled(self, signals: set[Expr]) -> Iterator[Array]:
        for node in signals:
            # UFL evaluates only some nodes, and on either branch of a condition. The steps are
            # refined for the others all the same, if the check sees them.
            with suppress(ArithmeticError, ValueError, TypeError):
                yield np.array([self._value(node, t) for t in self._times])

    def jumps(self) -> Array:
        """The times at which a condition on the time changes."""
        found = []
        for node in self._conditions:
            for samples in self._sampled({node}):
                for i in np.flatnonzero(np.diff(samples)):
                    low, high = self._times[i : i + 2]
                    side = lambda t, node=node: self._value(node, t) - 0.5  # noqa: E731
                    found.append(brentq(side, low, high, xtol=1e-15 * high))
        return np.array(found)

    def unresolved(self, grid: Array, stages: int) -> Array:
        """Which steps are too long for a signal, of those that hold enough samples to tell."""
        steps, found = np.searchsorted(grid, self._times) - 1, np.zeros(len(grid) - 1, bool)
        for step in np.flatnonzero(np.bincount(steps) > 2 * stages):
            times = self._times[steps == step]
            for samples in self._samples:
                values = samples[steps == step]
                miss = np.abs(Legendre.fit(times, values, stages - 1)(times) - values).max()
                found[step] |= miss > _FOLLOWED * np.ptp(samples) + 1e-12 * np.abs(values).max()
        return found
