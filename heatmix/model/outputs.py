"""What is asked of the state. Each output O adds ‖Oy − w‖²/(2ε) to the objective."""

from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.expression import Expression
from heatmix.model.inputs import Functions
from heatmix.model.support import BODY, Support


@dataclass(frozen=True, eq=False)
class FinalState:
    """y(T), which should be near `target`."""

    target: Expression
    penalty: float | None = None
    """Its ε, unless that is the one which the solve is given or searches for."""
    figure: str = "final_norm"
    """The name under which ‖Oy − w‖ is reported."""
    support: Support = BODY

    @property
    def functions(self) -> Functions:
        return {"equation.target": (self.target,)}


@dataclass(frozen=True, eq=False)
class Trajectory:
    """y on a support at all times, which should be near `profile`: tracked, or measured."""

    support: Support
    profile: Expression
    penalty: float | None = None
    figure: str = "tracking_norm"
    keys: tuple[str, str] = ("tracking.region", "tracking.profile")

    @property
    def functions(self) -> Functions:
        return dict(zip(self.keys, ((self.support.indicator,), (self.profile,)), strict=True))


@dataclass(frozen=True, eq=False)
class Readings:
    """y at sensors and at some times. Its squared norm is the sum of (weight × value)²."""

    names: tuple[str, ...]
    positions: Array
    """(sensor, axis)"""
    times: Array
    values: Array
    """(time, sensor), NaN where a reading is missing."""
    left_out: int = 0
    """How many more there were at t = 0, where the initial state is sought."""
    noises: Array | None = None
    """The standard deviation of each sensor's readings, if that is known."""
    penalty: float | None = None
    figure: str = "misfit"

    @property
    def noise(self) -> float | None:
        """The root mean square of `noises` over the readings, which is that of a weighted one."""
        if self.noises is None:
            return None
        return float(np.average(self.noises**2, weights=np.isfinite(self.values).sum(0)) ** 0.5)

    @property
    def weights(self) -> Array:
        """The factor on each sensor's residuals that gives them all the same `noise`."""
        return np.ones(len(self.names)) if self.noises is None else self.noise / self.noises

    @property
    def instants(self) -> Array:
        """The times, a hair earlier, so that one at the end of a step falls in that step."""
        return self.times * (1 - 1e-11)

    @property
    def interval(self) -> float:
        """The usual time from one reading to the next."""
        gaps = np.diff(np.union1d(0, self.times))
        return float(np.median(gaps)) if len(gaps) else 0.0

    @property
    def count(self) -> int:
        return int(np.isfinite(self.values).sum())

    @property
    def functions(self) -> Functions:
        return {}


type Output = FinalState | Trajectory | Readings
