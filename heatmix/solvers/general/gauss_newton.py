"""The best control of a system on one grid of time.

The residual is linearised about the whole trajectory, the optimiser solves that linear problem with
its bounds, and this is repeated. For a linear system once is enough. The trajectory is an unknown
and is never simulated on its own, so a state that would blow up if left alone does no harm.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError, SolverError
from heatmix.model.weight import Weight
from heatmix.optimiser.dual import Dual, DualData
from heatmix.optimiser.minimiser import Minimiser
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import broadcast
from heatmix.solvers.general.evolution import GeneralEvolution, Slabs
from heatmix.solvers.general.inputs import FormInput
from heatmix.solvers.general.mixing import Mixing
from heatmix.solvers.general.outputs import FormOutput
from heatmix.systems.assembly import Assembler, NotFinite
from heatmix.systems.effort import Effort
from heatmix.systems.gauge import Gauge
from heatmix.systems.stages import ControlCurve, Stages, StageValues

_MOST_ITERATIONS = 100
# The iteration ends when a step changes the unknowns by less than this share of the tolerance.
_SETTLED = 0.05


@dataclass(frozen=True)
class SystemAnswer:
    state: StageValues
    adjoint: StageValues
    control: ControlCurve
    control_at_stages: Array
    aimed_at: Array
    """The state at T that the dual unknown stands for. It is the state's, but for the residual."""
    epsilon: float | None
    cost: float
    final_norm: float | None
    iterations: int
    """Those of the Krylov solver, in all."""
    linearisations: int


class GaussNewton:
    """Keeps the factors of a system whose matrices never change, for all its grids and ε."""

    def __init__(
        self, assembler: Assembler, gauge: Gauge, weight: Weight, options: Mapping[str, str | None]
    ) -> None:
        self._assembler, self._weight, self._options = assembler, weight, options
        self._slabs, self._effort = Slabs(assembler, gauge.free), Effort(assembler)
        self._first_control = self._effort.mask * assembler.first_control
        assembler.move_to(0.0, assembler.start, 0.0, 0.0)
        self._differential = abs(assembler.mass().rows).sum(axis=1) > 0
        """The mask of the unknowns whose equations have a time derivative."""
        self._observed: tuple[Array, list[FormOutput]] = np.empty(0), []

    def _outputs(self, stages: Stages) -> list[FormOutput]:
        """Those of the last grid are kept, since a search solves on it for many ε."""
        assembler, times = self._assembler, stages.times
        if not np.array_equal(times, self._observed[0]):
            forms = (assembler.miss, times == times[-1]), (assembler.tracking, stages.weights)
            outputs = [FormOutput(assembler, form, times, 1.0 * at) for form, at in forms if form]
            self._observed = times, outputs
        return self._observed[1]

    def _first_guess(
        self, stages: Stages, output: FormOutput, earlier: SystemAnswer | None
    ) -> tuple[Array, Array]:
        """An earlier answer, or else a straight line from the start to the target.

        About the start alone, a term such as radiation may have next to no slope.
        """
        assembler, times = self._assembler, stages.times
        if earlier:
            state = earlier.state(times)
            control = StageValues(earlier.state.stages, earlier.control_at_stages)(times)
        else:
            change = output.last_target(assembler.start) - assembler.start
            state = assembler.start + np.outer(times / times[-1], change)
            control = np.tile(self._first_control, (len(times), 1))
        pairs = zip(times, state, strict=True)
        return np.array([assembler.with_boundary_values(t, y) for t, y in pairs]), control

    def gramian_size(self, stages: Stages) -> float:
        """About the ε at which the control begins to matter."""
        output = self._outputs(stages)[0]
        state, control = self._first_guess(stages, output, None)
        evolution = GeneralEvolution(self._slabs, stages, state, control)
        dual = Dual(evolution, [FormInput(evolution, stages, self._effort, self._weight)], [output])
        miss = output.miss(state + evolution.state(evolution.given))
        size = dual.dot(miss, dual.gramian(miss, dual.unclipped())) / (dual.dot(miss, miss) or 1)
        return broadcast(size if size > 0 else 1.0)

    def solve(
        self, stages: Stages, epsilon: float | None, tolerance: float, earlier: SystemAnswer | None
    ) -> SystemAnswer:
        outputs = self._outputs(stages)
        penalties = [1.0 if output.spans_time else epsilon or 1.0 for output in outputs]
        state, control = self._first_guess(stages, outputs[0], earlier)
        mixing, z, iterations = Mixing(self._differential), None, 0
        for count in range(1, _MOST_ITERATIONS + 1):
            try:
                evolution = GeneralEvolution(self._slabs, stages, state, control)
            except NotFinite:
                if count == 1:
                    raise
                state, control = mixing.retreat((state, control))
                continue
            if count == 1 and not evolution.feels(self._effort.mask):
                raise InputError(
                    "the residual has no slope in the control's unknowns that effort sees; give "
                    "both the same measure, or if it is nonlinear, give the control a first guess"
                )
            given = FormInput(evolution, stages, self._effort, self._weight)
            dual = Dual(evolution, [given], outputs)
            misses = np.concatenate([output.miss(state) for output in outputs])
            data = DualData(evolution.given, misses, dual.spread(penalties))
            if z is None and earlier:
                z = misses / dual.spread([earlier.epsilon or 1.0, *penalties[1:]])
            # An early linearisation is far off, so it need not be solved closely.
            needed = max(tolerance, 0 if self._assembler.is_linear else mixing.change / 10)
            found = (minimiser := Minimiser(dual, self._options)).solve(data, needed, z)
            z, signal = found.z, found.controls[0].signal
            iterations += minimiser.iterations
            new = state + found.state, given.at_stages(given.values(signal))
            if self._assembler.is_linear:
                break
            state, control = mixing.step((state, control), new)
            change = mixing.change
            progress(f"  Gauss-Newton {count}: cost {found.cost:.8g}, change {change:.1e}")
            if change < _SETTLED * tolerance and needed == tolerance:
                break
        else:
            raise SolverError(
                f"the Gauss-Newton iteration did not converge: after {_MOST_ITERATIONS} steps, one "
                f"still changes the unknowns by {mixing.change:.1e}. A larger epsilon, a shorter "
                "horizon or a target nearer to the start makes the problem less nonlinear"
            )
        return SystemAnswer(
            StageValues(stages, new[0]),
            StageValues(stages, found.adjoint.values),
            ControlCurve(StageValues(stages, signal), self._weight, self._effort),
            new[1],
            outputs[0].last_target(new[0][-1], epsilon * z[: outputs[0].size] if epsilon else 0.0),
            epsilon,
            found.cost,
            self._assembler.final_norm(new[0][-1]),
            iterations,
            count,
        )
