"""The keys of a problem, each declared once: its type, section, normaliser, meaning and default.

The keywords of `Problem`, the sections of the problem file, and the errors about a missing or
misplaced key all follow from `Keys`. The keys inside a wall, a heater and so on are declared in the
same way, in the file of their section.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Annotated

from heatmix.decoding import PathLike
from heatmix.errors import InputError
from heatmix.meshes.from_dolfinx import DolfinxMesh, Tags
from heatmix.meshes.mesh import Mesh
from heatmix.model.coordinates import METRES, SHELLS, TEMPERATURE_UNITS
from heatmix.problem import method, normalise
from heatmix.problem.heaters import HeaterKeys, read_heaters
from heatmix.problem.limits import LimitKeys, PlaceKeys, read_limits, read_reach_on
from heatmix.problem.measurements import MeasurementKeys, read_measurements
from heatmix.problem.normalise import (
    DefaultWeight,
    Diffusivity,
    Function,
    Material,
    Region,
    TimeFunction,
    Velocity,
    above_zero,
    function,
    time_function,
)
from heatmix.problem.parameters import Parameters, read_parameters
from heatmix.problem.probes import Probes, read_probes
from heatmix.problem.sections import Key, declared
from heatmix.problem.tracking import TrackingKeys, read_tracking
from heatmix.problem.values import bad, blaming, choice, count
from heatmix.problem.walls import WallEntries, read_walls

_domain = partial(Key, section="domain")
_equation = partial(Key, section="equation")
_control = partial(Key, section="control")
_method = partial(Key, section="method")


@dataclass(frozen=True, kw_only=True)
class Keys:
    """The values of a problem's keys. `Problem` normalises and checks them."""

    parameters: Annotated[Parameters | None, Key(read_parameters, "names for numbers")] = None

    box: Annotated[
        Sequence[Sequence[float]] | None,
        _domain(normalise.box, "the body, as a box", required="[[0, 1]]", alternatives=("mesh",)),
    ] = None
    mesh: Annotated[
        PathLike | DolfinxMesh | Mesh | None, _domain(normalise.mesh, "the body, as a mesh")
    ] = None
    cell_tags: Annotated[Tags | None, _domain(normalise.tags, "the groups of cells")] = None
    facet_tags: Annotated[Tags | None, _domain(normalise.tags, "the groups of facets")] = None
    horizon: Annotated[float | None, _domain(above_zero, "the final time T", required="0.5")] = None
    coordinates: Annotated[str, _domain(partial(choice, options=SHELLS), "what the axes are")] = (
        "cartesian"
    )
    length_unit: Annotated[
        str | None, _domain(partial(choice, options=METRES), "the unit of every position")
    ] = None
    depth: Annotated[float | None, _domain(above_zero, "the depth of a flat 2D body")] = None
    temperature_unit: Annotated[
        str | None, _domain(partial(choice, options=TEMPERATURE_UNITS), "the unit of temperatures")
    ] = None

    capacity: Annotated[
        Material[TimeFunction], _equation(normalise.capacity, "C(x) > 0", may_be_zero=False)
    ] = 1.0
    diffusion: Annotated[
        Material[Diffusivity] | None,
        _equation(
            normalise.diffusion,
            "c(x)",
            required="0.1",
            alternatives=("conductivity",),
            may_be_zero=False,
        ),
    ] = None
    conductivity: Annotated[
        Material[Diffusivity] | None,
        _equation(normalise.diffusion, "another name for c(x)", may_be_zero=False),
    ] = None
    velocity: Annotated[Material[Velocity] | None, _equation(normalise.velocity, "u(x)")] = None
    potential: Annotated[TimeFunction, _equation(time_function, "d(x, t)")] = 0.0
    source: Annotated[Material[TimeFunction], _equation(normalise.source, "f(x, t)")] = 0.0
    initial: Annotated[
        Function | None, _equation(normalise.initial, "y₀(x)", required='"sin(pi*x)"')
    ] = None
    target: Annotated[Function, _equation(function, "y_T(x)")] = 0.0
    breakpoints: Annotated[
        Mapping[str, Sequence[float]] | None,
        _equation(normalise.breakpoints, "where callables jump or are narrow"),
    ] = None

    walls: Annotated[WallEntries | None, Key(read_walls, "what each wall prescribes")] = None

    region: Annotated[
        Region | None,
        _control(
            normalise.region,
            "where v acts",
            required="[[0.2, 0.5]]",
            alternatives=("boundary", "heaters"),
            may_be_zero=False,
        ),
    ] = None
    boundary: Annotated[
        Sequence[str] | None, _control(normalise.boundary, "the walls on which v acts")
    ] = None
    lower: Annotated[float | None, _control(normalise.limit, "the least value of v")] = None
    upper: Annotated[float | None, _control(normalise.limit, "the largest value of v")] = None
    epsilon: Annotated[
        float | None,
        _control(
            normalise.epsilon,
            "the penalty ε",
            required="1e-4",
            alternatives=("reach", "reach_rms", "reach_max", "tracking", "limits"),
        ),
    ] = None
    reach: Annotated[float | None, _control(above_zero, "the ‖y(T) − y_T‖ that is allowed")] = None
    reach_rms: Annotated[float | None, _control(above_zero, "`reach` as a root mean square")] = None
    reach_max: Annotated[float | None, _control(above_zero, "the largest miss")] = None
    reach_on: Annotated[PlaceKeys | None, _control(read_reach_on, "where the miss counts")] = None
    hold: Annotated[float | None, _control(normalise.duration, "how long `reach_max` is met")] = (
        None
    )
    minimise: Annotated[
        str | None, _control(partial(choice, options=("effort", "energy", "time")), "the objective")
    ] = None
    supply: Annotated[float | None, _control(above_zero, "the most for all heaters")] = None
    segments: Annotated[int | None, _control(partial(count, most=50), "the most pieces")] = None
    weight: Annotated[Function, _control(normalise.weight, "the control's weight ρ₀")] = (
        DefaultWeight("exponential")
    )
    decay: Annotated[float | None, _control(normalise.decay, "k in the exponential weight")] = None
    state_weight: Annotated[
        Function | None, _control(function, "the state's weight ρ", may_be_zero=False)
    ] = None

    heaters: Annotated[Mapping[str, HeaterKeys] | None, Key(read_heaters, "curves to find")] = None
    probes: Annotated[Probes | None, Key(read_probes, "points to report on")] = None
    tracking: Annotated[TrackingKeys | None, Key(read_tracking, "a profile to follow")] = None
    limits: Annotated[Mapping[str, LimitKeys] | None, Key(read_limits, "on the temperature")] = None
    measurements: Annotated[MeasurementKeys | None, Key(read_measurements, "data to fit")] = None

    tolerance: Annotated[float | None, _method(method.tolerance, "the relative error")] = None
    formulation: Annotated[str | None, _method(method.formulation, "the formulation")] = None
    degree: Annotated[int | Sequence[int] | None, _method(method.degree, "the degree of φ")] = None
    cells: Annotated[int | Sequence[int] | None, _method(method.cells, "uniform cells")] = None
    steps: Annotated[int | None, _method(method.steps, "uniform steps")] = None
    grid: Annotated[Sequence[Sequence[float]] | None, _method(method.grid, "nodes in space")] = None
    times: Annotated[Sequence[float] | None, _method(method.times, "nodes in time")] = None
    r: Annotated[float | None, _method(above_zero, "the augmentation parameter")] = None
    solver: Annotated[str | None, _method(method.solver, "the linear solver")] = None
    stabilisation: Annotated[
        float | None, _method(method.stabilisation, "η of the stabilised III")
    ] = None
    elements: Annotated[str | None, _method(method.elements, "the kind of element")] = None


