"""The first scheme for a problem: what the user set, and a sound choice for the rest."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod

import numpy as np

from heatmix.adapt.augmentation import first_r
from heatmix.arrays import Array
from heatmix.elements.nodes import merged, no_wider_than
from heatmix.expressions.sampling import covering, evaluate, scattered
from heatmix.formulations import FORMULATIONS, NULL_CONTROL, PENALISED, WEAK, Formulation
from heatmix.formulations.discretisation import Discretisation
from heatmix.formulations.strong import Strong, too_rough
from heatmix.model.breakpoints import breakpoints, longest_step, silent_share
from heatmix.model.model import Model
from heatmix.problem.consistency import has_hermite_degrees
from heatmix.problem.problem import DEFAULT_TOLERANCE, Problem, model_of
from heatmix.problem.values import bad

# By dimension: the least number of cells on an axis, for the highest degree.
_FIRST_CELLS = {1: 8, 2: 4, 3: 4}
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
    if problem.formulation or problem.epsilon == 0:
        return FORMULATIONS.get(problem.formulation or "", NULL_CONTROL)
    if too_rough(model) or not has_hermite_degrees(problem.degree):
        return WEAK
    free = problem.degree is None and alternative(problem, PENALISED)
    return WEAK if free and (_adjoint_is_rough(model) or _modes_mix(model)) else PENALISED


def _modes_mix(model: Model) -> bool:
    """Whether the modal preconditioner of I would be weak.

    It is if a potential that changes in space and time is strong, or if heat hardly spreads.
    """
    points, potential = scattered(model.bounds, 256), model.equation.potential
    if "t" in potential.variables and len(potential.variables) > 1:
        return bool(np.ptp(evaluate(potential, points)) * model.horizon > 3)
    return any(
        evaluate(row[i], points).max() * model.horizon < 1e-3 * model.bounds.length(name) ** 2
        for i, (name, row) in enumerate(zip(model.space, model.equation.diffusion, strict=True))
    )


def _adjoint_is_rough(model: Model) -> bool:
    """Whether φ is so far from smooth that C¹ elements would converge slowly.

    It is where a coefficient has a seam, where the control acts almost up to T, where the target
    has a jump or is not zero on the boundary, and in the corners if the axes of c are not the
    box's.
    """
    if not all(model.interfaces(f).smooth for f in model.equation.coefficients):
        return True
    skew = any(not c.is_zero for i, row in enumerate(model.equation.diffusion) for c in row[:i])
    if (
        skew
        or silent_share(model, at_end=True) < 0.005
        or model.interfaces(model.target).discontinuous
    ):
        return True
    points = covering(frozenset(model.space), model.bounds)
    values, (low, high) = np.abs(evaluate(model.target, points)), np.transpose(model.bounds.limits)
    on_wall = ((low == points.T) | (high == points.T))[:, :-1].any(axis=1)
    return bool(np.nanmax(values[on_wall], initial=0) > 1e-6 * np.nanmax(values))


def degree_limit(model: Model, formulation: Formulation, solver: str) -> int:
    """The highest degree in space that pays."""
    if model.mesh is not None or (not formulation.strong and not model.equation.separates):
        return 6 if model.dimension < 3 else 4
    if solver != "tensor" and model.dimension == 2:
        return 5 if formulation.strong else 3
    return 9 if formulation.strong else 8


def first_scheme(
    problem: Problem, epsilon: float, options: Mapping[str, str | None], formulation: Formulation
) -> Discretisation:
    model = model_of(problem)
    solver = problem.solver or _solver(model, options)
    if problem.degree is None:
        degrees = _degrees(problem, formulation, solver)
    else:
        given = problem.degree
        degrees = given if isinstance(given, tuple) else (given,) * (model.dimension + 1)
    if solver != "tensor" and model.dimension == 2 and max(degrees) > 5:
        reason = (
            'on the hexahedra of the cylinder it is at most 5; lower it, or use solver = "tensor"'
        )
        raise bad("degree", problem.degree, reason)
    grid = _grid(problem, degrees)
    if not formulation.strong and any(
        p * (len(x) - 1) < 2 for p, x in zip(degrees, grid, strict=False)
    ):
        raise bad("cells", problem.cells, "degree 1 has no unknown inside one cell; use at least 2")
    r = None
    if isinstance(formulation, Strong):
        r = problem.r or first_r(model, epsilon, formulation, degrees)
    return Discretisation(formulation, solver, degrees, grid, model.mesh, _times(problem), r)


def sturdier(problem: Problem, scheme: Discretisation) -> Discretisation | None:
    """The scheme on the cylinder, where that is cheap, for when the tensor solver struggles."""
    free = problem.solver is None and scheme.solver == "tensor" and scheme.mesh is None
    return replace(scheme, solver="fieldsplit") if free and scheme.dimension == 1 else None


def _solver(model: Model, options: Mapping[str, str | None]) -> str:
    wanted = any("fieldsplit" in name for name in options)
    return "fieldsplit" if wanted and model.mesh is None and model.dimension < 3 else "tensor"


def _degrees(problem: Problem, formulation: Formulation, solver: str) -> tuple[int, ...]:
    model, d = model_of(problem), model_of(problem).dimension
    loose = (problem.tolerance or DEFAULT_TOLERANCE) > 2e-3
    if model.mesh is not None:
        return (*[2 if loose or d == 3 else 3] * d, 3 if loose else 4)
    top = degree_limit(model, formulation, solver)
    if not formulation.strong and not model.equation.separates:
        return (*[top - 1] * d, 4)
    step = 2 if formulation.strong else 1
    for p in range(top - 2 * (d == 3), step, -step):
        nodes = (*_grid(problem, (p,) * d), _times(problem))
        if prod((len(x) - 1) * (p + step - 1) / step for x in nodes) <= _MODEST_UNKNOWNS:
            break
    return (p,) * (d + 1)


def _without_slivers(model: Model, name: str) -> Array:
    """The seam lines, less those so near to another that the cell between would spoil rounding.

    Quadrature follows a seam without a line. Only a jump in c cannot do without one, nor a brief
    or narrow potential, which also selects the formulation that bears thin cells.
    """
    lines = breakpoints(model, name)
    rough = (model.interfaces(f) for f in model.equation.coefficients)
    if model.diffusion_jumps or any(len(interfaces.lines(name)) for interfaces in rough):
        return lines
    kept = lines[np.diff(lines, prepend=-np.inf) > 1e-4 * model.bounds.length(name)]
    return np.append(kept[:-1], lines[-1])


def _grid(problem: Problem, degrees: tuple[int, ...]) -> tuple[Array, ...]:
    model = model_of(problem)
    if problem.grid is not None:
        return tuple(np.array(nodes) for nodes in problem.grid)
    if problem.cells is not None:
        counts = np.broadcast_to(problem.cells, model.dimension)
        return tuple(
            np.linspace(a, b, n + 1) for (a, b), n in zip(problem.box, counts, strict=True)
        )
    if model.mesh is not None:
        return ()
    grid = []
    for name, degree in zip(model.space, degrees, strict=False):
        lines = _without_slivers(model, name)
        for interfaces in (
            model.interfaces(support.indicator) for support in model.control_supports
        ):
            if "t" not in interfaces.curved and len(marks := interfaces.marks[name]):
                lines = merged(lines, marks[[0, -1]], 0.05)
        cells = _FIRST_CELLS[model.dimension] * (1 if degree > 3 or model.dimension == 3 else 2)
        grid.append(no_wider_than(lines, model.bounds.length(name) / cells))
    return tuple(grid)


def _times(problem: Problem) -> Array:
    model, horizon = model_of(problem), problem.horizon
    if problem.times is not None:
        return np.array(problem.times)
    if problem.steps is not None:
        return np.linspace(0, horizon, problem.steps + 1)
    times = no_wider_than(_without_slivers(model, "t"), min(horizon / 4, longest_step(model)))
    if problem.epsilon == 0:
        depth = 7 - 2 * model.dimension
    elif not silent_share(model, at_end=True):
        depth = 4
    else:
        depth = int(model.dimension == 1)
    return merged(times, horizon * (1 - 2.0 ** -np.arange(3, 3 + depth)), 0.2)
