"""The sections [limits.NAME], and `reach_on`, which names a place as they do."""

from collections.abc import Mapping, Sequence
from typing import Annotated, TypedDict

import numpy as np

from heatmix.errors import InputError
from heatmix.model.domain import Domain
from heatmix.model.limits import Limit
from heatmix.model.support import Support
from heatmix.problem import normalise
from heatmix.problem.inputs import supports_of
from heatmix.problem.normalise import Region, TimeFunction
from heatmix.problem.sections import (
    FrozenDict,
    Key,
    NeedsDomain,
    read_section,
    read_sections,
    require_one,
)
from heatmix.problem.soundness import check_finite_on, check_region
from heatmix.problem.translate import Translator
from heatmix.problem.values import bad, blaming
from heatmix.problem.walls import WallParts

_EXAMPLE = "[limits.surface] and then upper = 320"


@NeedsDomain
def _two_points(value: object, domain: Domain) -> tuple[tuple[float, ...], ...]:
    given = (normalise.as_list(point) for point in normalise.as_list(value))
    points, d = tuple(tuple(map(normalise.scalar, point)) for point in given), domain.dimension
    if [len(point) for point in points] != [d, d] or points[0] == points[1]:
        raise InputError(f"give two different points, as in {[[0.1] * d, [0] * d]}")
    return points


class PlaceKeys(TypedDict, total=False):
    region: Annotated[Region, Key(normalise.region, "where it applies")]
    boundary: Annotated[Sequence[str], Key(normalise.boundary, "the walls on which it applies")]


class LimitKeys(PlaceKeys, total=False):
    between: Annotated[Sequence[Sequence[float]], Key(_two_points, "two points")]
    lower: Annotated[TimeFunction, Key(normalise.time_function, "the least value")]
    upper: Annotated[TimeFunction, Key(normalise.time_function, "the largest value")]


@NeedsDomain
def read_limits(value: object, domain: Domain) -> Mapping[str, LimitKeys] | None:
    limits = dict(read_sections("limits", value, LimitKeys, _EXAMPLE, domain))
    for name, keys in limits.items():
        section = f"limits.{name}"
        if keys.keys() - {"lower", "upper"}:
            require_one(section, keys, region="", boundary="", between="")
        if "lower" not in keys:
            require_one(section, keys, upper="320", lower="5")
    return FrozenDict(limits) or None


@NeedsDomain
def read_reach_on(value: object, domain: Domain) -> PlaceKeys:
    keys = read_section("control.reach_on", value, PlaceKeys, '{ boundary = ["x_max"] }', domain)
    require_one("control.reach_on", keys, boundary='["x_max"]', region="[[0.2, 0.5]]")
    return keys


def place(
    section: str, keys: PlaceKeys, reader: Translator, parts: WallParts
) -> tuple[Support, ...]:
    supports = supports_of(section, keys.get("region"), keys.get("boundary"), reader, parts)
    if "region" in keys:
        with blaming(f"{section}.region", keys["region"]):
            if supports[0].moves:
                raise InputError("it cannot depend on t; let lower or upper depend on x and t")
            check_region(supports[0].indicator, reader.domain)
    return supports


def limit(section: str, keys: LimitKeys, reader: Translator, parts: WallParts) -> Limit:
    supports, domain, between = place(section, keys, reader, parts), reader.domain, None
    if "between" in keys:
        with blaming(f"{section}.between", keys["between"]):
            try:
                between = np.array([domain.place_sensor(np.array(x))[0] for x in keys["between"]])
            except InputError as error:
                raise InputError(str(error).replace("the sensor", "a point")) from None
    read, bounds = reader.of_space_and_time if between is None else reader.of_time, {}
    for side in keys.keys() & {"lower", "upper"}:
        bounds[side] = read(f"{section}.{side}", keys.get(side))
        with blaming(f"{section}.{side}", keys.get(side)):
            check_finite_on(bounds[side], supports, domain)
    for support in supports if len(bounds) == 2 else ():
        point, least = domain.lowest_on(room := bounds["upper"] - bounds["lower"], support)
        if least < 0:
            where = domain.describe_place(point, room.variables)
            raise bad(f"{section}.lower", keys["lower"], f"it is above upper{where}; lower it")
    size = 0.0 if between is None else max(domain.peak(each)[1] for each in bounds.values())
    lower, upper = bounds.get("lower"), bounds.get("upper")
    return Limit(section, supports, lower, upper, between, size=size or np.inf)
