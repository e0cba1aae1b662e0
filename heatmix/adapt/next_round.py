"""After a round that fell short: the next scheme, or the reason to stop."""

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.grid_refinement import next_on_box
from heatmix.formulations.scheme import Scheme
from heatmix.problem.problem import Problem
from heatmix.runtime.memory import budget
from heatmix.runtime.ranks import broadcast

ROUNDING = 1e-11
"""Relative errors near this size are noise."""

_CHEAP = 2e7  # bytes; rounds of this size take a tenth of a second
_MOST_ROUNDS = 25  # the other tests of `hopeless` end a search long before


def next_scheme(
    problem: Problem, attempt: Attempt, tolerance: float, stalled: bool
) -> Scheme | str:
    """The next scheme, or why there is none. `stalled` says that the last one gained little."""
    answer, pinned = attempt.answer, "the [method] keys that are set leave nothing to refine"
    if answer.scheme.simplices is not None:
        from heatmix.adapt.simplex_refinement import next_on_simplices

        return next_on_simplices(problem, attempt, tolerance) or pinned
    if answer.scheme.mesh is None:
        return broadcast(next_on_box(problem, attempt, tolerance, stalled)) or pinned
    from heatmix.adapt.mesh_refinement import CURVED, next_on_mesh

    gap = attempt.verification.gap if attempt.verification else None
    assert gap is not None
    whole = gap.measured + gap.simulation_error
    scale = whole / attempt.error if answer.stands_for_null else gap.scale
    scheme = next_on_mesh(problem, answer, gap, tolerance * scale)
    return scheme or (CURVED if answer.scheme.mesh.is_curved else pinned)


def hopeless(trail: list[tuple[float, float]], tolerance: float, noise: float) -> str | None:
    """Why to stop, given the (error, bytes) of the rounds so far."""
    errors, sizes = np.transpose(trail)
    if noise > 0.03 or errors.min() < 30 * noise:
        return "rounding hides any further gain, at this epsilon and this size of the free state"
    patience = (
        2
        if errors.min() < 1e3 * ROUNDING
        else 3
        if errors.min() < 0.3 and sizes[-1] > _CHEAP
        else 5
    )
    if len(trail) <= patience:
        return None
    earlier, now = errors[:-patience].min(), errors.min()
    if now > 0.7 * earlier:
        cause = "rounding" if now < 1e-6 else "rounding, or data that are too rough"
        return f"refining no longer helps, because of {cause}"
    order = np.log(earlier / now) / max(np.log(sizes[-1] / sizes[-1 - patience]), 1e-3)
    if now < 0.3 and np.log(now / tolerance) / order > np.log(100 * budget() / sizes[-1]):
        return "at the rate of convergence seen, the grid that it needs would not fit in memory"
    return f"{_MOST_ROUNDS} refinements were not enough" if len(trail) >= _MOST_ROUNDS else None
