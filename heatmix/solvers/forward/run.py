"""One simulation, on one scheme."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.elements.field import Field
from heatmix.errors import SolverError
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.runtime.memory import require
from heatmix.solvers.footprint import simulation_bytes
from heatmix.solvers.forward.loads import KnownField, KnownLoads
from heatmix.solvers.product.evolution import heat_evolution
from heatmix.solvers.system import Accuracy
from heatmix.spaces.build import space_of
from heatmix.spaces.loads import load_of
from heatmix.spaces.space import START, Space

if TYPE_CHECKING:  # it imports DOLFINx
    from heatmix.solvers.forward.dynamics import HeatDynamics

# A reduced model's relative residual, as a share of the tolerance.
_REDUCTION = 1e-3


@dataclass(frozen=True, eq=False)
class Run:
    """The state on space ⊗ time, divided among the ranks, with what drove it."""

    scheme: Scheme
    space: Space
    loads: KnownLoads
    stored_at_start: Array
    state: Array
    dynamics: "HeatDynamics | None" = None

    @property
    def time(self) -> Basis:
        return self.scheme.adjoint_bases[-1]

    @cached_property
    def field(self) -> Field:
        coefficients = self.space.coefficients(self.state)
        if not np.isfinite(coefficients).all():
            raise SolverError("the simulation overflowed; the state grows too much by the end")
        return Field(self.space.basis, self.time, coefficients)


def run(
    model: Model,
    fields: list[KnownField],
    scheme: Scheme,
    accuracy: Accuracy,
    guess: Field | None = None,
) -> Run:
    """A linear model takes the scheme's steps, and a nonlinear one divides them as it needs."""
    require(simulation_bytes(model, scheme), "the simulation")
    space = space_of(model, scheme)
    loads, dynamics = KnownLoads(space, fields), None
    if model.nonlinear or model.starts_steady:
        from heatmix.solvers.forward.dynamics import HeatDynamics
        from heatmix.spaces.mesh_space import MeshSpace

        assert isinstance(space, MeshSpace)
        dynamics = HeatDynamics(space, loads)
        stored = dynamics.stored_at_start
    else:
        stored = load_of(space, model.equation.capacity * model.initial)
    time = scheme.adjoint_bases[-1]
    if dynamics and model.is_steady and not fields:
        state = np.tile(dynamics.start, (time.size, 1))
    elif dynamics and model.nonlinear:
        nodes, state = dynamics.marched(time, accuracy, guess)
        scheme = replace(scheme, times=nodes)
    else:
        given, evolution = loads.over(time), heat_evolution(space, time)
        given.add(along(time.table(START).T, stored, 0))
        evolution.improve_state(given, float(np.clip(_REDUCTION * accuracy.tolerance, 1e-12, 1e-6)))
        state = evolution.state(given)
    return Run(scheme, space, loads, stored, state, dynamics)
