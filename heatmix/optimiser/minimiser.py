"""Solve the dual problem as far as a tolerance needs, and no further."""

from dataclasses import replace
from functools import partial

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import SolverError
from heatmix.optimiser.dual import Iterate
from heatmix.optimiser.newton import Newton
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solvers.product.evolution import Loads

# The share of the tolerance that the iterations may use.
_SHARE = 0.02
# With bounds, ε comes down by this factor at a time. Between 10 and 100 the work hardly changes.
_CONTINUATION = 30
# A solve that only gives the next one its start is this accurate, and a projection a little more.
_ROUGH, _ROUGH_PROJECTION = 0.03, 1e-3
# A projection's error in the outputs is of second order in its residual, so that may be this many
# times their share. On tetrahedra, 30 still left the bound as it was.
_GALERKIN = 10
_MOST_PROJECTIONS = 40


class Minimiser:
    """For one set of data. With no tolerance it goes as far as the Krylov options say."""

    def __init__(
        self, newton: Newton, given: Loads, wanted: Array, penalties: Array, tolerance: float | None
    ) -> None:
        self._newton, self._dual, self._evolution = newton, newton.dual, newton.dual.evolution
        self._given, self._wanted, self._penalties = given, wanted, penalties
        self._evolution.improve(given, _ROUGH_PROJECTION / 10)
        free = self._dual.observe(self._evolution.state(given))
        self._evolution.improve(
            self._dual.load((miss := wanted - free) / penalties), _ROUGH_PROJECTION
        )
        self._ratio = self._least_cost = 0.0
        if tolerance or newton.bounded:
            self._ratio, self._least_cost = self._scales(miss)
        # The check takes z from the state, so a residual returns to the control times √ratio.
        self._share = _SHARE * (tolerance or 0) / np.sqrt(1 + self._ratio)
        self._floor = max(newton.rtol * self._norm(miss), 1e-15 * self._norm(free))
        # A state that is large beside its miss, as in kelvin, has to be that much more accurate.
        offset = min(1, 3 * self._norm(miss) / (self._norm(free) + 1e-300))
        self._projection_rtol = float(
            np.clip((_GALERKIN * self._share or newton.rtol / 10) * offset, 1e-12, 1e-4)
        )
        self._negligible = (tolerance or 1e-7) / 10

    def solve(self, start: Array | None) -> Iterate:
        """A projection is made as accurate as the solution is, by turns."""
        if idle := self._idle():
            return idle
        z, rtol = self._continued() if start is None else start, self._projection_rtol
        accuracy = 0.0 if self._evolution.is_exact else _ROUGH_PROJECTION
        for _ in range(_MOST_PROJECTIONS):
            slack = float(np.clip(accuracy / rtol, 1, 100 if self._share else 1e6))
            found = self._solved(z, 1, slack * self._share, slack * self._floor)
            if not self._improve(found, max(accuracy, rtol)) and accuracy <= rtol:
                return found
            z, accuracy = found.z, accuracy / 30
        raise SolverError(
            "the projection of the heat equation did not settle; give a larger epsilon"
        )

    def _continued(self) -> Array:
        """A start for Newton's method, from the solutions for larger ε."""
        z, stages = (
            np.zeros_like(self._wanted),
            int(np.log(1 + self._ratio) / np.log(_CONTINUATION)),
        )
        for stage in range(stages - 1, 0, -1) if self._newton.bounded else ():
            found = self._solved(z, float(_CONTINUATION) ** stage, _ROUGH, self._floor)
            self._improve(found, _ROUGH_PROJECTION)
            z = found.z
        return z

    def _solved(self, z: Array, factor: float, share: float, floor: float) -> Iterate:
        """With ε times the factor, until the residual is that share of the cost."""
        allowed = partial(_allowed, share, self._least_cost / factor, floor)
        return self._newton.solve(z, self._given, self._wanted, factor * self._penalties, allowed)

    def _improve(self, found: Iterate, rtol: float) -> bool:
        if self._evolution.is_exact:
            return False
        backward = self._evolution.improve(self._dual.load(found.z), rtol)
        return self._evolution.improve(found.loads, rtol) or backward

    def _norm(self, u: Array) -> float:
        return broadcast(float(np.sqrt(allreduce(np.sum(u**2 / self._penalties)))))

    def _scales(self, miss: Array) -> tuple[float, float]:
        """About the Gramian's largest eigenvalue over ε, and a cost that is not far too high."""
        self._dual.linearise([None] * len(self._dual.inputs))
        once = self._dual.gramian(miss / self._penalties)
        first, second = self._norm(once), self._norm(self._dual.gramian(once / self._penalties))
        ratio = second / first if first and second else 1.0
        return ratio, first / (1 + ratio) / ratio**0.5

    def _idle(self) -> Iterate | None:
        """No control, if the bounds forbid all but a negligible part of what would help."""
        dual = self._dual
        if not all(each.lower == 0 or each.upper == 0 for each in dual.model.inputs):
            return None
        for accuracy in (_ROUGH_PROJECTION, self._projection_rtol):
            self._evolution.improve(self._given, accuracy)
            still = dual.iterate(np.zeros_like(self._wanted), self._given)
            z = (self._wanted - still.observed) / self._penalties
            self._evolution.improve(dual.load(z), accuracy)
            # So small a multiple meets no bound but zero.
            seen = [1e-40 * part for part in dual.seen(z)]
            allowed, forbidden = dual.cost(seen), dual.cost([-part for part in seen])
            uncertain = 0 if self._evolution.is_exact else 10 * accuracy
            if broadcast(allowed > max(uncertain, self._negligible) * forbidden):
                return None
        return replace(still, z=z, seen=[0 * part for part in seen])


def _allowed(share: float, least_cost: float, floor: float, cost: float) -> float:
    return max(floor, share * (cost or least_cost))
