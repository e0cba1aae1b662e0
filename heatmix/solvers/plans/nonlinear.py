"""Limits with nonlinear terms: each Gauss-Newton step is the linear problem within them."""

import numpy as np
from scipy.interpolate import make_interp_spline

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.field import Field
from heatmix.model.model import Model
from heatmix.model.plan import SAME_TIME, Plan
from heatmix.optimiser.dual import Iterate
from heatmix.optimiser.interfaces import Evolution, Loads
from heatmix.solvers.general.evolution import radau
from heatmix.solvers.general.mixing import Mixing, StateAndControl
from heatmix.solvers.general.nonlinear_system import NonlinearSystem
from heatmix.solvers.plans.field import LimitedSystem
from heatmix.solvers.plans.responses import SETTLED, Responses
from heatmix.solvers.plans.watch import Watch
from heatmix.solvers.system import Request
from heatmix.spaces.mesh_space import MeshSpace
from heatmix.spaces.space import Space


class Linearisations(Responses):
    """About the last trajectory, which is stretched to each new horizon."""

    space: MeshSpace

    def __init__(self, model: Model, space: MeshSpace) -> None:
        super().__init__(model, space)
        self._shares, self._about = np.zeros(0), (np.zeros(0), np.zeros(0))
        """The stages' times over the horizon, and the trajectory then."""

    def _evolution(self, time: Basis) -> tuple[Evolution, Loads]:
        system = NonlinearSystem(self.space, time, {})
        shares = radau(time.nodes, time.degree + 1).times / time.nodes[-1]
        if not len(self._shares):
            self._about = system.first_guess(self.model, Request(1.0))
        elif len(shares) != len(self._shares):
            inside = np.maximum(shares, self._shares[0])
            state, curves = (make_interp_spline(self._shares, u, 1)(inside) for u in self._about)
            self._about = state, curves
        self._shares = shares
        return system.linearise(self.model, self._about), system.data(self.model, 1.0).loads

    def _trajectory(self, state: Field, plan: Plan) -> StateAndControl:
        times = radau(state.time.nodes, state.time.degree + 1).times * (1 - SAME_TIME)
        drives = [heater.drive is not None for heater in self.model.heaters.values()]
        nodes = self.space.nodes
        return nodes.unknowns(state.on(nodes.points, times)), plan.at(times)[drives].T

    def start_from(self, state: Field, plan: Plan) -> None:
        self._shares = radau(state.time.nodes, state.time.degree + 1).times / plan.knots[-1]
        self._about = self._trajectory(state, plan)

    def follow(self, state: Field, plan: Plan) -> float:
        """With no memory of earlier steps, since a linear program's answer jumps."""
        mixing = Mixing(np.ones(self.space.shape, bool))
        self._about = mixing.step(self._about, self._trajectory(state, plan))
        return mixing.change


class NonlinearLimitedSystem(LimitedSystem, NonlinearSystem):
    def __init__(self, space: Space, time: Basis, watches: list[Watch], accuracy: float) -> None:
        super().__init__(space, time, watches, accuracy)
        self._mixing = Mixing(np.ones(space.shape, bool))
        self._about = self.first_guess(space.model, Request(1.0))
        self._linearised = self.linearise(space.model, self._about)

    def _improve(self, found: Iterate, load: Array) -> bool:
        self._about = self._mixing.step(self._about, self.reached(self._linearised, found))
        if self._mixing.change**2 < SETTLED * self._accuracy:
            return False
        self._linearised = self.linearise(self._space.model, self._about)
        return True
