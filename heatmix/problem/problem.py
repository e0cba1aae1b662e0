"""The public `Problem`: the keys of a problem file, normalised and checked, with their model."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import sqrt

from heatmix.errors import InputError, suggestion
from heatmix.meshes.from_dolfinx import with_cell_tags, with_facet_tags
from heatmix.model.domain import Domain
from heatmix.model.model import Model
from heatmix.model.outputs import Trajectory
from heatmix.problem.build_model import build_model, check_model
from heatmix.problem.domain import build_domain
from heatmix.problem.keys import (
    FULL_NAMES,
    KEYS,
    SECTIONS,
    Keys,
    blaming_key,
    check_combination,
    default_weight,
)
from heatmix.problem.normalise import DefaultWeight
from heatmix.problem.objects import copied
from heatmix.problem.parameters import bound, values_of
from heatmix.problem.translate import lost_in
from heatmix.problem.values import as_lists

DEFAULT_TOLERANCE = 1e-4
_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Keys)}


@dataclass(frozen=True, kw_only=True)
class Problem(Keys):
    """Find the v that minimises ½‖ρ₀v‖² + ‖y(T) − target‖²/(2ε), where

        C(y_t + u·∇y) − ∇·(c∇y) + d y = f + v on the region,  y(0) = initial,

    and y = 0 on the boundary unless `walls` says otherwise. `heaters`, `tracking` and
    `measurements` add other inputs and outputs. Each of these four sections is a dictionary.

    The keywords are the keys of the problem file; see docs/problem-file.md. A problem is checked
    on construction and cannot be changed: vary it with `dataclasses.replace`.
    """

    def __new__(cls, **keys: object) -> "Problem":
        for key in keys:
            if key not in FULL_NAMES:
                raise InputError(f"the key {key!r} is unknown; {suggestion(key, FULL_NAMES)}")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        values = vars(self)  # the way to write to a frozen instance
        values |= {name: default for name, default in _DEFAULTS.items() if values[name] is None}
        if isinstance(self.weight, DefaultWeight):
            values["weight"] = default_weight(self)
        check_combination(self)
        values |= _normalised(self, ["parameters"], None)
        others = [name for name in KEYS if name != "parameters"]
        if parameters := values_of(self.parameters):
            values |= {name: bound(values[name], parameters) for name in others}
        # The domain comes first, since other keys are read for its axes and its faces.
        values |= _normalised(self, SECTIONS["domain"], None)
        for name, tagged in (("cell_tags", with_cell_tags), ("facet_tags", with_facet_tags)):
            if values[name] is not None:  # they become the mesh's groups, as a file's do
                with blaming_key(self, name):
                    values |= {"mesh": tagged(values["mesh"], values[name]), name: None}
        others = [name for name in others if name not in SECTIONS["domain"]]
        values |= _normalised(self, others, build_domain(self))
        check_model(self._model, self)

    def __repr__(self) -> str:
        return f"Problem({', '.join(f'{k}={v!r}' for k, v in given_keys(self).items())})"

    def __reduce__(self) -> tuple[Callable[..., "Problem"], tuple[object]]:
        """Copy or send the keys alone, as a pool of processes would."""
        return problem_from, (as_lists(given_keys(self)),)

    @cached_property
    def _model(self) -> Model:
        return build_model(self)


def _normalised(keys: Keys, names: Iterable[str], domain: Domain | None) -> dict[str, object]:
    values = {}
    for name in names:
        if (given := getattr(keys, name)) is not None:
            with blaming_key(keys, name):
                values[name] = KEYS[name].normalised(copied(given), domain)
    return values


def problem_from(keys: Mapping[str, object]) -> Problem:
    """The problem with values as a user gave them, whose types only its construction checks."""
    return Problem(**keys)  # type: ignore[arg-type]


def varied(problem: Problem, **changes: object) -> Problem:
    """The problem with some keys changed, or itself if there are none."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a heatmix.Problem, not {as_lists(problem)!r}; read a file with "
            "heatmix.load(path)"
        )
    return dataclasses.replace(problem, **changes) if changes else problem  # type: ignore[arg-type]


def model_of(problem: Problem) -> Model:
    """The problem's functions as expressions."""
    return problem._model


def penalty_of(problem: Problem) -> float | None:
    """The ε of the model's first output, or None if it is to be searched for."""
    if problem.measurements:
        return problem.measurements.get("regularisation")
    if problem.tracking and isinstance(model_of(problem).outputs[0], Trajectory):
        return problem.tracking["epsilon"]
    return problem.epsilon


def distance_of(problem: Problem) -> float | None:
    """The ‖y(T) − y_T‖ that is asked for, or None if its ε is given."""
    if problem.reach_rms is not None:
        return problem.reach_rms * sqrt(model_of(problem).domain.volume)
    return problem.reach


def given_keys(problem: Problem) -> dict[str, object]:
    """The keys that differ from their defaults."""
    defaults = dict(_DEFAULTS)
    if isinstance(problem.weight, DefaultWeight) or problem.weight == defaults["weight"]:
        defaults["weight"] = default_weight(problem)
    return {k: value for k in defaults if (value := getattr(problem, k)) != defaults[k]}


def lost_keys(problem: Problem) -> list[str]:
    """In a problem from a saved solution, the keys that held callables."""
    return [key for key in FULL_NAMES if lost_in(getattr(problem, key))]