KEYS = declared(Keys)
SECTIONS = {
    section: tuple(name for name, key in KEYS.items() if key.section == section)
    for section in dict.fromkeys(key.section for key in KEYS.values() if key.section)
}
"""The sections whose keys are keywords."""
WHOLE_SECTIONS = tuple(name for name, key in KEYS.items() if not key.section)
"""The sections that are each one keyword."""
FULL_NAMES = {name: f"{section}.{name}" for section, names in SECTIONS.items() for name in names}
FULL_NAMES |= {section: section for section in WHOLE_SECTIONS}


def bad_key(keys: Keys, name: str, reason: str) -> InputError:
    """The error for a keyword: its full name, its value, and the reason with the mend."""
    return bad(FULL_NAMES[name], getattr(keys, name), reason)


def blaming_key(keys: Keys, name: str) -> AbstractContextManager[None]:
    return blaming(FULL_NAMES[name], getattr(keys, name))


def first_given(keys: Keys, *names: str) -> str | None:
    return next((name for name in names if getattr(keys, name) is not None), None)


def steers_final_state(keys: Keys) -> bool:
    return first_given(keys, "epsilon", "reach", "reach_rms", "reach_max") is not None


def default_weight(keys: Keys) -> DefaultWeight:
    """The exponential weight serves y(T), but would silence a hold and spoil a short plan."""
    is_effort = str(keys.minimise or "effort").strip().lower() == "effort"
    fades = (
        steers_final_state(keys) and is_effort and not first_given(keys, "reach_max", "segments")
    )
    return DefaultWeight("exponential" if fades else "uniform")


