"""The temperature that a simulation found, with its error and the figures that follow from it."""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.field import Field
from heatmix.elements.nodes import divided
from heatmix.elements.points import CellPoints, Lattice, Points
from heatmix.expressions.sampling import evaluate, lattice
from heatmix.formulations.scheme import Scheme
from heatmix.model.layers import Layers
from heatmix.model.model import Model

_VALUES_AT_ONCE = 4_000_000
_ZOOMS = 8


@dataclass(frozen=True, eq=False)
class Temperatures:
    scheme: Scheme
    field: Field
    figures: dict[str, Any]
    """Those of the report, as JSON holds them."""


def early(t: Array) -> Array:
    """A hair earlier, so that the end of a step falls in that step, which is at its best there."""
    return t * (1 - 1e-13)


def nodes_of(scheme: Scheme) -> Points:
    """As many points as its space has unknowns, with the corners of all cells among them."""
    if scheme.mesh is None:
        return Lattice([divided(x, p) for x, p in zip(scheme.grid, scheme.degrees, strict=False)])
    mesh = scheme.mesh
    return CellPoints(mesh, np.arange(len(mesh.cells)), mesh.maps.lattice(scheme.degrees[0]))


def settled_times(field: Field, layers: Layers, per_step: int) -> Array:
    """Both ends of each step outside the layers, and times between."""
    nodes = field.time.nodes
    times = nodes[:-1, None] + np.outer(np.diff(nodes), np.linspace(1e-9, 1, per_step))
    # The start of a layer's first step is within rounding of the jump, which itself is settled.
    is_clear = layers.is_settled(times) & layers.is_settled(nodes[1:, None])
    return early(times[is_clear])


def in_batches(times: Array, points: Points) -> list[Array]:
    count = 1 + len(times) * prod(points.shape) // _VALUES_AT_ONCE
    return np.array_split(times, min(count, len(times)))


def peak_of(
    model: Model, scheme: Scheme, field: Field, layers: Layers, error: float
) -> tuple[float, Array, float]:
    """The highest temperature, where and when. The layers are left out, since they overshoot."""
    points, best = nodes_of(scheme), (-np.inf, 0, 0.0)
    x = points.coordinates()
    is_clear = layers.is_clear(x)
    for times in in_batches(settled_times(field, layers, 4), points):
        values = np.where(is_clear, field.on(points, times).reshape(len(times), -1), -np.inf)
        when, where = np.unravel_index(values.argmax(), values.shape)
        best = max(best, (values[when, where], int(where), times[when]))
    # Zoom in, from about as far as the samples around the best one.
    apart = np.linalg.norm(x - x[best[1]], axis=1)
    around = np.sort(apart[apart > 1e-9 * apart.max()])[: 3**model.dimension][-1]
    step = field.time.widths[field.time.locate(np.array([best[2]]))]
    reach, centre = np.append([around] * model.dimension, step / 3), np.append(x[best[1]], best[2])
    peak, (low, high) = best[0], np.transpose(model.domain.bounds.limits)
    offsets = lattice([np.linspace(-1, 1, 5)] * len(centre)).T
    for zoom in range(_ZOOMS):
        tried = np.clip(centre + reach * offsets / 2**zoom, low, high)
        found = field.space.find(tried[:, :-1])
        counts = found.inside & layers.is_clear(tried[:, :-1]) & layers.is_settled(tried[:, -1])
        values = np.where(counts, field(found, early(tried[:, -1])), -np.inf)
        if values.max() > peak + 1e-12 * abs(peak):
            peak, centre = values.max(), tried[values.argmax()]
    if not model.starts_steady:
        start = -model.initial
        point, least = model.domain.lowest(partial(evaluate, start), [start])
        if -least >= peak - max(error / 10, 1e-9 * abs(peak)):
            return -least, point[:-1], 0.0
    return float(peak), centre[:-1], 0.0 if model.is_steady else float(f"{centre[-1]:.12g}")


def probe_figures(model: Model, field: Field, layers: Layers) -> dict[str, dict[str, float]]:
    times, figures = settled_times(field, layers, 64), {}
    for name, x in model.probes.items():
        found = field.space.find(x[None])
        curve = field.on(Points(list(x[:, None]), found.users_cells), times)[:, 0]
        final = field(found, early(np.array(model.horizon)))
        start = (
            final
            if model.starts_steady
            else model.initial(list(x[:, None]), 0.0, found.users_cells)
        )
        values = np.concatenate([curve, final, np.ravel(start)])
        figures[name] = {
            "final": final.item(),
            "min": values.min().item(),
            "max": values.max().item(),
        }
    return figures
