"""The schemes on a box: a high degree from the start, and then lines where the error is.

The indicators give each cell of each axis its share of the error. The worst cells are split, and
geometrically where the error leans toward an interface, as hp refinement does.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import prod

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.augmentation import first_r, range_of_r
from heatmix.adapt.choices import (
    HIGHEST_SPARSE_DEGREE,
    MOST_JOINED_STEPS,
    given_degrees,
    has_cells,
    has_steps,
    with_time_basis,
)
from heatmix.adapt.first_grid import first_grid, first_times
from heatmix.adapt.indicators import strong_indicators, weak_indicators
from heatmix.adapt.stopping import CannotRefine
from heatmix.adapt.tails import Tail
from heatmix.arrays import Array
from heatmix.formulations import Formulation
from heatmix.formulations.scheme import Scheme
from heatmix.formulations.strong import Strong
from heatmix.model import depths
from heatmix.model.breakpoints import breakpoints
from heatmix.model.model import Model
from heatmix.model.outputs import Readings
from heatmix.problem.problem import DEFAULT_TOLERANCE, Problem, model_of
from heatmix.problem.values import bad
from heatmix.runtime.ranks import broadcast
from heatmix.solution.switches import on_switches

_MODEST_UNKNOWNS = 800_000  # a first solve of about a second
_NONLINEAR_DEGREE = {1: 4, 2: 3, 3: 2}
_GROWTH = 3.0  # of the cells in one round, so that all rounds cost about 1.5 times the last
_GRADING = 0.3  # hp theory asks for 0.15 to 0.5 toward a singularity
_NARROWEST = 1e-9  # of an axis; a cell's nodes keep only seven digits of its width there


def _sum(tails: list[Tail]) -> float:
    return float(sum(tail.error.sum() for tail in tails)) + 1e-300


class GridRefinement:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._model = problem, model_of(problem)

    def first(
        self, formulation: Formulation, epsilon: float, options: Mapping[str, str | None]
    ) -> Scheme:
        problem, model = self._problem, self._model
        solver, obstacle = problem.solver, formulation.cylinder_obstacle(model)
        if solver is None:
            asked = any("fieldsplit" in name for name in options)
            able = "fieldsplit" in formulation.solvers and not obstacle
            solver = "fieldsplit" if asked and able else formulation.solvers[0]
        if solver != "tensor" and obstacle:
            raise bad("method.solver", solver, f'{obstacle}; use "tensor"')
        times = first_times(problem, epsilon)
        degrees = given_degrees(problem) or self._first_degrees(formulation, solver, len(times) - 1)
        if solver != "tensor" and model.dimension == 2 and max(degrees) > 5:
            reason = "on the hexahedra of the cylinder it is at most 5"
            raise bad(
                "method.degree", problem.degree, f'{reason}; lower it, or use solver = "tensor"'
            )
        grid = first_grid(problem, degrees)
        empty = any(p * (len(x) - 1) < 2 for p, x in zip(degrees, grid, strict=False))
        if empty and not formulation.strong:
            reason = "degree 1 has no unknown inside one cell; use at least 2"
            raise bad("method.cells", problem.cells, reason)
        r = None
        if isinstance(formulation, Strong) and formulation.augmented:
            r = problem.r or first_r(model, epsilon, formulation, degrees)
        return with_time_basis(problem, Scheme(formulation, solver, degrees, grid, None, times, r))

    def _first_degrees(self, formulation: Formulation, solver: str, steps: int) -> tuple[int, ...]:
        """The highest that pay, unless the first solve would then be large."""
        model, d = self._model, self._model.dimension
        top = _highest_degree(model, formulation, solver)
        if model.nonlinear:  # each step has factors of its own, whose cost grows fast with degree
            return (*[_NONLINEAR_DEGREE[d]] * d, 3 if d == 1 else 2)
        if not formulation.strong and not model.equation.separates:
            return (*[top - 1] * d, 4)
        if model.is_controllability and d == 3:
            top -= 2
        elif not model.is_controllability and d > 1:
            # Its layers are met sooner by cells than by degree, unless the tolerance is tight.
            top -= 2 if (self._problem.tolerance or DEFAULT_TOLERANCE) > 5e-4 else 0
        # Hermite elements have odd degrees only, and neighbours share half of their unknowns.
        stride = 2 if formulation.strong else 1
        # Steps that follow every reading are so short that a low degree does on them.
        short = not model.is_controllability and steps > 2 * MOST_JOINED_STEPS
        # But a sensor near a heated wall puts a root of time into each.
        low = 6 if any(depths.within(model, np.inf)) else 3
        for p in range(top, stride, -stride):
            degrees = (*[p] * d, min(p, low) if short else p)
            cells = [len(nodes) - 1 for nodes in first_grid(self._problem, degrees[:-1])]
            pairs = zip([*cells, steps], degrees, strict=True)
            unknowns = prod(n * (q + stride - 1) / stride for n, q in pairs)
            if unknowns <= _MODEST_UNKNOWNS or (short and p == 4):
                break
        return degrees

    def next(self, attempt: Attempt, tolerance: float, stalled: bool) -> Scheme:
        if (scheme := broadcast(self._finer(attempt, tolerance, stalled))) is None:
            raise CannotRefine
        return scheme

    def _finer(self, attempt: Attempt, tolerance: float, stalled: bool) -> Scheme | None:
        problem, model, scheme = self._problem, self._model, attempt.answer.scheme
        tails, excess, r = self._indicators(attempt, tolerance)
        if stalled:  # the indicators may have misjudged one axis against another
            tails, excess = [tail * (1 / _sum([tail])) for tail in tails], max(excess, 30)
        free = [not has_cells(problem)] * scheme.dimension + [not has_steps(problem)]
        if problem.degree is None and not all(free):
            # Higher degrees stand in for more lines where the user fixed a grid.
            top = _highest_degree(model, scheme.formulation, scheme.solver)
            degrees = tuple(min(p + 2, top) if p < top else p for p in scheme.degrees)
            if degrees != scheme.degrees:
                return replace(scheme, degrees=degrees, r=r)
        if model.nonlinear and all(free) and not stalled:
            free = _at_fault(attempt)
        anchors = [breakpoints(model, name) for name in model.domain.bounds.names]
        *grid, times = _split([*scheme.grid, scheme.times], tails, free, anchors, excess)
        for output in model.outputs:
            if isinstance(output, Readings):
                times = _on_readings(scheme.times, times, output.times)
        if free[-1]:
            times = on_switches(attempt.answer, times)
        same = sum(map(len, [*grid, times])) == sum(map(len, [*scheme.grid, scheme.times]))
        if same and (r is None or 0.5 < r / (scheme.r or r) < 2):
            return None
        return replace(scheme, grid=tuple(grid), times=times, r=r)

    def _indicators(
        self, attempt: Attempt, tolerance: float
    ) -> tuple[list[Tail], float, float | None]:
        """Each axis's shares of the error, the factor by which their sum has to fall, and r."""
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
        if r and self._problem.r is None and isinstance(scheme.formulation, Strong):
            # The error behaves as a r + b/r, which is least where the two terms are equal.
            balanced = r * np.clip(np.sqrt(_sum(indirect) / _sum(direct)), 1 / 30, 30)
            r = float(f"{np.clip(balanced, *range_of_r(answer.model, scheme.formulation)):.2g}")
            change, before = r / (scheme.r or r), _sum(direct) + _sum(indirect)
            direct, indirect = [t * change for t in direct], [t * (1 / change) for t in indirect]
            excess *= (_sum(direct) + _sum(indirect)) / before
        return [a + b for a, b in zip(direct, indirect, strict=True)], excess, r


def _at_fault(attempt: Attempt) -> list[bool]:
    """Which axes to refine, time last. The check of a nonlinear model tells time from space."""
    gap = attempt.verification.gap if attempt.verification else None
    share = gap.due_to_time / gap.measured if gap and gap.measured else 0.5
    in_space = share < 0.8 or (gap is not None and gap.simulation_error > gap.measured / 2)
    return [in_space] * attempt.answer.scheme.dimension + [share > 0.1]


def _highest_degree(model: Model, formulation: Formulation, solver: str) -> int:
    """The highest degree in space that pays."""
    if model.nonlinear or (not formulation.strong and not model.equation.separates):
        return HIGHEST_SPARSE_DEGREE[model.dimension]
    if solver != "tensor" and model.dimension == 2:
        return min(5 if formulation.strong else 3, formulation.highest_degree)
    return formulation.highest_degree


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
