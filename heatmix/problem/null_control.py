"""What ε = 0 asks of a problem."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.calculus import log_magnitude
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import covering, evaluate
from heatmix.model.domain import trace
from heatmix.model.model import Model
from heatmix.problem.values import FULL_NAMES, Keys, bad


def check(model: Model, keys: Keys) -> None:
    """ε = 0 is solved for ψ = φ/ρ₀, which asks more of the data."""
    instead = "give epsilon > 0, or control.reach in its place"
    for key in ("lower", "upper", "heaters", "tracking"):
        if keys[key] is not None and not model.is_controllability:
            reason = f"with {FULL_NAMES[key]}, y(T) = 0 cannot be met exactly; {instead}"
            raise bad("epsilon", 0, reason)
    if evaluate(model.target, *model.domain.samples([model.target])).any():
        reason = f"with epsilon = 0 no control of finite cost reaches a target; {instead}"
        raise bad("target", keys["target"], reason)
    x = list(covering(frozenset(model.domain.axes), model.domain.bounds)[:-1, ::7, None])
    to_go = 2.0 ** -np.arange(1, 40)

    def near_end(logarithm: Expression) -> Array:
        values = logarithm(x, model.horizon * (1 - to_go)) + np.zeros((len(x[0]), len(to_go)))
        return np.asarray(np.nan_to_num(values, nan=-np.inf, neginf=-np.inf).max(axis=0))

    for key, value, datum in _data(model, keys):
        # The integral of (ρ₀f)² is a sum over these halvings of the time to go.
        shares = 2 * near_end(log_magnitude(datum) + model.weight.log) + np.log(to_go)
        if shares[10:].max() > shares[:10].max():
            reason = "it does not die out at T as fast as the weight grows, as epsilon = 0 needs"
            raise bad(key, value, f"{reason}; {instead}")
    if keys["state_weight"] is None:
        return
    ratio = near_end(model.weight.log - model.weight.log_of_state)
    if ratio[20:30].max() > ratio[:20].max() + 1:
        reason = "it must grow at T at least as fast as control.weight"
        raise bad("state_weight", keys["state_weight"], reason)
    for key, logarithm in (
        ("weight", model.weight.log),
        ("state_weight", model.weight.log_of_state),
    ):
        if (
            not np.isfinite(logarithm(x, 0.0)).all()
            or model.domain.interfaces(logarithm).discontinuous
        ):
            reason = f"with epsilon = 0 it must be continuous, and finite at t = 0; or {instead}"
            raise bad(key, keys[key], reason)


def _data(model: Model, keys: Keys) -> Iterator[tuple[str, Any, Expression]]:
    """The heat and the temperatures that are given, each with its key and the key's value."""
    yield "source", keys["source"], model.equation.source
    for wall in model.boundary.walls:
        for datum in (trace(f, support) for f in wall.data for support in wall.supports):
            if not datum.is_zero:
                yield f"walls.{wall.name}", keys["walls"][wall.name], datum
