"""The schemes on a user's mesh: finer by degree and in time first, and then a finer mesh."""

from collections.abc import Mapping
from dataclasses import replace

import basix
import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.choices import HIGHEST_SPARSE_DEGREE, given_degrees, has_steps, with_time_basis
from heatmix.adapt.first_grid import first_times
from heatmix.adapt.indicators import weak_indicators
from heatmix.adapt.stopping import CannotRefine
from heatmix.arrays import Array
from heatmix.elements.field import as_product
from heatmix.elements.mesh_basis import MeshBasis, legendre
from heatmix.elements.meshing import refined
from heatmix.elements.nodes import divided
from heatmix.formulations import Formulation
from heatmix.formulations.scheme import Scheme
from heatmix.meshes.mesh import Mesh
from heatmix.problem.problem import DEFAULT_TOLERANCE, Problem, model_of
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.switches import on_switches

_TIME_DEGREE = 6  # each two degrees more cost another complex factorisation for every step length
_CURVED = (
    "the mesh limits the accuracy, and its cells are curved, so refining it here would not follow "
    "the geometry; give a finer mesh"
)


class MeshRefinement:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._model = problem, model_of(problem)

    def first(
        self, formulation: Formulation, epsilon: float, options: Mapping[str, str | None]
    ) -> Scheme:
        problem, d = self._problem, self._model.dimension
        loose = (problem.tolerance or DEFAULT_TOLERANCE) > 2e-3
        degrees = given_degrees(problem) or (*[2 if loose or d == 3 else 3] * d, 3 if loose else 4)
        times, mesh = first_times(problem, epsilon), self._model.domain.mesh
        scheme = Scheme(formulation, "tensor", degrees, (), mesh, times, None)
        return with_time_basis(problem, scheme)

    def next(self, attempt: Attempt, tolerance: float, stalled: bool) -> Scheme:
        """The check tells the error that is due to time from the rest, which is due to space."""
        answer, scheme = attempt.answer, attempt.answer.scheme
        gap = attempt.verification.gap if attempt.verification else None
        assert gap is not None
        assert scheme.mesh is not None
        whole, of_time = gap.measured + gap.simulation_error, gap.due_to_time
        allowed = tolerance * (whole / attempt.error if answer.stands_for_null else gap.scale)
        # Where time has a large share, what is left for space is mostly the error of that share.
        of_space = max(whole - 2 * of_time, 0) if of_time > whole / 3 else whole
        finer = scheme
        if of_time > max(allowed, of_space / 10) / 4:
            finer = self._finer_in_time(answer, far_off=of_time > allowed)
        if of_space > allowed / 2 or finer is scheme:
            in_space = self.finer_in_space(answer, finer, max(of_space / allowed, 1))
            if in_space is finer and (finer is scheme or of_time < of_space / 4):
                raise CannotRefine(_CURVED)
            finer = in_space
        return finer

    def _finer_in_time(self, answer: DiscreteSolution, far_off: bool) -> Scheme:
        finer = scheme = answer.scheme
        *in_space, in_time = scheme.degrees
        if self._problem.degree is None and in_time < _TIME_DEGREE:
            finer = replace(scheme, degrees=(*in_space, in_time + 1))
        if has_steps(self._problem) or (finer is not scheme and not far_off):
            return finer
        direct, indirect = weak_indicators(answer)
        errors = (direct[-1] + indirect[-1]).error
        parts = np.where(errors > errors.max() / 30, 2, 1)
        return replace(finer, times=on_switches(answer, divided(scheme.times, parts)))

    def finer_in_space(self, answer: DiscreteSolution, scheme: Scheme, excess: float) -> Scheme:
        """The scheme itself if its degree cannot rise and its cells are curved."""
        mesh, d = scheme.mesh, scheme.dimension
        assert mesh is not None
        errors = _cell_errors(answer)
        ranked = np.sort(errors)[::-1]
        local = ranked[: len(ranked) // 30 + 1].sum() > 0.9 * ranked.sum()
        # A higher degree gains little at a corner or an interface, whose error is in few cells.
        top = HIGHEST_SPARSE_DEGREE[d]
        if not mesh.is_curved:
            top = 3 if local and mesh.maps.is_simplex else top - 1
        if self._problem.degree is None and scheme.degrees[0] < top:
            return replace(scheme, degrees=(*[scheme.degrees[0] + 1] * d, scheme.degrees[-1]))
        return (
            scheme if mesh.is_curved else replace(scheme, mesh=_finer(mesh, errors, excess, local))
        )


def _cell_errors(answer: DiscreteSolution) -> Array:
    """The energy of each cell's polynomials of highest degree, in λ(T) and in φ(T/2)."""
    result, horizon = answer.result, answer.model.horizon
    basis = result.adjoint.space
    assert isinstance(basis, MeshBasis)
    maps, d = basis.mesh.maps, answer.model.dimension
    points, weights = basix.make_quadrature(maps.cell_type, 2 * basis.degree)
    lower = legendre(maps.cell_type, basis.degree - 1, points)
    table = basis.table(points)
    top = np.sqrt(weights)[:, None] * (table - lower.T @ (lower * weights) @ table)
    _, jacobian = maps.mapped(np.arange(len(basis.dofmap)), points[:1])
    scale = np.abs(np.linalg.det(jacobian)) ** (1 - 2 / d)
    errors = np.zeros(len(scale))
    for field, t in ((result.multiplier, horizon), (result.adjoint, horizon / 2)):
        (u,) = as_product(field).at_times(np.array([t]))
        errors += scale * ((u[basis.dofmap] @ top.T) ** 2).sum(axis=1) / (np.mean(u * u) or 1)
    return errors


def _finer(mesh: Mesh, errors: Array, excess: float, local: bool) -> Mesh:
    """Split the cells that hold most of the error, and the very worst of them several times."""
    ranked = np.sort(errors)[::-1]
    share = 1 - 1 / np.clip(3 * excess, 3, 100)
    threshold = ranked[np.searchsorted(np.cumsum(ranked), share * ranked.sum())]
    repeats = int(np.clip(np.log2(excess) / 1.3 + 1, 1, 5 - mesh.dimension))
    for _ in range(repeats if local and mesh.maps.is_simplex else 1):
        if not (marked := np.flatnonzero(errors >= threshold)).size:
            break
        mesh, parents = refined(mesh, marked)
        errors = errors[parents] / np.bincount(parents)[parents]
        threshold = max(threshold, errors.max() / 10)
    return mesh
