"""The section [probes]: named points, whose temperatures are reported."""

from collections.abc import Mapping, Sequence

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError
from heatmix.meshes.mesh import describe_point
from heatmix.model.domain import Domain
from heatmix.problem import normalise
from heatmix.problem.sections import FrozenDict, NeedsDomain, own_names
from heatmix.problem.translate import Translator
from heatmix.problem.values import blaming

type Probes = Mapping[str, Sequence[float]]


@NeedsDomain
def read_probes(value: object, domain: Domain) -> Probes | None:
    positions = {}
    for name, given in own_names(value, "centre = [0.0, 0.05]").items():
        with blaming(f"probes.{name}", given):
            positions[name] = tuple(map(normalise.scalar, normalise.as_list(given)))
            if len(positions[name]) != (d := domain.dimension):
                raise InputError(f"a position has one number for each axis, so {d} here")
    return FrozenDict(positions) or None


def placed(probes: Probes, reader: Translator) -> dict[str, Array]:
    """Each is moved onto the boundary if only rounding or flat facets keep it off."""
    points = {}
    for name, position in probes.items():
        with blaming(f"probes.{name}", position):
            try:
                points[name], moved = reader.domain.place_sensor(np.array(position))
            except InputError as error:
                raise InputError(str(error).replace("the sensor", "the probe")) from None
        if moved:
            reader.notes.append(
                f"the probe {name} is {moved:.3g} outside the mesh, whose facets are flat, and "
                f"was moved onto its wall at {describe_point(points[name])}"
            )
    return points
