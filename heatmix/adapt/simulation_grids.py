"""The schemes of a simulation: the first from its data, and finer ones where its error is."""

from dataclasses import replace
from itertools import chain

import numpy as np

from heatmix.adapt.choices import HIGHEST_SPARSE_DEGREE, given_degrees, has_cells, has_steps
from heatmix.adapt.first_grid import first_grid, first_times
from heatmix.adapt.simulation_errors import errors_in_space, errors_in_time
from heatmix.adapt.stopping import CannotRefine
from heatmix.arrays import Array
from heatmix.elements.field import Field
from heatmix.elements.nodes import divided, merged, no_wider_than
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import subsampled
from heatmix.formulations import WEAK
from heatmix.formulations.scheme import Scheme
from heatmix.meshes.mesh import Mesh
from heatmix.model.breakpoints import breakpoints, longest_step
from heatmix.model.layers import Layers, has_front
from heatmix.model.model import Model
from heatmix.model.scales import diffusion_time, peclet_numbers
from heatmix.problem.problem import Problem
from heatmix.solution.temperatures import early, nodes_of
from heatmix.tables.function import rows_of

# By dimension: the cells of an axis, and the degree by modes and with sparse matrices.
_CELLS, _MODAL_DEGREE, _SPARSE_DEGREE = {1: 8, 2: 4, 3: 2}, {1: 4, 2: 4, 3: 3}, {1: 4, 2: 3, 3: 2}
_AHEAD_OF_SPACE = 6
_CELLS_SHARE = 2  # the cells cause an error of up to so many times their highest polynomials
_GRADING = 0.33
_MOST_ROWS = 2000
# The first steps end on those rows of a table that a line would miss by this share of its range.
_PULSE = 0.03


