"""What each command does, in terms of the API."""

import ctypes
import json
import logging
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import heatmix
from heatmix.driver.solution import check_output_folder
from heatmix.errors import HeatmixWarning, InputError, SolverError
from heatmix.io.folder import OutputFolder
from heatmix.io.problem_file import load_with
from heatmix.problem.problem import Problem
from heatmix.research.table import FILES, SWEPT
from heatmix.runtime.failure import together
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import is_root, on_root


def run(arguments: Namespace) -> int:
    """Run a command on every rank, print its result once, and return the exit status."""
    for number in (signal.SIGTERM, signal.SIGPIPE):  # PETSc would report these as crashes
        signal.signal(number, signal.SIG_DFL)
    arguments.warnings = _report_on_standard_error()
    commands = {"solve": _solve, "study": _study, "analyse": _analyse, "exact": _exact}
    with together():
        if arguments.command == "export":
            return _export(arguments)
        problem = load_with(arguments.file, arguments.set)
        try:
            return commands[arguments.command](problem, arguments)
        except InputError as error:
            raise InputError(f"{arguments.file}: {error}") from None
        except MemoryError:
            raise SolverError(
                "the machine ran out of memory; use a coarser grid or tolerance"
            ) from None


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


def _print(arguments: Namespace, result: Any, text: str) -> None:
    if is_root():
        figures = result.to_dict()
        figures["warnings"] = list(dict.fromkeys(figures.get("warnings", []) + arguments.warnings))
        print(json.dumps(figures) if arguments.json else text.rstrip("\n"), flush=True)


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


def _needs_out(arguments: Namespace, *flags: str) -> None:
    for flag in flags:
        if getattr(arguments, flag) and arguments.out is None:
            raise InputError(f"--{flag} needs a folder to write to; add --out DIR")


def _solve(problem: Problem, arguments: Namespace) -> int:
    _needs_out(arguments, "picture", "animate")
    if arguments.out is not None:
        check_output_folder(arguments.out)
    with _libraries_print_to_standard_error():
        solution = heatmix.solve(problem, check=not arguments.no_check, petsc=arguments.petsc)
    _print(arguments, solution, repr(solution))
    if arguments.out is not None:
        solution.save(
            arguments.out, picture=arguments.picture or "png", animation=arguments.animate
        )
        progress(f"saved in {arguments.out}")
    return 3 if solution.converged is False else 0


def _study(problem: Problem, arguments: Namespace) -> int:
    _needs_out(arguments, "picture")
    if arguments.out is not None:
        on_root(OutputFolder(arguments.out, FILES).check)
    swept = {key: values for key in SWEPT if (values := getattr(arguments, key))}
    with _libraries_print_to_standard_error():
        study = heatmix.study(
            problem, **swept or ({"degree": [1, 2, 3]} if problem.mesh else {"cells": [10, 20, 40]})
        )
    _print(arguments, study, study.table(arguments.format))
    if arguments.out is not None:
        study.save(arguments.out, picture=arguments.picture or "png")
        progress(f"saved in {arguments.out}")
    return 3 if any(row["converged"] is False for row in study.rows) else 0


def _figures(result: Any) -> str:
    return "\n".join(
        f"{key:18}{value:.9g}" if isinstance(value, float) else f"{key:18}{value}"
        for key, value in result.to_dict().items()
        if value is not None
    )


def _analyse(problem: Problem, arguments: Namespace) -> int:
    with _libraries_print_to_standard_error():
        analysis = heatmix.analyse(problem)
    _print(arguments, analysis, _figures(analysis))
    return 0


def _exact(problem: Problem, arguments: Namespace) -> int:
    series = heatmix.exact(problem, modes=arguments.modes)
    _print(arguments, series, _figures(series))
    return 0


def _export(arguments: Namespace) -> int:
    if not arguments.force and on_root(Path(arguments.output).exists):
        raise InputError(f"{arguments.output} exists; choose another name, or add --force")
    points = arguments.points if len(arguments.points) > 1 else arguments.points[0]
    heatmix.load_solution(arguments.solution).export(arguments.output, points, arguments.times)
    progress(f"saved in {arguments.output}")
    return 0
