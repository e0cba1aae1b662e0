"""The body and the horizon: where and when the equation holds.

The body is a box or a user's mesh. What differs between the two is a method here, so that the code
which reads and checks a problem need not know which it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.expressions.calculus import restricted
from heatmix.expressions.expression import Coordinates, Expression, Opaque, apply, opaque
from heatmix.expressions.interfaces import Interfaces, find_interfaces
from heatmix.expressions.sampling import (
    FACES,
    Bounds,
    covering,
    descend,
    evaluate,
    lattice,
    scattered,
    subsampled,
)
from heatmix.meshes.mesh import CORNERS, Mesh, describe_point
from heatmix.meshes.nearest import nearest_on_boundary
from heatmix.model.coordinates import METRES, SHELLS, Measure
from heatmix.model.samples import feature_points, located, variables_of
from heatmix.model.support import Support

type PointFunction = Callable[[Array, Indices | None], Array]
"""A function of points shaped (variable, point), and of the cells that they lie in on a mesh."""

# How near to a face, as a share of the box, a point counts as on it.
_ON_FACE = 1e-9
# A sensor on a round wall lies outside a mesh of flat facets. A circle is a tenth of a facet, and
# 4% of its diameter, off the octagon inside it.
_OFF_FACET, _OFF_BODY = 0.15, 0.04
# Finding a point's cell is slow, so on a mesh no more points in narrow features are tried.
_MOST_LOCATED = 20_000
_ON_WALL = 10_000  # points at which a function is tried on a wall of a mesh


@dataclass(frozen=True, eq=False)
class Domain(ABC):
    """The space-time cylinder Ω × (0, T)."""

    bounds: Bounds
    """The box around it, with time last."""
    mesh: Mesh | None = None
    """The user's mesh of Ω. Only what builds a box's or a mesh's own classes asks for it."""
    coordinates: str = "cartesian"
    """In "cylindrical" and "spherical" ones, the first axis is the radius."""
    length_unit: str | None = None
    """That of every position. All else is in SI units then."""
    temperature_unit: str | None = None
    depth: float = 1.0
    """Of a flat 2D body, in metres. It is a factor on power, energy and heat, and in no norm."""
    looks_si: bool = False
    """Whether its material's numbers are those of a real one in SI units."""

    @property
    def states_units(self) -> bool:
        """Whether the problem names a unit, and so is in SI units but for its positions."""
        return bool(self.length_unit or self.temperature_unit)

    @property
    def metres(self) -> float:
        """In the unit of length."""
        return METRES[self.length_unit or "m"]

    @property
    def is_round(self) -> bool:
        return self.coordinates != "cartesian"

    @cached_property
    def measure(self) -> Measure:
        area, degree = SHELLS[self.coordinates]
        return Measure(area * self.metres ** (self.dimension + degree), degree, self.metres)

    @property
    def measure_key(self) -> str | None:
        """The key that makes the measure differ from that of the body as drawn, if one does."""
        if self.is_round:
            return "coordinates"
        return "length_unit" if self.metres != 1 else None

    @property
    def dimension(self) -> int:
        return len(self.bounds.limits) - 1

    @property
    def horizon(self) -> float:
        return self.bounds["t"][1]

    @property
    def axes(self) -> str:
        """The names of the axes of space, such as "xy"."""
        return self.bounds.names[:-1]

    @property
    def extent(self) -> Array:
        """The least and the largest coordinate of the body on each axis, shaped (axis, 2)."""
        return np.array(self.bounds.limits[:-1])

    @property
    @abstractmethod
    def faces(self) -> tuple[str, ...]:
        """The names of the faces, such as x_min. A mesh has none."""

    @property
    @abstractmethod
    def volume(self) -> float:
        """The integral of 1 over the body: in SI units, all the way round, and with no depth."""

    @property
    @abstractmethod
    def drawn_volume(self) -> float:
        """The length, area or volume of the box or the mesh, in the unit of its positions."""

    @property
    @abstractmethod
    def widest_cell(self) -> Array:
        """The most that a cell of the user's spans along each axis. A box has no such cells."""

    def contains(
        self, support: Support, x: Coordinates, t: Array | float, cells: Indices | None = None
    ) -> Array:
        """Which points are in a support, of those in the body."""
        inside = np.asarray(support.indicator(x, t, cells) != 0)
        return np.asarray(inside & self._on_wall(support, x)) if support.on_wall else inside

    @abstractmethod
    def _on_wall(self, support: Support, x: Coordinates) -> Array:
        """Which points lie on the face or the facets of a support."""

    @abstractmethod
    def facets(self, mesh: Mesh, support: Support) -> Indices:
        """The rows of `mesh.boundary` under a support on a wall, for any mesh of the body."""

    @abstractmethod
    def wall_centres(self, support: Support) -> Array:
        """The centre of a support's face, or of each of its facets, shaped (point, axis)."""

    def facet_points(self, support: Support) -> Array:
        """The centres and corners of a support's facets, if it has any, shaped (point, axis)."""
        return np.zeros((0, self.dimension))

    @abstractmethod
    def group(self, key: str | int) -> Expression:
        """The indicator of the group of cells with this name or number."""

    def partition(self, keys: Iterable[str]) -> list[Expression]:
        """The indicators of some groups, which must hold each cell once."""
        return list(map(self.group, keys))

    @abstractmethod
    def place_sensor(self, position: Array) -> tuple[Array, float]:
        """The point of the body that stands for a sensor, and how far the sensor was moved to it.

        A move of the size of rounding counts as 0. A sensor that is further out is an InputError.
        """

    def interfaces(self, expression: Expression) -> Interfaces:
        return find_interfaces(expression, self.bounds)

    def inner_time(self, t: Array) -> Array:
        return self.bounds.inner_time(t)

    def samples(self, expressions: Sequence[Expression]) -> tuple[Array, Indices | None]:
        """Points all over the cylinder and in the narrow features, with their cells on a mesh."""
        narrow = [feature_points(expression, self.bounds) for expression in expressions]
        return np.hstack([covering(variables_of(expressions), self.bounds), *narrow]), None

    def lowest(self, function: PointFunction, made_of: Sequence[Expression]) -> tuple[Array, float]:
        """Where a function of some expressions is lowest, and its value there."""
        points, cells = self.samples(made_of)
        values = function(points, cells)
        best = np.nan_to_num(values, nan=np.inf).argmin()
        return points[:, best], float(values[best])

    def lowest_on(self, function: Expression, support: Support) -> tuple[Array, float]:
        """Where a function is lowest on a support. The zero around the support may count too."""
        is_uniform = support.on_wall and function.variables <= {"t"}
        traced = function if is_uniform else trace(function, support)
        point, least = self.lowest(partial(evaluate, traced), [traced])
        if support.normal is not None:
            point[support.normal] = support.position
        return point, least

    @abstractmethod
    def peak(self, function: Expression) -> tuple[Array, float]:
        """Where a function is largest in size, and that size, which is NaN or ∞ at a fault."""

    def describe_place(self, point: Array, variables: frozenset[str]) -> str:
        """For a message: the coordinates of a point that a function depends on."""
        named = zip(self.bounds.names, point, strict=True)
        parts = [f"{name} = {value:.6g}" for name, value in named if name in variables]
        return " near " + ", ".join(parts) if parts else ""


