"""What the free field and a heater share: a place, and bounds.

`section` is the full name of the section that gives them: "control", or "heaters.NAME".
"""

from collections.abc import Sequence
from math import inf

import numpy as np

from heatmix.expressions.sampling import scattered
from heatmix.model.inputs import Input
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.model.weight import Weight
from heatmix.problem.normalise import Region
from heatmix.problem.soundness import check_region
from heatmix.problem.translate import Translator
from heatmix.problem.values import bad, blaming
from heatmix.problem.walls import WallParts


def supports_of(
    section: str,
    region: Region | None,
    boundary: Sequence[str] | None,
    reader: Translator,
    parts: WallParts,
) -> tuple[Support, ...]:
    if boundary is None:
        return (reader.support(f"{section}.region", region),)
    with blaming(f"{section}.boundary", boundary):
        return parts.supports(boundary)


def limits_of(section: str, lower: float | None, upper: float | None) -> tuple[float, float]:
    lower = -inf if lower is None else lower
    upper = inf if upper is None else upper
    if lower == inf or upper == -inf:
        key, value = ("lower", lower) if lower == inf else ("upper", upper)
        raise bad(f"{section}.{key}", value, "no control meets it; for no bound, remove it")
    if lower > upper:
        reason = f"it is above {section}.upper = {upper:g}; swap the two"
        raise bad(f"{section}.lower", lower, reason)
    return lower, upper


def check_input(section: str, region: Region | None, given: Input, model: Model) -> None:
    """The input acts somewhere, and has a finite cost within its bounds."""
    if region is not None:
        with blaming(f"{section}.region", region):
            check_region(given.supports[0].indicator, model.domain)
    if not given.lower <= 0 <= given.upper and (end := _infinite_end(model.weight)):
        key = "lower" if given.lower > 0 else "upper"
        reason = (
            f"the weight is infinite at {end}, so only a control that falls to 0 there has a "
            'finite cost; let the bounds include 0, or set control.weight = "uniform"'
        )
        raise bad(f"{section}.{key}", getattr(given, key), reason)


def _infinite_end(weight: Weight) -> str | None:
    if weight.blows_up:
        return "T"
    x = list(scattered(weight.bounds, 16)[:-1])
    return "t = 0" if np.isposinf(weight.log(x, 0.0)).all() else None
