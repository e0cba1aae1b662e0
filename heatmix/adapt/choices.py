"""What the user has fixed of the method, and the choice of a formulation for the rest."""

from dataclasses import replace

import numpy as np

from heatmix.expressions.sampling import covering, evaluate, scattered
from heatmix.formulations import NULL_CONTROL, PENALISED, WEAK, Formulation, asked_for
from heatmix.formulations.scheme import Scheme
from heatmix.formulations.strong import too_rough
from heatmix.model.model import Model
from heatmix.problem.consistency import has_hermite_degrees
from heatmix.problem.problem import Problem, model_of

# Past these, the Schur form of all steps at once loses digits, and takes longer than the solve.
_MOST_UNEVEN, MOST_JOINED_STEPS = 100, 100
HIGHEST_SPARSE_DEGREE = {1: 6, 2: 6, 3: 4}
"""By dimension: past this degree, the matrices of a mesh fill faster than the error falls."""


def is_fixed(problem: Problem) -> bool:
    """Whether the degree and both grids are set, so that there is one solve and no refinement."""
    fixed_in_space = has_cells(problem) or bool(problem.mesh)
    return problem.degree is not None and has_steps(problem) and fixed_in_space


def given_degrees(problem: Problem) -> tuple[int, ...] | None:
    """One for each axis, time last."""
    if isinstance(problem.degree, int):
        return (problem.degree,) * (model_of(problem).dimension + 1)
    return None if problem.degree is None else tuple(problem.degree)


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
    allows_hermite = problem.elements != "simplices" and has_hermite_degrees(problem.degree)
    if not allows_hermite or too_rough(model):
        return WEAK
    if not alternative(problem, PENALISED):
        return PENALISED
    rough = problem.degree is None and (_adjoint_is_rough(model) or _modes_mix(model))
    return WEAK if rough or _has_more_terms(model) else PENALISED


def _has_more_terms(model: Model) -> bool:
    """Whether it has walls, a capacity or a flow, which are plain terms of the weak form."""
    equation = model.equation
    not_held = any(not support.held for wall in model.boundary.walls for support in wall.supports)
    heated = any(support.on_wall for support, _ in model.loads)
    return not_held or heated or equation.capacity.constant != 1 or not equation.symmetric


def _modes_mix(model: Model) -> bool:
    """Whether the modal preconditioner of I would be weak.

    It is if a potential that changes in space and time is strong, or if heat hardly spreads.
    """
    points, potential = scattered(model.domain.bounds, 256), model.equation.potential
    if "t" in potential.variables and len(potential.variables) > 1:
        return bool(np.ptp(evaluate(potential, points)) * model.horizon > 3)
    for axis, name in enumerate(model.domain.axes):
        diffusion = evaluate(model.equation.diffusion[axis][axis], points).max()
        if diffusion * model.horizon < 1e-3 * model.domain.bounds.length(name) ** 2:
            return True
    return False


def _adjoint_is_rough(model: Model) -> bool:
    """Whether φ is so far from smooth that C¹ elements would converge slowly.

    It is where a coefficient has an interface, where the control acts almost up to T, where the
    target has a jump or is not zero on the boundary, and in the corners if the axes of c are not
    the box's.
    """
    if not all(model.domain.interfaces(f).smooth for f in model.equation.coefficients):
        return True
    skew = any(not c.is_zero for i, row in enumerate(model.equation.diffusion) for c in row[:i])
    acts_at_end = model.weight.silent_share(at_end=True) < 0.005
    if skew or acts_at_end or model.domain.interfaces(model.target).discontinuous:
        return True
    points = covering(frozenset(model.domain.axes), model.domain.bounds)
    values = np.abs(evaluate(model.target, points))
    low, high = np.transpose(model.domain.bounds.limits)
    on_wall = ((low == points.T) | (high == points.T))[:, :-1].any(axis=1)
    return bool(np.nanmax(values[on_wall], initial=0) > 1e-6 * np.nanmax(values))


def with_time_basis(problem: Problem, scheme: Scheme) -> Scheme:
    """Continuous in time as on the cylinder, unless steps that stand apart do better.

    Their work grows only as their number does, and a layer in one does not spread to the others.
    """
    lengths = np.diff(scheme.times)
    # Equal steps stay joined however many they are, as on the paper's grids.
    ratio = lengths.max() / lengths.min()
    uneven = ratio > _MOST_UNEVEN or (ratio > 1.01 and len(lengths) > MOST_JOINED_STEPS)
    apart = bool(uneven) or not model_of(problem).is_controllability
    stepwise = apart and scheme.solver == "tensor"
    return scheme if stepwise == scheme.stepwise else replace(scheme, stepwise=stepwise)


def direct_fallback(problem: Problem, scheme: Scheme) -> Scheme | None:
    """The scheme on the cylinder, where that is cheap, for when the tensor solver struggles."""
    free = problem.solver is None and scheme.solver == "tensor" and scheme.mesh is None
    rod = scheme.dimension == 1 and not scheme.formulation.cylinder_obstacle(model_of(problem))
    return replace(scheme, solver="fieldsplit", stepwise=False) if free and rod else None