class BoxDomain(Domain):
    """Every point within its bounds is in the body, so a search can zoom in between samples."""

    @property
    def faces(self) -> tuple[str, ...]:
        return FACES[: 2 * self.dimension]

    @property
    def volume(self) -> float:
        (low, high), n = self.bounds["x"], self.measure.degree
        mean = sum(low**k * high ** (n - k) for k in range(n + 1)) / (n + 1)
        return self.measure.factor * mean * self.drawn_volume

    @property
    def drawn_volume(self) -> float:
        return float(np.prod(np.diff(self.extent)))

    @property
    def widest_cell(self) -> Array:
        return np.zeros(self.dimension)

    def _on_wall(self, support: Support, x: Coordinates) -> Array:
        assert support.normal is not None
        slack = _ON_FACE * self.bounds.length(self.axes[support.normal])
        return np.asarray(np.abs(x[support.normal] - support.position) <= slack)

    def facets(self, mesh: Mesh, support: Support) -> Indices:
        chosen = self.contains(support, list(mesh.facet_centres.T), 0.0)
        if self.interfaces(support.indicator).curved:  # the quadrature follows its edge
            chosen = np.isclose(mesh.facet_centres[:, support.normal], support.position, 1e-12, 0)
        return np.asarray(mesh.boundary[chosen])

    def wall_centres(self, support: Support) -> Array:
        centre = self.extent.mean(axis=1)
        centre[support.normal] = support.position
        return np.array([centre])

    def group(self, key: str | int) -> Expression:
        raise InputError("a box has no groups; give domain.mesh, or use a formula")

    def place_sensor(self, position: Array) -> tuple[Array, float]:
        nearest = np.clip(position, *self.extent.T)
        if (abs(nearest - position) > _ON_FACE * np.ptp(self.extent, axis=1)).any():
            raise _outside(position, nearest)
        return nearest, 0.0

    def lowest(self, function: PointFunction, made_of: Sequence[Expression]) -> tuple[Array, float]:
        if not (variables := variables_of(made_of)):
            return super().lowest(function, made_of)
        points, _ = self.samples(made_of)
        return descend(lambda at: function(at, None), variables, self.bounds, points)

    def peak(self, function: Expression) -> tuple[Array, float]:
        def size(points: Array) -> Array:
            return np.asarray(np.abs(evaluate(function, points)))

        points, _ = self.samples([function])
        sizes, (low, high) = size(points), np.transpose(self.bounds.limits)[:, :, None]
        if (undefined := np.isnan(sizes)).any():
            # sin(x)/x is NaN at x = 0, but its limit is all that counts, so try just inside.
            margin = 1e-13 * (high - low)
            sizes[undefined] = size(np.clip(points[:, undefined], low + margin, high - margin))
        if not np.isfinite(sizes).all():
            return points[:, np.isfinite(sizes).argmin()], np.nan
        point, least = descend(lambda at: -size(at), function.variables, self.bounds, points)
        # The search never hits a pole exactly, but ends on a value far above those close by.
        # At a jump it has its like on one side, which may be the one that faces the boundary.
        offsets = 1e-7 * (scattered(self.bounds, 16) - point[:, None])
        inner, outer = point[:, None] + offsets, point[:, None] - offsets
        nearby = np.hstack([inner, np.where((low < outer) & (outer < high), outer, inner)])
        return point, -least if -least <= 30 * np.nanmax(size(nearby)) else np.inf


