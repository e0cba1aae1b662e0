"""How far the cost of a null control still moves, since no bound holds it.

The least cost is the supremum of a dual problem. A grid or a small ε cuts off the fastest modes of
that problem, which add to the cost long after they have ceased to matter to y(T).
"""

from dataclasses import replace

from heatmix.adapt.rounds import Rounds
from heatmix.elements.nodes import divided
from heatmix.errors import SolverError, TooLargeError
from heatmix.runtime.messages import progress
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solvers.footprint import footprint

_CHEAP = 2e8  # bytes; a solve of this size takes a second or two


def cost_change(rounds: Rounds, answer: DiscreteSolution) -> float | None:
    """The relative rise of the cost in one more refinement, or in the last if that is dear.

    One more halves every cell and step. The last is from two degrees lower, or where ε stands in
    for zero from 100 times that ε, which leaves y(T) about ten times further from zero.
    """
    model, scheme, cost = answer.model, answer.scheme, answer.result.cost
    if not cost:
        return None
    grid = tuple(divided(nodes, 2) for nodes in scheme.grid)
    finer = replace(scheme, grid=grid, times=divided(scheme.times, 2))
    try:
        if answer.stands_for_null:
            return cost / rounds.solve(model, 100 * answer.epsilon, scheme, 0.01).result.cost - 1
        if footprint(model, finer) < _CHEAP:
            return rounds.solve(model, 0.0, finer, None).result.cost / cost - 1
        if min(scheme.degrees) < 5:
            return None
        lower = replace(scheme, degrees=tuple(p - 2 for p in scheme.degrees))
        return cost / rounds.solve(model, 0.0, lower, None).result.cost - 1
    except (SolverError, TooLargeError) as error:
        progress(f"  the cost could not be compared with that on another grid: {error}")
        return None
