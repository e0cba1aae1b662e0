"""The eigenfunctions of −d²/dx² on one axis of a box, between any two walls."""

from math import inf, isqrt

import numpy as np
from scipy.optimize import brentq

from heatmix.arrays import Array
from heatmix.formulations.adjoint_walls import robin_ratio
from heatmix.model.model import Model


class AxisModes:
    """The first normalised functions sin(k(x − low) + θ) with ∂e/∂n + κe = 0 at both ends.

    An end turns the phase by atan(k/κ), so the n-th has kL + atan(k/κ₀) + atan(k/κ₁) = nπ.
    """

    def __init__(self, model: Model, axis: int, count: int) -> None:
        self.low, high = model.domain.bounds.limits[axis]
        self.length = high - self.low
        self.ratios = [robin_ratio(model, axis, end) or 0.0 for end in (0, 1)]
        self.convective = [ratio for ratio in self.ratios if 0 < ratio < inf]
        self.half_turns = np.arange(count) + self.ratios.count(inf) / 2
        """kL/π, less what the convective ends add."""
        self.waves = np.array([self._wave(turns) for turns in self.half_turns])
        self._phases = np.pi / 2 - np.arctan2(self.ratios[0], self.waves)
        lengths = self.length + sum(ratio / (ratio**2 + self.waves**2) for ratio in self.convective)
        self._norms = np.sqrt(np.where(self.waves > 0, 2, 1) / lengths)

    def _wave(self, half_turns: float) -> float:
        def excess(k: float) -> float:
            return float(
                k * self.length - np.pi * half_turns - np.arctan2(self.convective, k).sum()
            )

        least = np.pi * half_turns / self.length
        if not self.convective or excess(least) >= 0:
            return least
        return float(brentq(excess, least, least + 4 / self.length, xtol=1e-300, maxiter=2000))

    def table(self, x: Array, slope: bool = False, modes: slice = slice(None)) -> Array:
        """Their values or their slopes, shaped (point, mode)."""
        k, offset = self.waves[modes], x[:, None] - self.low
        phases = self._phases[modes] + slope * np.pi / 2
        if self.convective or not len(k):
            return np.asarray(np.sin(offset * k + phases) * (self._norms[modes] * k**slope))
        # The waves are evenly spaced, so the sine of mode a + b comes from those of a and of b,
        # which takes far fewer of them.
        size = isqrt(len(k)) + 1
        steps = offset * np.pi / self.length * np.arange(size)
        a, b = size * steps, steps + offset * k[0] + phases[0]
        sines = np.stack([np.sin(a), np.cos(a)], 2) @ np.stack([np.cos(b), np.sin(b)], 1)
        factors = self._norms[modes] * k**slope
        return np.asarray(sines.reshape(len(x), size**2)[:, : len(k)] * factors)
