"""The control problem, with the keys of the problem file."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from heatmix.errors import InputError, suggestion
from heatmix.expressions.bounds import FACES, Bounds
from heatmix.expressions.calculus import log_magnitude
from heatmix.model.equation import Diffusion, Equation, Reaction
from heatmix.model.inputs import FreeField
from heatmix.model.model import Model
from heatmix.model.outputs import FinalState
from heatmix.model.support import Support
from heatmix.model.walls import HeldWall
from heatmix.problem import normalise
from heatmix.problem.consistency import check_combination, check_method
from heatmix.problem.soundness import check_data, check_positive
from heatmix.problem.translate import Computed, Translator
from heatmix.problem.values import FULL_NAMES, as_lists, blaming

type Function = float | str | Callable[..., Any]
"""A number, a formula, or a NumPy callable f(x) or f(x, t)."""

DEFAULT_DECAY = 1.5
DEFAULT_TOLERANCE = 1e-4


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Find the v that minimises ½‖ρ₀v‖² + ‖y(T) − target‖²/(2ε), where

        y_t − ∇·(c∇y) + d y = f + v on the region,  y = 0 on the boundary,  y(0) = initial.

    The keywords are the keys of the problem file; see docs/problem-file.md. A problem is checked
    on construction and cannot be changed: vary it with `dataclasses.replace`.
    """

    box: Any = None
    mesh: Any = None
    horizon: Any = None

    diffusion: Any = None
    potential: Function = 0.0
    source: Function = 0.0
    initial: Function | None = None
    target: Function = 0.0
    breakpoints: Any = None

    region: Any = None
    boundary: Any = None
    epsilon: float | None = None
    reach: float | None = None
    weight: Function = "exponential"
    decay: float | None = None
    state_weight: Function | None = None

    tolerance: float | None = None
    formulation: str | None = None
    degree: Any = None
    cells: Any = None
    steps: int | None = None
    grid: Any = None
    times: Any = None
    r: float | None = None
    solver: str | None = None

    def __new__(cls, **keys: Any) -> "Problem":
        for key in keys:
            if key not in FULL_NAMES:
                raise InputError(f"the key {key!r} is unknown; {suggestion(key, FULL_NAMES)}")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if getattr(self, field.name) is None:
                object.__setattr__(self, field.name, field.default)
        check_combination(vars(self))
        self._shape({"box": normalise.box, "mesh": normalise.mesh, "horizon": normalise.above_zero})
        self._shape(normalise.for_keys(self._bounds().limits))
        check_data(self._model, vars(self))
        check_method(self._model, vars(self))

    def __repr__(self) -> str:
        return f"Problem({', '.join(f'{k}={v!r}' for k, v in given_keys(self).items())})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy or send the keys alone, as a pool of processes would."""
        return partial(Problem, **as_lists(given_keys(self))), ()

    def _shape(self, shapers: dict[str, Callable[[Any], Any]]) -> None:
        for key, shape in shapers.items():
            if (value := getattr(self, key)) is not None:
                with blaming(key, value):
                    object.__setattr__(self, key, shape(value))

    def _bounds(self) -> Bounds:
        space = self.box or tuple((float(x.min()), float(x.max())) for x in self.mesh.points.T)
        return Bounds((*space, (0.0, self.horizon)))

    @cached_property
    def _model(self) -> Model:
        bounds = self._bounds()
        reader = Translator(bounds, self.mesh, self.breakpoints)
        functions = {}
        for key in ("potential", "source", "initial", "target", "state_weight"):
            if (value := getattr(self, key)) is not None:
                with blaming(key, value):
                    functions[key] = reader.function(key, value, key not in ("initial", "target"))
        with blaming("diffusion", self.diffusion):
            diffusion = reader.diffusion(self.diffusion)
        with blaming("weight", self.weight):
            if self.weight not in normalise.WEIGHTS:
                check_positive(reader.function("weight", self.weight, True), bounds, self.mesh)
            log_weight, log_state = reader.log_weights(self.weight, self.decay or DEFAULT_DECAY)
        if (state_weight := functions.pop("state_weight", None)) is not None:
            with blaming("state_weight", self.state_weight):
                check_positive(state_weight, bounds, self.mesh)
            log_state = log_magnitude(state_weight)
        if self.boundary:
            supports = tuple(_face(name, bounds) for name in self.boundary)
        else:
            with blaming("region", self.region):
                supports = (Support(reader.region(self.region)),)
        terms = Diffusion(diffusion), Reaction(functions["potential"])
        equation = Equation(len(diffusion), terms, functions["source"])
        if self.mesh is None:
            boundary = tuple(_face(name, bounds) for name in FACES[: 2 * len(diffusion)])
        else:
            boundary = (Support(held=True, facets=np.arange(len(self.mesh.boundary))),)
        walls = (HeldWall("rest", boundary),)
        inputs, outputs = (FreeField(supports),), (FinalState(functions["target"]),)
        return Model(
            bounds,
            self.mesh,
            equation,
            walls,
            functions["initial"],
            inputs,
            outputs,
            log_weight,
            log_state,
        )


def _face(name: str, bounds: Bounds) -> Support:
    axis, end = divmod(FACES.index(name), 2)
    return Support(normal=axis, position=bounds.limits[axis][end], held=True)


def model_of(problem: Problem) -> Model:
    """The problem's functions as expressions."""
    return problem._model


def given_keys(problem: Problem) -> dict[str, Any]:
    """The keys that differ from their defaults."""
    values = ((field, getattr(problem, field.name)) for field in dataclasses.fields(problem))
    return {field.name: value for field, value in values if value != field.default}


def lost_keys(problem: Problem) -> list[str]:
    """In a problem from a saved solution, the keys that held callables."""

    def is_lost(value: Any) -> bool:
        if isinstance(value, Mapping):
            return any(map(is_lost, value.values()))
        return isinstance(value, Computed) and value.lost

    return [key for key in FULL_NAMES if is_lost(getattr(problem, key))]


def varied(problem: Problem, **changes: Any) -> Problem:
    """The problem with some keys changed, or itself if there are none."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a heatmix.Problem, not {problem!r}; read a file with heatmix.load(path)"
        )
    return dataclasses.replace(problem, **changes) if changes else problem
