"""The control problem, with the keys of the problem file."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from math import sqrt
from typing import Any

from heatmix.errors import InputError, suggestion
from heatmix.model.model import Model
from heatmix.model.outputs import Readings, Trajectory
from heatmix.problem import build_model
from heatmix.problem.stored import lost_in
from heatmix.problem.values import FULL_NAMES, as_lists
from heatmix.problem.weights import DefaultWeight, default_weight

type Function = float | str | Callable[..., Any] | Mapping[str, Any]
"""A number, a formula, a NumPy callable f(x) or f(x, t), or a table's column."""

DEFAULT_TOLERANCE = 1e-4
_UNCHOSEN = DefaultWeight("exponential")


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Find the v that minimises ½‖ρ₀v‖² + ‖y(T) − target‖²/(2ε), where

        C(y_t + u·∇y) − ∇·(c∇y) + d y = f + v on the region,  y(0) = initial,

    and y = 0 on the boundary unless `walls` says otherwise. `heaters`, `tracking` and
    `measurements` add other inputs and outputs. Each of these four sections is a dictionary.

    The keywords are the keys of the problem file; see docs/problem-file.md. A problem is checked
    on construction and cannot be changed: vary it with `dataclasses.replace`.
    """

    box: Any = None
    mesh: Any = None
    horizon: Any = None

    capacity: Function = 1.0
    diffusion: Any = None
    conductivity: Any = None
    velocity: Any = None
    potential: Function = 0.0
    source: Function = 0.0
    initial: Function | None = None
    target: Function = 0.0
    breakpoints: Any = None

    walls: Mapping[Any, Any] | None = None

    region: Any = None
    boundary: Any = None
    lower: float | None = None
    upper: float | None = None
    epsilon: float | None = None
    reach: float | None = None
    reach_rms: float | None = None
    weight: Function = _UNCHOSEN
    decay: float | None = None
    state_weight: Function | None = None

    heaters: Mapping[str, Any] | None = None
    tracking: Mapping[str, Any] | None = None
    measurements: Mapping[str, Any] | None = None

    tolerance: float | None = None
    formulation: str | None = None
    degree: Any = None
    cells: Any = None
    steps: int | None = None
    grid: Any = None
    times: Any = None
    r: float | None = None
    solver: str | None = None
    stabilisation: float | None = None
    elements: str | None = None

    def __new__(cls, **keys: Any) -> "Problem":
        for key in keys:
            if key not in FULL_NAMES:
                raise InputError(f"the key {key!r} is unknown; {suggestion(key, FULL_NAMES)}")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        keys = vars(self)
        keys |= {f.name: f.default for f in dataclasses.fields(self) if keys[f.name] is None}
        keys |= build_model.normalised(keys)
        build_model.check(self._model, keys)

    def __repr__(self) -> str:
        return f"Problem({', '.join(f'{k}={v!r}' for k, v in given_keys(self).items())})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy or send the keys alone, as a pool of processes would."""
        return partial(Problem, **as_lists(given_keys(self))), ()

    @cached_property
    def _model(self) -> Model:
        return build_model.translate(vars(self))


def model_of(problem: Problem) -> Model:
    """The problem's functions as expressions."""
    return problem._model


def penalty_of(problem: Problem) -> float | None:
    """The ε of the model's first output, or None if it is to be searched for."""
    if problem.measurements:
        return problem.measurements.get("regularisation")
    if problem.tracking and isinstance(model_of(problem).outputs[0], Trajectory):
        return float(problem.tracking["epsilon"])
    return problem.epsilon


def distance_of(problem: Problem) -> float | None:
    """The ‖Oy − w‖ that is wanted of the model's first output, or None if its ε is given."""
    model = model_of(problem)
    if problem.measurements and isinstance(readings := model.outputs[0], Readings):
        noise = problem.measurements.get("noise")
        return None if noise is None else float(noise * sqrt(readings.count))
    return (
        problem.reach
        if problem.reach_rms is None
        else problem.reach_rms * sqrt(model.domain.volume)
    )


def given_keys(problem: Problem) -> dict[str, Any]:
    """The keys that differ from their defaults."""
    defaults = {field.name: field.default for field in dataclasses.fields(problem)}
    if isinstance(problem.weight, DefaultWeight) or problem.weight == _UNCHOSEN:
        defaults["weight"] = default_weight(vars(problem))
    return {k: value for k in defaults if (value := getattr(problem, k)) != defaults[k]}


def lost_keys(problem: Problem) -> list[str]:
    """In a problem from a saved solution, the keys that held callables."""
    return [key for key in FULL_NAMES if lost_in(getattr(problem, key))]


def varied(problem: Problem, **changes: Any) -> Problem:
    """The problem with some keys changed, or itself if there are none."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a heatmix.Problem, not {as_lists(problem)!r}; read a file with "
            "heatmix.load(path)"
        )
    return dataclasses.replace(problem, **changes) if changes else problem
