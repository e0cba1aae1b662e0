"""One round of the refinement: a solve and its check."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.stopping import ROUNDING
from heatmix.errors import SolverError, TooLargeError
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.runtime.krylov import collect_garbage
from heatmix.runtime.memory import budget, exhaustion_reported
from heatmix.runtime.messages import progress
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Verification
from heatmix.solvers.build import build_system
from heatmix.solvers.footprint import footprint
from heatmix.solvers.system import DiscreteSystem, Request
from heatmix.spaces.build import is_sparse
from heatmix.verify.check import check

_MOST_EFFORT = 2  # of the check, whose cost multiplies with each level
_NEAR = 999  # a solve within this factor in ε is a better start than the continuation gives
_LARGE = 2e8  # bytes; a system of this size takes seconds, so the user is told of it first
_HUGE = 5e8  # bytes; from here, a system's room is worth more to the check than its reuse


class Rounds:
    """Keeps the last system, for problems that differ only in their right side, and the time."""

    def __init__(self, options: dict[str, str | None], reused: bool = True) -> None:
        """`reused` says that other right sides may follow this problem's."""
        self.options, self._reused = options, reused
        self.seconds = {"solve": 0.0, "check": 0.0}
        self._effort = 0
        self._system: tuple[Scheme, DiscreteSystem] | None = None
        self._last: DiscreteSolution | None = None
        self._checked: Attempt | None = None

    @contextmanager
    def timed(self, kind: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            with exhaustion_reported():
                yield
        finally:
            self.seconds[kind] += time.perf_counter() - start

    def system(self, model: Model, scheme: Scheme) -> DiscreteSystem:
        if self._system is None or self._system[0] is not scheme:
            self._system = None
            collect_garbage()
            if _LARGE < footprint(model, scheme) <= budget():
                progress(f"  solving with {scheme}")
            self._system = scheme, build_system(model, scheme, self.options)
        return self._system[1]

    def solve(
        self, model: Model, epsilon: float, scheme: Scheme, tolerance: float | None
    ) -> DiscreteSolution:
        if scheme.solver != "tensor" or is_sparse(model, scheme):  # imports are not timed
            import_module("heatmix.solvers.paper.cylinder.system")
            import_module("heatmix.spaces.mesh_space")
        last, request = self._last, Request(epsilon, tolerance)
        if last and last.model is model and epsilon / _NEAR <= last.epsilon <= epsilon * _NEAR:
            request = Request(
                epsilon, tolerance, (last.result.multiplier, last.epsilon), last.heater
            )
        with self.timed("solve"):
            result = self.system(model, scheme).solve(model, request)
        if not np.isfinite([result.cost, *map(result.norm, model.outputs)]).all():
            raise SolverError("the solve overflowed; scale the data, or use a milder weight")
        self._last = DiscreteSolution(model, epsilon, scheme, result)
        return self._last

    def check(self, answer: DiscreteSolution, tolerance: float | None, last: bool) -> Attempt:
        """`last` says that no finer solve will follow."""
        scheme = answer.scheme
        if not self._reused and scheme.mesh and footprint(answer.model, scheme) > _HUGE:
            self._system = None
            collect_garbage()
        with self.timed("check"):
            found = self._verification(answer, tolerance, last)
        self._checked = attempt = Attempt(answer, found)
        if not np.isfinite(found.first.controlled + found.first.free) or np.isnan(attempt.error):
            raise SolverError("the simulation overflowed; the state grows too much by the end")
        measure = "final state" if found.null else "error bound"
        measure = "error estimate" if answer.model.nonlinear else measure
        size = f"{attempt.error:.1e}" if attempt.error < 1e3 else "none"
        dofs, cost = answer.result.dofs, answer.result.cost
        progress(f"{answer.scheme}: {dofs:,} unknowns, cost {cost:.8g}, {measure} {size}")
        return attempt

    def _verification(
        self, answer: DiscreteSolution, tolerance: float | None, last: bool
    ) -> Verification:
        """Check, and check more finely while the simulation's own error stands in the way."""
        verification = check(answer, self._effort, tolerance)
        if tolerance and not self._effort and self._bound_rose(answer, verification, tolerance):
            closer = _finer_check(answer, 1, tolerance)
            if closer and closer.errors[0] < verification.errors[0] / 1.5:
                verification, self._effort = closer, 1
        while self._effort < _MOST_EFFORT and answer.scheme.mesh is None:
            error, own = verification.errors
            hopeful = last or error - own < (tolerance or 0)
            # A finer check pays only if most of the error is its own, and if that then falls.
            if error <= (tolerance or ROUNDING) or own < max(0.75 * error, ROUNDING) or not hopeful:
                break
            finer = _finer_check(answer, self._effort + 1, tolerance)
            if finer is None or finer.errors[1] > own / 1.5:
                break
            verification, self._effort = finer, self._effort + 1
        return verification

    def _bound_rose(self, answer: DiscreteSolution, found: Verification, tolerance: float) -> bool:
        """Whether refining on a mesh raised the bound, as what the check's steps leave may do."""
        if answer.scheme.mesh is None or (before := self._checked) is None:
            return False
        same = before.answer.model is answer.model and before.answer.epsilon == answer.epsilon
        return same and tolerance < before.error < min(found.errors[0], 1)


def _finer_check(
    answer: DiscreteSolution, effort: int, tolerance: float | None
) -> Verification | None:
    """None if it fails, since the answer has a check already."""
    try:
        with exhaustion_reported():
            return check(answer, effort, tolerance)
    except (SolverError, TooLargeError) as error:
        progress(f"  no finer check: {error}")
        return None
