"""The thin layers that jumps of the data leave in the temperature, which no grid resolves.

One follows the start and each jump in time. Another lies around each point of the boundary where
the held temperature jumps.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import chain, combinations

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import ONE, Expression
from heatmix.expressions.sampling import lattice, lattice_cells, subsampled
from heatmix.expressions.temperature import telling_temperatures
from heatmix.model.breakpoints import breakpoints
from heatmix.model.model import Model
from heatmix.model.nonlinear import Storage
from heatmix.model.scales import diffusion_time
from heatmix.model.support import Support

# A layer lasts this share of the horizon, or of the time that heat takes to cross the body. It is
# longer on meshes, in 3D and at a melting front, where the cells that it would take are too dear.
_DURATION, _LONGER_DURATION = 1e-3, 1e-2
_SHORTEST = 1e-6  # of the horizon, well above the rounding of times
_ALL_TOGETHER = 0.1  # the most of the horizon that they may take
_OF_A_PULSE = 0.25  # and the most of the time until the data change again
_SAME = 1e-8  # jumps that are so near, as a share of the horizon, count as one
_RADIUS = 0.03  # around a corner, as a share of the body's least width
_SHARP = 10  # a peak of the capacity over its sides. Steel's is 8, and a wax's 20 or more
_JUMP = 1e-3  # of a function's size


@dataclass(frozen=True, eq=False)
class Layers:
    starts: Array
    duration: float
    corners: Array
    """Shaped (point, axis)."""
    radius: float

    def is_settled(self, t: Array) -> Array:
        """Which times are outside the layers. A layer's own start is."""
        starts = np.append(-np.inf, self.starts)
        since = t - starts[np.searchsorted(starts, t * (1 - 1e-12)) - 1]
        return np.asarray(since >= self.duration * (1 - 1e-9))

    def is_clear(self, x: Array) -> Array:
        """Which points (n, d) are outside them."""
        if not len(self.corners):
            return np.ones(len(x), bool)
        from scipy.spatial import KDTree

        return np.asarray(
            KDTree(self.corners).query(x, distance_upper_bound=self.radius)[0] == np.inf
        )


@lru_cache(maxsize=4)
def has_front(model: Model) -> bool:
    """Whether the capacity has so sharp a peak that the temperature kinks where it melts."""
    for term in (each for each in model.nonlinear.terms if isinstance(each, Storage)):
        temperatures = telling_temperatures(term.enthalpy, 200.0)
        points, cells = model.domain.samples([model.equation.capacity])
        some = np.random.default_rng(0).integers(points.shape[1], size=100)
        x, labels = list(points[:-1, some, None]), None if cells is None else cells[some, None]
        values = np.atleast_2d(model.capacity_at(x, labels, temperatures))
        values = np.where(values > 0, values, np.nan)
        left, right = np.fmin.accumulate(values, 1), np.fmin.accumulate(values[:, ::-1], 1)[:, ::-1]
        is_peak = values > _SHARP * np.maximum(left, right)
        return bool(is_peak.any())
    return False


def layers_of(model: Model, controlled: Iterable[Support]) -> Layers:
    """A field on the `controlled` supports counts as a jump at their edges."""
    starts = np.unique(np.concatenate([[0.0] * (not model.starts_steady), *_jumps(model)]))
    is_dear = model.domain.mesh or model.dimension == 3 or has_front(model)
    share = _LONGER_DURATION if is_dear else _DURATION
    duration = max(share * min(model.horizon, diffusion_time(model)), _SHORTEST * model.horizon)
    duration = min(duration, _ALL_TOGETHER * model.horizon / max(len(starts), 1))
    # The end of a pulse is where the peak lies, so a layer is over well before the next event.
    gaps = np.diff(starts, append=model.horizon)
    soonest = min([*gaps[gaps > _SAME * model.horizon], *_first_swings(model)], default=np.inf)
    duration = min(duration, _OF_A_PULSE * soonest)
    radius = _RADIUS * float(np.ptp(model.domain.extent, axis=1).min())
    held = [(s, f) for s, f in model.loads if s.held] + [(s, ONE) for s in controlled if s.held]
    corners = np.zeros((0, model.dimension))
    if held and model.dimension > 1:
        corners = _corners(model, held, radius)
    return Layers(starts, duration, corners, radius)


