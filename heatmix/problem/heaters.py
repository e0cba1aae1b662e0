"""The sections [heaters.NAME]: each is one curve u(t), times a fixed shape in space."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import inf
from typing import Annotated, TypedDict

from heatmix.errors import InputError
from heatmix.expressions.expression import ONE
from heatmix.model.domain import Domain
from heatmix.model.inputs import Heater
from heatmix.model.model import Model
from heatmix.problem import normalise
from heatmix.problem.inputs import check_input, limits_of, supports_of
from heatmix.problem.normalise import Function, Region, TimeFunction
from heatmix.problem.power import per_watt
from heatmix.problem.sections import FrozenDict, Key, NeedsDomain, read_sections, require_one
from heatmix.problem.soundness import check_finite, check_finite_on, vanishes_on
from heatmix.problem.translate import Translator
from heatmix.problem.values import bad, blaming, choice
from heatmix.problem.walls import WallParts

_EXAMPLE = '[heaters.burner] and then boundary = ["x_max"]'


class HeaterKeys(TypedDict, total=False):
    region: Annotated[Region, Key(normalise.region, "where it acts")]
    boundary: Annotated[Sequence[str], Key(normalise.boundary, "the walls on which it acts")]
    lower: Annotated[float, Key(normalise.limit, "the least value of u")]
    upper: Annotated[float, Key(normalise.limit, "the largest value of u")]
    power: Annotated[bool, Key(normalise.flag, "whether u and its bounds are watts in all")]
    shape: Annotated[Function, Key(normalise.function, "a function of space")]
    price: Annotated[
        float | str, Key(normalise.above_zero_or_auto, "the factor on its share of the cost")
    ]
    rate: Annotated[float, Key(normalise.above_zero, "the most that u may change")]
    start: Annotated[float, Key(normalise.scalar, "u(0)")]
    curve: Annotated[TimeFunction, Key(normalise.time_function, "u(t), if it is known")]
    acts_on: Annotated[
        str, Key(partial(choice, options=("flux", "ambient")), "what it adds to on a wall")
    ]


@NeedsDomain
def read_heaters(value: object, domain: Domain) -> Mapping[str, HeaterKeys] | None:
    heaters = dict(read_sections("heaters", value, HeaterKeys, _EXAMPLE, domain))
    for name, keys in heaters.items():
        require_one(f"heaters.{name}", keys, region="[[0.2, 0.5]]", boundary='["x_max"]')
    return FrozenDict(heaters) or None


def inputs(
    heaters: Mapping[str, HeaterKeys], reader: Translator, parts: WallParts
) -> Iterator[Heater]:
    for name, keys in heaters.items():
        section = f"heaters.{name}"
        supports = supports_of(section, keys.get("region"), keys.get("boundary"), reader, parts)
        if supports[0].moves:
            reason = "a heater stands still, so it cannot depend on t; control.region may move"
            raise bad(f"{section}.region", keys["region"], reason)
        shape = reader.of_space(f"{section}.shape", keys["shape"]) if "shape" in keys else ONE
        if keys.get("power"):
            shape = per_watt(section, keys, shape, supports, reader.domain)
        limits = limits_of(section, keys.get("lower"), keys.get("upper"))
        curve = reader.of_time(f"{section}.curve", keys["curve"]) if "curve" in keys else None
        given, rate, start = keys.get("price"), keys.get("rate", inf), keys.get("start")
        if start is not None and rate == inf:
            raise bad(f"{section}.start", start, f"it needs a rate; give {section}.rate")
        if start is not None and not limits[0] <= start <= limits[1]:
            raise bad(f"{section}.start", start, "it has to be between lower and upper")
        price = given if isinstance(given, float) else 1.0
        yield Heater(name, supports, shape, price, *limits, curve, rate=rate, start=start)


def check(model: Model, heaters: Mapping[str, HeaterKeys]) -> None:
    for name, keys in heaters.items():
        heater = model.all_heaters[name]
        if keys.get("price") == normalise.AUTO and any(o.figure != "misfit" for o in model.outputs):
            reason = "it is chosen by the heater's effect on measurements; give a number here"
            raise bad(f"heaters.{name}.price", normalise.AUTO, reason)
        if heater.curve is not None:
            with blaming(f"heaters.{name}.curve", keys["curve"]):
                check_finite(heater.curve, model.domain)
            heater = replace(heater, lower=-inf, upper=inf)  # they bound a curve that is sought
        check_input(f"heaters.{name}", keys.get("region"), heater, model)
        if "shape" in keys:
            with blaming(f"heaters.{name}.shape", keys["shape"]):
                check_finite_on(heater.shape, heater.supports, model.domain)
                if vanishes_on(heater.shape, heater.supports, model.domain):
                    raise InputError("it is zero wherever the heater is; change it, or remove it")
