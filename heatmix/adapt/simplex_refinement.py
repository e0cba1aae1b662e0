"""The schemes on simplices of space and time: the cells with the largest indicators are split."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.choices import has_cells, has_steps
from heatmix.adapt.first_grid import first_grid, ungraded_times
from heatmix.adapt.simplex_indicator import simplex_errors
from heatmix.adapt.stopping import CannotRefine
from heatmix.elements.mesh_basis import locate
from heatmix.elements.meshing import refined
from heatmix.elements.nodes import divided
from heatmix.elements.simplices import Simplices
from heatmix.expressions.sampling import subsampled
from heatmix.formulations import Formulation
from heatmix.formulations.scheme import Scheme
from heatmix.meshes.mesh import Mesh
from heatmix.problem.consistency import MOST_SIMPLEX_DEGREE
from heatmix.problem.problem import Problem, model_of
from heatmix.runtime.memory import require
from heatmix.runtime.ranks import broadcast
from heatmix.solvers.footprint import simplex_bytes

# By dimension: the degree, unless one is given.
_DEGREES = {1: 3, 2: 2}
# Dörfler's share of the error whose cells are split. It is less when little more is needed.
_BULK = 0.7
_LEAST_SHARE = 0.08  # of the cells, so that a round gains enough to pay for its check
# By dimension: the most cells on an axis, and steps, of the grid that the check starts from. Its
# time grows as the cube of the cells, and on a rod more of them changed the bound by under 10%.
_MOST_LINES = {1: (80, 40), 2: (32, 24)}


def _cut_anew(scheme: Scheme) -> Scheme:
    return replace(scheme, simplices=Simplices.extruded(scheme.grid, scheme.mesh, scheme.times))


class SimplexRefinement:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def first(
        self, formulation: Formulation, epsilon: float, options: Mapping[str, str | None]
    ) -> Scheme:
        problem, domain = self._problem, model_of(self._problem).domain
        d, mesh, times = domain.dimension, domain.mesh, ungraded_times(problem)
        degree = int(np.max(problem.degree or _DEGREES[d]))
        grid = () if mesh else first_grid(problem, (formulation.highest_degree,) * d)
        columns = len(mesh.cells) if mesh else d * prod(len(x) - 1 for x in grid)
        require(simplex_bytes(columns * (d + 1) * len(times), d + 1, degree), "the solve")
        solver, degrees = problem.solver or "fieldsplit", (degree,) * (d + 1)
        return _cut_anew(Scheme(formulation, solver, degrees, grid, mesh, times, None))

    def next(self, attempt: Attempt, tolerance: float, stalled: bool) -> Scheme:
        problem = self._problem
        answer, scheme = attempt.answer, attempt.answer.scheme
        assert attempt.verification is not None
        error, own = attempt.verification.errors
        if scheme.mesh and scheme.mesh.is_curved and own > max(tolerance, error / 2):
            raise CannotRefine(
                "the check on this curved mesh is no finer than the simplices; give a finer mesh"
            )
        excess = max(error, attempt.mismatch / 5) / tolerance
        assert scheme.simplices is not None
        if has_cells(problem) or has_steps(problem):
            return _on_the_given_grid(problem, scheme)
        errors = simplex_errors(answer)
        order = np.argsort(-errors, kind="stable")
        bulk = min(_BULK, 1.5 * (1.1 - 1 / excess)) * errors.sum()
        count = int(np.searchsorted(np.cumsum(errors[order]), bulk)) + 1
        marked = order[: max(count, round(_LEAST_SHARE * len(order)))]
        finer = scheme.simplices.refined(broadcast(marked))
        cells, steps = _MOST_LINES[scheme.dimension]
        grid = tuple(subsampled(finer.lines(axis), cells + 1) for axis in range(len(scheme.grid)))
        mesh = scheme.mesh and _as_fine(scheme.mesh, finer)
        times = subsampled(finer.lines(-1), steps + 1)
        return replace(scheme, simplices=finer, grid=grid, mesh=mesh, times=times)


def _on_the_given_grid(problem: Problem, scheme: Scheme) -> Scheme:
    """Splitting a simplex would change both grids, so the degree rises, or one grid is halved."""
    if problem.degree is None and scheme.degrees[0] < MOST_SIMPLEX_DEGREE:
        return replace(scheme, degrees=tuple(p + 1 for p in scheme.degrees))
    if not has_steps(problem):
        return _cut_anew(replace(scheme, times=divided(scheme.times, 2)))
    if has_cells(problem) or scheme.mesh is not None:
        raise CannotRefine
    return _cut_anew(replace(scheme, grid=tuple(divided(x, 2) for x in scheme.grid)))


def _as_fine(mesh: Mesh, simplices: Simplices) -> Mesh:
    """A mesh of the body that is about as fine as the simplices above it, for the check."""
    if mesh.is_curved:
        return mesh
    corners = simplices.points[simplices.cells][..., :-1]
    under = locate(mesh, corners.mean(axis=1))[0]
    widths = np.ptp(mesh.maps.nodes, axis=1).max(axis=1)
    marked = np.unique(under[np.ptp(corners, axis=1).max(axis=1) < 0.6 * widths[under]])
    return refined(mesh, marked)[0] if len(marked) else mesh
