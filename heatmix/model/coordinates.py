"""What a position means: the kind of coordinates, and the unit of length.

Positions stay in the user's unit, and a round body is solved on its section as if that were flat.
The unit and the radius enter through the measure alone, which every rule has in its weights.
"""

from dataclasses import dataclass
from math import pi

from heatmix.arrays import Array
from heatmix.expressions.expression import Expression, number, variable

METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "in": 0.0254}
"""In each unit of length."""
SHELLS = {"cartesian": (1.0, 0), "cylindrical": (2 * pi, 1), "spherical": (4 * pi, 2)}
"""For each kind of coordinates, the a and n of the area a rⁿ that a point at radius r sweeps."""
TEMPERATURE_UNITS = ("C", "K")
OFF_AXIS = 1e-6
"""A mesh's node is on the axis if it is nearer to it than this share of the largest radius."""


@dataclass(frozen=True)
class Measure:
    """The SI volume of a cell dx dy is factor × x^degree dx dy, and a wall has one length less."""

    factor: float
    degree: int
    metres: float
    """In the unit of length."""

    @property
    def density(self) -> Expression:
        return self.factor * variable("x") ** self.degree if self.degree else number(self.factor)

    def at(self, x: Array | float, on_wall: bool = False, axis: int = 0) -> Array | float:
        """The density at first coordinates x. On a box it is a product, with a factor per axis."""
        density = 1.0 if axis else self.factor * (x**self.degree if self.degree else 1.0)
        return density / self.metres if on_wall else density

    def extra_points(self, axis: int) -> int:
        """How many more a rule needs along an axis, to be as exact with the density as without."""
        return 0 if axis else self.degree
