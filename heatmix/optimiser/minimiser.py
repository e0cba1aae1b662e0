"""Solve the dual problem as far as a tolerance on the control needs, and no further."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import SolverError
from heatmix.optimiser.dual import Dual, DualData, Iterate, cost_of
from heatmix.optimiser.newton import Newton
from heatmix.runtime.ranks import broadcast

# The share of the tolerance that the iterations may use. The rest is for the grid.
_SHARE = 0.02
# With bounds, ε comes down by this factor at a time. Between 10 and 100 the work hardly changes.
_CONTINUATION = 30
# A solve that only gives the next one its start is this accurate, and a reduced model a bit more.
_ROUGH, _ROUGH_REDUCTION = 0.03, 1e-3
# A reduced model's error in the outputs is of second order in its residual, so that may be this
# many times their share. On tetrahedra, 30 still left the bound as it was.
_GALERKIN = 10
_MOST_IMPROVEMENTS = 40
_SPARE_MOVES = 8  # of the anchors, beyond the one for each that is enough without bounds


@dataclass(frozen=True)
class _Accuracy:
    """How far one problem has to be solved. Residuals are measured by `Dual.norm`."""

    condition: float
    """About the Gramian's largest eigenvalue over ε."""
    least_cost: float
    """A cost that is not far too high, for while the control is still zero."""
    share: float
    """The residual that is allowed, over the cost."""
    floor: float
    """The residual that the Krylov options or rounding leave."""
    reduction: float
    """The relative residual that a reduced model may have."""


