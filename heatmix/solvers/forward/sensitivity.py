"""How a simulation's state changes with its model: the sensitivity equations M s_t + K s + P = 0.

P is the difference of two models' residuals along the one trajectory. It needs no derivative of a
formula, so it serves any key, a switching time or a region's edge too. All the changes are solved
for on the run's own steps, with the same factors.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import along, over_space, transposed
from heatmix.elements.field import Field
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.optimiser.interfaces import Loads
from heatmix.runtime.krylov import collect_garbage
from heatmix.solvers.forward.loads import KnownLoads
from heatmix.solvers.forward.run import Run
from heatmix.solvers.product.evolution import heat_evolution
from heatmix.solvers.product.time_stepper import SpaceTimeOperator
from heatmix.spaces.box_space import BoxSpace
from heatmix.spaces.build import space_of
from heatmix.spaces.loads import load_of
from heatmix.spaces.space import START, Space

if TYPE_CHECKING:  # they import DOLFINx
    from heatmix.solvers.forward.dynamics import HeatDynamics
    from heatmix.solvers.general.heat import HeatStep

_REDUCTION = 1e-5  # a reduced model's relative residual. Below it, P is mostly rounding


def displaced(run: Run, models: Sequence[tuple[Model, Scheme]]) -> list[Field]:
    """The state of each model, to first order in its difference from the run's.

    Its scheme is the run's, but for where the nodes of a box lie.
    """
    spaces = [space_of(*each) for each in models]
    if run.dynamics is None:
        starts = ((s, load_of(s, s.model.equation.capacity * s.model.initial)) for s in spaces)
        changes = list(_at_once(run, starts))
    else:
        others = _started(run.dynamics, spaces)
        if run.space.model.is_steady:
            changes = [(each.start - run.dynamics.start)[None] for each in others]
        elif run.space.model.nonlinear:
            changes = _step_by_step(run, run.dynamics, others)
        else:
            changes = list(_at_once(run, ((o.heat.space, o.stored_at_start) for o in others)))
    states = (run.space.coefficients(run.state + change) for change in changes)
    return [Field(space.basis, run.time, y) for space, y in zip(spaces, states, strict=True)]


def _at_once(run: Run, starts: Iterator[tuple[Space, Array]]) -> Iterator[Array]:
    """For a linear model, on space ⊗ time. Each space comes with the heat that it starts with."""
    evolution = heat_evolution(run.space, run.time)
    own = _defect(run, run.space, run.stored_at_start)
    for start in starts:
        forcing, held = _defect(run, *start) - own
        loads = Loads(forcing, held if run.space.model.boundary.held_supports else None)
        evolution.improve_state(loads, _REDUCTION)
        yield evolution.state(loads)


def _defect(run: Run, space: Space, stored: Array) -> Array:
    """What the run's state leaves of a model's forcing, and that model's held values, as loads."""
    given, state, to_modes = KnownLoads(space, []).over(run.time), run.state, []
    if isinstance(space, BoxSpace) and isinstance(run.space, BoxSpace):  # each has its own modes
        pairs = zip(space.modes, run.space.modes, strict=True)
        to_modes = [np.linalg.solve(theirs.vectors, ours.vectors) for theirs, ours in pairs]
        state = over_space(to_modes, state)
    given.add(along(run.time.table(START).T, stored, 0) - SpaceTimeOperator(space, run.time)(state))
    loads = given.forcing, 0 * state if given.dirichlet is None else given.dirichlet
    return np.array([over_space(transposed(to_modes), u) if to_modes else u for u in loads])


def _started(own: "HeatDynamics", spaces: Sequence[Space]) -> list["HeatDynamics"]:
    """Those of the other models. A steady start is displaced like any other state."""
    from heatmix.solvers.forward.dynamics import HeatDynamics
    from heatmix.spaces.mesh_space import MeshSpace

    def dynamics(space: Space, steady: Array) -> HeatDynamics:
        assert isinstance(space, MeshSpace)
        return HeatDynamics(space, KnownLoads(space, []), steady)

    others, y = [dynamics(space, own.start) for space in spaces], own.start[None]
    if own.heat.space.model.starts_steady:
        step, *steps = (each.settling(np.inf, y) for each in (own, *others))
        changes = _changes(step, steps, y)
        others = [dynamics(s, (y + change)[0]) for s, change in zip(spaces, changes, strict=True)]
    return others


def _step_by_step(run: Run, own: "HeatDynamics", others: Sequence["HeatDynamics"]) -> list[Array]:
    from heatmix.solvers.general.evolution import radau
    from heatmix.solvers.general.heat import at_stages, by_step

    count, nodes = run.time.degree + 1, run.time.nodes
    values = np.split(by_step(at_stages(count), run.state), run.time.cells)
    before, changes = own.start, [np.zeros((len(others), *values[0].shape))]
    for i, y in enumerate(values):
        stages = radau(nodes[i : i + 2], count)
        steps = [o.step(stages, before + s[-1]) for o, s in zip(others, changes[-1], strict=True)]
        changes.append(np.array(_changes(own.step(stages, before), steps, y)))
        before = y[-1]
        if i % 32 == 0:
            collect_garbage()
    return [by_step(np.linalg.inv(at_stages(count)), s) for s in np.concatenate(changes[1:], 1)]


def _changes(step: "HeatStep", others: Sequence["HeatStep"], y: Array) -> list[Array]:
    """Those of the stages y that solve the step, for each of the other steps."""
    solver = step.solver(y := step.held(y), exact=True)
    residual = step.residual(y)
    return [o.held(y) - y - solver(o.residual(o.held(y)) - residual) for o in others]
