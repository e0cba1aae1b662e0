"""The public `System`, and the checks of what it is given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from heatmix.arrays import Array
from heatmix.errors import InputError, suggestion
from heatmix.problem import method, normalise
from heatmix.problem.values import bad, blaming, choice
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.libraries import WORLD
from heatmix.systems.inspection import depends_on, derivative, is_affine

# isort: split
import ufl

TIMED_EFFORT = (
    "effort cannot change in time; to make the control dearer at some times, divide it in the "
    "residual by the root of its price"
)
_ONE_PENALTY = "miss needs one of epsilon and reach, and not both; None unsets one"
_NUMBERS: dict[str, Callable[[object], object]] = {
    **dict.fromkeys(("horizon", "reach"), normalise.above_zero),
    **dict.fromkeys(("lower", "upper"), normalise.limit),
    "epsilon": normalise.epsilon,
    "decay": normalise.decay,
    "tolerance": method.tolerance,
    "steps": method.steps,
    "weight": lambda value: choice(value, ("exponential", "uniform")),
    "breakpoints": lambda value: tuple(map(normalise.scalar, normalise.as_list(value))),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class System:
    """Find the v that minimises ½∫ρ₀² effort dt + miss(T)/(2ε) + ½∫tracking dt, where residual = 0.

    It is checked on construction and cannot be changed: vary it with `dataclasses.replace`. A
    solve sets `state`, `rate`, `control` and `time` as it goes, and leaves them as it found them.
    `simulate` needs only the residual, the state, the rate and the horizon.

    Attributes:
        residual: A form that is linear in its test function, which is in the state's space.
        state: In any space, mixed too. Its values now are the start.
        rate: In the same space. It stands for ∂y/∂t in the residual.
        control: In any space on the same mesh. Its unknowns that `effort` does not see are zero.
            For a nonlinear residual, its values are the first guess.
        effort: A quadratic form of the control, with no test function.
        horizon: The final time T.
        miss: A quadratic function of the state, whose value at T is `final_norm`².
        epsilon: The penalty on the miss, above zero.
        reach: In place of `epsilon`: the `final_norm` that is allowed.
        tracking: Like `miss`, but for all times.
        bcs: Dirichlet conditions on the state.
        time: A constant that stands for t in the forms.
        update: Called with t before each assembly, to set data such as a condition's function.
        breakpoints: Times at which data jump or are brief, if the forms do not show it.
        weight: "exponential", the default with a miss, or "uniform".
        decay: k in the exponential weight.
        lower: A bound on each of the control's unknowns.
        upper: The same from above.
        tolerance: The relative error wanted in the control or the simulation, 1e-4 by default.
        steps: One solve on so many equal steps, which are cut only where data jump or peak.
    """

    residual: ufl.Form
    state: dolfinx.fem.Function
    rate: dolfinx.fem.Function
    control: dolfinx.fem.Function | None = None
    effort: ufl.Form | None = None
    horizon: float
    miss: ufl.Form | None = None
    epsilon: float | None = None
    reach: float | None = None
    tracking: ufl.Form | None = None
    bcs: Sequence[dolfinx.fem.DirichletBC] = ()
    time: dolfinx.fem.Constant | None = None
    update: Callable[[float], object] | None = None
    breakpoints: Sequence[float] = ()
    weight: str | None = None
    decay: float | None = None
    lower: float | None = None
    upper: float | None = None
    tolerance: float | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        keys = vars(self)
        for key, shape in _NUMBERS.items():
            if keys[key] is not None or key == "horizon":
                with blaming(key, keys[key]):
                    keys[key] = shape(keys[key])
        keys["bcs"] = tuple(normalise.as_list(self.bcs) if self.bcs else ())
        _check_functions(self)
        _check_residual(self)
        _check_objective(self)
        _check_numbers(self)
        keys["_start"] = self.state.x.array.copy()


def start_of(system: System) -> Array:
    """The state's values when the system was made."""
    start: Array = vars(system)["_start"]
    return start


def with_changes(system: System, keys: Mapping[str, Any]) -> System:
    """The system with other values of some keys, and with the start that it had."""
    known = [field.name for field in fields(System)]
    for key in keys.keys() - known:
        raise InputError(f"the key {key!r} is unknown for a system; {suggestion(key, known)}")
    changed = replace(system, **keys) if keys else system
    if changed.state is system.state:
        vars(changed)["_start"] = start_of(system)
    return changed


def has_exponential_weight(system: System) -> bool:
    return system.weight == "exponential" or (system.weight is None and system.miss is not None)


def functions_of(system: System) -> dict[str, dolfinx.fem.Function]:
    """The rate, the state, and the control if there is one."""
    control = {} if system.control is None else {"control": system.control}
    return {"rate": system.rate, "state": system.state} | control


