"""The modes of one axis for the weak formulation."""

import numpy as np

from heatmix.elements.basis import Basis
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.model import Model
from heatmix.spaces.modes import Modes, diagonalising, orthonormaliser


def steady_transfer(model: Model, axis: int, end: int) -> float | None:
    """The mean h of a face, if one wall covers it."""
    if (wall := model.boundary.wall_on(axis, end)) is None:
        return None
    points = scattered(model.domain.bounds, 32).copy()
    points[axis] = model.domain.bounds.limits[axis][end]
    return wall.transfer.constant or float(evaluate(wall.transfer, points).mean())


def axial_potential(model: Model) -> Expression:
    """The potential if the modes of a rod can hold it, and else zero."""
    potential = model.equation.potential
    return potential if model.dimension == 1 and potential.variables <= {"x"} else ZERO


class LagrangeModes(Modes):
    """They diagonalise (𝒜u, ū), walls included. On a rod their norm is weighted by the capacity.

    After them comes a function for each held end whose temperature is not zero.
    """

    def __init__(self, model: Model, axis: int, basis: Basis) -> None:
        diffusion, potential = model.equation.diffusion[axis][axis], axial_potential(model)
        capacity = model.equation.capacity if model.dimension == 1 else ONE
        super().__init__(model, axis, basis, diffusion, capacity, potential)
        kept = basis.vanishing(*(model.boundary.holds(axis, end) for end in (0, 1)))
        lifted = [(basis.size - 1) * end for end in (0, 1) if model.lifts(axis, end)]
        order, ends = np.append(kept, lifted).astype(np.intp), basis.table(basis.nodes[[0, -1]])
        values, rate = (
            np.sqrt(self._mean(capacity)) * self._weighted(0),
            self._mean(potential) / self._mean(capacity),
        )
        # The rows of a matrix whose square is K − min(rate) M.
        rows = [np.sqrt(self._mean(diffusion)) * self._weighted(1)]
        rows += [np.sqrt(steady_transfer(model, axis, end) or 0) * ends[end] for end in (0, 1)]
        factor = np.vstack(rows + [np.sqrt(rate - rate.min()) * values] * bool(np.ptp(rate)))
        # Gram and Schmidt's process in this order leaves the first functions zero at held ends.
        change, count = orthonormaliser(values[:, order]), len(kept)
        change[:, :count] = diagonalising(factor[:, order], change[:, :count])
        if lifted:  # so that the mass matrix of the held faces is diagonal too
            change[:, count:] = diagonalising(np.eye(len(order))[count:], change[:, count:])
        self.vectors = np.zeros((basis.size, len(order)))
        self.vectors[order] = change
        roots = factor @ self.vectors
        self.rates = (roots**2).sum(axis=0) + rate.min()
        self.stiffness = roots.T @ roots + rate.min() * np.eye(len(order))
        """The operator along this axis. It is the diagonal `rates` but for the held ends."""
        self.stiffness[:count, :count] = np.diag(self.rates[:count])
        self.free = np.arange(len(order)) < count
        self.traces = (self.vectors[lifted] ** 2).sum(axis=0)
        """The sum of each function's squares at the held ends."""
