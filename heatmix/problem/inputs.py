"""What the free field and a heater share: a place, and bounds."""

from collections.abc import Mapping
from math import inf
from typing import Any

import numpy as np

from heatmix.expressions.sampling import scattered
from heatmix.model.domain import Domain
from heatmix.model.inputs import Input
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.problem import normalise
from heatmix.problem.sections import Shapers
from heatmix.problem.soundness import check_region
from heatmix.problem.translate import Translator
from heatmix.problem.values import bad, blaming
from heatmix.problem.walls import Layout


def shapers(domain: Domain) -> Shapers:
    return {
        "region": lambda value: normalise.region(value, domain.dimension),
        "boundary": lambda value: normalise.boundary(value, domain.faces),
        "lower": normalise.limit,
        "upper": normalise.limit,
    }


def supports(
    name: str, section: Mapping[str, Any], reader: Translator, layout: Layout
) -> tuple[Support, ...]:
    """Where the input acts that the section of this full name describes."""
    if section.get("boundary") is None:
        return (Support(reader.region(f"{name}.region", section["region"])),)
    with blaming(f"{name}.boundary", section["boundary"]):
        return layout.supports(section["boundary"])


def limits(name: str, section: Mapping[str, Any]) -> tuple[float, float]:
    lower = -inf if section.get("lower") is None else section["lower"]
    upper = inf if section.get("upper") is None else section["upper"]
    for key, value in (("lower", lower), ("upper", -upper)):
        if value == inf:
            raise bad(f"{name}.{key}", section[key], "no control meets it; for no bound, remove it")
    if lower > upper:
        raise bad(f"{name}.lower", lower, f"it is above {name}.upper = {upper:g}; swap the two")
    return lower, upper


def check(name: str, section: Mapping[str, Any], given: Input, model: Model) -> None:
    """The input acts somewhere, and has a finite cost within its bounds."""
    if section.get("region") is not None:
        with blaming(f"{name}.region", section["region"]):
            check_region(given.supports[0].indicator, model.domain)
    if not given.lower <= 0 <= given.upper and (end := _infinite_end(model)):
        key = "lower" if given.lower > 0 else "upper"
        reason = (
            f"the weight is infinite at {end}, so only a control that falls to 0 there has a "
            'finite cost; let the bounds include 0, or set control.weight = "uniform"'
        )
        raise bad(f"{name}.{key}", section[key], reason)


def _infinite_end(model: Model) -> str | None:
    if model.weight.blows_up:
        return "T"
    x = list(scattered(model.domain.bounds, 16)[:-1])
    return "t = 0" if np.isposinf(model.weight.log(x, 0.0)).all() else None