class MeshDomain(Domain):
    """Its data may be given by groups of cells, so each point that is tried comes with its cell."""

    mesh: Mesh

    @property
    def faces(self) -> tuple[str, ...]:
        return ()

    @cached_property
    def volume(self) -> float:
        return self.measure.factor * float(self.mesh.maps.volumes(self.measure.degree).sum())

    @cached_property
    def drawn_volume(self) -> float:
        return float(self.mesh.maps.volumes().sum())

    @cached_property
    def widest_cell(self) -> Array:
        return np.asarray(np.ptp(self.mesh.maps.nodes, axis=1).max(axis=0))

    def _on_wall(self, support: Support, x: Coordinates) -> Array:
        assert support.facets is not None
        points = np.stack(np.broadcast_arrays(*x), axis=-1)
        found = self.mesh.on_facets(support.facets, points.reshape(-1, self.dimension))
        return found.reshape(points.shape[:-1])

    def facets(self, mesh: Mesh, support: Support) -> Indices:
        assert support.facets is not None
        if mesh is self.mesh:
            return np.asarray(mesh.boundary[support.facets])
        return np.asarray(mesh.boundary[np.isin(_parent_rows(mesh, self.mesh), support.facets)])

    def wall_centres(self, support: Support) -> Array:
        return self.mesh.facet_centres[support.facets]

    def facet_points(self, support: Support) -> Array:
        if support.facets is None:
            return super().facet_points(support)
        corners = self.mesh.facet_corners[support.facets]
        return np.vstack([self.wall_centres(support), *corners.swapaxes(0, 1)])

    def group(self, key: str | int) -> Expression:
        member = np.zeros(len(self.mesh.cells))
        member[self.mesh.group(key)] = 1

        def by_cell(x: Coordinates, t: Array, cells: Indices | None) -> Array:
            # Searches for interfaces pass no cells, and need none: no group cuts a cell.
            return np.ones(()) if cells is None else member[cells]

        return opaque(Opaque(by_cell, frozenset(), known_smooth=True))

    def partition(self, keys: Iterable[str]) -> list[Expression]:
        groups = super().partition(keys)
        cells = np.arange(len(self.mesh.cells))
        times_given = np.sum([group((), 0.0, cells) for group in groups], axis=0)
        if (times_given != 1).any():
            fault = "no value" if (times_given == 0).any() else "two values"
            raise InputError(
                f"some cells of {self.mesh.name} get {fault}; give each cell one, knowing that "
                + self.mesh.list_groups()
            )
        return groups

    def place_sensor(self, position: Array) -> tuple[Array, float]:
        if self.mesh.encloses(position):
            return position, 0.0
        nearest, facet_width = nearest_on_boundary(self.mesh, position)
        distance = float(np.linalg.norm(nearest - position))
        allowed = 0.0
        if self.dimension > 1 and not self.mesh.is_curved:
            allowed = min(_OFF_FACET * facet_width, _OFF_BODY * np.ptp(self.extent, axis=1).max())
        if distance > allowed:
            raise _outside(position, nearest)
        return nearest, distance

    def samples(self, expressions: Sequence[Expression]) -> tuple[Array, Indices | None]:
        """The centre of each cell, and a point just inside each corner, at some times."""
        if all(expression.variables == {"t"} for expression in expressions):
            return super().samples(expressions)
        corners = self.mesh.points[self.mesh.cells[:, : CORNERS[self.mesh.shape]]]
        centres = corners.mean(axis=1, keepdims=True)
        x = np.concatenate([centres, centres + (1 - 1e-9) * (corners - centres)], axis=1)
        times = np.linspace(*self.bounds["t"], 17 if "t" in variables_of(expressions) else 1)
        index, t = lattice([np.arange(x.shape[0] * x.shape[1]), times])
        index = index.astype(np.intp)
        points = np.vstack([x.reshape(-1, self.dimension)[index].T, t])
        cells = index // x.shape[1]
        narrow = np.hstack([feature_points(expression, self.bounds) for expression in expressions])
        if not narrow.size:
            return points, cells
        narrow, their_cells = located(subsampled(narrow.T, _MOST_LOCATED).T, corners)
        return np.hstack([points, narrow]), np.append(cells, their_cells)

    def lowest_on(self, function: Expression, support: Support) -> tuple[Array, float]:
        if not varies_over_facets(function, support):
            return super().lowest_on(function, support)
        x = self.facet_points(support)
        if self.dimension > 1:  # a narrow peak may lie between a facet's corners and its centre
            from heatmix.meshes.cell_maps import FacetMaps

            facets = self.facets(self.mesh, support)
            cube = scattered(Bounds(((0, 1),) * (self.dimension - 1)), _ON_WALL // len(facets) + 1)
            rows = np.arange(len(facets))[:, None]
            inner = FacetMaps(self.mesh.maps, facets).position(rows, cube[:, None])
            x = np.vstack([x, *inner])
        times = np.linspace(0, self.horizon, 65 if "t" in function.variables else 1)
        points = np.vstack([np.repeat(x.T, len(times), axis=1), np.tile(times, len(x))])
        values = evaluate(function, points)
        return points[:, values.argmin()], float(values.min())

    def peak(self, function: Expression) -> tuple[Array, float]:
        points, cells = self.samples([function])
        sizes = np.abs(evaluate(function, points, cells))
        worst = np.where(np.isfinite(sizes), sizes, np.inf).argmax()
        return points[:, worst], float(sizes[worst])


def on_face(function: Expression, support: Support) -> Expression:
    """The function on the plane of a support's face, or itself if the support has no face."""
    if support.normal is None:
        return function
    return restricted(function, support.normal, support.position)


def trace(function: Expression, support: Support) -> Expression:
    """The function on a support, with zero on the rest of its face or of the body."""
    return apply("where", support.indicator, on_face(function, support), 0)


def varies_over_facets(function: Expression, support: Support) -> bool:
    """If so, no expression gives its values on the support alone, and the facets are sampled."""
    return support.facets is not None and bool(function.variables - {"t"})


def _outside(sensor: Array, nearest: Array) -> InputError:
    return InputError(
        f"the sensor is outside the body, {np.linalg.norm(nearest - sensor):.3g} from its nearest "
        f"point {describe_point(nearest)}; check its position and its units"
    )


@lru_cache(maxsize=4)
def _parent_rows(refined: Mesh, mesh: Mesh) -> Indices:
    """For each boundary facet of a refinement, the row of `mesh.boundary` that it lies in."""
    parents = refined.original_cells[refined.boundary[:, 0]]
    guess = np.tile(mesh.maps.centre, (len(parents), 1, 1))
    reference, _ = mesh.maps.pulled_back(parents, refined.facet_centres[:, None], guess)
    rows = np.zeros(mesh.facet_numbers.shape, np.intp)
    rows[*mesh.boundary.T] = np.arange(len(mesh.boundary))
    return np.asarray(rows[parents, mesh.maps.nearest_facet(reference[:, 0])])
