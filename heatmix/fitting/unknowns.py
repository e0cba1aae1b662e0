"""The parameters that are sought: their bounds and scales, and the model for any values of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.field import Field
from heatmix.elements.points import Points
from heatmix.errors import InputError
from heatmix.expressions.expression import CONDITIONS, STEPS, Expression
from heatmix.model.model import Model
from heatmix.model.outputs import Readings
from heatmix.problem.parameters import range_of, values_of, with_values
from heatmix.problem.problem import Problem, model_of, varied
from heatmix.problem.sought import sought_parameters
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.replay import with_known_heat
from heatmix.solution.temperatures import early

# The relative change between the two models of a derivative. It balances rounding and curvature.
_STEP = 3e-6
_STEP_OF_AN_EDGE = 2e-3  # the rules of a mesh overlook a thinner sliver of a cell
# A value of just zero, or of just another's, would drop terms of the forms, which compiles them.
_HAIR = 1e-10


@dataclass(frozen=True, eq=False)
class TrialModel:
    """The model for some values, with known heat."""

    model: Model
    sensors: Array

    def curves(self, field: Field, positions: Array, times: Array) -> Array:
        """The temperatures, shaped (time, point). At t = 0 they are those that were given."""
        points = Points(list(positions.T))
        values = field.on(points, early(times))
        if not self.model.starts_steady and not times.all():
            cells = points.located(field.space).users_cells
            values[times == 0] = self.model.initial(points.x, 0.0, cells)
        return values


class FitUnknowns:
    def __init__(self, problem: Problem) -> None:
        assert problem.measurements
        self._given, self.names = problem, sought_parameters(problem)
        readings = model_of(problem).outputs[0]
        assert isinstance(readings, Readings)
        self.readings = readings
        # As probes, the sensors follow the parameters too, and the table is not read again.
        self._sensors = {f"sensors.{n}": x for n, x in problem.measurements["sensors"].items()}
        probes = {**(problem.probes or {}), **self._sensors}
        self._body = varied(problem, measurements=None, probes=probes)
        entries = problem.parameters or {}
        self.guesses = np.array([values_of(entries)[name] for name in self.names])
        self.lower, self.upper = np.transpose([range_of(entries[name]) for name in self.names])
        self.sizes = np.where(self.guesses, abs(self.guesses), np.fmin(self.upper - self.lower, 1))
        """About how large each one is."""

    @property
    def limits(self) -> tuple[Array, Array]:
        """The bounds, a hair inside."""
        return self.lower + _HAIR * self.sizes, self.upper - _HAIR * self.sizes

    def start(self) -> Array:
        hairs = _HAIR * self.sizes * np.sqrt(2 + np.arange(len(self.names)))
        return np.asarray(np.clip(self.guesses + hairs, *self.limits))

    def named(self, values: Array) -> str:
        return ", ".join(f"{n} = {value:.6g}" for n, value in zip(self.names, values, strict=True))

    def problem(self, values: Array, base: Problem | None = None) -> Problem:
        named = dict(zip(self.names, values.tolist(), strict=True))
        return varied(base or self._given, parameters=with_values(self._given.parameters, named))

    def trial(self, values: Array, plan: DiscreteSolution | None) -> TrialModel:
        model = with_known_heat(model_of(self.problem(values, self._body)), plan)[0]
        probes = dict(model.probes)
        sensors = np.array([probes.pop(name) for name in self._sensors])
        return TrialModel(replace(model, probes=probes), sensors)

    def neighbours(
        self, values: Array, trial: TrialModel, plan: DiscreteSolution | None
    ) -> Iterator[tuple[float, TrialModel]]:
        """For each parameter a small step, and the trial at its end."""

        def beside(step: float, unit: Array) -> tuple[float, TrialModel]:
            try:
                return step, self.trial(values + step * unit, plan)
            except InputError:
                return -step, self.trial(values - step * unit, plan)

        sizes = np.maximum(np.abs(values), self.sizes / 10)
        for name, size, unit in zip(self.names, sizes, np.eye(len(values)), strict=True):
            step, other = beside(_STEP * size, unit)
            moved = {v for jump, _ in _jumps(trial.model) - _jumps(other.model) for v in jump}
            if "temp" in moved:
                raise InputError(
                    f"measurements.find: {name} moves a condition on temp, which a fit cannot "
                    "follow; write that formula with interp, min, max or tanh instead"
                )
            if moved - {"t"} and trial.model.dimension > 1:
                step, other = beside(_STEP_OF_AN_EDGE * size, unit)
            yield step, other


def _jumps(model: Model) -> set[tuple[frozenset[str], tuple[float, ...]]]:
    """The variables and the numbers of each condition. The stored heat smooths a capacity's."""
    functions: list[Expression] = [*chain(*model.functions.values())]
    functions += [p.function for p in model.nonlinear.properties if p.key != "equation.capacity"]
    return {
        (node.variables, tuple(n.constant for n in node.nodes() if n.constant is not None))
        for function in functions
        for node in function.nodes()
        if node.op in (*CONDITIONS, *STEPS)
    }
