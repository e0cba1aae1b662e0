"""Prices that balance the unknowns of a reconstruction, by their effect on what was measured.

Unknowns have units of their own, so a price of 1 may make a flux in W/m² so dear beside a start in
degrees that the start is made to explain everything.
"""

from dataclasses import replace

import numpy as np

from heatmix.adapt.refiner import Refiner
from heatmix.driver.inverse import dual_problem
from heatmix.model.inputs import Heater
from heatmix.model.scales import gramian_size
from heatmix.optimiser.dual import Dual
from heatmix.optimiser.spectrum import white_noise
from heatmix.problem.normalise import AUTO
from heatmix.problem.problem import Problem, model_of, varied
from heatmix.runtime.ranks import broadcast

_BALANCED = 100  # a heater with no price keeps 1, if that is within this factor of the balance
_UNFELT = 1e-20  # an effect of this share of what its units suggest is rounding
_POWERS = 8


def balanced(problem: Problem) -> tuple[Problem, list[str]]:
    """The problem with a number for each price that is to be chosen, and the warnings."""
    model, heaters, notes = model_of(problem), dict(problem.heaters or {}), list[str]()
    given = {name: heaters[name].get("price") for name in model.heaters}
    if len(model.inputs) < 2 or all(isinstance(price, float) for price in given.values()):
        return problem, notes
    refiner = Refiner(problem, checked=True, petsc=None, reused=False)
    dual, _ = dual_problem(refiner.rounds, model, refiner.scheme(problem, gramian_size(model)))
    names = [each.name if isinstance(each, Heater) else "" for each in model.inputs]
    effects = {name: _effect(dual, i) for i, name in enumerate(names)}
    # The start has no price to change. A price that is given may be meant to tip the balance.
    reference = max(
        names, key=lambda n: (not n, not given.get(n), given.get(n) != AUTO, effects[n])
    )
    for name, price in given.items():
        alone = replace(model, inputs=(model.heaters[name],))
        if isinstance(price, float) or effects[name] <= _UNFELT * gramian_size(alone):
            continue
        fair = float(f"{effects[name] / (effects[reference] or effects[name]):.1e}")
        is_unfair = not 1 / _BALANCED < fair < _BALANCED
        if price == AUTO or (is_unfair and "noise" in (problem.measurements or {})):
            heaters[name] = {**heaters[name], "price": fair}
        elif is_unfair:
            notes.append(
                f"heaters.{name}.price is 1, where about {fair:g} would balance it against "
                f"{reference or 'the start'}, so one of the two is made to explain nearly all; "
                'give price = "auto", and a regularisation to suit it'
            )
    return varied(problem, heaters=heaters), notes


def _effect(dual: Dual, index: int) -> float:
    """The largest eigenvalue of one input's part of the Gramian, by the power method."""
    z, unclipped = white_noise(dual, 0), dual.unclipped()[index]
    for _ in range(_POWERS):
        z = z / (np.sqrt(abs(dual.dot(z, z))) or 1)
        dual.evolution.improve_adjoint(dual.load(z), 1e-3)
        loads = dual.loads_of([dual.inputs[index].signal(dual.adjoint(z))], [unclipped])
        dual.evolution.improve_state(loads, 1e-3)
        z = dual.response(loads)
    return broadcast(float(np.sqrt(abs(dual.dot(z, z)))))