def _histories(model: Model) -> Iterator[tuple[Expression, Array, Callable[[Array], Array]]]:
    """Each function of time, times that show it, and its values at some places and any times."""
    for function in (f for f in chain(*model.functions.values()) if "t" in f.variables):
        points, cells = model.domain.samples([function])
        some = np.random.default_rng(0).integers(points.shape[1], size=200)
        some = some[: 1 if function.variables == {"t"} else None]
        x, labels = list(points[:-1, some, None]), None if cells is None else cells[some, None]
        yield function, np.unique(points[-1]), partial(_history, function, x, labels)


def _history(function: Expression, x: list[Array], labels: Indices | None, t: Array) -> Array:
    return np.nan_to_num(np.atleast_2d(function(x, t, labels)))


def _jumps(model: Model) -> Iterator[Array]:
    for function, _, values in _histories(model):
        times = model.domain.interfaces(function).planes["t"]
        if len(times := np.append(times, [0.0] * model.starts_steady)):
            step = 1e-9 * model.horizon
            before, after = values(np.maximum(times - step, 0)), values(times + step)
            size = max(np.abs(before).max(), np.abs(after).max())
            yield times[np.abs(after - before).max(axis=0) > _JUMP * size]


def _first_swings(model: Model) -> Iterator[float]:
    """When each function first falls back from its peak so far, by half of its whole size."""
    for _, times, values in _histories(model):
        times = np.union1d(subsampled(times, 2000), model.horizon * np.geomspace(_SAME, 0.1, 200))
        sizes = np.abs(values(times := times[times > 0])).max(axis=0)
        yield from times[np.maximum.accumulate(sizes) - sizes > sizes.max() / 2][:1]


def _held_facets(model: Model) -> Array:
    """The corners of the facets of the held walls, shaped (facet, corner, axis)."""
    domain, found = model.domain, []
    for support in model.boundary.held_supports:
        if domain.mesh is not None:
            found.append(domain.mesh.facet_corners[support.facets])
            continue
        lines = [breakpoints(model, name) for name in domain.axes]
        lines[support.normal or 0] = np.array([support.position])
        corners = lattice(lines).T[lattice_cells([len(x) for x in lines if len(x) > 1])]
        inside = domain.contains(support, list(corners.mean(axis=1).T), 0.0)
        found.append(corners[inside])
    return np.concatenate(found)


def _corners(model: Model, held: list[tuple[Support, Expression]], radius: float) -> Array:
    """Where the facets around a vertex disagree on its temperature, and between two such."""
    facets, times = _held_facets(model), np.linspace(0, model.horizon, 12)[1:-1, None, None]
    centres = facets.mean(axis=1, keepdims=True)
    just_inside = list(np.moveaxis(facets + 1e-7 * (centres - facets), -1, 0))
    values = np.zeros((len(times), *facets.shape[:2]))
    for support, function in held:
        inside = model.domain.contains(support, list(np.moveaxis(centres, -1, 0)), 0.0)
        values += np.where(inside, function(just_inside, times), 0)
    vertices, number = np.unique(facets.reshape(-1, model.dimension), axis=0, return_inverse=True)
    number = number.reshape(facets.shape[:2])
    any_one = np.zeros((len(times), len(vertices)))
    any_one[:, number] = values
    differs = np.abs(values - any_one[:, number]).max(axis=0) > 1e-5 * np.abs(values).max()
    jumps = np.isin(number, number[differs])
    points = [facets[jumps]]
    for a, b in combinations(range(facets.shape[1]), 2) if model.dimension == 3 else ():
        first, last = facets[jumps[:, a] & jumps[:, b]][:, [a, b]].swapaxes(0, 1)
        if model.domain.mesh is None:  # not across a face
            first, last = (end[(first != last).sum(axis=1) == 1] for end in (first, last))
        parts = int(np.linalg.norm(last - first, axis=1).max(initial=0) / radius * 4) + 2
        points += list(np.linspace(first, last, parts))
    return np.concatenate(points)
