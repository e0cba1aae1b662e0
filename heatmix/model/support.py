"""Where an input acts or an output is seen."""

from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.bounds import Bounds
from heatmix.expressions.expression import ONE, Coordinates, Expression

# How near to a face, as a share of the box, a point counts as on it.
_ON_FACE = 1e-9


@dataclass(frozen=True)
class Support:
    """Where `indicator` is 1: in the body, or on the face of a box across the axis `normal`."""

    indicator: Expression = ONE
    normal: int | None = None
    position: float = 0.0
    held: bool = False
    """Whether it is on a wall whose temperature is prescribed, so that an input adds to that."""

    @property
    def moves(self) -> bool:
        return "t" in self.indicator.variables

    def contains(
        self, bounds: Bounds, x: Coordinates, t: Array | float, cells: Indices | None = None
    ) -> Array:
        """Which points are in it, of those in the body."""
        inside = self.indicator(x, t, cells) != 0
        if self.normal is not None:
            slack = _ON_FACE * np.ptp(bounds.limits[self.normal])
            inside = inside & (np.abs(x[self.normal] - self.position) <= slack)
        return np.asarray(inside)


BODY = Support()
