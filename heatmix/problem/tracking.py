"""The section [tracking]."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from heatmix.model.domain import Domain
from heatmix.model.model import Model
from heatmix.model.outputs import Trajectory
from heatmix.model.support import BODY, Support
from heatmix.problem import normalise
from heatmix.problem.sections import Section, Shapers, require_one, shaped
from heatmix.problem.soundness import check_finite, check_region
from heatmix.problem.translate import Translator
from heatmix.problem.values import Keys, blaming


def shapers(domain: Domain) -> Shapers:
    return {"tracking": partial(_tracking, domain)}


def _tracking(domain: Domain, value: Any) -> Section | None:
    keys: Shapers = {
        "profile": normalise.function_of_time,
        "region": lambda region: normalise.region(region, domain.dimension),
        "epsilon": normalise.above_zero,
    }
    if section := shaped("tracking", value, keys, '{ profile = "t", epsilon = 1e-3 }'):
        require_one("tracking", section, {"profile": '"t*sin(pi*x)"'})
        require_one("tracking", section, {"epsilon": "1e-3"})
    return section or None


def outputs(keys: Keys, reader: Translator, first: bool) -> tuple[Trajectory, ...]:
    """`first` is whether no output comes before, so that the solve is given its penalty."""
    if not (section := keys["tracking"]):
        return ()
    profile = reader.function("tracking.profile", section["profile"], True)
    penalty = None if first else section["epsilon"]
    return (Trajectory(support("tracking", section, reader), profile, penalty),)


def support(name: str, section: Mapping[str, Any], reader: Translator) -> Support:
    """The region of the section of this name, which is the whole body by default."""
    if "region" not in section:
        return BODY
    return Support(reader.region(f"{name}.region", section["region"]))


def check(model: Model, keys: Keys) -> None:
    if keys["tracking"]:
        check_trajectory(model, keys["tracking"])


def check_trajectory(model: Model, section: Mapping[str, Any]) -> None:
    """The trajectory that this section gave is seen somewhere, and has a finite profile."""
    output = next(each for each in model.outputs if isinstance(each, Trajectory))
    region, profile = output.keys
    with blaming(region, section.get("region")):
        check_region(output.support.indicator, model.domain)
    with blaming(profile, section[profile.rpartition(".")[2]]):
        check_finite(output.profile, model.domain)
