"""Functions of time that are a polynomial on each step, known by their values at its stages."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from heatmix.arrays import Array, SparseArray
from heatmix.elements.stages import cardinal
from heatmix.model.weight import Weight
from heatmix.systems.assembly import Assembler
from heatmix.systems.effort import Effort


@dataclass(frozen=True, eq=False)
class Stages:
    """The same few points in each step of a grid. They are numbered through all steps."""

    nodes: Array
    points: Array
    """In [0, 1], with their `unit_weights`."""
    unit_weights: Array

    @property
    def times(self) -> Array:
        """A stage at the end of its step comes a hair early, since data may jump there."""
        times = self.nodes[:-1, None] + np.outer(np.diff(self.nodes), self.points)
        return np.ravel(np.minimum(times, self.nodes[1:, None] * (1 - 1e-14)))

    @property
    def weights(self) -> Array:
        return np.outer(np.diff(self.nodes), self.unit_weights).ravel()

    def of_step(self, step: int) -> slice:
        return slice(step * len(self.points), (step + 1) * len(self.points))

    def step_of(self, times: Array) -> Array:
        """The end of a step belongs to it, since the polynomial is at its best there."""
        return np.clip(np.searchsorted(self.nodes, times) - 1, 0, len(self.nodes) - 2)

    def table(self, times: Array) -> SparseArray:
        """What takes values at the stages to values at these times."""
        step, count = self.step_of(times), len(self.points)
        values = cardinal(self.points, (times - self.nodes[step]) / np.diff(self.nodes)[step])
        columns = count * step[:, None] + np.arange(count)
        entries = values.ravel(), columns.ravel(), count * np.arange(len(times) + 1)
        return sparse.csr_array(entries, (len(times), count * (len(self.nodes) - 1)))


@dataclass(frozen=True, eq=False)
class StageValues:
    stages: Stages
    values: Array
    """Shaped (stage, unknown)."""

    def __call__(self, times: Array) -> Array:
        return np.asarray(self.stages.table(times) @ self.values)


def tracking_norm(assembler: Assembler, state: StageValues) -> float | None:
    if (form := assembler.tracking) is None:
        return None
    squares = assembler.along(form, state.stages.times, state.values)
    return float(np.sqrt(np.abs(state.stages.weights @ squares)))


@dataclass(frozen=True, eq=False)
class ControlCurve:
    """v(t) is ρ₀⁻²(t) × the signal, brought within the bounds, on the unknowns that have effort."""

    signal: StageValues
    weight: Weight
    effort: Effort

    def __call__(self, times: Array) -> Array:
        return self.effort.nearest(self.weight.profile(times)[:, None] * self.signal(times))

    def whole(self, times: Array) -> Array:
        """With all of the control's unknowns. It is off once its horizon has passed."""
        end = self.signal.stages.nodes[-1]
        return self.effort.extended(self(np.minimum(times, end)) * (times <= end)[:, None])
