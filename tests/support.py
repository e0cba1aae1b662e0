"""The benchmark, ways to run the command, and a quadrature that the tests share."""

import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import warnings
from contextlib import ExitStack, chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from subprocess import PIPE
from tempfile import TemporaryFile

import numpy as np
import pytest

import heatmix
from heatmix.cli.main import main
from heatmix.problem.keys import FULL_NAMES
from heatmix.tables.timeline import Timing, timeline

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
ROD = {
    "box": [[0, 1]],
    "horizon": 0.5,
    "diffusion": 0.1,
    "initial": "sin(pi*x)",
    "region": [[0.2, 0.5]],
    "epsilon": 1e-4,
}
SQUARE = ROD | {"box": [[0, 1]] * 2, "initial": "sin(pi*x)*sin(pi*y)", "region": [[0.2, 0.5]] * 2}
CUBE = ROD | {
    "box": [[0, 1]] * 3,
    "initial": "sin(pi*x)*sin(pi*y)*sin(pi*z)",
    "region": [[0.2, 0.6]] * 3,
}
ASSEMBLED = ROD | {"epsilon": 1e-2, "degree": 3, "cells": 20, "steps": 10}
ASSEMBLED |= {"r": 1, "solver": "fieldsplit"}


def rod(**keys):
    return heatmix.Problem(**ROD | keys)


def square(**keys):
    return heatmix.Problem(**SQUARE | keys)


def on_mesh(name, base=SQUARE, **keys):
    return heatmix.Problem(
        **base | {"box": None, "mesh": DATA / name, "region": {"group": "heater"}} | keys
    )


def fixed(cells, degree=3, **keys):
    """The paper's kind of grid."""
    return {"degree": degree, "cells": cells, "steps": max(cells // 2, 1), **keys}


def solve_quietly(problem, **keys):
    """For grids that are coarse on purpose."""
    with warnings.catch_warnings(action="ignore", category=heatmix.HeatmixWarning):
        return heatmix.solve(problem, **keys)


def assert_figures(solution, cost, states=(), **norms):
    """The cost is within the tolerance, a norm within ten times that, and a state within thirty."""
    tolerance = solution.tolerance
    assert solution.converged
    assert solution.cost == pytest.approx(cost, rel=tolerance)
    for name, norm in norms.items():
        assert getattr(solution, name) == pytest.approx(norm, rel=10 * tolerance)
    for x, t, value in states:
        assert solution.state([x], t) == pytest.approx([value], rel=30 * tolerance)


def write_problem(folder, keys=ROD, name="problem.toml"):
    def toml(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{k} = {toml(v)}" for k, v in value.items()) + "}"
        return json.dumps(value, default=str)

    lines = (
        f"{FULL_NAMES[key]} = {toml(value)}" for key, value in keys.items() if value is not None
    )
    (path := Path(folder, name)).write_text("\n".join(lines) + "\n")
    return path


def start_python(*arguments, ranks=1, **options):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    words = [*launcher, sys.executable, *map(str, arguments)]
    return subprocess.Popen(words, stdout=PIPE, stderr=PIPE, text=True, **options)


def start_solve(path, **options):
    """Start the command in a group of processes of its own, which a test may interrupt."""
    return start_python("-m", "heatmix", "solve", path, start_new_session=True, **options)


def python(*arguments, timeout=400, **options):
    with start_python(*arguments, **options) as process:
        try:
            printed = process.communicate(timeout=timeout)
        finally:
            process.terminate()  # unlike a kill, this lets mpirun end its ranks
    return subprocess.CompletedProcess(process.args, process.returncode, *printed)


def command(*arguments, cwd=".", **options):
    """Run the command in this process, which spares a second of imports.

    Any option of `python`, such as `ranks=1`, gives it a process of its own.
    """
    if options:
        return python("-m", "heatmix", *arguments, cwd=cwd, **options)
    with chdir(cwd), _settings_restored(), _captured(1) as out, _captured(2) as err:
        with redirect_stdout(out), redirect_stderr(err):
            try:
                status = main(list(map(str, arguments)))
            except SystemExit as end:
                status = end.code
        out.seek(0)
        err.seek(0)
        return subprocess.CompletedProcess(arguments, status, out.read(), err.read())


@contextmanager
def _captured(descriptor):
    """A file that takes what goes to a descriptor, so that PETSc's printing is seen too."""
    with TemporaryFile() as file:
        kept = os.dup(descriptor)
        os.dup2(file.fileno(), descriptor)
        try:
            with open(descriptor, "w+", buffering=1, closefd=False) as stream:
                yield stream
        finally:
            os.dup2(kept, descriptor)
            os.close(kept)


@contextmanager
def _settings_restored():
    """The command sets signals, logging and warnings for a process that it takes to be its own."""
    logger = logging.getLogger("heatmix")
    with ExitStack() as stack, warnings.catch_warnings():
        stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGPIPE, signal.SIG_IGN)
        stack.callback(logger.setLevel, logger.level)
        stack.callback(setattr, logger, "handlers", logger.handlers)
        stack.callback(setattr, logger, "propagate", logger.propagate)
        yield


def figures(*arguments, status=0, **options):
    done = command(*arguments, "--json", **options)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def gauss(nodes, count=10):
    points, weights = np.polynomial.legendre.leggauss(count)
    low, width = np.array(nodes[:-1])[:, None], np.diff(nodes)[:, None]
    return (low + width * (points + 1) / 2).ravel(), (width * weights / 2).ravel()


def control_error(solution, reference):
    """‖ρ₀(v − v*)‖/‖ρ₀v*‖ on a rod with one interval and the exponential weight."""
    problem, (((low, high),),) = solution.problem, solution.problem.region
    x, dx = gauss(np.unique(np.clip([low, high, *solution.grid[0]], low, high)))
    end = problem.horizon
    decay = problem.decay or 1.5
    # Toward T the weight changes by orders within one step, and a plain rule is 20% off.
    nodes = [*solution.times, *(end * (1 - np.geomspace(decay / 100, 1, 12)))]
    t, dt = gauss(np.unique(np.minimum(nodes, end * (1 - decay / 100))))
    squares = np.zeros(2)
    for time, step in zip(t, dt, strict=True):
        weight = ((end - time) / (2 * end)) ** 3 * np.exp(2 * decay * end / (end - time))
        exact = reference.control(x, time)
        squares += step * weight * np.array([solution.control(x, time) - exact, exact]) ** 2 @ dx
    return np.sqrt(squares[0] / squares[1])


class Log:
    """A table's times, and its columns by name."""

    def __init__(self, file):
        self._line = timeline(file, Timing(horizon=1e9))
        self.times = self._line.times

    def column(self, name=None, gaps=False):
        file, index, rows = self._line.file, self._line.index(name), self._line.rows
        present, values = ~(file.missing(index) & gaps), np.full(len(rows), np.nan)
        values[present] = file.numbers(index, rows[present])
        return values
