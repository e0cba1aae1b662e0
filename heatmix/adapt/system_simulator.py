"""March a system twice, the second time with a stage more, and refine until the two agree.

The second is the answer. Each part of a mixed state is held to the tolerance of its own range.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from heatmix.adapt.stopping import ROUNDING, CannotRefine, require_progress
from heatmix.adapt.system_steps import first_steps
from heatmix.arrays import Array
from heatmix.elements.nodes import divided, merged
from heatmix.errors import SolverError, TooLargeError
from heatmix.problem.problem import DEFAULT_TOLERANCE
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.memory import exhaustion_reported
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import allreduce, broadcast, largest
from heatmix.solvers.forward.system_dynamics import SystemDynamics
from heatmix.solvers.general.evolution import radau
from heatmix.solvers.system import Accuracy
from heatmix.systems.assembly import Assembler, is_one_part
from heatmix.systems.gauge import Gauge
from heatmix.systems.stages import ControlCurve, StageValues

# A start that breaks a condition or a constraint jumps, however short the step, and so may the
# state where data jump. This share of the horizon is given to that, and left out of the estimate.
_LAYER = 1e-6
# A range below this share of a part's size is rounding.
_FLAT = 1e-6
ROUGH = 0.1
"""A simulation with a larger error than this share of its range tells nothing."""


@dataclass(frozen=True)
class SystemRun:
    state: StageValues
    ranges: tuple[Array, Array]
    """For each unknown, the least value of its part, and the extent of that part's values."""
    error: float | None = None
    errors: Array | None = None
    """For each step, the largest as a share of the range."""
    obstacle: str | None = None
    """Why the tolerance was missed."""

    @property
    def relative_error(self) -> float:
        return np.inf if self.errors is None else float(self.errors.max())


class SystemSimulator:
    def __init__(self, assembler: Assembler, plan: ControlCurve | None) -> None:
        self._start, system, self._gauge = assembler.start, assembler.system, Gauge(assembler)
        self._dynamics = SystemDynamics(assembler, self._gauge.free, plan)
        self._parts = [np.isin(np.arange(len(self._start)), d) for d in _dofs(assembler.space)]
        self._tolerance, self._is_fixed = system.tolerance or DEFAULT_TOLERANCE, bool(system.steps)
        self._count = 4 if self._tolerance > 5e-7 else 5
        nodes, jumps = first_steps(assembler, self._count)
        self._gauge.require_compatible(divided(nodes, 2)[1:])
        self._layers = np.empty(0) if self._is_fixed else np.append(0, jumps)
        self._width = _LAYER * system.horizon
        if plan:
            nodes = merged(nodes, plan.signal.stages.nodes[-1 if self._is_fixed else 0 :])
        self._nodes = merged(nodes, self._layers + self._width)
        self.seconds = {"solve": 0.0, "check": 0.0}

    def simulate(self, checked: bool) -> SystemRun:
        """The first round that meets the tolerance, or else the best."""
        share = self._tolerance / (100 if self._is_fixed else 2)
        ranges = self._ranges(self._start[None], flat=1.0)
        if not checked:
            return SystemRun(self._run("solve", self._nodes, share, ranges, None), ranges)
        best = now = self._round(self._nodes, share, ranges)
        history: list[tuple[float, float]] = []
        while best.relative_error > self._tolerance and not self._is_fixed:
            history.append((now.relative_error, 10.0 * allreduce(now.state.values.nbytes)))
            nodes, share = now.state.stages.nodes, share / 3
            halved = (np.asarray(now.errors) > self._tolerance) | ~self._is_settled(nodes[1:])
            try:
                require_progress(history, self._tolerance, 0.0, steps_alone=True)
                now = self._round(divided(nodes, np.where(halved, 2, 1)), share, now.ranges)
            except (CannotRefine, SolverError, TooLargeError) as error:
                if isinstance(error, SolverError) and best.relative_error > ROUGH:
                    raise  # the longer steps went over a singularity
                return replace(best, obstacle=str(error))
            best = min(now, best, key=lambda each: each.relative_error)
        return best

    def _is_settled(self, times: Array) -> Array:
        since = np.subtract.outer(times, self._layers) / self._width
        return np.asarray(~((since > 1e-8) & (since < 1 + 1e-8)).any(axis=-1))

    def _ranges(self, states: Array, flat: float) -> tuple[Array, Array]:
        """A part that is only rounding beside the largest takes the size of that."""
        lows, extents = np.zeros((2, states.shape[1]))
        whole = largest(np.abs(states)) or 1.0
        for part in self._parts:
            low, high = -largest(-states[:, part]), largest(states[:, part])
            size = max(high, -low)
            extent = max(high - low, flat * size) if size > ROUNDING * whole else whole
            lows[part], extents[part] = low, extent
        return lows, extents

    def _run(
        self,
        kind: str,
        nodes: Array,
        share: float,
        ranges: tuple[Array, Array],
        guess: StageValues | None,
    ) -> StageValues:
        """The run that is shown keeps its steps, and has a stage more than the check."""
        start, is_shown = time.perf_counter(), kind == "solve"
        stages = radau(nodes, self._count + 1 if is_shown else self._count)

        def is_settled(t: float) -> bool:
            return bool(self._is_settled(np.array(t)))

        accuracy = Accuracy(share, 1.0, is_settled, is_settled, is_shown or self._is_fixed)
        low, extent = ranges
        extent = np.maximum(extent, ROUNDING * np.abs(low) / share)  # no step can do better
        with exhaustion_reported():
            found = self._dynamics.marched(stages, accuracy, (low, extent), guess)
        self.seconds[kind] += time.perf_counter() - start
        return replace(found, values=self._gauge.centred(found.values))

    def _round(self, nodes: Array, share: float, ranges: tuple[Array, Array]) -> SystemRun:
        coarse = self._run("check", nodes, share, ranges, None)
        fine = self._run("solve", coarse.stages.nodes, share, ranges, coarse)
        nodes, stages = fine.stages.nodes, fine.stages
        settled = self._is_settled(nodes[1:])
        states = fine.values[np.repeat(settled, len(stages.points))]
        ranges = self._ranges(np.vstack([self._start, states]), _FLAT)
        errors, error = np.zeros(len(settled)), 0.0
        for step in np.flatnonzero(settled).tolist():
            # A step's polynomial is at its worst just after the start.
            times = np.append(np.nextafter(nodes[step], np.inf), stages.times[stages.of_step(step)])
            distance = np.abs(fine(times) - coarse(times))
            errors[step], error = largest(distance / ranges[1]), max(error, largest(distance))
        progress(f"{len(errors)} steps: the error is about {errors.max():.1e} of the range")
        return SystemRun(fine, ranges, *broadcast((error, errors)))


def _dofs(space: dolfinx.fem.FunctionSpace) -> Iterator[Array]:
    """The numbers of the unknowns of each part, with its ghosts."""
    if is_one_part(space):
        yield np.add.outer(space.dofmap.bs * space.dofmap.list, np.arange(space.dofmap.bs))
    else:
        for i in range(space.num_sub_spaces):
            yield from _dofs(space.sub(i))
