"""Steel slabs, cylinders and balls, and the optimal controls that their eigenfunctions give.

Everything here is in metres, while the problems are drawn in millimetres.
"""

from functools import reduce

import meshio
import numpy as np
from lattices import lattice, padded
from scipy.optimize import brentq
from scipy.special import j0, j1, spherical_jn
from support import gauss

CAPACITY, CONDUCTIVITY, TRANSFER, HORIZON = 4e6, 40.0, 900.0, 60.0
STEEL = {
    "length_unit": "mm",
    "horizon": HORIZON,
    "capacity": CAPACITY,
    "conductivity": CONDUCTIVITY,
}
AREAS = {
    "cartesian": np.ones_like,
    "cylindrical": lambda r: 2 * np.pi * r,
    "spherical": lambda r: 4 * np.pi * r**2,
}
# Each solves Δf = −f and is level at 0, and comes with its derivative.
_WAVES = {
    "cartesian": (np.cos, lambda s: -np.sin(s)),
    "cylindrical": (j0, lambda s: -j1(s)),
    "spherical": (lambda s: spherical_jn(0, s), lambda s: -spherical_jn(1, s)),
}


class Axis:
    """The orthonormal eigenfunctions from a centre to a wall, which is held or else convective."""

    def __init__(self, coordinates, length, held, count=24):
        self.length, self._area = length, AREAS[coordinates]
        self._wave, self._slope = wave, slope = _WAVES[coordinates]
        biot = TRANSFER * length / CONDUCTIVITY

        def condition(s):
            return wave(s) if held else biot * wave(s) + s * slope(s)

        s = np.arange(1e-3, 4 * count, 0.1)
        brackets = np.flatnonzero(np.diff(np.sign(condition(s))))[:count]
        self.numbers = np.array([brentq(condition, s[i], s[i + 1]) for i in brackets]) / length
        self._norms = 1.0
        self._norms = np.sqrt(np.diag(self.products()))

    def at(self, x):
        return self._wave(self.numbers * np.asarray(x)[..., None]) / self._norms

    def _rule(self, low, high):
        x, dx = gauss(np.linspace(low, high or self.length, 21))
        return x, dx * self._area(x)

    def loads(self, function=np.ones_like, low=0, high=None):
        x, weights = self._rule(low, high)
        return (weights * function(x)) @ self.at(x)

    def products(self, low=0, high=None):
        x, weights = self._rule(low, high)
        return (self.at(x).T * weights) @ self.at(x)

    def wall(self, held):
        """The area of the wall, and what a unit of temperature or of flux there gives each mode."""
        fluxes = -CONDUCTIVITY * self.numbers * self._slope(self.numbers * self.length)
        area = self._area(np.array(self.length))
        return area, fluxes / self._norms if held else self.at(self.length)


def rates(*axes):
    squares = reduce(np.add.outer, [axis.numbers**2 for axis in axes])
    return CONDUCTIVITY / CAPACITY * squares.ravel()


def cooling(rates, start, products, epsilon):
    """The cost and the final norm of the control toward 0, with the exponential weight.

    `products` holds the integral of each two modes, as the control sees them.
    """
    s, ds = gauss(np.linspace(HORIZON / 100, HORIZON, 30))
    weights = ds * (2 * HORIZON / s) ** 3 * np.exp(-3 * HORIZON / s)
    decays = np.exp(-np.outer(s, rates)) / CAPACITY
    gramian = products * ((decays.T * weights) @ decays)
    dual = np.linalg.solve(gramian + epsilon * np.eye(len(rates)), start * np.exp(-rates * HORIZON))
    return {"cost": np.sqrt(dual @ gramian @ dual), "final_norm": epsilon * np.linalg.norm(dual)}


def section(folder, size=(50, 40), count=4, kind="triangle", low=0.0):
    """The file of a rectangle's mesh, or of an interval's. Its cells are in groups 1 and 2."""
    points, cells = lattice(kind, count)
    groups = 1 + (points[cells].mean(axis=1)[:, 0] > 0.5)
    points = points * size
    points[:, 0] += low
    path = folder / "section.vtu"
    meshio.write_points_cells(path, padded(points), [(kind, cells)], cell_data={"part": [groups]})
    return path
