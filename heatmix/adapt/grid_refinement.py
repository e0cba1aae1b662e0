"""The next scheme on a box: more grid lines where the indicators ask, and a better r."""

from dataclasses import replace
from math import prod

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.augmentation import range_of_r
from heatmix.adapt.choices import degree_limit, has_cells, has_steps
from heatmix.adapt.indicators import state_indicators, strong_indicators, weak_indicators
from heatmix.adapt.tails import Tail
from heatmix.arrays import Array
from heatmix.formulations.scheme import Scheme
from heatmix.formulations.strong import Strong
from heatmix.model.breakpoints import breakpoints
from heatmix.model.outputs import Readings
from heatmix.problem.problem import Problem
from heatmix.solution.discrete import DiscreteSolution

_GROWTH = 3.0  # of the cells in one round, so that all rounds cost about 1.5 times the last
_GRADING = 0.3  # hp theory asks for 0.15 to 0.5 toward a singularity
_NARROWEST = 1e-9  # of an axis; a cell's nodes keep only seven digits of its width there


def _sum(tails: list[Tail]) -> float:
    return float(sum(tail.error.sum() for tail in tails)) + 1e-300


def next_on_box(
    problem: Problem, attempt: Attempt, tolerance: float, stalled: bool
) -> Scheme | None:
    """None if nothing is free to change. `stalled` says that the last refinement gained little."""
    answer, error = attempt.answer, attempt.error
    scheme, cost = answer.scheme, answer.result.cost
    worst = max(error, max(attempt.mismatches.values(), default=0) / 5)
    excess = min(3 * worst / tolerance, 1e15)
    if not scheme.formulation.strong:
        direct, indirect = weak_indicators(answer)
        explained, excess = (min(error, 1) * cost) ** 2, excess**2
    else:
        direct, indirect = strong_indicators(answer)
        explained = error * cost**2 / 10 if answer.epsilon else np.inf
    # The roughness that λ takes from y₀ hardly reaches the control, so its indicators may claim
    # no more of the error than there is.
    indirect = [tail * min(1, explained / _sum(indirect)) for tail in indirect]
    r = scheme.r
    if r and problem.r is None and isinstance(scheme.formulation, Strong):
        balanced = r * np.clip(np.sqrt(_sum(indirect) / _sum(direct)), 1 / 30, 30)
        r = float(f"{np.clip(balanced, *range_of_r(answer.model, scheme.formulation)):.2g}")
        change, before = r / (scheme.r or r), _sum(direct) + _sum(indirect)
        direct, indirect = [t * change for t in direct], [t * (1 / change) for t in indirect]
        excess *= (_sum(direct) + _sum(indirect)) / before
    tails = [a + b for a, b in zip(direct, indirect, strict=True)]
    if attempt.state_error > 5 * tolerance:
        # Both sets of indicators are scaled so that what may remain of either is 1.
        own = state_indicators(answer)
        more = (3 * attempt.state_error / (5 * tolerance)) ** 2
        scales = excess * (worst > tolerance) / _sum(tails), more / _sum(own)
        tails = [a * scales[0] + b * scales[1] for a, b in zip(tails, own, strict=True)]
        excess = _sum(tails)
    if stalled:  # the indicators may have misjudged one axis against another
        tails, excess = [tail * (1 / _sum([tail])) for tail in tails], max(excess, 30)
    free = [not has_cells(problem)] * scheme.dimension + [not has_steps(problem)]
    degrees = _raised(problem, answer, free)
    nodes = [*scheme.grid, scheme.times]
    if degrees == scheme.degrees:
        anchors = [breakpoints(answer.model, name) for name in answer.model.domain.bounds.names]
        nodes = _split(nodes, tails, free, anchors, excess)
        for output in answer.model.outputs:
            if isinstance(output, Readings):
                nodes[-1] = _on_readings(scheme.times, nodes[-1], output.times)
    same = sum(map(len, nodes)) == sum(map(len, scheme.grid)) + len(scheme.times)
    if same and degrees == scheme.degrees and (r is None or 0.5 < r / (scheme.r or r) < 2):
        return None
    return replace(scheme, grid=tuple(nodes[:-1]), times=nodes[-1], degrees=degrees, r=r)


def _raised(problem: Problem, answer: DiscreteSolution, free: list[bool]) -> tuple[int, ...]:
    """Higher degrees, which stand in for more lines where the user fixed a grid."""
    scheme = answer.scheme
    if problem.degree is not None or all(free):
        return scheme.degrees
    top = degree_limit(answer.model, scheme.formulation, scheme.solver)
    return tuple(min(p + 2, top) if p < top else p for p in scheme.degrees)


def _on_readings(old: Array, new: Array, readings: Array) -> Array:
    """Move each new time to a reading that is near, since φ jumps there."""
    added = np.setdiff1d(new, old)
    step = np.searchsorted(old, added)
    room = np.minimum(added - old[step - 1], old[step] - added)
    nearest = readings[np.searchsorted((readings[1:] + readings[:-1]) / 2, added)]
    return np.union1d(old, np.where(np.abs(nearest - added) < 0.8 * room, nearest, added))


def _split(
    nodes: list[Array], tails: list[Tail], free: list[bool], anchors: list[Array], excess: float
) -> list[Array]:
    """Split the worst cells first, until the rest are good enough or the grid has grown enough."""
    cells = sorted(
        (
            (error, axis, i)
            for axis, tail in enumerate(tails)
            for i, error in enumerate(tail.error)
            if free[axis] and nodes[axis][i + 1] - nodes[axis][i] > _NARROWEST * np.ptp(nodes[axis])
        ),
        reverse=True,
    )
    left = _sum(tails)
    allowed, before = left / max(excess, 2), prod(len(x) - 1 for x in nodes)
    added: list[list[float]] = [[] for _ in nodes]
    previous = 0.0
    for error, axis, i in cells:
        size = prod(len(x) - 1 + len(new) for x, new in zip(nodes, added, strict=True))
        done = left <= allowed or size >= _GROWTH * before or error < 1e-4 * cells[0][0]
        # Cells that tie are split together, so that a symmetric problem keeps a symmetric grid.
        if done and error < 0.9 * previous:
            break
        previous = previous if done else error
        start, end = nodes[axis][i : i + 2]
        if tails[axis].right[i] > tails[axis].left[i]:
            start, end = end, start
        leaning = max(tails[axis].left[i], tails[axis].right[i]) > 0.95 * error
        if leaning and start in anchors[axis]:
            depth = int(np.clip(np.log10(error / allowed + 1e-300) / 1.5, 0, 2)) + 1
            added[axis] += list(start + (end - start) * _GRADING ** np.arange(1, depth + 1))
        else:
            added[axis].append((start + end) / 2)
        left -= error
    return [np.union1d(x, new) for x, new in zip(nodes, added, strict=True)]
