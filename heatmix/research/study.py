"""Sweep one setting on fixed grids, and measure the errors and their orders."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from math import log

import numpy as np

from heatmix.adapt.choices import choose_formulation, has_cells, has_steps
from heatmix.arrays import Array
from heatmix.driver.controller import Controller
from heatmix.errors import HeatmixWarning, InputError
from heatmix.io.problem_file import path_of
from heatmix.problem.consistency import obstacle_to_series
from heatmix.problem.keys import FULL_NAMES, SECTIONS, bad_key
from heatmix.problem.problem import Problem, model_of, penalty_of, varied
from heatmix.problem.values import bad, is_list
from heatmix.research.distances import control_error, state_error
from heatmix.research.series import Series, exact, needs_precision
from heatmix.research.sweep import changed, is_simulation, rows_of, sweep
from heatmix.research.table import SWEPT, Study, StudyRow
from heatmix.runtime.working import working
from heatmix.solution.discrete import DiscreteSolution

_FIGURES = (
    *("dofs", "cost", "final_norm", "simulated_final_norm", "residual"),
    *("iterations", "error_bound", "converged"),
)
# The keys that leave ε to a search, and what would fix it.
_SEARCHED = {
    "reach": "control.epsilon",
    "reach_rms": "control.epsilon",
    "measurements": "measurements.regularisation, and not noise",
}
_ERRORS = ("control", "state", "cost")
_CELLS = {1: 20, 2: 10, 3: 5}  # by dimension: on each axis, where the problem sets no grid


@dataclass(frozen=True)
class _Reference:
    description: str
    cost: float
    control: DiscreteSolution | Series
    state: Callable[[Array, float], Array] | None


def study(problem: Problem, **keys: object) -> Study:
    """Solve, reconstruct or simulate for each value of one key or parameter.

    A sweep of `cells`, `steps`, `epsilon`, `r` or `degree` measures a control's errors against the
    series, or else a finer solve. It needs `epsilon` or `regularisation`, and not `reach` or
    `noise`. Any other gives the results. A value that fails has the reason in its row.

    Args:
        problem: What to study.
        **keys: A list of values for one key or parameter, and any others that override the
            problem's. Names are those of `--set`, as in `**{"walls.x_max.transfer": [5, 10]}`.
    """
    parameters = varied(problem).parameters
    lists = {name: list(given) for name, given in keys.items() if is_list(given)}
    paths = {name: ".".join(path_of(name, parameters)) for name in lists}
    # Beside a setting of the method, a list is the value of a key such as the region.
    swept = [name for name in lists if paths[name] in SWEPT] or list(lists)
    if len(swept) != 1 or not lists[swept[0]]:
        raise InputError(
            "give a list of values for exactly one key or parameter, such as horizon or one of "
            f"{', '.join(SWEPT)}; put any other list in the problem itself"
        )
    del keys[name := swept[0]]
    if paths[name] in SWEPT and not is_simulation(fixed := changed(problem, keys)):
        return _convergence(fixed, paths[name], lists[name])
    return sweep(problem, name, lists[name], keys)


def _convergence(problem: Problem, parameter: str, values: list[object]) -> Study:
    if model_of(problem).specification:
        raise InputError(f"a sweep of {parameter} takes no limits or plan; sweep another key")
    if penalty_of(problem) is None:
        key = next(key for key in _SEARCHED if getattr(problem, key) is not None)
        raise bad_key(problem, key, f"a study needs {_SEARCHED[key]}; give that instead")
    cases = [_case(problem, parameter, value) for value in values]
    rows: list[StudyRow] = [{}]
    descriptions: dict[str, None] = {}
    reference = None

    def row(index: int) -> StudyRow:
        nonlocal reference
        if reference is None or parameter == "epsilon":
            reference = _reference(cases[index])
            descriptions[reference.description] = None
        rows.append(_row(cases[index], parameter, reference, rows[-1]))
        return rows[-1]

    with working():
        found = rows_of(parameter, [getattr(case, parameter) for case in cases], row)
    return Study(parameter, "; ".join(descriptions), found)


def _case(problem: Problem, parameter: str, value: object) -> Problem:
    if is_list(value):
        raise bad(FULL_NAMES[parameter], value, "each value of a sweep is one number")
    if parameter == "epsilon":
        return varied(problem, epsilon=value)
    listed = {"cells": {"grid": None}, "steps": {"times": None}}.get(parameter, {})
    case = varied(problem, **{parameter: value}, **listed)
    if parameter == "cells" and problem.steps and problem.cells:  # keep the user's shape of cell
        steps = problem.steps * np.max(case.cells or 0) / np.max(problem.cells)
        case = varied(case, steps=max(round(steps), 1))
    return on_fixed_grid(case)


def on_fixed_grid(problem: Problem) -> Problem:
    """Complete the method as the paper does: the lowest degree, and half as many steps as cells."""
    formulation = choose_formulation(varied(problem, degree=problem.degree or 3))
    if problem.epsilon == 0 and not formulation.strong:
        reason = "here it is approached by ever smaller ones, so no one discrete problem stands"
        raise bad("control.epsilon", 0, f"{reason} for it; give epsilon > 0")
    changes = {"tolerance": None, "degree": problem.degree or (3 if formulation.strong else 1)}
    counts = [_CELLS[model_of(problem).dimension]]
    if problem.grid:
        counts = [len(nodes) - 1 for nodes in problem.grid]
    elif problem.cells:
        counts = [problem.cells] if isinstance(problem.cells, int) else list(problem.cells)
    if not has_cells(problem) and problem.mesh is None:
        changes["cells"] = counts[0]
    if not has_steps(problem):
        changes["steps"] = max(max(counts) // 2, 1)
    return varied(problem, formulation=formulation.name, **changes)


def _reference(problem: Problem) -> _Reference:
    model = model_of(problem)
    with warnings.catch_warnings(action="ignore", category=HeatmixWarning):
        if not obstacle_to_series(model) and not needs_precision(problem):
            series = exact(problem)
            if series.change < 1e-5:
                resolved = model.dimension == 1 and not model.controls_a_temperature
                modes = f"{series.modes} modes"
                if model.dimension > 1:
                    modes += " on each axis"
                state = series.state if resolved else None
                return _Reference(f"the series with {modes}", series.cost, series, state)
        on_box = {1: 1e-10 if problem.epsilon == 0 else 1e-8, 2: 1e-6, 3: 1e-5}[model.dimension]
        if not model.is_controllability:  # its kinks and point loads slow the convergence
            on_box *= 100
        method: dict[str, object] = dict.fromkeys(SECTIONS["method"])
        method["tolerance"] = 1e-4 if problem.mesh else on_box
        if (formulation := choose_formulation(problem)).own_objective:
            method["formulation"] = formulation.name
        finer = Controller(varied(problem, **method)).solve()
    bound = finer.error_bound
    trust = "whose cost is not certified" if bound is None else f"good to {bound:.0e}"
    return _Reference(f"a finer solve, {trust}", finer.cost, finer._answer, finer.state)


def _row(problem: Problem, parameter: str, reference: _Reference, before: StudyRow) -> StudyRow:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far too coarse", HeatmixWarning)  # the table shows it
        solution = Controller(problem).solve()
    value = getattr(problem, parameter)
    errors = (
        control_error(solution._answer, reference.control),
        state_error(solution._answer, reference.state) if reference.state else None,
        abs(solution.cost - reference.cost) / (reference.cost or 1),
    )
    figures = dict.fromkeys((*_FIGURES, *(output.figure for output in model_of(problem).outputs)))
    row = {parameter: value} | {key: getattr(solution, key) for key in figures}
    if solution.weighted_state_norm is not None:
        row["weighted_state_norm"] = solution.weighted_state_norm
    for name, error in zip(_ERRORS, errors, strict=True):
        row[f"{name}_error"] = error
        if parameter in ("cells", "steps"):
            row[f"{name}_order"] = None
            last_error, last_value = before.get(f"{name}_error"), before.get(parameter)
            if last_error and error and last_value != value:
                row[f"{name}_order"] = log(last_error / error) / log(value / last_value)
    return row
