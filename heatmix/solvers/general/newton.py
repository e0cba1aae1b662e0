"""Newton's method for the stages of one implicit step. Arrays are shaped (stage, unknown)."""

from typing import Protocol

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.stages import StageSolver
from heatmix.errors import SolverError
from heatmix.runtime.ranks import allreduce, broadcast, largest

_MOST_ITERATIONS = 30
# The factors are kept while each correction is at most this share of the one before.
_CONTRACTION = 0.15
# A step may have to end inside a narrow peak of the capacity, so it may be cut very short.
_DAMPINGS = 2.0 ** -np.arange(12)


class NotConverged(SolverError):
    """Newton's method failed. A shorter step may do."""


class StepEquations(Protocol):
    @property
    def is_linear(self) -> bool: ...

    def held(self, y: Array) -> Array:
        """With the values that the boundary prescribes."""

    def residual(self, y: Array) -> Array:
        """It may hold NaN."""

    def weighed(self, change: Array, y: Array) -> Array:
        """A correction to y, as it counts toward the accuracy."""

    def solver(self, y: Array, exact: bool) -> StageSolver:
        """For the Jacobian at y. Unless `exact`, one stage's may stand for those of all."""


def solve_step(
    step: StepEquations, guess: Array, solver: StageSolver | None, accuracy: float
) -> tuple[Array, StageSolver | None]:
    """Also return the factors, which may be another step's, if they are still worth keeping.

    A correction is damped until the next one is smaller, which is Deuflhard's test.
    """
    y, renewals, is_fresh = step.held(guess), 0, False
    residual, change = step.residual(y), None
    for _ in range(_MOST_ITERATIONS if np.isfinite(_norm(residual)) else 0):
        if solver is None:
            solver, change = step.solver(y, exact=renewals > 1 or step.is_linear), None
            renewals, is_fresh = renewals + 1, True
        # Old factors may understate the error, until they are seen to contract.
        trust = 1 if is_fresh or change is not None else 1e-3
        change = solver(residual) if change is None else change
        weighed = step.weighed(change, y)
        if step.is_linear or broadcast(largest(np.abs(weighed)) <= trust * accuracy):
            return y - change, solver
        for damping in _DAMPINGS if is_fresh else [1.0]:
            trial_residual = step.residual(trial := y - damping * change)
            following = solver(trial_residual) if np.isfinite(_norm(trial_residual)) else np.nan * y
            ratio = broadcast(_norm(step.weighed(following, y)) / _norm(weighed))
            if ratio < 1 - damping / 4:
                y, residual, change = trial, trial_residual, following
                break
        else:
            if is_fresh and renewals > 2:
                break
        solver, is_fresh = solver if ratio < _CONTRACTION else None, False
    raise NotConverged("Newton's method did not converge")


def _norm(values: Array) -> float:
    return float(np.sqrt(allreduce(np.vdot(values, values))))
