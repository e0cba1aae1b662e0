"""A heater that radiates, as the optimiser's input. Its curve minimises a `Hamiltonian`.

Its signal has a row for each power of the curve, and so do its loads.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.nodes import divided, merged
from heatmix.model.hamiltonian import POWERS, Hamiltonian
from heatmix.model.inputs import Heater
from heatmix.optimiser.interfaces import Adjoint, Loads
from heatmix.solvers.product.inputs import Curve
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.space import Space

# A switch is bracketed among so many samples of a step, and then twice more among as many.
_SAMPLES, _ZOOMS = 32, 2
_PARTS = 4  # of a step, in the rule


class Oven(Curve):
    def __init__(self, space: Space, time: Basis, heater: Heater) -> None:
        super().__init__(space, time, heater)
        self.time, self.factor = time, self._factor

    def signal(self, adjoint: Adjoint) -> Array:
        rows = np.array([adjoint.drives[self.heater.drive, k] for k in POWERS])
        rows[0] += super().signal(adjoint)  # through its walls that are linear
        return rows

    def add_moments(self, moments: Array, loads: Loads) -> None:
        """From the integrals of the curve's powers against the functions of time."""
        self._add_moments(moments[0], loads)
        keys = [(self.heater.drive, k) for k in POWERS]
        loads.drives = dict([*loads.drives.items(), *zip(keys, moments, strict=True)])

    def at(self, signal: Array, times: Array) -> Array:
        return np.asarray((self.time.matrix(times) @ signal.T).T)

    def hamiltonian(self, signal: Array, times: Array) -> Hamiltonian:
        return Hamiltonian.of(self.factor(times), self.at(signal, times))

    def control(self, signal: Array) -> "_OvenControl":
        return _OvenControl(self, signal)

    def unclipped(self) -> "_OvenSlope":
        """As if it were linear, with its mean slope up to the upper bound."""
        rule = Gauss(self.time.nodes, self.time.degree + 2)
        slopes = np.outer(self.heater.upper ** (POWERS - 1.0), np.ones(len(rule.points)))
        return _OvenSlope(self, rule.points, slopes, rule.weights * self.factor(rule.points))


@dataclass(frozen=True)
class _OvenSlope:
    """A change of the signal moves the curve by slopes·change at some times, with weights."""

    oven: Oven
    times: Array
    slopes: Array
    weights: Array

    def add_derivative(self, direction: Array, loads: Loads) -> None:
        moved = self.weights * (self.slopes * self.oven.at(direction, self.times)).sum(axis=0)
        self.oven.add_moments(self.slopes * moved @ self.oven.time.matrix(self.times), loads)


@dataclass(frozen=True)
class _OvenControl:
    oven: Oven
    signal: Array

    def _switching(self, times: Array) -> Array:
        """Three functions, which change sign where the curve jumps, and where it meets a bound."""
        (lower, upper), h = self.oven.bounds, self.oven.hamiltonian(self.signal, times)
        gain = h(h.low_branch(lower, upper)) - h(upper)
        return np.array([gain, h(upper, 1), h(lower if np.isfinite(lower) else upper, 1)])

    @cached_property
    def _switches(self) -> tuple[Array, Array, Array]:
        """Their times, which function changes sign there, and how fast."""
        time, shares = self.oven.time, np.linspace(0, 1, _SAMPLES + 1)
        times = time.nodes[:-1, None] + time.widths[:, None] * shares.clip(1e-12, 1 - 1e-12)
        values = self._switching(times.ravel()).reshape(-1, *times.shape)
        which, row, left = np.nonzero(np.diff(values > 0))
        values = values[which, row]
        for _ in range(_ZOOMS if len(row) else 0):
            low, high = times[row, left], times[row, left + 1]
            times, row = low[:, None] + np.outer(high - low, shares), np.arange(len(row))
            values = self._switching(times.ravel()).reshape(-1, *times.shape)[which, row]
            left = np.diff(values > 0).argmax(axis=1)
        ends = np.array([left, left + 1])
        (low, high), (before, after) = times[row, ends], values[np.arange(len(row)), ends]
        rates = (after - before + 1e-300) / (high - low)
        return np.clip(low - before / rates, low, high), which, np.abs(rates)

    @cached_property
    def _rule(self) -> Gauss:
        time = self.oven.time
        return Gauss(merged(divided(time.nodes, _PARTS), self._switches[0]), time.degree + 3)

    @cached_property
    def _curve(self) -> Array:
        return self.oven.hamiltonian(self.signal, self._rule.points).minimiser(*self.oven.bounds)

    @cached_property
    def _moments(self) -> Array:
        weighted = self._rule.weights * self._curve ** POWERS[:, None]
        return np.asarray(weighted @ self.oven.time.matrix(self._rule.points))

    @property
    def squared_cost(self) -> float:
        factor = self.oven.factor(self._rule.points) + 1e-300
        return float(self._rule.weights @ (self._curve * (self._curve / factor)))

    def add_loads(self, loads: Loads) -> None:
        self.oven.add_moments(self._moments, loads)

    def pairing(self, direction: Array, length: float) -> float:
        moved = self.oven.control(self.signal + length * direction) if length else self
        return float(np.vdot(moved._moments, direction))

    @cached_property
    def _slope(self) -> _OvenSlope:
        """The curve moves where it is inside its bounds, and its jumps move in time."""
        oven, (lower, upper), u, rule = self.oven, self.oven.bounds, self._curve, self._rule
        curvature = oven.hamiltonian(self.signal, rule.points)(u, 2)
        is_free = (lower < u) & (u < upper)
        times, which, rates = self._switches
        jumps, rates = times[which == 0], rates[which == 0]
        low = oven.hamiltonian(self.signal, jumps).low_branch(lower, upper) if len(jumps) else jumps
        powers = POWERS[:, None]
        slopes = powers * u[is_free] ** (powers - 1), upper**powers - low**powers
        at = np.append(rule.points[is_free], jumps)
        weights = np.append(rule.weights[is_free] / curvature[is_free], 1 / rates)
        return _OvenSlope(oven, at, np.hstack(slopes), weights * oven.factor(at))

    def add_derivative(self, direction: Array, loads: Loads) -> None:
        self._slope.add_derivative(direction, loads)
