"""What a position means: the kind of coordinates, and the unit of length."""

from math import pi

METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "in": 0.0254}
"""In each unit of length."""
SHELLS = {"cartesian": (1.0, 0), "cylindrical": (2 * pi, 1), "spherical": (4 * pi, 2)}
"""For each kind of coordinates, the a and n of the area a rⁿ that a point at radius r sweeps."""
TEMPERATURE_UNITS = ("C", "K")
