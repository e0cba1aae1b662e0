"""The section [tracking]: a profile that the state should follow at all times."""

from collections.abc import Mapping, Sequence
from typing import Annotated, TypedDict

from heatmix.model.domain import Domain
from heatmix.model.model import Model
from heatmix.model.outputs import Trajectory
from heatmix.problem import normalise
from heatmix.problem.inputs import supports_of
from heatmix.problem.normalise import Region, TimeFunction
from heatmix.problem.sections import Key, NeedsDomain, read_section, require_one
from heatmix.problem.soundness import check_finite_on, check_region
from heatmix.problem.translate import Translator
from heatmix.problem.values import blaming
from heatmix.problem.walls import WallParts

_EXAMPLE = '{ profile = "t", epsilon = 1e-3 }'


class TrackingKeys(TypedDict, total=False):
    profile: Annotated[TimeFunction, Key(normalise.time_function, "what the state should be")]
    region: Annotated[Region, Key(normalise.region, "where it applies")]
    boundary: Annotated[Sequence[str], Key(normalise.boundary, "the walls on which it applies")]
    epsilon: Annotated[float, Key(normalise.above_zero, "its penalty")]


@NeedsDomain
def read_tracking(value: object, domain: Domain) -> TrackingKeys | None:
    if keys := read_section("tracking", value, TrackingKeys, _EXAMPLE, domain):
        require_one("tracking", keys, profile='"t*sin(pi*x)"')
        require_one("tracking", keys, epsilon="1e-3")
        if "boundary" in keys:
            require_one("tracking", keys, region="", boundary="")
    return keys or None


def outputs(
    keys: TrackingKeys, reader: Translator, parts: WallParts, is_first: bool
) -> tuple[Trajectory, ...]:
    """One for each support. A model's first holds no penalty, since the solve is handed that."""
    profile = reader.of_space_and_time("tracking.profile", keys["profile"])
    first, *others = supports_of(
        "tracking", keys.get("region"), keys.get("boundary"), reader, parts
    )
    return (
        Trajectory(first, profile, None if is_first else keys["epsilon"]),
        *(
            Trajectory(support, profile, keys["epsilon"], f"tracking_norm on face {i}")
            for i, support in enumerate(others, 2)
        ),
    )


def check_trajectories(model: Model, section: Mapping[str, object]) -> None:
    """What this section tracks or measures lies somewhere in the body, and is finite."""
    for trajectory in (each for each in model.outputs if isinstance(each, Trajectory)):
        region, profile = trajectory.keys
        with blaming(region, section.get("region")):
            check_region(trajectory.support.indicator, model.domain)
        with blaming(profile, section[profile.rpartition(".")[2]]):
            check_finite_on(trajectory.profile, [trajectory.support], model.domain)
