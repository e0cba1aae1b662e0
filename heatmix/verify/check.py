"""Check an answer: simulate its control, and bound its error by the duality gap.

For ε > 0, any control v and any final adjoint state φ_T, with y_v and φ̃ their simulations,

    ‖ρ₀(v − v*)‖² ≤ ‖ρ₀v − ρ₀⁻¹φ̃‖²_q + ‖y_v(T) − y_T + εφ_T‖²/ε.

That holds as far as the simulations are exact, so each is run at two degrees, and the difference
between the two is added.
"""

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.field import Field
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.breakpoints import weight_profile
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Gap, History, Verification
from heatmix.spaces.box_space import BoxSpace
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.space import START, Space, Target, load_from, norm
from heatmix.verify.levels import simulations
from heatmix.verify.simulation import Run, Simulation

# The finer simulation's error is taken as at most this many times its distance from the coarser.
_SAFETY = 1.5


def check(
    answer: DiscreteSolution, effort: int = 0, tolerance: float | None = None
) -> Verification:
    """The tolerance only tells the simulations how far to iterate."""
    model, adjoint = answer.model, answer.result.adjoint
    coarse, fine = simulations(answer, effort, tolerance or 1e-7)
    rough, run = (s.forward(adjoint, model.source, model.initial) for s in (coarse, fine))
    free = fine.forward(None, model.source, model.initial)
    space, target = fine.space, Target(fine.space, model.target)
    lifted = _moved(coarse.space, rough.final, space)
    final_doubt = _SAFETY * norm(space, run.final - lifted)
    initial_norm = _initial_norm(space)
    gap = None
    if answer.epsilon > 0:
        gap = _gap(
            answer, coarse, fine, run.final - target.projection, lifted - target.projection, target
        )
    return broadcast(
        Verification(
            simulated_final_norm=target.distance(run.final),
            free_final_norm=target.distance(free.final),
            initial_norm=initial_norm,
            final_doubt=final_doubt,
            gap=gap,
            history=_history(initial_norm, run, free),
        )
    )


def simulated_history(answer: DiscreteSolution) -> History:
    """‖y(t)‖ alone, well enough for a picture."""
    model, (coarse, _) = answer.model, simulations(answer, 0, 1e-2)
    runs = (coarse.forward(a, model.source, model.initial) for a in (answer.result.adjoint, None))
    return _history(_initial_norm(coarse.space), *runs)


def _initial_norm(space: Space) -> float:
    square = space.model.initial * space.model.initial
    return float(np.sqrt(abs(allreduce(space.whole.weights(square, START).sum()))))


def _history(initial_norm: float, run: Run, free: Run) -> History:
    controlled, uncontrolled = (np.append(initial_norm, r.norms) for r in (run, free))
    return History(np.append(0, run.times), controlled, uncontrolled)


def _moved(source: Space, u: Array, space: Space) -> Array:
    """The projection of a vector on another space."""
    return space.project(load_from(space, source.basis, source.coefficients(u)))


def _gap(
    answer: DiscreteSolution,
    coarse: Simulation,
    fine: Simulation,
    miss: Array,
    rough_miss: Array,
    target: Target,
) -> Gap:
    """`miss` is y_v(T) − y_T in the finer simulation, and `rough_miss` in the coarser."""
    space, epsilon, result = fine.space, answer.epsilon, answer.result
    end = answer.scheme.times[-1:]
    if answer.scheme.formulation == "II":  # its φ meets the final condition only weakly
        reached = load_from(space, result.multiplier.space, result.multiplier.at_times(end))
        final = (target.projection - space.project(reached)) / epsilon
    else:
        final = space.project(load_from(space, result.adjoint.space, result.adjoint.at_times(end)))
    final -= _unseen_share(space, epsilon) * (final + miss / epsilon)
    rough_load = load_from(coarse.space, space.basis, space.coefficients(final))
    squares = np.zeros(3)
    steps = zip(fine.backward(space.mass(final)), coarse.backward(rough_load), strict=True)
    for (slab, u), (rough_slab, rough) in steps:
        rough_field = Field(coarse.space.basis, rough_slab, coarse.space.coefficients(rough))
        squares[:2] += fine.distances(slab, u, [result.adjoint, rough_field])
        if answer.scheme.mesh is not None:
            squares[2:] += coarse.distances(rough_slab, rough, [result.adjoint])
    on_q, doubt, rough_on_q = np.abs(allreduce(squares))
    at_end = [
        norm(space, u) ** 2 / epsilon
        for u in (miss + epsilon * final, miss - rough_miss, rough_miss + epsilon * final)
    ]
    return Gap(
        measured=float(np.sqrt(on_q + at_end[0])),
        doubt=_SAFETY * float(np.sqrt(doubt + at_end[1])),
        due_to_time=float(np.sqrt(rough_on_q + at_end[2])),
    )


def _unseen_share(space: Space, epsilon: float) -> Array | float:
    """For each mode of φ_T, the share of its final gap that is closed by changing that mode.

    The bound holds for any φ_T. A mode that dies before the weight lets the control see it can
    cancel its part of the gap at no cost, which makes the bound much closer for rough data.
    """
    if not isinstance(space, BoxSpace) or not space.exact or not space.other_potential.is_zero:
        return 0.0
    model, rates = space.model, np.maximum(space.rates, 1 / space.model.horizon)
    to_go = Gauss(model.horizon * np.append(0, 2.0 ** np.arange(-30, 1)), 4)
    weights = to_go.weights * weight_profile(model, model.horizon - to_go.points)
    ladder = np.geomspace(1 / model.horizon, max(rates.max(initial=0), 2 / model.horizon), 200)
    seen = np.interp(rates, ladder, np.exp(-2 * np.outer(ladder, to_go.points)) @ weights)
    if model.on_boundary:
        fluxes = (evaluate(w.factor, scattered(model.bounds, 16)) for w in model.windows)
        shortest = min(map(model.bounds.length, model.space))
        seen *= 20 * rates * sum(np.abs(c).max() for c in fluxes) / shortest
    return np.asarray(epsilon / (epsilon + seen))