class Minimiser:
    """For one dual problem and any data. `options` are the user's for PETSc."""

    def __init__(
        self, dual: Dual, options: Mapping[str, str | None], anchors: Array | float = 0.0
    ) -> None:
        self._dual, self._evolution = dual, dual.evolution
        self._newton = Newton(dual, options)
        self.anchors = anchors + np.zeros(len(dual.floating))
        """Of the floating inputs, where the last solve left them."""

    @property
    def iterations(self) -> int:
        """Those of the last solve."""
        return self._newton.iterations

    def solve(self, data: DualData, tolerance: float | None, start: Array | None) -> Iterate:
        """With no tolerance it goes as far as the Krylov options say.

        A reduced model and the solution are made more accurate by turns.
        """
        self._newton.iterations = 0
        accuracy = self._accuracy(data, tolerance)
        if idle := self._idle(data, accuracy, tolerance):
            return idle
        z = self._continued(data, accuracy) if start is None else start
        reduction = 0.0 if self._evolution.is_exact else _ROUGH_REDUCTION
        for _ in range(_MOST_IMPROVEMENTS):
            # There is no use in solving more closely than the reduced model is right.
            slack = np.clip(reduction / accuracy.reduction, 1, 100 if accuracy.share else 1e6)
            looser = replace(accuracy, share=slack * accuracy.share, floor=slack * accuracy.floor)
            found = self._solved(z, data, looser)
            improved = self._improve(found, max(reduction, accuracy.reduction))
            if not improved and reduction <= accuracy.reduction:
                return found
            z, reduction = found.z, reduction / 30
        raise SolverError("the reduced model did not settle; give a larger epsilon")

    def _accuracy(self, data: DualData, tolerance: float | None) -> _Accuracy:
        dual, krylov = self._dual, self._newton.rtol
        self._evolution.improve_state(data.loads, _ROUGH_REDUCTION / 10)
        free = dual.observe(self._evolution.state(data.loads))
        miss = data.targets - free
        self._evolution.improve_adjoint(dual.load(miss / data.penalties), _ROUGH_REDUCTION)
        condition = least_cost = 0.0
        if tolerance or dual.is_bounded:
            condition, least_cost = self._two_powers(miss, data.penalties)
        # The check takes z from the state, so a residual returns to the control times √condition.
        share = _SHARE * (tolerance or 0) / np.sqrt(1 + condition)
        of_miss, of_state = (dual.norm(u, data.penalties) for u in (miss, free))
        floor = max(krylov * of_miss, 1e-15 * of_state)
        # A state that is large beside its miss, as in kelvin, has to be that much more accurate.
        offset = min(1, 3 * of_miss / (of_state + 1e-300))
        reduction = np.clip((_GALERKIN * share or krylov / 10) * offset, 1e-12, 1e-4)
        return _Accuracy(condition, least_cost, share, floor, float(reduction))

    def _two_powers(self, miss: Array, penalties: Array) -> tuple[float, float]:
        """`condition` and `least_cost`, from two steps of the power method on G/ε."""
        dual, unclipped = self._dual, self._dual.unclipped()
        once = dual.gramian(miss / penalties, unclipped)
        twice = dual.gramian(once / penalties, unclipped)
        first, second = dual.norm(once, penalties), dual.norm(twice, penalties)
        condition = second / first if first and second else 1.0
        return condition, first / (1 + condition) / condition**0.5

    def _continued(self, data: DualData, accuracy: _Accuracy) -> Array:
        """A start for Newton's method, from the solutions for larger ε."""
        z = np.zeros_like(data.targets)
        stages = int(np.log(1 + accuracy.condition) / np.log(_CONTINUATION))
        for stage in range(stages - 1, 0, -1) if self._dual.is_bounded else ():
            factor = float(_CONTINUATION) ** stage
            rough = replace(accuracy, share=_ROUGH, least_cost=accuracy.least_cost / factor)
            found = self._solved(z, replace(data, penalties=factor * data.penalties), rough)
            self._improve(found, _ROUGH_REDUCTION)
            z = found.z
        return z

    def _solved(self, z: Array, data: DualData, accuracy: _Accuracy) -> Iterate:
        """The anchors follow the levels: a proximal point method, with Anderson's acceleration."""

        def allowed(cost: float) -> float:
            return max(accuracy.floor, accuracy.share * (cost or accuracy.least_cost))

        floating, history = self._dual.floating, list[tuple[Array, Array]]()
        roots = np.sqrt([each.spring for each in floating.values()])
        for _ in range(len(floating) + _SPARE_MOVES):
            found = self._newton.solve(z, replace(data, anchors=self.anchors), allowed)
            if not floating:
                break
            levels = np.array([each.level(found.controls[i]) for i, each in floating.items()])
            stretch = roots * (levels - self.anchors)
            history = [*history[-len(floating) :], (levels, stretch)]
            of_levels, of_stretch = np.diff(history, axis=0).transpose(1, 2, 0)
            move = levels - of_levels @ np.linalg.lstsq(of_stretch, stretch)[0] - self.anchors
            # The springs' forces times their way to rest is their share of the duality gap.
            gap = abs(stretch @ (roots * move))
            if broadcast(gap <= allowed(found.cost) ** 2 * (1 + accuracy.condition)):
                break
            z, self.anchors = found.z, broadcast(self.anchors + move)
        return found

    def _improve(self, found: Iterate, rtol: float) -> bool:
        if self._evolution.is_exact:
            return False
        backward = self._evolution.improve_adjoint(self._dual.load(found.z), rtol)
        return self._evolution.improve_state(found.loads, rtol) or backward

    def _idle(self, data: DualData, accuracy: _Accuracy, tolerance: float | None) -> Iterate | None:
        """No control, if the bounds forbid all but a tenth of the tolerance of what would help."""
        dual = self._dual
        if not all(0 in each.bounds for each in dual.inputs):
            return None
        for reduction in (_ROUGH_REDUCTION, accuracy.reduction):
            self._evolution.improve_state(data.loads, reduction)
            idle = dual.iterate(np.zeros_like(data.targets), data.loads)
            z = (data.targets - idle.observed) / data.penalties
            self._evolution.improve_adjoint(dual.load(z), reduction)
            # So small a multiple of the signals meets no bound but zero.
            signals = dual.signals(z)
            allowed, forbidden = (
                cost_of(dual.controls([factor * signal for signal in signals]))
                for factor in (1e-40, -1e-40)
            )
            uncertain = 0 if self._evolution.is_exact else 10 * reduction
            if broadcast(allowed > max(uncertain, (tolerance or 1e-7) / 10) * forbidden):
                return None
        return replace(idle, z=z)
