"""The modes of one axis for the strong formulations."""

from math import inf

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.expressions.calculus import derivative
from heatmix.formulations.adjoint_walls import robin_ratio
from heatmix.model.model import Model
from heatmix.spaces.modes import Modes, diagonalising, orthonormaliser


def admissible(model: Model, axis: int, basis: Basis) -> Array:
    """Columns of coefficients, which span the Hermite functions that meet both walls of an axis.

    A held end loses its value. At any other, the slope is tied to the value.
    """
    columns, dropped = np.eye(basis.size), []
    slopes = basis.table(basis.nodes[[0, -1]], 1)
    for end, value in enumerate((0, basis.size - basis.family.shared)):
        ratio = robin_ratio(model, axis, end)
        assert ratio is not None
        if ratio < inf:
            columns[value + 1, value] = (1 - 2 * end) * ratio / slopes[end, value + 1]
        dropped.append(value + (ratio < inf))
    return np.delete(columns, dropped, axis=1)


class HermiteModes(Modes):
    """They diagonalise (𝒜u, 𝒜ū), which is the form that I and III have."""

    def __init__(self, model: Model, axis: int, basis: Basis) -> None:
        diffusion = model.equation.diffusion[axis][axis]
        super().__init__(model, axis, basis, diffusion)
        span = admissible(model, axis, basis)
        values, slopes, curvatures = (self._weighted(order) @ span for order in range(3))
        c, c_slope = (
            self._mean(diffusion),
            self._mean(derivative(diffusion, model.domain.axes[axis])),
        )
        image = -c * curvatures - c_slope * slopes
        change = diagonalising(image, orthonormaliser(values))
        self.vectors, self.free = span @ change, np.ones(len(change), bool)
        self.rates = ((values @ change) * (image @ change)).sum(axis=0)
