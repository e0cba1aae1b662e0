"""What ε = 0 asks of a problem.

It is solved for ψ = φ/ρ₀, where ρ₀ is infinite at T. So the data must die out faster than ρ₀ grows,
which is tried at times whose distance from T halves again and again.
"""

from collections.abc import Iterator

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.calculus import log_magnitude
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import covering, evaluate
from heatmix.model.domain import trace
from heatmix.model.model import Model
from heatmix.problem.consistency import beyond_controllability
from heatmix.problem.keys import Keys, bad_key
from heatmix.problem.values import bad

_INSTEAD = "give epsilon > 0, or control.reach in its place"
_TO_GO = 2.0 ** -np.arange(1, 40)  # as shares of the horizon


def check(model: Model, keys: Keys) -> None:
    domain, weight = model.domain, model.weight
    if not model.is_controllability:
        cause = beyond_controllability(model, keys)
        reason = f"with {cause}, y(T) = 0 cannot be met exactly; {_INSTEAD}"
        raise bad("control.epsilon", 0, reason)
    if evaluate(model.target, *domain.samples([model.target])).any():
        reason = f"with epsilon = 0 no control of finite cost reaches a target; {_INSTEAD}"
        raise bad_key(keys, "target", reason)
    x = list(covering(frozenset(domain.axes), domain.bounds)[:-1, ::7, None])

    def near_end(logarithm: Expression) -> Array:
        """Its largest value over space, at each of those times."""
        values = logarithm(x, domain.horizon * (1 - _TO_GO)) + np.zeros((len(x[0]), len(_TO_GO)))
        return np.asarray(np.nan_to_num(values, nan=-np.inf, neginf=-np.inf).max(axis=0))

    for key, value, datum in _data(model, keys):
        # The integral of (ρ₀f)² is a sum with a term for each halving. These are their logarithms.
        terms = 2 * near_end(log_magnitude(datum) + weight.log) + np.log(_TO_GO)
        if terms[10:].max() > terms[:10].max():
            reason = "it does not die out at T as fast as the weight grows, as epsilon = 0 needs"
            raise bad(key, value, f"{reason}; {_INSTEAD}")
    if keys.state_weight is None:
        return
    ratio = near_end(weight.log - weight.log_of_state)
    if ratio[20:30].max() > ratio[:20].max() + 1:
        raise bad_key(keys, "state_weight", "it must grow at T at least as fast as control.weight")
    for key, logarithm in (("weight", weight.log), ("state_weight", weight.log_of_state)):
        if not np.isfinite(logarithm(x, 0.0)).all() or domain.interfaces(logarithm).discontinuous:
            reason = f"with epsilon = 0 it must be continuous, and finite at t = 0; or {_INSTEAD}"
            raise bad_key(keys, key, reason)


def _data(model: Model, keys: Keys) -> Iterator[tuple[str, object, Expression]]:
    """The heat and the temperatures that are given, each with its key and the key's value."""
    yield "equation.source", keys.source, model.equation.source
    for wall in model.boundary.walls:
        for datum in (trace(f, support) for f in wall.data for support in wall.supports):
            if keys.walls and not datum.is_zero:
                yield f"walls.{wall.name}", keys.walls[wall.name], datum