class SimulationGrids:
    """What the problem's [method] sets is kept."""

    def __init__(self, problem: Problem | None, model: Model, layers: Layers) -> None:
        self._problem, self._model, self._layers = problem, model, layers
        self._degrees = given_degrees(problem) if problem else None
        self._has_cells = bool(problem and has_cells(problem))
        self.has_steps = bool(problem and has_steps(problem))

    def first(self, tolerance: float, solved: Scheme | None) -> Scheme:
        """No coarser than the scheme on which its control was `solved`, if there is one."""
        model, d = self._model, self._model.dimension
        is_modal = not (model.domain.mesh or model.nonlinear or model.starts_steady)
        degree = (_MODAL_DEGREE if is_modal and model.equation.separates else _SPARSE_DEGREE)[d]
        in_time = 2 if model.nonlinear and tolerance >= 1e-3 and d > 1 else 3
        if has_front(model):  # a higher degree gains little at a kink
            degree, in_time = (2, 2) if d == 1 else (4 - d, 1)
        mesh, times = model.domain.mesh, self._first_times(tolerance)
        grid = () if mesh else self._first_grid(degree)
        if solved is not None and not self.has_steps:
            times = merged(times, solved.times, 0.01)
        if solved is not None and solved.simplices is None:
            # The finer of the two simulations should hold the solve's own functions.
            richer = 0 if mesh else _richer(d, is_modal)
            degree, mesh = max(degree, max(solved.degrees[:-1]) - richer), solved.mesh
            in_time = max(in_time, min(solved.degrees[-1] - 1, 6))
            if not self._has_cells:
                pairs = zip(model.domain.axes, solved.grid, strict=False)
                grid = tuple(merged(breakpoints(model, name), x, 1e-3) for name, x in pairs)
        degrees = (*[degree] * d, in_time)
        if self._degrees:
            degrees = (*[max(self._degrees[:-1])] * d, self._degrees[-1])
        return Scheme(WEAK, "tensor", degrees, grid, mesh, times, None, stepwise=True)

    def _first_grid(self, degree: int) -> tuple[Array, ...]:
        model, domain, grid = self._model, self._model.domain, []
        if self._problem and self._has_cells:
            return first_grid(self._problem, ())
        lengths = np.ptp(domain.extent, axis=1)
        peclet = peclet_numbers(model, lengths.tolist())
        # How far heat gets in a layer. Newton's method may fail on the overshoot of wider cells.
        depth = lengths.min() * (self._layers.duration / diffusion_time(model)) ** 0.5
        for axis, name in enumerate(domain.axes):
            cells = max(
                _CELLS[model.dimension], min(peclet[axis] / degree, 200 / model.dimension**3)
            )
            nodes = no_wider_than(breakpoints(model, name), lengths[axis] / cells)
            for end in (0, 1) if model.nonlinear and not model.is_steady else ():
                if not _is_insulated(model, axis, end):
                    depths = degree * depth * 2.5 ** np.arange(12)
                    depths = depths[depths < lengths[axis] / cells]
                    nodes = merged(nodes, nodes[-end] + (1 - 2 * end) * depths, 0.2)
            for corner in np.intersect1d(self._layers.corners[:, axis], breakpoints(model, name)):
                depths = self._layers.radius / 3 * _GRADING ** -np.arange(-1.0, 8)
                depths = depths[depths < lengths[axis] / cells / 1.5]
                nodes = merged(nodes, np.concatenate([corner - depths, corner + depths]), 1e-4)
            grid.append(nodes)
        return tuple(grid)

    def _first_times(self, tolerance: float) -> Array:
        model, layers = self._model, self._layers
        if self._problem and self.has_steps:
            times = first_times(self._problem, 0.0)  # over a horizon that a plan may have shortened
            return np.append(times[:-1] * (model.horizon / times[-1]), model.horizon)
        if model.is_steady:
            return np.array([0, model.horizon])
        times = merged(np.array([0, model.horizon]), layers.starts)
        held = {node for support, f in model.loads if support.held for node in f.nodes()}
        for table in self._tables():
            times = merged(
                times, _corners(table, model.horizon, tolerance if table in held else _PULSE)
            )
        times = merged(
            merged(times, breakpoints(model, "t"), 1e-6), layers.starts + layers.duration
        )
        # Steps grow geometrically from each jump. After very many jumps, the error leads instead.
        powers = np.arange(-2, 40) if len(layers.starts) < 20 else np.arange(0)
        graded = layers.duration * 2.0 ** np.where(powers < 0, 2 * powers, powers)
        for start, end in zip(layers.starts, [*layers.starts[1:], model.horizon], strict=False):
            times = merged(
                times, start + graded[graded < min(end - start, model.horizon / 2) / 1.5], 0.01
            )
        return no_wider_than(times, min(model.horizon / 4, longest_step(model)))

    def _tables(self) -> list[Expression]:
        nodes = (n for f in chain(*self._model.functions.values()) for n in f.nodes())
        return [node for node in dict.fromkeys(nodes) if rows_of(node) is not None]

    def companion(self, scheme: Scheme) -> Scheme:
        """The same cells and steps with higher degrees, whose distance from it is its error."""
        model, (degree, *_, in_time) = self._model, scheme.degrees
        is_modal = not (scheme.mesh or model.nonlinear or model.starts_steady)
        is_dear = model.dimension > 1 and (scheme.mesh or has_front(model))
        more = 1 if is_dear else _richer(model.dimension, is_modal)
        return replace(scheme, degrees=(*[degree + more] * model.dimension, in_time + 1))

    def halved(self, scheme: Scheme) -> Scheme | None:
        """With cells half as wide, if it is a box's and they are free."""
        if self._has_cells or scheme.mesh is not None:
            return None
        return replace(scheme, grid=tuple(divided(nodes, 2) for nodes in scheme.grid))

    def finer(
        self, scheme: Scheme, coarse: Field, fine: Field, allowed: float, excess: float
    ) -> tuple[Scheme, float]:
        """For an error that has to fall by the factor `excess`. Also return the jump to aim at."""
        ends, layers = fine.time.nodes[1:], self._layers
        if has_front(self._model):  # which keeps the error that it gathers in a layer
            layers = replace(layers, duration=layers.duration / 4)
        states = fine.at_times(early(subsampled(ends[layers.is_settled(ends)], 400)))
        in_space, ends_at_fault = errors_in_space(fine, states, scheme.degrees[0], self._layers)
        in_time = errors_in_time(coarse, fine, nodes_of(scheme), self._layers)
        of_space = max(each.max() for each in in_space)
        # A march sees to the layers. Else their error is the steps' only if it is not the cells'.
        is_own = (in_time > _CELLS_SHARE * of_space) & (not self._model.nonlinear)
        in_time *= is_own | self._layers.is_settled(coarse.time.nodes[1:] * (1 - 1e-8))
        worst = max(of_space, in_time.max())
        # At a front the error falls slowly, and each round is dear.
        target = min(allowed, worst / excess) / (4 if has_front(self._model) else 2)
        finer = self._finer_in_space(
            scheme, [errors / target for errors in in_space], ends_at_fault
        )
        if not self.has_steps and not self._model.nonlinear:
            finer = replace(finer, times=self._finer_steps(scheme, in_time / target))
        is_same = (finer.degrees, finer.mesh, finer.grid_unknowns) == (
            scheme.degrees,
            scheme.mesh,
            scheme.grid_unknowns,
        )
        if is_same and (self.has_steps or in_time.max() <= target):
            raise CannotRefine(_CURVED) if scheme.mesh and scheme.mesh.is_curved else CannotRefine()
        if has_front(self._model):  # in cells that are too wide, its jerks are not worth following
            target = max(target, of_space / _AHEAD_OF_SPACE)
        return finer, target

    def _finer_steps(self, scheme: Scheme, excess: Array) -> Array:
        """A step that holds rows of a table is cut at those."""
        wanted = divided(scheme.times, _parts(excess, scheme.degrees[-1], 8))
        rows = np.concatenate([scheme.times, *(rows_of(table) for table in self._tables())])
        new = np.setdiff1d(wanted, scheme.times)
        rows, steps = np.unique(rows), np.searchsorted(scheme.times, new)
        nearest = rows[np.searchsorted((rows[1:] + rows[:-1]) / 2, new)]
        low, high = scheme.times[steps - 1], scheme.times[steps]
        is_inside = np.minimum(nearest - low, high - nearest) > 1e-3 * (high - low)
        return merged(scheme.times, np.where(is_inside, nearest, new), 1e-6)

    def _finer_in_space(self, scheme: Scheme, excess: list[Array], ends: list[Array]) -> Scheme:
        degree, d = scheme.degrees[0], scheme.dimension
        # A higher degree pays once, if the error is widespread. What is left lies in thin layers.
        is_wide = np.mean(np.concatenate(excess) > 1) > 0.3 and degree <= _SPARSE_DEGREE[d]
        is_stuck = self._has_cells or bool(scheme.mesh and scheme.mesh.is_curved)
        if max(each.max() for each in excess) <= 1:
            return scheme
        if is_stuck or (scheme.mesh and is_wide):
            if not self._degrees and degree + 1 < HIGHEST_SPARSE_DEGREE[d]:
                return replace(scheme, degrees=(*[degree + 1] * d, scheme.degrees[-1]))
            if is_stuck:
                return scheme
        if scheme.mesh is not None:
            return replace(scheme, mesh=_finer_mesh(scheme.mesh, excess[0]))
        axes = zip(self._model.domain.axes, scheme.grid, excess, ends, strict=True)
        grid = (
            _finer_axis(breakpoints(self._model, a), x, e, end, degree) for a, x, e, end in axes
        )
        return replace(scheme, grid=tuple(grid))


