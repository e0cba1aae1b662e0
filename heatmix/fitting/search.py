"""The least squares of one `Misfit`, by SciPy's trust regions within the bounds.

Each parameter is taken by the asinh of its value. That is the logarithm near the guess, and yet
lets the value reach a bound of zero, or change its sign.
"""

import numpy as np
from scipy.optimize import least_squares

from heatmix.arrays import Array
from heatmix.errors import InputError, SolverError, TooLargeError
from heatmix.fitting.estimate import Estimate
from heatmix.runtime.messages import progress

_LINEAR = 0.01  # below this share of its size, a value's scale is linear
_LONGEST = 2.5  # of a step in any logarithm. A longer one may land where nothing is felt
_MOST_TRIALS = 100
_SETTLED = 0.02  # standard errors


class _Settled(Exception):
    """SciPy's own tests for the end know no standard errors."""


class Search:
    def __init__(self, first: Estimate, negligible: float) -> None:
        """A change of the readings whose norm is `negligible` is never worth a step."""
        self.best, self._last, self._misfit = first, first.at, first.at.misfit
        self._negligible, self._knees = negligible, _LINEAR * self._misfit.unknowns.sizes
        self._origin = np.asinh(first.values / self._knees) - 1  # SciPy's first radius is ‖u‖
        self.failure: str | None = None
        """Why a trial since the last long step had no state."""
        self.iterations = 0

    @property
    def resolution(self) -> float:
        """A change of the readings of this norm moves no value by much of its standard error."""
        return max(_SETTLED * self.best.least_noise, self._negligible)

    def run(self) -> bool:
        """Whether it ended near a minimum."""
        limits = self._misfit.unknowns.limits
        try:
            found = least_squares(
                self._residuals,
                self._scaled(self.best.values),
                self._jacobian,
                tuple(map(self._scaled, limits)),
                ftol=_SETTLED**2 / len(self._misfit.data),
                xtol=1e-8,
                gtol=None,
                max_nfev=_MOST_TRIALS,
            )
        except _Settled:
            return True
        # It is level where a value runs off to infinity, though a step would still promise much.
        is_level = found.status in (2, 4) and self.failure is None
        return is_level or self.best.step[0] < 25 * self.resolution

    def _scaled(self, values: Array) -> Array:
        return np.asarray(np.asinh(values / self._knees) - self._origin)

    def _residuals(self, u: Array) -> Array:
        """NaN makes SciPy shorten the step."""
        distance = np.abs(u - self._scaled(self.best.values)).max()
        residuals = np.full(len(self._misfit.data), np.nan)
        if self._last is self.best.at and distance < 1e-9 and not self.iterations:
            residuals = self._last.residuals
        elif distance <= _LONGEST:
            values = self._knees * np.sinh(u + self._origin)
            try:
                self._last = self._misfit.at(np.clip(values, *self._misfit.unknowns.limits))
                residuals = self._last.residuals
            except TooLargeError:
                raise
            except (InputError, SolverError) as error:
                self.failure = str(error)
        return np.pad(residuals, (0, len(u)))

    def _jacobian(self, u: Array) -> Array:
        """SciPy asks for it where it has just accepted a step."""
        if self._last is not self.best.at:
            if np.abs(u - self._scaled(self.best.values)).max() > 0.1:
                self.failure = None
            self.best, self.iterations = Estimate(self._last), self.iterations + 1
            named = self._misfit.unknowns.named(self.best.values)
            progress(f"  misfit {np.linalg.norm(self._last.residuals):.6g} at {named}")
        if self.best.step[0] <= self.resolution:
            raise _Settled
        # SciPy steps well only with a matrix of full rank, so some tiny rows are added.
        matrix = np.vstack([self.best.jacobian, 1e-6 * np.diag(self.best.norms)])
        return np.asarray(-matrix * np.hypot(self.best.values, self._knees))
