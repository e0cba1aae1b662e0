"""The first scheme for a problem: what the user set, and a sound choice for the rest."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod

import numpy as np

from heatmix.adapt.augmentation import first_r
from heatmix.adapt.first_grid import first_grid, first_times, ungraded_times
from heatmix.expressions.sampling import covering, evaluate, scattered
from heatmix.formulations import NULL_CONTROL, PENALISED, WEAK, Formulation, asked_for
from heatmix.formulations.scheme import Scheme
from heatmix.formulations.strong import Strong, too_rough
from heatmix.model.model import Model
from heatmix.problem.consistency import has_hermite_degrees
from heatmix.problem.problem import DEFAULT_TOLERANCE, Problem, model_of
from heatmix.problem.values import bad
from heatmix.runtime.memory import require
from heatmix.solvers.footprint import simplex_bytes

# Past these, the Schur form of all steps at once loses digits, and takes longer than the solve.
_MOST_UNEVEN, _MOST_JOINED_STEPS = 100, 100
# By dimension: the degree on simplices, unless one is given.
_SIMPLEX_DEGREES = {1: 3, 2: 2}
_MODEST_UNKNOWNS = 800_000  # a first solve of about a second


def is_fixed(problem: Problem) -> bool:
    """Whether the degree and both grids are set, so that there is one solve and no refinement."""
    return (
        problem.degree is not None
        and has_steps(problem)
        and (has_cells(problem) or bool(problem.mesh))
    )


def has_cells(problem: Problem) -> bool:
    return problem.cells is not None or problem.grid is not None


def has_steps(problem: Problem) -> bool:
    return problem.steps is not None or problem.times is not None


def alternative(problem: Problem, formulation: Formulation) -> Formulation | None:
    """What to turn to if I stalls. II forms no square of L*, so rounding stops it later."""
    free = problem.formulation is None and problem.r is None and formulation is PENALISED
    return WEAK if free and not WEAK.obstacle(model_of(problem), null=False) else None


def choose_formulation(problem: Problem) -> Formulation:
    model = model_of(problem)
    if problem.epsilon == 0 and not problem.formulation and NULL_CONTROL.obstacle(model, null=True):
        return WEAK
    if problem.formulation or problem.epsilon == 0:
        return asked_for(problem.formulation, problem.stabilisation) or NULL_CONTROL
    if (
        problem.elements == "simplices"
        or too_rough(model)
        or not has_hermite_degrees(problem.degree)
    ):
        return WEAK
    if not alternative(problem, PENALISED):
        return PENALISED
    rough = problem.degree is None and (_adjoint_is_rough(model) or _modes_mix(model))
    return WEAK if rough or _is_a_real_body(model) else PENALISED


def _is_a_real_body(model: Model) -> bool:
    """Whether it has walls, a capacity or a flow, which are plain terms of the weak form."""
    walls = (wall for wall in model.boundary.walls for s in wall.supports if not s.held)
    heated = any(support.on_wall for support, _ in model.loads)
    return (
        any(walls)
        or heated
        or model.equation.capacity.constant != 1
        or not model.equation.symmetric
    )


def _modes_mix(model: Model) -> bool:
    """Whether the modal preconditioner of I would be weak.

    It is if a potential that changes in space and time is strong, or if heat hardly spreads.
    """
    points, potential = scattered(model.domain.bounds, 256), model.equation.potential
    if "t" in potential.variables and len(potential.variables) > 1:
        return bool(np.ptp(evaluate(potential, points)) * model.horizon > 3)
    return any(
        evaluate(row[i], points).max() * model.horizon
        < 1e-3 * model.domain.bounds.length(name) ** 2
        for i, (name, row) in enumerate(
            zip(model.domain.axes, model.equation.diffusion, strict=True)
        )
    )


def _adjoint_is_rough(model: Model) -> bool:
    """Whether φ is so far from smooth that C¹ elements would converge slowly.

    It is where a coefficient has an interface, where the control acts almost up to T, where the
    target has a jump or is not zero on the boundary, and in the corners if the axes of c are not
    the box's.
    """
    if not all(model.domain.interfaces(f).smooth for f in model.equation.coefficients):
        return True
    skew = any(not c.is_zero for i, row in enumerate(model.equation.diffusion) for c in row[:i])
    if (
        skew
        or model.weight.silent_share(at_end=True) < 0.005
        or model.domain.interfaces(model.target).discontinuous
    ):
        return True
    points = covering(frozenset(model.domain.axes), model.domain.bounds)
    values, (low, high) = (
        np.abs(evaluate(model.target, points)),
        np.transpose(model.domain.bounds.limits),
    )
    on_wall = ((low == points.T) | (high == points.T))[:, :-1].any(axis=1)
    return bool(np.nanmax(values[on_wall], initial=0) > 1e-6 * np.nanmax(values))


def degree_limit(model: Model, formulation: Formulation, solver: str) -> int:
    """The highest degree in space that pays."""
    if model.domain.mesh is not None or (not formulation.strong and not model.equation.separates):
        return 6 if model.dimension < 3 else 4
    if solver != "tensor" and model.dimension == 2:
        return min(5 if formulation.strong else 3, formulation.highest_degree)
    return formulation.highest_degree


def first_scheme(
    problem: Problem, epsilon: float, options: Mapping[str, str | None], formulation: Formulation
) -> Scheme:
    model = model_of(problem)
    if problem.elements == "simplices":
        return _first_on_simplices(problem)
    solver = problem.solver or _solver(model, formulation, options)
    if solver != "tensor" and (obstacle := formulation.cylinder_obstacle(model)):
        raise bad("method.solver", solver, f'{obstacle}; use "tensor"')
    if problem.degree is None:
        degrees = _degrees(problem, epsilon, formulation, solver)
    else:
        given = problem.degree
        degrees = (given,) * (model.dimension + 1) if isinstance(given, int) else tuple(given)
    if solver != "tensor" and model.dimension == 2 and max(degrees) > 5:
        reason = (
            'on the hexahedra of the cylinder it is at most 5; lower it, or use solver = "tensor"'
        )
        raise bad("method.degree", problem.degree, reason)
    grid = first_grid(problem, degrees)
    if not formulation.strong and any(
        p * (len(x) - 1) < 2 for p, x in zip(degrees, grid, strict=False)
    ):
        reason = "degree 1 has no unknown inside one cell; use at least 2"
        raise bad("method.cells", problem.cells, reason)
    r = None
    if isinstance(formulation, Strong) and formulation.augmented:
        r = problem.r or first_r(model, epsilon, formulation, degrees)
    scheme = Scheme(
        formulation, solver, degrees, grid, model.domain.mesh, first_times(problem, epsilon), r
    )
    return with_time_basis(problem, scheme)


def _first_on_simplices(problem: Problem) -> Scheme:
    from heatmix.elements.simplices import Simplices

    model = model_of(problem)
    degree = int(np.max(problem.degree or _SIMPLEX_DEGREES[model.dimension]))
    degrees = (degree,) * (model.dimension + 1)
    grid = first_grid(problem, (WEAK.highest_degree,) * model.dimension)
    times = ungraded_times(problem)
    columns = (
        len(model.domain.mesh.cells)
        if model.domain.mesh
        else len(grid) * prod(len(x) - 1 for x in grid)
    )
    require(simplex_bytes(columns * len(degrees) * len(times), len(degrees), degree), "the solve")
    simplices, solver = (
        Simplices.extruded(grid, model.domain.mesh, times),
        problem.solver or "fieldsplit",
    )
    return Scheme(WEAK, solver, degrees, grid, model.domain.mesh, times, None, simplices=simplices)


def with_time_basis(problem: Problem, scheme: Scheme) -> Scheme:
    """Continuous in time as on the cylinder, unless steps that stand apart do better.

    Their work grows only as their number does, and a layer in one does not spread to the others.
    """
    lengths = np.diff(scheme.times)
    # Equal steps stay joined however many they are, as on the paper's grids.
    ratio = lengths.max() / lengths.min()
    uneven = ratio > _MOST_UNEVEN or (ratio > 1.01 and len(lengths) > _MOST_JOINED_STEPS)
    stepwise = scheme.solver == "tensor" and bool(
        uneven or not model_of(problem).is_controllability
    )
    return scheme if stepwise == scheme.stepwise else replace(scheme, stepwise=stepwise)


def direct_fallback(problem: Problem, scheme: Scheme) -> Scheme | None:
    """The scheme on the cylinder, where that is cheap, for when the tensor solver struggles."""
    free = problem.solver is None and scheme.solver == "tensor" and scheme.mesh is None
    rod = scheme.dimension == 1 and not scheme.formulation.cylinder_obstacle(model_of(problem))
    return replace(scheme, solver="fieldsplit", stepwise=False) if free and rod else None


def _solver(model: Model, formulation: Formulation, options: Mapping[str, str | None]) -> str:
    wanted = any("fieldsplit" in name for name in options)
    able = "fieldsplit" in formulation.solvers and not formulation.cylinder_obstacle(model)
    return "fieldsplit" if wanted and able else formulation.solvers[0]


def _degrees(
    problem: Problem, epsilon: float, formulation: Formulation, solver: str
) -> tuple[int, ...]:
    model, d = model_of(problem), model_of(problem).dimension
    loose = (problem.tolerance or DEFAULT_TOLERANCE) > 2e-3
    if model.domain.mesh is not None:
        return (*[2 if loose or d == 3 else 3] * d, 3 if loose else 4)
    top = degree_limit(model, formulation, solver)
    if not formulation.strong and not model.equation.separates:
        return (*[top - 1] * d, 4)
    step, steps = 1 + formulation.strong, len(first_times(problem, epsilon)) - 1
    if d > 1 and not model.is_controllability and (problem.tolerance or DEFAULT_TOLERANCE) > 5e-4:
        top -= 2  # its layers are met sooner by cells than by degree, at this accuracy
    for p in range(top - 2 * (d == 3 and model.is_controllability), step, -step):
        # Steps that follow every reading are so short that a low degree does on them.
        in_time = p if model.is_controllability or steps <= 2 * _MOST_JOINED_STEPS else min(p, 3)
        cells = [len(nodes) - 1 for nodes in first_grid(problem, (p,) * d)]
        sizes = [
            n * (q + step - 1) / step
            for n, q in zip([*cells, steps], [*[p] * d, in_time], strict=True)
        ]
        if prod(sizes) <= _MODEST_UNKNOWNS or (in_time < p <= 4):
            break
    return (*[p] * d, in_time)
