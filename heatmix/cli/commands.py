"""What each command does, in terms of the API."""

import ctypes
import json
import logging
import os
import shlex
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import heatmix
from heatmix.driver.solution import FILES, FILES_OF_A_FIT, Solution
from heatmix.errors import HeatmixWarning, InputError, SolverError, in_file
from heatmix.io.folder import OutputFolder
from heatmix.io.problem_file import load_with, value_of
from heatmix.problem.problem import Problem
from heatmix.problem.sought import sought_parameters
from heatmix.research import table
from heatmix.runtime.failure import together
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import is_root, on_root


@dataclass(frozen=True)
class _Outcome:
    """What a command prints, and what else it has to say or to write."""

    figures: Mapping[str, object]
    text: str
    warnings: Sequence[str] = ()
    missed_tolerance: bool = False
    save: Callable[[str], None] | None = None


def run(arguments: Namespace) -> int:
    """Run a command on every rank, print its result once, and return the exit status."""
    for number in (signal.SIGTERM, signal.SIGPIPE):  # PETSc would report these as crashes
        signal.signal(number, signal.SIG_DFL)
    shown = _report_on_standard_error()
    with together():
        if arguments.command == "export":
            return _export(arguments)
        problem = load_with(arguments.file, arguments.set)
        try:
            with in_file(arguments.file):
                return _compute(problem, arguments, shown)
        except MemoryError:
            raise SolverError("out of memory; use a coarser grid or tolerance") from None


def _report_on_standard_error() -> list[str]:
    """Print progress and warnings there. Return the list that gathers the warnings."""
    shown: list[str] = []
    logger = logging.getLogger("heatmix")
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    logger.setLevel(logging.INFO)

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if is_root() and str(message) not in shown:
            shown.append(str(message))
            print(f"heatmix: warning: {message}", file=sys.stderr, flush=True)

    warnings.showwarning = show
    warnings.simplefilter("default", HeatmixWarning)
    return shown


@contextmanager
def _libraries_print_to_standard_error() -> Iterator[None]:
    """Keep what PETSc and MUMPS print, such as -ksp_view, out of the result."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


def _compute(problem: Problem, arguments: Namespace, shown: list[str]) -> int:
    """Check the output folder, compute, print and save."""
    if arguments.out is not None:
        files = table.FILES if arguments.command == "study" else FILES
        if arguments.command == "reconstruct" and sought_parameters(problem):
            files = FILES_OF_A_FIT
        on_root(OutputFolder(arguments.out, files).check)
    elif arguments.picture or arguments.animate:
        flag = "--picture" if arguments.picture else "--animate"
        raise InputError(f"{flag} needs a folder to write to; add --out DIR")
    with _libraries_print_to_standard_error():
        outcome = _COMMANDS[arguments.command](problem, arguments)
    figures = {**outcome.figures, "warnings": list(dict.fromkeys([*outcome.warnings, *shown]))}
    if is_root():
        print(json.dumps(figures) if arguments.json else outcome.text.rstrip("\n"), flush=True)
    if outcome.save and arguments.out is not None:
        outcome.save(arguments.out)
        progress(f"saved in {arguments.out}")
    return 3 if outcome.missed_tolerance else 0


def _solve(problem: Problem, arguments: Namespace) -> _Outcome:
    """`solve` or `reconstruct`."""
    fitting = "reconstruct" if problem.measurements else "solve"
    if arguments.command != fitting:
        instead = shlex.join(["heatmix", fitting, arguments.file])
        if problem.measurements:
            raise InputError(f"it has [measurements]; run {instead}")
        raise InputError(f"it has no [measurements]; add them, or run {instead}")
    solve = heatmix.reconstruct if problem.measurements else heatmix.solve
    return _of(solve(problem, check=not arguments.no_check, petsc=arguments.petsc), arguments)


def _simulate(problem: Problem, arguments: Namespace) -> _Outcome:
    if arguments.petsc:
        warnings.warn("--petsc is for an optimiser, and a simulation has none", HeatmixWarning, 1)
    solution = heatmix.simulate(problem, plan=arguments.plan, check=not arguments.no_check)
    return _of(solution, arguments)


def _of(solution: Solution, arguments: Namespace) -> _Outcome:
    save = partial(solution.save, picture=arguments.picture or "png", animation=arguments.animate)
    missed = solution.converged is False
    figures = solution.to_dict() if arguments.json else {}  # which simulates the temperatures
    return _Outcome(figures, repr(solution), solution.warnings, missed, save)


def _study(problem: Problem, arguments: Namespace) -> _Outcome:
    swept = {key: values for key in table.SWEPT if (values := getattr(arguments, key))}
    swept |= {key: list(map(value_of, values)) for key, *values in arguments.over or ()}
    if len(arguments.over or ()) > 1 or not all(swept.values()):
        raise InputError(
            "sweep one key or parameter, as in --over horizon 1 2 3; --set fixes others"
        )
    default = {"method.degree": [1, 2, 3]} if problem.mesh else {"method.cells": [10, 20, 40]}
    study = heatmix.study(problem, **swept or default)
    save = partial(study.save, picture=arguments.picture or "png")
    missed = any(row["converged"] is False for row in study.rows)
    return _Outcome(study.to_dict(), study.table(arguments.format), (), missed, save)


def _listed(figures: Mapping[str, object]) -> _Outcome:
    lines = (
        f"{key:18}{value:.9g}" if isinstance(value, float) else f"{key:18}{value}"
        for key, value in figures.items()
        if value is not None
    )
    return _Outcome(figures, "\n".join(lines))


_COMMANDS: dict[str, Callable[[Problem, Namespace], _Outcome]] = {
    "simulate": _simulate,
    "solve": _solve,
    "reconstruct": _solve,
    "study": _study,
    "analyse": lambda problem, _: _listed(heatmix.analyse(problem).to_dict()),
    "exact": lambda problem, given: _listed(heatmix.exact(problem, modes=given.modes).to_dict()),
}


def _export(arguments: Namespace) -> int:
    if not arguments.force and on_root(Path(arguments.output).exists):
        raise InputError(f"{arguments.output} exists; choose another name, or add --force")
    points = arguments.points if len(arguments.points) > 1 else arguments.points[0]
    heatmix.load_solution(arguments.solution).export(arguments.output, points, arguments.times)
    progress(f"saved in {arguments.output}")
    return 0