def require_objective(system: System) -> None:
    """What a solve needs, and a simulation does not."""
    _require_function("control", system.control)
    _require_form("effort", system.effort, 0, "")
    is_weighed = system.epsilon is not None or system.reach is not None
    if system.miss is None and (is_weighed or system.tracking is None):
        raise InputError("miss is missing; give it with epsilon or reach, or give tracking alone")
    if system.miss is not None and not is_weighed:
        raise InputError(_ONE_PENALTY)


def _require_function(key: str, function: object) -> None:
    if not isinstance(function, dolfinx.fem.Function):
        raise InputError(f"{key} must be a dolfinx.fem.Function, not {type(function).__name__}")


def _check_functions(system: System) -> None:
    functions, control = functions_of(system), system.control
    for key, function in functions.items():
        _require_function(key, function)
    if len(set(map(id, functions.values()))) < len(functions):
        raise InputError("state, rate and control must be three separate functions")
    space = system.state.function_space
    if system.rate.function_space != space:
        raise InputError("rate must be in the space of the state: fem.Function(y.function_space)")
    if control is not None and control.function_space.mesh is not space.mesh:
        raise InputError(
            "control must be on the state's mesh; to confine it, give effort a measure like dx(1)"
        )
    if space.mesh.comm.size != WORLD.size:
        raise InputError("the mesh must be divided among all ranks; make it on MPI.COMM_WORLD")
    for bc in system.bcs:
        is_condition = isinstance(bc, dolfinx.fem.DirichletBC)
        if not is_condition or not space._cpp_object.contains(bc.function_space):
            raise InputError("bcs must list fem.dirichletbc on the state's space or its parts")
        if control is not None and bc.g is control._cpp_object:
            raise InputError(
                "the control cannot be the value of a Dirichlet condition; impose that weakly in "
                "the residual, as Nitsche's method does"
            )
    if system.time is not None and (
        not isinstance(system.time, dolfinx.fem.Constant) or system.time.ufl_shape
    ):
        raise InputError("time must be a scalar dolfinx.fem.Constant")
    if system.update is not None and not callable(system.update):
        raise InputError("update must be a function of the time t")


def _require_form(key: str, form: object, rank: int, mend: str) -> None:
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(f"{key} must be a UFL form that is not zero: an integrand times a measure")
    if len(form.arguments()) != rank:
        raise InputError(f"{key} is a form of rank {len(form.arguments())}, not {rank}; {mend}")


def _check_residual(system: System) -> None:
    residual = system.residual
    mend = "write it with the state, the rate and one test function, and with no trial function"
    _require_form("residual", residual, 1, mend)
    if residual.arguments()[0].ufl_function_space() != system.state.function_space:
        raise InputError("the residual's test function must be in the space of the state")
    for key, term in (("rate", "inner(rate, w)*dx"), ("control", "-inner(control, w)*dx")):
        if key in functions_of(system) and derivative(residual, getattr(system, key)).empty():
            raise InputError(f"the residual does not use the {key}; add a term such as {term}")


def _check_objective(system: System) -> None:
    unknowns = functions_of(system)
    for key, of in (("effort", "control"), ("miss", "state"), ("tracking", "state")):
        if (form := getattr(system, key)) is None or of not in unknowns:
            continue
        example = f"inner({of}, {of})*dx"
        _require_form(key, form, 0, f"write it with no test or trial function, as in {example}")
        for name, other in unknowns.items():
            if name != of and depends_on(form, other):
                raise InputError(f"{key} may depend on the {of} alone, and it holds the {name}")
        slope = derivative(form, unknowns[of])
        if not is_affine(slope, unknowns[of]) or derivative(slope, unknowns[of]).empty():
            raise InputError(f"{key} is not quadratic in the {of}; write a square, as in {example}")
    if isinstance(system.effort, ufl.Form) and depends_on(system.effort, system.time):
        raise InputError(TIMED_EFFORT)


def _check_numbers(system: System) -> None:
    if system.epsilon == 0:
        reason = "a system's miss cannot be made zero; give reach, the final norm that is allowed"
        raise bad("epsilon", 0, reason + ", or an epsilon above zero")
    if system.epsilon is not None and system.reach is not None:
        raise InputError(_ONE_PENALTY)
    if system.decay is not None and not has_exponential_weight(system):
        raise bad("decay", system.decay, "it belongs to the exponential weight; remove it")
    if any(not 0 <= t <= system.horizon for t in system.breakpoints or ()):
        raise bad("breakpoints", system.breakpoints, "they must lie between 0 and the horizon")
    if system.lower is not None and system.upper is not None and system.lower > system.upper:
        raise bad("lower", system.lower, f"it is above upper = {system.upper:g}; swap the two")
    if has_exponential_weight(system) and not (system.lower or 0) <= 0 <= (system.upper or 0):
        key = "lower" if (system.lower or 0) > 0 else "upper"
        reason = (
            "the weight is infinite at T, so only a control that falls to 0 there has a finite "
            'cost; let the bounds include 0, or set weight = "uniform"'
        )
        raise bad(key, getattr(system, key), reason)
