"""Semismooth Newton on the dual problem, with a line search. Without bounds it is one step."""

from collections.abc import Callable, Mapping

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import SolverError
from heatmix.model.inputs import is_bounded
from heatmix.model.outputs import Trajectory
from heatmix.optimiser.dual import Dual, Iterate
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.ranks import allgather, allreduce, broadcast
from heatmix.solvers.product.evolution import Loads

RESTART = 600
"""The Gramian's eigenvalues fall so fast that keeping every vector saves most iterations."""

# Past so many numbers, the vectors of a trajectory cost more to keep than they save.
_LONG = 200_000
_MOST_STEPS = 100
# While the active set may still change, a step reduces its linear residual only so far.
_FORCING = 0.02
_MOST_BISECTIONS = 60


class Newton:
    def __init__(self, dual: Dual, options: Mapping[str, str | None]) -> None:
        self.dual, self.iterations = dual, 0
        self.bounded = any(map(is_bounded, dual.model.inputs))
        in_time = any(isinstance(output, Trajectory) for output in dual.model.outputs)
        size, negative = allreduce([len(dual.signs), (dual.signs < 0).sum()])
        defaults = {"ksp_type": "cg", "ksp_rtol": 1e-12, "ksp_atol": 1e-300, "ksp_max_it": 10_000}
        if negative or size < _LONG or not in_time:
            restart = RESTART if size < _LONG or not in_time else 60
            defaults |= {
                "ksp_type": "gmres",
                "ksp_gmres_restart": restart,
                "ksp_max_it": 5 * RESTART,
            }
            defaults |= {"ksp_gmres_cgs_refinement_type": "refine_always"}
        self._ksp = ShellSolver("the tensor solver", len(dual.signs), Options(defaults, options))
        self.rtol = self._ksp.rtol
        self._reduced = dual.reduced if set(options) <= {"ksp_rtol"} else None

    def linear(self, penalties: Array, load: Array, rtol: float) -> Array:
        """Solve (ε + Gramian)z = load, scaled so that its residual is that of the gap."""
        roots = np.sqrt(penalties)
        scaled, iterations = self._ksp.solve(
            lambda u: u + self.dual.gramian(u / roots) / roots, lambda u: u, load / roots, rtol
        )
        self.iterations += iterations
        return np.asarray(scaled / roots)

    def _direct(self, penalties: Array, load: Array) -> Array | None:
        """The same with no iteration, where that can be had. Rounding may ask for it again."""
        if self._reduced is None:
            return None
        step = self._reduced.solve(float(allgather(penalties[:1])[0]), load)
        self.iterations += step is not None
        return step

    def solve(
        self,
        z: Array,
        given: Loads,
        wanted: Array,
        penalties: Array,
        allowed: Callable[[float], float],
    ) -> Iterate:
        """From z, until the residual is within `allowed` of the cost so far, or rounding is."""
        dual, last, last_goal, exact = self.dual, np.inf, np.inf, False
        for _ in range(_MOST_STEPS):
            now = dual.iterate(z, given)
            residual = wanted - now.observed - penalties * z
            size = broadcast(float(np.sqrt(allreduce(np.sum(residual**2 / penalties)))))
            goal = broadcast(allowed(now.cost))
            if not size > goal or (
                exact and (size > last / 2 or last_goal <= 2 * goal) and not self.bounded
            ):
                return now
            if exact and size > last / 2 and size < 1e3 * goal:
                return now
            rtol = max(goal / size / 2, _FORCING * self.bounded, self.rtol)
            if (step := self._direct(penalties, residual)) is None:
                step, last_goal = self.linear(penalties, residual, rtol), goal
            length = self._length(now, step, residual, penalties) if self.bounded else 1.0
            z, last, exact = z + length * step, size, length == 1
        raise SolverError(
            f"the search for where the bounds are active did not settle in {_MOST_STEPS} steps; "
            "give a larger epsilon"
        )

    def _length(self, now: Iterate, step: Array, residual: Array, penalties: Array) -> float:
        """Where the dual is least along a step. Its slope takes no further solve of a PDE."""
        dual = self.dual
        parts = list(zip(dual.inputs, now.seen, dual.seen(step), strict=True))

        def controls(length: float) -> float:
            return sum(each.pairing(seen + length * more, more) for each, seen, more in parts)

        start, curvature = -dual.dot(step, residual), dual.dot(step, penalties * step)
        offset, (low, high) = start - controls(0), (0.0, 1.0)
        if broadcast(start >= 0 or offset + curvature + controls(1) < -0.2 * start):
            return 1.0
        for _ in range(_MOST_BISECTIONS):
            middle = (low + high) / 2 if low else high / 4
            slope = broadcast(offset + middle * curvature + controls(middle))
            if abs(slope) < -0.1 * start:
                break
            low, high = (low, middle) if slope > 0 else (middle, high)
        return middle
