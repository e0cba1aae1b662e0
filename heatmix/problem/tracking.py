"""The section [tracking]: a profile that the state should follow at all times."""

from collections.abc import Mapping
from typing import Annotated, TypedDict

from heatmix.model.domain import Domain
from heatmix.model.model import Model
from heatmix.model.outputs import Trajectory
from heatmix.problem import normalise
from heatmix.problem.normalise import Region, TimeFunction
from heatmix.problem.sections import Key, NeedsDomain, read_section, require_one
from heatmix.problem.soundness import check_finite, check_region
from heatmix.problem.translate import Translator
from heatmix.problem.values import blaming

_EXAMPLE = '{ profile = "t", epsilon = 1e-3 }'


class TrackingKeys(TypedDict, total=False):
    profile: Annotated[TimeFunction, Key(normalise.time_function, "what the state should be")]
    region: Annotated[Region, Key(normalise.region, "where it applies")]
    epsilon: Annotated[float, Key(normalise.above_zero, "its penalty")]


@NeedsDomain
def read_tracking(value: object, domain: Domain) -> TrackingKeys | None:
    if keys := read_section("tracking", value, TrackingKeys, _EXAMPLE, domain):
        require_one("tracking", keys, profile='"t*sin(pi*x)"')
        require_one("tracking", keys, epsilon="1e-3")
    return keys or None


def output(keys: TrackingKeys, reader: Translator, is_first: bool) -> Trajectory:
    """The first output of a model holds no penalty, since the solve is handed that one."""
    profile = reader.of_space_and_time("tracking.profile", keys["profile"])
    support = reader.support("tracking.region", keys.get("region"))
    return Trajectory(support, profile, None if is_first else keys["epsilon"])


def check_trajectories(model: Model, section: Mapping[str, object]) -> None:
    """What this section tracks or measures lies somewhere in the body, and is finite."""
    for trajectory in (each for each in model.outputs if isinstance(each, Trajectory)):
        region, profile = trajectory.keys
        with blaming(region, section.get("region")):
            check_region(trajectory.support.indicator, model.domain)
        with blaming(profile, section[profile.rpartition(".")[2]]):
            check_finite(trajectory.profile, model.domain)
