"""A heater whose curve is in watts: its shape is scaled to give one watt in all."""

from collections.abc import Mapping

from heatmix.errors import InputError
from heatmix.expressions.expression import Expression, apply
from heatmix.model.domain import Domain
from heatmix.model.support import Support
from heatmix.problem.soundness import check_finite_on, check_region
from heatmix.problem.values import blaming

# A shape whose net heat is below this share of its gross heat has too few digits left of it.
_CANCELLED = 1e-4


def per_watt(
    section: str,
    keys: Mapping[str, object],
    shape: Expression,
    supports: tuple[Support, ...],
    domain: Domain,
) -> Expression:
    """`section` is the heater's full name. What cannot be integrated is blamed on its own key."""
    if "region" in keys:
        with blaming(f"{section}.region", keys["region"]):
            check_region(supports[0].indicator, domain)
    with blaming(f"{section}.shape", keys.get("shape")):
        check_finite_on(shape, supports, domain)
    with blaming(f"{section}.power", True):
        if keys.get("acts_on") == "ambient":
            raise InputError("a heater that acts on the ambient is in degrees; remove the key")
        return shape / _net_heat(shape, supports, domain)


def _net_heat(shape: Expression, supports: tuple[Support, ...], domain: Domain) -> float:
    from heatmix.spaces.integrals import integral

    if any(support.held for support in supports):
        raise InputError(
            "the heater is on a wall that is held at a temperature, so its curve is in degrees; "
            'make that wall "insulated" or give it a transfer in [walls], or remove the key'
        )
    net = integral(domain, shape, supports)
    gross = net if shape.constant is not None else integral(domain, apply("abs", shape), supports)
    if net <= _CANCELLED * abs(gross):
        raise InputError(
            f"the heater's shape has an integral of {net:.3g} where it acts, so it cannot carry "
            "watts; give a shape that is positive on the whole, and a place that is not empty"
        )
    return net
