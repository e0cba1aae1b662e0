"""The weight ρ₀ that prices the control in space and time, and the state's weight ρ."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.expression import GRADED_TIME, Expression, apply, exp
from heatmix.expressions.sampling import Bounds, covering, scattered

_DEFAULT_DECAY = 1.5  # with T = ½, the paper's


@dataclass(frozen=True, eq=False)
class Weight:
    """The cost of a control v is ‖ρ₀v‖. Both weights overflow, so their logarithms are kept."""

    bounds: Bounds
    """For a weight in time alone, they need no axis of space."""
    log: Expression
    log_of_state: Expression

    @classmethod
    def exponential(cls, bounds: Bounds, decay: float | None) -> Self:
        """With s = T − t: ρ₀ = (s/2T)^{3/2} ρ, and ρ = exp(decay × T/s)."""
        horizon = bounds.length("t")
        s = horizon - GRADED_TIME
        growth = (decay or _DEFAULT_DECAY) * horizon / s
        return cls(bounds, 1.5 * apply("log", s / (2 * horizon)) + growth, growth)

    @cached_property
    def inverse_square(self) -> Expression:
        """ρ₀⁻², which turns the adjoint state into the control."""
        return exp(-2 * self.log)

    def profile(self, times: Array) -> Array:
        """The largest ρ₀⁻² over space at each time. Beside a heater it depends on nothing else."""
        values = self.inverse_square(list(self._places), self.bounds.inner_time(times))
        return np.asarray(np.broadcast_to(values, (self._places.shape[1], len(times))).max(axis=0))

    @cached_property
    def _places(self) -> Array:
        x = covering(self.log.variables - {"t"}, self.bounds)[:-1]
        return x[:, :: max(1, x.shape[1] // 200), None]

    @cached_property
    def peak(self) -> float:
        """The largest ρ₀⁻²."""
        return float(self.profile(np.linspace(0, self.bounds.length("t"), 65)).max())

    def silent_share(self, at_end: bool) -> float:
        """The share of the horizon, at one of its ends, over which ρ₀ holds the control to zero."""
        shares = 2.0 ** -np.arange(1, 30)
        profile = self.profile(self.bounds.length("t") * (1 - shares if at_end else shares))
        silent = np.logical_and.accumulate((profile < 1e-20 * self.peak)[::-1])[::-1]
        return float(shares[silent].max(initial=0))

    @cached_property
    def blows_up(self) -> bool:
        """Whether ρ₀ is infinite at T."""
        x, horizon = list(scattered(self.bounds, 16)[:-1]), self.bounds.length("t")
        late, later = (self.log(x, horizon * (1 - share)) for share in (1e-6, 1e-12))
        return bool(np.all((later > late + 1) | np.isinf(later)))
