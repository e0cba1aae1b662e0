"""Where a simulation's heat came from, over the whole horizon.

Each figure is its own term of the weak form, tested with the function 1. On a held wall it is the
residual there. None is found as what the others leave, so their sum tests the solve.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import along
from heatmix.expressions.expression import ONE, Expression
from heatmix.model.support import BODY, Support
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.forward.run import Run
from heatmix.spaces.loads import SpaceTimeLoad, moments_in_time
from heatmix.spaces.space import START


@dataclass(frozen=True)
class Balance:
    """stored = the walls' heat + the heaters' + field + generated."""

    stored: float
    walls: dict[str, float]
    heaters: dict[str, float]
    """What a heater or a field on a held wall does is in that wall's heat."""
    field: float
    generated: float
    """By the source, the potential and the flow."""


def balance_of(run: Run) -> Balance:
    space, time, y, model = run.space, run.time, run.state, run.space.model
    one, operator = space.constant(), space.operator

    def total(load: Array) -> float:
        return float(model.domain.depth * allreduce(np.vdot(load.sum(axis=0), one)))

    def given(support: Support, function: Expression) -> float:
        is_heat = not support.held and not function.is_zero
        return total(SpaceTimeLoad(space, function, support)(time)) if is_heat else 0.0

    stored = operator.mass(along(time.table(time.nodes[-1:]), y, 0)) - run.stored_at_start
    lost = operator.apply(along(moments_in_time(model.domain, ONE, time)[None], y, 0))
    for term in operator.remainder:
        lost = lost + space.weighted_mass(*term, time)(y).sum(axis=0, keepdims=True)
    heats = defaultdict[tuple[str, str], float](float)
    heats["body", ""] = given(BODY, model.equation.source) - total(lost)
    for wall in model.boundary.walls:
        for support in wall.supports:
            heats["wall", wall.name] += sum(given(support, f) for f in wall.data)
            if not wall.transfer.is_zero:  # it is a part of `lost`, but none of the body's
                load = SpaceTimeLoad(space, wall.transfer, support)(time)
                transferred = model.domain.depth * float(allreduce(np.vdot(load, y)))
                heats["wall", wall.name] -= transferred
                heats["body", ""] += transferred
    for heater in model.known_heaters:
        heats["heater", heater.name] = sum(given(*load) for load in heater.known_loads)
    for owner, load in run.dynamics.nonlinear_heat(time, y) if run.dynamics else ():
        if owner is None:
            stored = stored + load
        else:
            lost, heats[owner] = lost + load, heats[owner] - total(load)
    if model.boundary.held_supports:
        flux = space.trace(stored + lost - run.loads.over(time).forcing.sum(axis=0, keepdims=True))
        for wall in model.boundary.walls:
            for sampling in (space.sampling(s, ONE) for s in wall.supports if s.held):
                heat = np.vdot(sampling.weights(ONE, START), sampling.values(flux))
                heats["wall", wall.name] += model.domain.depth * float(allreduce(heat))
    return Balance(
        total(stored),
        {name: heat for (kind, name), heat in heats.items() if kind == "wall"},
        {name: heat for (kind, name), heat in heats.items() if kind == "heater"},
        sum(total(load(time)) for support, load in run.loads.fields if not support.held),
        heats["body", ""],
    )
