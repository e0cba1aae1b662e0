"""Formulation II on space ⊗ time: from a model's data to the fields and figures.

Its two rows are a forward and a backward heat equation. Eliminating both leaves the dual problem,
so this hands the optimiser an evolution, inputs and outputs, and reads the fields off its answer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.elements.field import Field, as_product
from heatmix.model.inputs import Input
from heatmix.model.model import Model
from heatmix.optimiser.dual import Dual, DualData, Iterate
from heatmix.optimiser.interfaces import Actuator, Loads
from heatmix.optimiser.minimiser import Minimiser
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.product.evolution import ProjectedEvolution, heat_evolution
from heatmix.solvers.product.inputs import Curve, actuators
from heatmix.solvers.product.outputs import FinalValues, HeatObserver, observer
from heatmix.solvers.product.shortcuts import ModalDual, ReducedDual
from heatmix.solvers.product.time_stepper import (
    DiagonalStepper,
)
from heatmix.solvers.system import Request, SolveResult
from heatmix.spaces.loads import SpaceTimeLoad, load_of
from heatmix.spaces.space import START, Space


def _fastest_dual(
    space: Space, time: Basis, inputs: Sequence[Actuator], outputs: Sequence[HeatObserver]
) -> Dual:
    """With a shortcut if the one output is y(T), and the equation takes each mode alone."""
    evolution, (first, *others) = heat_evolution(space, time), outputs
    if not others and not space.model.controls_a_temperature and isinstance(first, FinalValues):
        if isinstance(evolution, ProjectedEvolution):
            return ReducedDual(evolution, inputs, first)
        if isinstance(evolution.stepper, DiagonalStepper):
            return ModalDual(evolution, inputs, first)
    return Dual(evolution, inputs, outputs)


@dataclass(frozen=True)
class _RightSide:
    model: Model
    loads: Loads
    targets: Array
    unresolved: Sequence[float]
    """For each output, the squared norm of the part of its target that its values cannot hold."""


class ProductSystem:
    """It serves any ε, and any initial state, source and target."""

    def __init__(self, space: Space, time: Basis, options: Mapping[str, str | None]) -> None:
        self._space, self._time = space, time
        self._has_own_rtol = "ksp_rtol" in options
        inputs = [each for given in space.model.inputs for each in self._actuators(given)]
        self._outputs = [observer(space, time, output) for output in space.model.outputs]
        self.dual = _fastest_dual(space, time, inputs, self._outputs)
        self._minimiser = Minimiser(self.dual, options)
        self._last: _RightSide | None = None

    def _actuators(self, given: Input) -> list[Actuator]:
        return actuators(self._space, self._time, given)

    def _right_side(self, model: Model) -> _RightSide:
        space, time = self._space, self._time
        start = load_of(space, model.equation.capacity * model.initial)
        loads = Loads(along(time.table(START).T, start, 0))
        for support, function in model.loads:
            loads.add(SpaceTimeLoad(space, function, support)(time), support.held)
        pairs = zip(self._outputs, model.outputs, strict=True)
        targets, unresolved = zip(*(each.target(output) for each, output in pairs), strict=True)
        return _RightSide(model, loads, np.concatenate(targets), unresolved)

    def _penalties(self, model: Model, epsilon: float) -> Array:
        return self.dual.spread([output.penalty or epsilon for output in model.outputs])

    def _given(self, model: Model) -> _RightSide:
        if self._last is None or self._last.model is not model:
            self._last = self._right_side(model)
        return self._last

    def data(self, model: Model, epsilon: float) -> DualData:
        given = self._given(model)
        return DualData(given.loads, given.targets, self._penalties(model, epsilon))

    def _start(self, model: Model, request: Request) -> Array | None:
        """The dual unknown that an earlier solve suggests."""
        if request.guess is None or not (self.dual.is_bounded or request.tolerance):
            return None
        state, epsilon = as_product(request.guess[0]), request.guess[1]
        observed = np.concatenate([output.observe_field(state) for output in self._outputs])
        return np.asarray((self._given(model).targets - observed) / self._penalties(model, epsilon))

    def solve(self, model: Model, request: Request) -> SolveResult:
        data, start = self.data(model, request.epsilon), self._start(model, request)
        tolerance = None if self._has_own_rtol else request.tolerance
        return self._result(self._given(model), self._minimiser.solve(data, tolerance, start))

    def _field(self, u: Array) -> Field:
        return Field(self._space.basis, self._time, self._space.coefficients(u))

    def _result(self, given: _RightSide, found: Iterate) -> SolveResult:
        misses, norms = self.dual.split(given.targets - found.observed), {}
        for i, output in enumerate(given.model.outputs):
            squared = allreduce(self._outputs[i].gram(misses[i]) @ misses[i]) + given.unresolved[i]
            norms[output.figure] = float(np.sqrt(abs(squared)))
        pairs = zip(self.dual.inputs, found.controls, strict=True)
        heaters = {each.heater.name: control for each, control in pairs if isinstance(each, Curve)}
        return SolveResult(
            adjoint=self._field(found.adjoint.values),
            multiplier=self._field(found.state),
            cost=found.cost,
            final_norm=norms.pop("final_norm", None),
            residual=None,
            dofs=2 * self._space.unknowns * self._time.size,
            iterations=self._minimiser.iterations,
            flux=None if found.adjoint.flux is None else self._field(found.adjoint.flux),
            curves={name: control.signal for name, control in heaters.items()},
            heater_costs={name: control.squared_cost**0.5 for name, control in heaters.items()},
            norms=norms,
        )
