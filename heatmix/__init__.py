"""The cheapest heating or cooling that brings a body to a target temperature.

    problem = heatmix.load("problem.toml")
    solution = heatmix.solve(problem)

Each name is imported on first use, so that the command starts without MPI, DOLFINx or VTK.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from heatmix.errors import HeatmixError, HeatmixWarning, InputError, SolverError
from heatmix.runtime import failure as _failure

if TYPE_CHECKING:
    from heatmix.driver.controller import Controller, reconstruct, simulate, solve
    from heatmix.driver.solution import Solution, load_solution
    from heatmix.driver.system_solution import SystemSolution
    from heatmix.io.problem_file import load
    from heatmix.problem.problem import Problem
    from heatmix.research.analysis import analyse
    from heatmix.research.series import exact
    from heatmix.research.study import study
    from heatmix.systems.system import System

__version__ = "0.1.0"
__all__ = [
    "Controller",
    "HeatmixError",
    "HeatmixWarning",
    "InputError",
    "Problem",
    "Solution",
    "SolverError",
    "System",
    "SystemSolution",
    "analyse",
    "exact",
    "load",
    "load_solution",
    "reconstruct",
    "simulate",
    "solve",
    "study",
]

_HOMES = {
    "Controller": "driver.controller",
    "Problem": "problem.problem",
    "Solution": "driver.solution",
    "System": "systems.system",
    "SystemSolution": "driver.system_solution",
    "analyse": "research.analysis",
    "exact": "research.series",
    "load": "io.problem_file",
    "load_solution": "driver.solution",
    "reconstruct": "driver.controller",
    "simulate": "driver.controller",
    "solve": "driver.controller",
    "study": "research.study",
}

if _failure.launched_rank() is not None:
    _failure.watch_exit()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'heatmix' has no attribute {name!r}")
    return getattr(import_module(f"heatmix.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
