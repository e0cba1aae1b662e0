"""The best control of a system on one grid of time.

The residual is linearised about the whole trajectory, the optimiser solves that linear problem with
its bounds, and this is repeated. For a linear system once is enough. The trajectory is an unknown
and is never simulated on its own, so a state that would blow up if left alone does no harm.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import SolverError
from heatmix.model.weight import Weight
from heatmix.optimiser.dual import Dual, DualData
from heatmix.optimiser.minimiser import Minimiser
from heatmix.runtime.libraries import MPI, WORLD
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solvers.general.evolution import GeneralEvolution, Slabs
from heatmix.solvers.general.inputs import FormInput
from heatmix.solvers.general.outputs import FormOutput
from heatmix.systems.assembly import Assembler, NotFinite
from heatmix.systems.effort import Effort
from heatmix.systems.gauge import Gauge
from heatmix.systems.stages import ControlCurve, Stages, StageValues

_MOST_ITERATIONS = 100
# The iteration ends when a step changes the unknowns by less than this share of the tolerance.
_SETTLED = 0.05
# Anderson's mixing remembers so many steps, once they change the unknowns by less than this.
_MEMORY, _NEAR = 5, 0.3


@dataclass(frozen=True)
class SystemAnswer:
    state: StageValues
    adjoint: StageValues
    control: ControlCurve
    control_at_stages: Array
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
        assembler.move_to(0.0, assembler.start, 0.0, 0.0)
        self._differential = abs(assembler.mass().rows).sum(axis=1) > 0
        """The mask of the unknowns whose equations have a time derivative."""

    def _outputs(self, stages: Stages) -> list[FormOutput]:
        assembler, times = self._assembler, stages.times
        forms = (assembler.miss, times == times[-1]), (assembler.tracking, stages.weights)
        return [FormOutput(assembler, form, times, 1.0 * at) for form, at in forms if form]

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
            control = self._effort.extended(np.zeros((len(times), self._effort.mask.sum())))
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
        mixing, z, change, iterations = _Anderson(), None, 1.0, 0
        for count in range(1, _MOST_ITERATIONS + 1):
            try:
                evolution = GeneralEvolution(self._slabs, stages, state, control)
            except NotFinite:
                if count == 1:
                    raise
                state, control = mixing.retreat(state, control)
                continue
            given = FormInput(evolution, stages, self._effort, self._weight)
            dual = Dual(evolution, [given], outputs)
            misses = np.concatenate([output.miss(state) for output in outputs])
            data = DualData(evolution.given, misses, dual.spread(penalties))
            if z is None and earlier:
                z = misses / dual.spread([earlier.epsilon or 1.0, *penalties[1:]])
            # An early linearisation is far off, so it need not be solved closely.
            needed = tolerance if self._assembler.is_linear else max(tolerance, change / 10)
            found = (minimiser := Minimiser(dual, self._options)).solve(data, needed, z)
            z, signal = found.z, found.controls[0].signal
            iterations += minimiser.iterations
            new = state + found.state, given.at_stages(given.values(signal))
            if self._assembler.is_linear:
                break
            state, control, change = mixing.step((state, control), new, self._differential)
            progress(f"  Gauss-Newton {count}: cost {found.cost:.8g}, change {change:.1e}")
            if change < _SETTLED * tolerance and needed == tolerance:
                break
        else:
            raise SolverError(
                f"the Gauss-Newton iteration did not converge: after {_MOST_ITERATIONS} steps, one "
                f"still changes the unknowns by {change:.1e}. A larger epsilon, a shorter horizon "
                "or a target nearer to the start makes the problem less nonlinear"
            )
        return SystemAnswer(
            StageValues(stages, new[0]),
            StageValues(stages, found.adjoint.values),
            ControlCurve(StageValues(stages, signal), self._weight, self._effort),
            new[1],
            epsilon,
            found.cost,
            self._final_norm(new[0][-1]),
            iterations,
            count,
        )

    def _final_norm(self, state: Array) -> float | None:
        assembler = self._assembler
        assembler.set_time(assembler.system.horizon)
        return max(assembler.miss(state), 0.0) ** 0.5 if assembler.miss else None


class _Anderson:
    """Damps the steps of the iteration while they are long, and mixes them once they are short."""

    def __init__(self) -> None:
        self._past: list[tuple[tuple[Array, Array], Array]] = []
        self._last: tuple[Array, Array] | None = None

    def step(
        self, old: tuple[Array, Array], new: tuple[Array, Array], differential: Array
    ) -> tuple[Array, Array, float]:
        """The next state and control, and the relative size of the full step to the new ones."""
        moved, changed = (new[0] - old[0])[:, differential], new[1] - old[1]
        extent = max(_range(each[0][:, differential]) for each in (old, new)) or 1.0
        size = allreduce(np.vdot(new[1], new[1])) ** 0.5 or 1.0
        furthest = WORLD.allreduce(np.abs(moved).max(initial=0), MPI.MAX)
        change = broadcast(
            max(furthest / extent, allreduce(np.vdot(changed, changed)) ** 0.5 / size)
        )
        defect = np.append(moved / extent / allreduce(moved.size) ** 0.5, changed / size)
        self._past = [*(self._past[1 - _MEMORY :] if change < _NEAR else []), (new, defect)]
        defects = np.array([defect for _, defect in self._past])
        gram = allreduce(defects @ defects.T)
        shift = 1e-10 * gram[-1, -1] + 1e-300
        shares = broadcast(
            np.linalg.solve(gram + shift * np.eye(len(gram)), np.full(len(gram), shift))
        )
        # No unknown moves by over half of the range that the state had.
        room = _range(old[0][:, differential]) / 2
        damping = room / furthest if 0 < room < furthest else 1.0
        self._last = old
        state, control = (
            now
            + damping
            * (np.tensordot(shares / shares.sum(), [p[i] for p, _ in self._past], 1) - now)
            for i, now in enumerate(old)
        )
        return state, control, change

    def retreat(self, state: Array, control: Array) -> tuple[Array, Array]:
        """Half of the last step, which led to where the residual is not defined."""
        assert self._last is not None
        self._past = []
        return (state + self._last[0]) / 2, (control + self._last[1]) / 2


def _range(values: Array) -> float:
    high = WORLD.allreduce(values.max(initial=-np.inf), MPI.MAX)
    return float(high - WORLD.allreduce(values.min(initial=np.inf), MPI.MIN))
