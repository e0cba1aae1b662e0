"""How deep the sensors lie below the walls that are heated."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from heatmix.arrays import Array
from heatmix.model.domain import Domain
from heatmix.model.model import Model
from heatmix.model.outputs import Readings
from heatmix.model.scales import typical
from heatmix.model.support import Support


class Depth(NamedTuple):
    sensor: str
    heater: str
    support: Support
    depth: float


def penetration(model: Model, duration: float) -> float:
    """About how far heat spreads in this time."""
    equation = model.equation
    diffusivity = typical(model, equation.diffusion[0][0]) / typical(model, equation.capacity)
    return float(np.sqrt(diffusivity * duration))


def within(model: Model, limit: float) -> Iterator[Depth]:
    """Each sensor that is at most so far below a wall on which a heater's curve is sought."""
    if not model.outputs or not isinstance(readings := model.outputs[0], Readings):
        return
    for heater in model.heaters.values():
        for support in (each for each in heater.supports if each.on_wall):
            for name, x in zip(readings.names, readings.positions, strict=True):
                depth = _depth(model.domain, support, x)
                if depth <= limit and heater.shape(list(x[:, None]), 0.0) != 0:
                    yield Depth(name, heater.name, support, depth)


def _depth(domain: Domain, support: Support, x: Array) -> float:
    """Infinite if the point is not under the support."""
    if domain.contains(support, list(x[:, None]), 0.0).all():
        return 0.0
    if domain.mesh is None:
        foot = np.where(np.arange(len(x)) == support.normal, support.position, x)
        is_under = domain.contains(support, list(foot[:, None]), 0.0).all()
        return float(np.linalg.norm(x - foot)) if is_under else np.inf
    centres = domain.mesh.facet_centres[support.facets]
    spokes = domain.mesh.facet_corners[support.facets] - centres[:, None]
    depths = np.abs(np.sum(np.linalg.svd(spokes)[2][:, -1] * (x - centres), axis=1))
    aside = np.sum((x - centres) ** 2, axis=1) - (1 + 1e-9) * depths**2
    return float(depths[aside <= 1.001 * np.sum(spokes**2, axis=2).max(axis=1)].min(initial=np.inf))
