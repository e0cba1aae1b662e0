"""The residuals of the readings as a smooth function of the parameters, and its derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heatmix.adapt.simulator import Simulated, Simulator
from heatmix.arrays import Array
from heatmix.elements.field import Field
from heatmix.elements.nodes import merged
from heatmix.fitting.grids import following
from heatmix.fitting.unknowns import FitUnknowns, TrialModel
from heatmix.runtime.krylov import collect_garbage
from heatmix.runtime.memory import exhaustion_reported
from heatmix.runtime.ranks import broadcast
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solvers.forward.run import Run, run
from heatmix.solvers.forward.sensitivity import displaced

_SOLVES = 1e-5  # the tolerance from which Newton's method and a reduced model take theirs
_LEAD = 1e-4  # of the horizon


@dataclass(frozen=True)
class Eliminated:
    """Curves and a start that fit the readings, and all that others could do to the readings."""

    plan: DiscreteSolution
    modes: Array
    """Orthonormal rows, with an entry for each reading."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The model at some values. Its derivatives are solved for when they are asked for."""

    misfit: "Misfit"
    values: Array
    trial: TrialModel
    run: Run

    @cached_property
    def predicted(self) -> Array:
        return self.misfit.at_sensors(self.trial, self.run.field)

    @cached_property
    def residuals(self) -> Array:
        return self.misfit.projected(self.misfit.data - self.predicted - self.misfit.defect)

    @cached_property
    def neighbours(self) -> list[tuple[float, TrialModel, Field]]:
        """For each parameter: a small step, and the model and the state at its end."""
        near = list(self.misfit.unknowns.neighbours(self.values, self.trial, self.misfit.plan))
        # The steps stay, since the state jumps between them, and a reading may lie just there.
        held = self.run.scheme, self.trial.model
        models = [(t.model, following(*held, t.model, in_time=False)) for _, t in near]
        with exhaustion_reported():
            fields = displaced(self.run, models)
        return [(*pair, field) for pair, field in zip(near, fields, strict=True)]

    @cached_property
    def slopes(self) -> Array:
        """Those of `predicted`, shaped (reading, parameter). What is only rounding is zero."""
        columns = []
        for step, trial, field in self.neighbours:
            change = self.misfit.at_sensors(trial, field) - self.predicted
            is_felt = np.abs(change).max() > 1e-13 * np.abs(self.predicted).max()
            columns.append(change / step if is_felt else 0 * change)
        return np.transpose(columns)


class Misfit:
    """On the grids of a simulation's coarser scheme, which are held.

    That scheme's distance from the finer one is added, so the misfit is the finer one's at the
    simulated values, and nearly so around them.
    """

    def __init__(
        self,
        unknowns: FitUnknowns,
        values: Array,
        trial: TrialModel,
        simulator: Simulator,
        found: Simulated,
        eliminated: Eliminated | None,
    ) -> None:
        self.unknowns, readings = unknowns, unknowns.readings
        self._present = np.isfinite(readings.values)
        self.data = (readings.weights * readings.values)[self._present]
        self.plan = eliminated.plan if eliminated else None
        self.modes = eliminated.modes if eliminated else np.zeros((0, readings.count))
        # A short step before each jump keeps its derivative apart from the readings before it.
        leads = simulator.layers.starts - _LEAD * trial.model.horizon
        self._scheme = replace(found.scheme, times=merged(found.coarse.time.nodes, leads, 1e-6))
        self._model, self._guess = trial.model, found.coarse
        self._accuracy = replace(simulator.accuracy(_SOLVES, found.extent), keeps_steps=True)
        self.first = self._evaluated(values, trial)
        fine, coarse = found.finer or found.fine.field, found.coarse
        self.defect = self.at_sensors(trial, found.fine.field) - self.first.predicted
        self.error = self.at_sensors(trial, fine) - self.at_sensors(trial, coarse)
        """The simulation's, on the safe side. It is zero if that was not checked."""

    def at(self, values: Array) -> Evaluation:
        """Raises a HeatmixError if there is no model or no state for them."""
        return self._evaluated(values, self.unknowns.trial(values, self.plan))

    def _evaluated(self, values: Array, trial: TrialModel) -> Evaluation:
        collect_garbage()
        scheme = following(self._scheme, self._model, trial.model, in_time=True)
        with exhaustion_reported():
            found = run(trial.model, [], scheme, self._accuracy, self._guess)
        self._guess = found.field
        return Evaluation(self, values, trial, found)

    def at_sensors(self, trial: TrialModel, field: Field) -> Array:
        """Weighted, for each reading that is there."""
        readings = self.unknowns.readings
        curves = trial.curves(field, trial.sensors, readings.times)
        return broadcast((readings.weights * curves)[self._present])

    def projected(self, u: Array) -> Array:
        """What no curve and no start can explain."""
        return broadcast(u - self.modes.T @ (self.modes @ u))
