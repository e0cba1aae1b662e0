"""The modes of one axis for the strong formulations."""

import numpy as np

from heatmix.elements.basis import Basis
from heatmix.expressions.calculus import derivative
from heatmix.model.model import Model
from heatmix.spaces.modes import Modes, diagonalising, orthonormaliser


class HermiteModes(Modes):
    """They diagonalise (𝒜u, 𝒜ū), which is the form that I and III have."""

    def __init__(self, model: Model, axis: int, basis: Basis) -> None:
        diffusion = model.equation.diffusion[axis][axis]
        super().__init__(model, axis, basis, diffusion)
        kept = basis.vanishing(True, True)
        values, slopes, curvatures = (self._weighted(order)[:, kept] for order in range(3))
        c, c_slope = self._mean(diffusion), self._mean(derivative(diffusion, model.space[axis]))
        self.vectors = np.zeros((basis.size, len(kept)))
        self.vectors[kept] = diagonalising(
            c * curvatures + c_slope * slopes, orthonormaliser(values)
        )
        self.rates = (c * (slopes @ self.vectors[kept]) ** 2).sum(axis=0)
        self.free = np.ones(len(kept), bool)
