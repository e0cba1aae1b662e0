"""Semismooth Newton on the dual problem, with a line search. Without bounds it is one step."""

from collections.abc import Callable, Mapping

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import SolverError
from heatmix.optimiser.dual import Dual, DualData, Iterate
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.ranks import allreduce, broadcast

# The Gramian's eigenvalues fall so fast that keeping every vector saves most iterations.
_RESTART = 600
# Past so many values, the vectors of a trajectory cost more to keep than they save.
_LONG = 200_000
_MOST_STEPS = 100
# While the active set may still change, a step reduces its linear residual only so far.
_FORCING = 0.02
_MOST_BISECTIONS = 60


def _krylov_options(dual: Dual) -> dict[str, object]:
    """GMRES, unless the vectors are too long to keep and conjugate gradients apply."""
    long = allreduce(dual.size) >= _LONG and any(output.spans_time for output in dual.outputs)
    symmetric = not allreduce(sum(not output.is_euclidean for output in dual.outputs))
    tolerances = {"ksp_rtol": 1e-12, "ksp_atol": 1e-300}
    if long and symmetric:
        return {"ksp_type": "cg", "ksp_max_it": 10_000, **tolerances}
    return {
        "ksp_type": "gmres",
        "ksp_gmres_restart": 60 if long else _RESTART,
        "ksp_gmres_cgs_refinement_type": "refine_always",
        "ksp_max_it": 5 * _RESTART,
        **tolerances,
    }


class Newton:
    """`options` are the user's for PETSc. `iterations` counts on from solve to solve."""

    def __init__(self, dual: Dual, options: Mapping[str, str | None]) -> None:
        self._dual = dual
        self._ksp = ShellSolver(
            "the Krylov solver", dual.size, Options(_krylov_options(dual), options)
        )
        self._must_iterate = not set(options) <= {"ksp_rtol"}
        self.rtol = self._ksp.rtol
        self.iterations = 0

    def solve(self, z: Array, data: DualData, allowed: Callable[[float], float]) -> Iterate:
        """From z, until the residual is within `allowed` of the cost so far, or rounding is."""
        dual, penalties = self._dual, data.penalties
        last_size = last_goal = np.inf
        full_step = False
        for _ in range(_MOST_STEPS):
            now = dual.iterate(z, data.loads, data.anchors)
            residual = data.targets - now.observed - penalties * z
            size, goal = dual.norm(residual, penalties), broadcast(allowed(now.cost))
            # A full step that does not halve the residual has met rounding. Without bounds, a
            # step that was solved to about this goal has also done all that it can.
            stalled = full_step and size > last_size / 2
            if dual.is_bounded:
                done = stalled and size < 1e3 * goal
            else:
                done = stalled or (full_step and last_goal <= 2 * goal)
            if done or not size > goal:
                return now
            step = None if self._must_iterate else dual.inverse(residual, penalties, now.controls)
            if step is None:
                rtol = max(goal / size / 2, _FORCING if dual.is_bounded else 0, self.rtol)
                step, last_goal = self._krylov_step(now, residual, penalties, rtol), goal
            else:
                self.iterations += 1
            length = self._length(now, step, residual, penalties) if dual.is_bounded else 1.0
            z = z + length * step
            last_size, full_step = size, length == 1
        raise SolverError(
            f"the search for where the bounds are active did not settle in {_MOST_STEPS} steps; "
            "give a larger epsilon"
        )

    def _krylov_step(self, now: Iterate, residual: Array, penalties: Array, rtol: float) -> Array:
        """Solve (ε + G)step = residual, scaled by √ε so that its residual is that of the gap."""
        roots = np.sqrt(penalties)
        scaled, iterations = self._ksp.solve(
            lambda u: u + self._dual.gramian(u / roots, now.controls) / roots,
            lambda u: u,
            residual / roots,
            rtol,
        )
        self.iterations += iterations
        return np.asarray(scaled / roots)

    def _length(self, now: Iterate, step: Array, residual: Array, penalties: Array) -> float:
        """About where the dual is least along a step. Its slope takes no further evolution."""
        dual = self._dual
        directions = list(zip(now.controls, dual.signals(step), strict=True))

        def of_controls(length: float) -> float:
            return sum(control.pairing(direction, length) for control, direction in directions)

        first_slope, curvature = -dual.dot(step, residual), dual.dot(step, penalties * step)
        offset = first_slope - of_controls(0)

        def slope(length: float) -> float:
            return broadcast(offset + length * curvature + of_controls(length))

        if broadcast(first_slope >= 0 or slope(1) < -0.2 * first_slope):
            return 1.0
        low, high = 0.0, 1.0
        for _ in range(_MOST_BISECTIONS):
            middle = (low + high) / 2 if low else high / 4
            if abs(found := slope(middle)) < -0.1 * first_slope:
                break
            low, high = (low, middle) if found > 0 else (middle, high)
        return middle
