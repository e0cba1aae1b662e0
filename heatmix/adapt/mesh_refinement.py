"""The next scheme on a user's mesh: by degree and in time first, and then a finer mesh."""

from dataclasses import replace

import basix
import numpy as np

from heatmix.adapt.choices import degree_limit, has_steps
from heatmix.adapt.indicators import weak_indicators
from heatmix.arrays import Array
from heatmix.elements.field import as_product
from heatmix.elements.mesh_basis import MeshBasis
from heatmix.elements.meshing import refined
from heatmix.elements.nodes import divided
from heatmix.formulations.scheme import Scheme
from heatmix.meshes.mesh import Mesh
from heatmix.problem.problem import Problem
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Gap

_TIME_DEGREE = 6  # each two degrees more cost another complex factorisation for every step length
CURVED = (
    "the mesh limits the accuracy, and its cells are curved, so refining it here would not follow "
    "the geometry; give a finer mesh"
)


def next_on_mesh(
    problem: Problem, answer: DiscreteSolution, gap: Gap, allowed: float
) -> Scheme | None:
    """Aim at a gap of `allowed`. None if what limits the accuracy cannot be changed."""
    scheme, model = answer.scheme, answer.model
    assert scheme.mesh is not None
    (degree, *_, in_time), times, mesh = scheme.degrees, scheme.times, scheme.mesh
    whole = gap.measured + gap.simulation_error
    # Where time has a large share, what is left for space is mostly the error of that share.
    due_to_space = max(whole - 2 * gap.due_to_time, 0) if gap.due_to_time > whole / 3 else whole
    if gap.due_to_time > max(allowed, due_to_space / 10) / 4:
        if problem.degree is None and in_time < _TIME_DEGREE:
            in_time += 1
        if not has_steps(problem) and (in_time == scheme.degrees[-1] or gap.due_to_time > allowed):
            direct, indirect = weak_indicators(answer)
            errors = (direct[-1] + indirect[-1]).error
            times = divided(times, 1 + (errors > errors.max() / 30))
    if due_to_space > allowed / 2 or (in_time == scheme.degrees[-1] and times is scheme.times):
        errors = _cell_errors(answer)
        ranked = np.sort(errors)[::-1]
        local = ranked[: len(ranked) // 30 + 1].sum() > 0.9 * ranked.sum()
        # A higher degree gains little at a corner or an interface, whose error is in few cells.
        top = degree_limit(model, scheme.formulation, "tensor")
        if not mesh.is_curved:
            top = min(top, 3) if local and mesh.maps.is_simplex else top - 1
        if problem.degree is None and degree < top:
            degree += 1
        elif not mesh.is_curved:
            mesh = _finer(mesh, errors, max(due_to_space / allowed, 1), local)
        elif gap.due_to_time < due_to_space / 4:
            return None
    degrees = (*[degree] * model.dimension, in_time)
    if degrees == scheme.degrees and times is scheme.times and mesh is scheme.mesh:
        return None
    return replace(scheme, degrees=degrees, times=times, mesh=mesh)


def _cell_errors(answer: DiscreteSolution) -> Array:
    """The energy of each cell's polynomials of highest degree, in λ(T) and in φ(T/2)."""
    result, horizon = answer.result, answer.model.horizon
    basis = result.adjoint.space
    assert isinstance(basis, MeshBasis)
    maps, d = basis.mesh.maps, answer.model.dimension
    points, weights = basix.make_quadrature(maps.cell_type, 2 * basis.degree)
    lower = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, maps.cell_type, basis.degree - 1, points
    )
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
