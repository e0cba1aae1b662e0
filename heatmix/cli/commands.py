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
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import heatmix
from heatmix.driver.solution import FILES
from heatmix.errors import HeatmixWarning, InputError, SolverError
from heatmix.io.folder import OutputFolder
from heatmix.io.problem_file import load_with
from heatmix.problem.problem import Problem
from heatmix.research import table
from heatmix.runtime.failure import together
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import is_root, on_root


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
            return _compute(problem, arguments, shown)
        except InputError as error:
            raise InputError(f"{arguments.file}: {error}") from None
        except MemoryError:
            raise SolverError("out of memory; use a coarser grid or tolerance") from None


def _report_on_standard_error() -> list[str]:
    """Print progress and warnings there. Return the list that gathers the warnings."""
    shown: list[str] = []
    logger = logging.getLogger("heatmix")
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    logger.setLevel(logging.INFO)

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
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
    compute, files = _COMMANDS[arguments.command]
    given = {key: value for key, value in vars(arguments).items() if value}
    if (out := vars(arguments).get("out")) is not None:
        on_root(OutputFolder(out, files).check)
    elif flag := next((flag for flag in ("picture", "animate") if flag in given), None):
        raise InputError(f"--{flag} needs a folder to write to; add --out DIR")
    with _libraries_print_to_standard_error():
        result, text = compute(problem, arguments)
    figures = result.to_dict()
    figures["warnings"] = list(dict.fromkeys(figures.get("warnings", []) + shown))
    if is_root():
        print(json.dumps(figures) if arguments.json else text.rstrip("\n"), flush=True)
    if out is not None:
        extras = {"animation": True} if "animate" in given else {}
        result.save(out, picture=given.get("picture", "png"), **extras)
        progress(f"saved in {out}")
    return 3 if any(row.get("converged") is False for row in figures.get("rows", [figures])) else 0


def _solve(problem: Problem, arguments: Namespace) -> tuple[Any, str]:
    if problem.measurements:
        raise InputError(f"it has [measurements]; run {_instead('reconstruct', arguments)}")
    solution = heatmix.solve(problem, check=not arguments.no_check, petsc=arguments.petsc)
    return solution, repr(solution)


def _reconstruct(problem: Problem, arguments: Namespace) -> tuple[Any, str]:
    if not problem.measurements:
        raise InputError(
            f"it has no [measurements]; add them, or run {_instead('solve', arguments)}"
        )
    solution = heatmix.reconstruct(problem, check=not arguments.no_check, petsc=arguments.petsc)
    return solution, repr(solution)


def _instead(command: str, arguments: Namespace) -> str:
    return shlex.join(["heatmix", command, arguments.file])


def _study(problem: Problem, arguments: Namespace) -> tuple[Any, str]:
    swept = {key: values for key in table.SWEPT if (values := getattr(arguments, key))}
    default = {"degree": [1, 2, 3]} if problem.mesh else {"cells": [10, 20, 40]}
    study = heatmix.study(problem, **swept or default)
    return study, study.table(arguments.format)


def _listed(result: Any) -> tuple[Any, str]:
    return result, "\n".join(
        f"{key:18}{value:.9g}" if isinstance(value, float) else f"{key:18}{value}"
        for key, value in result.to_dict().items()
        if value is not None
    )


# What computes each command's result and its text, and the names of the files that it saves.
_COMMANDS: dict[str, tuple[Callable[[Problem, Namespace], tuple[Any, str]], str]] = {
    "solve": (_solve, FILES),
    "reconstruct": (_reconstruct, FILES),
    "study": (_study, table.FILES),
    "analyse": (lambda problem, _: _listed(heatmix.analyse(problem)), ""),
    "exact": (lambda problem, given: _listed(heatmix.exact(problem, modes=given.modes)), ""),
}


def _export(arguments: Namespace) -> int:
    if not arguments.force and on_root(Path(arguments.output).exists):
        raise InputError(f"{arguments.output} exists; choose another name, or add --force")
    points = arguments.points if len(arguments.points) > 1 else arguments.points[0]
    heatmix.load_solution(arguments.solution).export(arguments.output, points, arguments.times)
    progress(f"saved in {arguments.output}")
    return 0
