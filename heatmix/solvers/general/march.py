"""March any equation through time by Radau IIA, on steps that its error chooses.

The polynomial through a step's stages misses the step's start by a jump. That is the largest error
of the polynomial, to leading order, and the error that the step hands on is far smaller. Steps are
halved and doubled, and never cut otherwise, so that many share their factors.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Protocol

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.stages import StageSolver, cardinal
from heatmix.errors import SolverError
from heatmix.runtime.factorisation import SingularMatrix
from heatmix.runtime.krylov import collect_garbage
from heatmix.runtime.memory import require
from heatmix.runtime.messages import Heartbeat
from heatmix.runtime.ranks import allreduce, broadcast, largest
from heatmix.solvers.general.evolution import radau
from heatmix.solvers.general.newton import NotConverged, StepEquations, solve_step
from heatmix.solvers.system import Accuracy
from heatmix.systems.stages import Stages, StageValues

_SHORTEST = 1e-11  # of the horizon
_MOST_STEPS = 20_000
# A march is stuck if so many steps are refused within this share of the horizon.
_MOST_REFUSALS, _CREEP = 100, 1e-6
# Or if, at the pace of so many steps within one given interval, its rest would take too many.
_PACE = 400
_NEWTON_SHARE = 0.01  # of the tolerance, in each step
_KEPT_FACTORS = 4


class Dynamics(Protocol):
    start: Array
    """The unknowns at t = 0."""

    def step(self, stages: Stages, before: Array) -> StepEquations:
        """The equations of one step, from the unknowns at its start."""

    def fault(self, t: float, y: Array) -> str | None:
        """Why the march cannot go on from this state, if it cannot."""

    def breakdown(self, t: float, y: Array, rate: Array) -> str:
        """Why no step from this state succeeds."""


class March:
    def __init__(self, dynamics: Dynamics, count: int, accuracy: Accuracy) -> None:
        """Each step has `count` stages."""
        self._dynamics, self._count, self._accuracy = dynamics, count, accuracy
        self._points = radau(np.array([0.0, 1.0]), count).points
        self._at_start = cardinal(self._points, np.zeros(1))[0]
        self._solvers: dict[str, StageSolver] = {}
        self._low, self._high = -largest(-dynamics.start), largest(dynamics.start)
        self._nodes, self._values = [0.0], [dynamics.start[None]]
        self._refused: list[float] = []

    def run(self, nodes: Array, guess: Callable[[Array], Array] | None = None) -> StageValues:
        """Over these steps, or parts of them. `guess` gives about the state at some times."""
        heartbeat, horizon, wanted = Heartbeat("the simulation"), nodes[-1], np.inf
        for low, high in pairwise(nodes):
            # So many steps would fill the interval, and so many of them are done.
            parts, done = 2 ** int(np.ceil(np.log2(max((high - low) / wanted, 1)))), 0
            while done < parts:
                end = high if done + 1 == parts else low + (high - low) * (done + 1) / parts
                length = end - self._nodes[-1]
                growth = self._attempt(end, guess)
                if growth < 1:
                    self._require_progress(length, (low, high), horizon)
                    factor = 4 if growth < 0.3 else 2
                    parts, done = factor * parts, factor * done
                    continue
                done, wanted = done + 1, growth * length
                if growth > 2.2 and done % 2 == 0:
                    parts, done = parts // 2, done // 2
                heartbeat(f"t = {end:.6g} of {horizon:.6g}, after {len(self._nodes) - 1} steps")
        return StageValues(radau(np.array(self._nodes), self._count), np.vstack(self._values[1:]))

    @property
    def _allowed(self) -> float:
        size = max(self._high, -self._low)
        extent = max(self._high - self._low, self._accuracy.least_range)
        return max(self._accuracy.tolerance * extent, 1e-11 * size, 1e-300)

    def _attempt(self, end: float, guess: Callable[[Array], Array] | None) -> float:
        """Take the step if it is good enough. Return how many times longer it could have been."""
        stages, before = radau(np.array([self._nodes[-1], end]), self._count), self._values[-1][-1]
        try:
            y = self._solved(stages, before, guess(stages.times) if guess else None)
        except (NotConverged, SingularMatrix):
            return 0.25
        self._low, self._high = min(self._low, -largest(-y)), max(self._high, largest(y))
        growth = np.inf
        if self._accuracy.is_controlled(end) and not self._accuracy.keeps_steps:
            jump = largest(np.abs(self._at_start @ y - before))
            growth = broadcast((self._allowed / (jump + 1e-300)) ** (1 / self._count))
        if growth >= 1:
            if self._accuracy.is_settled(end) and (fault := self._dynamics.fault(end, y[-1])):
                raise SolverError(fault)
            self._nodes.append(end)
            self._values.append(y)
            if len(self._nodes) % 32 == 0:
                collect_garbage()
                require(4 * len(self._nodes) * allreduce(y.nbytes), "the simulation")
        return float(growth)

    def _solved(self, stages: Stages, before: Array, guess: Array | None) -> Array:
        key, step = f"{np.ptp(stages.nodes):.9e}", self._dynamics.step(stages, before)
        if guess is None:
            guess = before + np.outer(stages.times - stages.nodes[0], self._rate())
        accuracy = _NEWTON_SHARE * self._allowed
        if self._high == self._low and not self._accuracy.least_range:  # nothing has moved yet
            accuracy = max(accuracy, 1e-12)
        with np.errstate(all="ignore"):
            y, solver = solve_step(step, guess, self._solvers.pop(key, None), accuracy)
        if solver is not None:
            self._solvers = dict(list(self._solvers.items())[1 - _KEPT_FACTORS :]) | {key: solver}
        return y

    def _rate(self) -> Array:
        """That between the last two stages, unless they lay in a layer."""
        last = self._values[-1]
        if len(last) == 1 or not self._accuracy.is_controlled(self._nodes[-1]):
            return np.zeros(last.shape[1])
        length = np.ptp(self._nodes[-2:]) * np.ptp(self._points[-2:])
        return np.asarray((last[-1] - last[-2]) / length)

    def _require_progress(self, length: float, span: tuple[float, float], horizon: float) -> None:
        """After a step of this length was refused."""
        self._refused = refused = [*self._refused[1 - _MOST_REFUSALS :], self._nodes[-1]]
        creeps = len(refused) == _MOST_REFUSALS and refused[-1] - refused[0] < _CREEP * horizon
        if len(nodes := self._nodes) > _PACE and nodes[-_PACE] >= span[0]:
            left = _PACE * (span[1] - nodes[-1]) / (nodes[-1] - nodes[-_PACE])
            creeps = creeps or left > 2 * _MOST_STEPS
        if length < _SHORTEST * horizon or creeps or len(self._nodes) > _MOST_STEPS:
            state = self._nodes[-1], self._values[-1][-1]
            raise SolverError(self._dynamics.breakdown(*state, self._rate()))