def asks_for_control(keys: Keys) -> bool:
    return any(_is_given(getattr(keys, name)) for name in (*SECTIONS["control"], "tracking"))


def check_combination(keys: Keys, to_solve: bool = False) -> None:
    """Each key that is needed is there, and none stands beside one that excludes it.

    Keys that ask for no control describe a simulation, unless they are `to_solve`.
    """
    reconstructs = _is_given(keys.measurements)
    if reconstructs:
        _check_no_control(keys)
    is_asked = any(_is_given(getattr(keys, name)) for name in SECTIONS["control"])
    controls = not reconstructs and (to_solve or is_asked)
    for name, key in KEYS.items():
        if key.required and (controls or key.section != "control"):
            _check_required(keys, name, key)


def _check_required(keys: Keys, name: str, key: Key) -> None:
    """Of a key and its alternatives, just one is given. A whole section may stand beside it."""
    rivals = [other for other in key.alternatives if other not in WHOLE_SECTIONS]
    sections = [other for other in key.alternatives if other in WHOLE_SECTIONS]
    given = [each for each in (name, *rivals) if getattr(keys, each) is not None]
    if len(given) > 1:
        raise bad_key(keys, given[1], f"{FULL_NAMES[given[0]]} is given too; keep one of the two")
    if not given and not any(_is_given(getattr(keys, section)) for section in sections):
        others = [FULL_NAMES[other] for other in rivals] + [f"[{other}]" for other in sections]
        instead = ", or give " + " or ".join(others) if others else ""
        raise InputError(f"{FULL_NAMES[name]} is missing; add {name} = {key.required}{instead}")


def _check_no_control(keys: Keys) -> None:
    for name in (*SECTIONS["control"], "tracking", "limits"):
        is_harmless = name == "weight" and str(keys.weight).lower() == "uniform"
        if _is_given(getattr(keys, name)) and not is_harmless:
            reason = "it belongs to a control problem, and [measurements] to a reconstruction"
            raise bad_key(keys, name, reason + "; keep one of the two")


def _is_given(value: object) -> bool:
    if isinstance(value, Mapping):
        return any(item is not None for item in value.values())
    return value is not None and not isinstance(value, DefaultWeight)
