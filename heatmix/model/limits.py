"""What is asked of a control beside a small objective: limits, a reach, and the kind of plan."""

from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np

from heatmix.arrays import Array, Map
from heatmix.expressions.expression import Expression
from heatmix.model.inputs import Functions
from heatmix.model.support import BODY, Support

_NEXT_TO = 1e-9  # relative to a time, where a bound that jumps has its values on either side


@dataclass(frozen=True, eq=False)
class Limit:
    """lower ≤ y ≤ upper on the supports, or for y at one point less y at another."""

    key: str
    """Its full name, such as limits.surface."""
    supports: tuple[Support, ...]
    lower: Expression | None
    upper: Expression | None
    between: Array | None = None
    """(point, axis)"""
    duration: float = inf
    """It applies for so long, up to the end."""
    size: float = inf
    """That of a difference's bounds, to which its errors are relative if the range is larger."""

    @cached_property
    def sides(self) -> list["Inequality"]:
        bounds = (1, self.upper), (-1, self.lower)
        return [Inequality(self, sign, bound) for sign, bound in bounds if bound is not None]

    def start(self, horizon: float) -> float:
        return max(horizon - self.duration, 0.0)

    def loads(self, point_loads: Map, x: Array) -> Array:
        """The functionals that give the limited quantity at some of its places."""
        if self.between is None:
            return point_loads(x)
        return np.asarray(point_loads(x) - point_loads(self.between[1:]))


@dataclass(frozen=True, eq=False)
class Inequality:
    """One side of a limit. Its *excess*, sign × (y − bound), may not be positive."""

    limit: Limit
    sign: int
    bound: Expression

    @property
    def name(self) -> tuple[str, int]:
        return self.limit.key, self.sign

    def ceiling(self, x: Array, times: Array) -> Array:
        """sign × bound, shaped (time, point or 1). At a jump it is the stricter value."""
        around = (times[:, None] * (1 + side * _NEXT_TO) for side in (-1, 1))
        values = np.fmin(*(self.sign * self.bound(list(x.T), t) for t in around))
        return np.broadcast_to(values, np.broadcast_shapes(values.shape, (len(times), 1)))


@dataclass(frozen=True, eq=False)
class Specification:
    """At most one of the three kinds of reach is given."""

    limits: tuple[Limit, ...]
    reach_on: tuple[Support, ...] = (BODY,)
    reach: float | None = None
    reach_rms: float | None = None
    reach_max: float | None = None
    band: Limit | None = None
    """The limit that keeps y within `reach_max` of the target during the hold."""
    minimise: str = "effort"
    supply: float = inf
    segments: int | None = None
    epsilon: float | None = None
    tracking_epsilon: float | None = None

    @property
    def all_limits(self) -> tuple[Limit, ...]:
        return (*self.limits, self.band) if self.band else self.limits

    @property
    def steers(self) -> bool:
        """Whether anything is asked of y(T)."""
        return bool(self.epsilon or self.reach or self.reach_rms or self.reach_max)

    @property
    def default_tolerance(self) -> float:
        """A bound on the control of 1e-2 takes the effort to 1e-4, and the limits as closely."""
        return 1e-2 if self.minimise == "effort" and not self.segments else 1e-3

    @property
    def hold(self) -> float:
        return self.band.duration if self.band else 0.0

    def radius(self, measure: float) -> float | None:
        """The root mean square of the miss that is allowed, where `reach_on` has this size."""
        return self.reach / measure**0.5 if self.reach else self.reach_rms

    @property
    def functions(self) -> Functions:
        found = {"control.reach_on": tuple(support.indicator for support in self.reach_on)}
        for limit in self.limits:
            indicators = (support.indicator for support in limit.supports)
            found[limit.key] = (*indicators, *(side.bound for side in limit.sides))
        return found
