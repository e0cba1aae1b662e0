"""A system's control as the optimiser's input.

Its signal is u = −R⁻¹Bᵀφ at the stages, and so a polynomial on each step. The control is ρ₀⁻²u,
brought within its bounds at each point of a finer rule in time. The equation is given its
projection on the stages' polynomials, which makes the load the exact transpose of the signal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatmix.arrays import Array, Map
from heatmix.elements.nodes import divided, merged
from heatmix.model.weight import Weight
from heatmix.optimiser.interfaces import Adjoint, Loads
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.general.evolution import GeneralEvolution
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.systems.effort import Effort
from heatmix.systems.stages import Stages

# The parts of a step in the rule for a bounded control, whose kinks no rule follows.
_PARTS = 4


class FormInput:
    def __init__(
        self, evolution: GeneralEvolution, stages: Stages, effort: Effort, weight: Weight
    ) -> None:
        self._evolution, self._stages, self.effort = evolution, stages, effort
        self.bounds = effort.bounds
        self.is_bounded = bool(np.isfinite(self.bounds).any())
        nodes = divided(stages.nodes, _PARTS if self.is_bounded else 1)
        if silent := weight.silent_share(at_end=True):  # ρ₀⁻² falls by orders within one step
            nodes = merged(nodes, nodes[-1] * (1 - np.geomspace(silent, 1 / 2, 8)), 0.2)
        rule = Gauss(nodes, len(stages.points) + (1 if self.is_bounded else 3))
        self.weights, self.factor = rule.weights, weight.profile(rule.points)[:, None]
        self.table = stages.table(rule.points)

    def signal(self, adjoint: Adjoint) -> Array:
        load = self._evolution.control_signal(adjoint.values)[:, self.effort.mask]
        return self.effort.inverse(load)

    def at_stages(self, values: Array) -> Array:
        """The projection of values at the rule's points, with all of the control's unknowns."""
        moments = self.table.T @ (self.weights[:, None] * values)
        return self.effort.extended(moments / self._stages.weights[:, None])

    def add_loads(self, values: Array, loads: Loads) -> None:
        loads.add(self._evolution.control_load(self.at_stages(values)))

    def add_derivative(self, direction: Array, loads: Loads) -> None:
        self.add_loads(self.factor * (self.table @ direction), loads)

    def control(self, signal: Array) -> "FormControl":
        return FormControl(self, signal)

    def unclipped(self) -> "FormInput":
        return self

    def values(self, signal: Array) -> Array:
        wanted = self.factor * (self.table @ signal)
        return self.effort.nearest(wanted) if self.is_bounded else np.asarray(wanted)


@dataclass(frozen=True)
class FormControl:
    given: FormInput
    signal: Array

    @cached_property
    def values(self) -> Array:
        """At the rule's points."""
        return self.given.values(self.signal)

    @cached_property
    def squared_cost(self) -> float:
        given = self.given
        scaled = self.values / np.sqrt(given.factor + 1e-300)
        return float(given.weights @ given.effort.squares(scaled))

    @cached_property
    def _projection(self) -> Map:
        return self.given.effort.derivative_of_nearest(self.values)

    def add_loads(self, loads: Loads) -> None:
        self.given.add_loads(self.values, loads)

    def add_derivative(self, direction: Array, loads: Loads) -> None:
        change = self.given.table @ direction
        change = self._projection(change) if self.given.is_bounded else change
        self.given.add_loads(self.given.factor * change, loads)

    def pairing(self, direction: Array, length: float) -> float:
        given = self.given
        values = given.values(self.signal + length * direction) if length else self.values
        tested = given.table @ given.effort.matrix(direction)
        return float(allreduce(given.weights @ (values * tested).sum(axis=1)))
