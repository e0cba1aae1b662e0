"""Solve or simulate for each value of any key or parameter, and draw the results against it."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from heatmix.driver.controller import reconstruct, simulate, solve
from heatmix.errors import HeatmixWarning, InputError, SolverError
from heatmix.io.problem_file import with_settings
from heatmix.io.units import Units, units_of
from heatmix.problem.keys import KEYS, asks_for_control
from heatmix.problem.problem import Problem, model_of, problem_from
from heatmix.problem.values import as_lists, real
from heatmix.research.table import Study, StudyRow, heading
from heatmix.runtime.failure import together
from heatmix.runtime.messages import held_back, progress
from heatmix.runtime.ranks import is_root

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RESULTS = (
    *("cost", "least_time", "energy", "final_norm", "final_max", "tracking_norm", "misfit"),
    "peak_temperature",
)
_ACCURACY = ("error_bound", "error_estimate", "converged", "failure")
_MOST_IN_A_ROW = 3


def changed(problem: Problem, settings: Mapping[str, object]) -> Problem:
    if not settings:
        return problem
    keys = {name: getattr(problem, name) for name in KEYS}
    return problem_from(with_settings(keys, settings.items()))


def is_simulation(problem: Problem) -> bool:
    return not problem.measurements and not (asks_for_control(problem) and model_of(problem).inputs)


def sweep(
    problem: Problem, name: str, values: Sequence[object], others: Mapping[str, object]
) -> Study:
    """Each row is what `solve`, `reconstruct` or `simulate` gives, with the other keys set too."""
    parameter = f"parameters.{name}" if name in (*_RESULTS, *_ACCURACY) else name
    notes: dict[str, list[str]] = {}
    labels = list(map(_label, values))

    def row(index: int) -> StudyRow:
        case = changed(problem, {**others, name: values[index]})
        with held_back() as raised:
            found = _results(case)
        for note in raised:
            notes.setdefault(note, []).append(str(labels[index]))
        return found

    rows = rows_of(parameter, labels, row)
    for note, where in notes.items() if is_root() else ():
        warnings.warn(f"{parameter} = {', '.join(where)}: {note}", HeatmixWarning, stacklevel=3)
    return Sweep(parameter, None, rows, units_of(model_of(problem).domain))


def _results(problem: Problem) -> StudyRow:
    if is_simulation(problem):
        solution = simulate(problem)
    else:
        solution = reconstruct(problem) if problem.measurements else solve(problem)
    figures = solution.to_dict() | ({"cost": None} if solution.simulation else {})
    figures["least_time"] = figures["horizon"] if solution.minimise == "time" else None
    row = {key: figures[key] for key in _RESULTS}
    for name, fitted in (solution.parameters or {}).items():
        row |= {f"fitted.{name}.{key}": fitted[key] for key in ("value", "standard_error")}
    row |= {f"probes.{name}.final": at["final"] for name, at in (figures["probes"] or {}).items()}
    return row | {key: figures.get(key) for key in _ACCURACY}


def rows_of(
    parameter: str, values: Sequence[float | str], row: Callable[[int], StudyRow]
) -> list[StudyRow]:
    """A value that fails has the reason in its row. If all do, the first error is raised."""
    rows, errors = [], []
    for index, value in enumerate(values):
        progress(f"study: {parameter} = {value}")
        try:
            with together(goes_on=True):
                found = row(index)
        except (InputError, SolverError) as error:
            errors.append(error.with_traceback(None))  # which would keep the solve's memory
            found = {"converged": False, "failure": str(error)}
        rows.append({parameter: value} | found)
    if len(errors) == len(rows):
        raise errors[0]
    for each in rows if is_root() else ():
        if reason := each.get("failure"):
            warnings.warn(f"{parameter} = {each[parameter]} failed: {reason}", HeatmixWarning, 4)
    names = [name for each in sorted(rows, key=len, reverse=True) for name in each]
    return [dict.fromkeys(names) | each for each in rows]


def _label(value: object) -> float | str:
    """A finite number, or else the value as text."""
    try:
        return value if type(value) is int else real(value)
    except InputError:
        return str(as_lists(value))


@dataclass(frozen=True, repr=False)
class Sweep(Study):
    """A study of results, which has no reference."""

    units: Units

    def _figure(self, on_screen: bool) -> "Figure":
        from heatmix.io.pictures import new_figure

        figure, panels = new_figure(on_screen), self._panels()
        lines = ceil(len(panels) / _MOST_IN_A_ROW)
        columns = ceil(len(panels) / lines)
        figure.set_size_inches(4 * columns, 3.2 * lines)
        for index, (label, names) in enumerate(panels.items(), 1):
            self._draw(figure.add_subplot(lines, columns, index, ylabel=label), names)
        return figure

    def _panels(self) -> dict[str, list[str]]:
        """The results that are not all zero or null, under the labels of their axes."""
        degrees, heat = (
            unit and f" in{unit}" for unit in (self.units.temperature, self.units.heat)
        )
        units = {"final_max": degrees, "peak_temperature": degrees, "energy": heat}
        shown = [name for name in _RESULTS if any(row[name] for row in self.rows)]
        shown += [name for name in self.rows[0] if re.fullmatch(r"fitted\..*\.value", name)]
        panels = {heading(name) + units.get(name, ""): [name] for name in shown or _RESULTS[-1:]}
        if probes := [name for name in list(self.rows[0])[1:] if name.startswith("probes.")]:
            panels[f"probes at the end{degrees}"] = probes
        return panels

    def _draw(self, axes: "Axes", names: list[str]) -> None:
        is_numeric = not any(isinstance(row[self.parameter], str) for row in self.rows)
        rows = sorted(self.rows, key=lambda row: row[self.parameter]) if is_numeric else self.rows
        x = np.array([row[self.parameter] for row in rows], float if is_numeric else str)
        for name in names:
            label = heading(name) if name.startswith("probes.") else None
            axes.plot(x, [row[name] for row in rows], "o-" if is_numeric else "o", label=label)
        for place, row in zip(x, rows, strict=True):
            if row["converged"] is False:
                label, style = ("failed", "--") if row["failure"] else ("not converged", ":")
                is_new = label not in axes.get_legend_handles_labels()[1]
                axes.axvline(place, color="C3", linestyle=style, label=label if is_new else None)
        axes.set_xlabel(self.parameter)
        if is_numeric and 0 < 100 * x[0] <= x[-1]:
            axes.set_xscale("log")
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.25)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(frameon=False)