_CURVED = (
    "the mesh limits the accuracy, and its cells are curved, so refining it here would not follow "
    "the geometry; give a finer mesh"
)


def _richer(dimension: int, is_modal: bool) -> int:
    """Two degrees, since symmetry may leave every other one idle, unless that is too dear."""
    return 2 if dimension < 3 or is_modal else 1


def _is_insulated(model: Model, axis: int, end: int) -> bool:
    face = axis, model.domain.bounds.limits[axis][end]
    others = [*model.loads, *model.boundary.transfers]
    supports = [*model.boundary.held_supports, *(support for support, _ in others)]
    supports += [term.support for term in model.nonlinear.terms]
    return all((s.normal, s.position) != face for s in supports)


def _corners(table: Expression, horizon: float, share: float) -> Array:
    """Rows between which it is straight to a share of its range, by Douglas and Peucker's rule."""
    times = np.concatenate([[0], rows_of(table), [horizon]])
    values, kept = table((), times), np.array([0, len(times) - 1])
    while len(kept) < _MOST_ROWS:
        misses = np.abs(np.interp(times, times[kept], values[kept]) - values)
        worst = np.repeat(np.maximum.reduceat(misses, kept), np.diff(kept, append=len(times)))
        if not len(more := np.flatnonzero((misses == worst) & (misses > share * np.ptp(values)))):
            break
        kept = np.union1d(kept, more)
    return np.asarray(times[kept])


def _parts(excess: Array, degree: int, most: int) -> Array:
    return np.asarray(np.ceil(excess ** (1 / max(degree + 1, 2))).clip(1, most).astype(np.intp))


def _finer_axis(lines: Array, nodes: Array, excess: Array, ends: Array, degree: int) -> Array:
    """A cell whose error lies at one of the data's lines is graded toward it."""
    near, far = (
        np.where(ends > 0, a, b) for a, b in ((nodes[1:], nodes[:-1]), (nodes[:-1], nodes[1:]))
    )
    is_graded = (ends != 0) & (excess > 1) & np.isin(near, lines)
    powers = np.arange(1, 4)
    is_used = is_graded[:, None] & (excess[:, None] > 12.0 ** (powers - 1))
    graded = near[:, None] + np.outer(far - near, _GRADING**powers)
    return merged(
        divided(nodes, np.where(is_graded, 1, _parts(excess, degree - 2, 4))), graded[is_used]
    )


def _finer_mesh(mesh: Mesh, excess: Array) -> Mesh:
    """Split the cells whose error is too large, and the very worst of them several times."""
    from heatmix.elements.meshing import refined

    for _ in range(5 - mesh.dimension if mesh.maps.is_simplex else 1):
        if not len(marked := np.flatnonzero(excess > 1)):
            break
        mesh, parents = refined(mesh, marked)
        excess = excess[parents] / 6
    return mesh
