"""The one problem that every stage computes with."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import (
    ONE,
    TEMPERATURE,
    ZERO,
    Coordinates,
    Evaluator,
    Expression,
    exp,
)
from heatmix.expressions.sampling import Bounds
from heatmix.model.domain import Domain
from heatmix.model.equation import Equation
from heatmix.model.inputs import FreeField, Functions, Heater, Input, is_bounded
from heatmix.model.limits import Specification
from heatmix.model.nonlinear import Exchange, Nonlinearity
from heatmix.model.outputs import FinalState, Output, Trajectory
from heatmix.model.samples import variables_of
from heatmix.model.support import BODY, Support
from heatmix.model.walls import Boundary, Wall
from heatmix.model.weight import Weight


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise ½‖v‖² + Σ ‖Oy − w‖²/(2ε) over the inputs v, where y solves the equation."""

    domain: Domain
    equation: Equation
    boundary: Boundary
    initial: Expression
    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    """The first has no penalty of its own."""
    weight: Weight
    notes: tuple[str, ...] = ()
    """What was assumed, moved or left out in reading the data."""
    nonlinear: Nonlinearity = dataclasses.field(default_factory=Nonlinearity)
    known_heaters: tuple[Heater, ...] = ()
    probes: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    starts_steady: bool = False
    """If so, `initial` is only a first guess of the steady state at t = 0."""
    stays_steady: bool = False
    """Whether that state alone is asked for, though the data may change."""
    specification: Specification | None = None

    @property
    def asked(self) -> Specification:
        """The specification, for the code that serves only a model which has one."""
        assert self.specification is not None
        return self.specification

    def until(self, horizon: float) -> "Model":
        """The same data up to another end. A formula's T keeps its value."""
        if horizon == self.horizon:
            return self
        replace = dataclasses.replace
        bounds = Bounds((*self.domain.bounds.limits[:-1], (0, horizon)))
        domain, weight = replace(self.domain, bounds=bounds), replace(self.weight, bounds=bounds)
        boundary = replace(self.boundary, domain=domain)
        return replace(self, domain=domain, boundary=boundary, weight=weight)

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    @property
    def horizon(self) -> float:
        return self.domain.horizon

    @cached_property
    def control_supports(self) -> tuple[Support, ...]:
        return tuple(support for each in self.inputs for support in each.supports)

    @property
    def heated_supports(self) -> tuple[Support, ...]:
        """Those of the known heaters too."""
        return (*self.control_supports, *(s for each in self.known_heaters for s in each.supports))

    @property
    def controls_a_temperature(self) -> bool:
        return any(support.held for support in self.control_supports)

    @property
    def field(self) -> FreeField | None:
        return next((each for each in self.inputs if isinstance(each, FreeField)), None)

    @property
    def heaters(self) -> dict[str, Heater]:
        return {each.name: each for each in self.inputs if isinstance(each, Heater)}

    @property
    def all_heaters(self) -> dict[str, Heater]:
        """Those whose curves are known too."""
        return self.heaters | {each.name: each for each in self.known_heaters}

    @property
    def supplied(self) -> dict[str, Heater]:
        """Those that share the supply. Degrees are not added to heat."""
        every = self.all_heaters.items()
        of_heat = {
            n: h for n, h in every if not h.transfers and not any(s.held for s in h.supports)
        }
        return of_heat or self.all_heaters

    def switches(self, heater: Heater) -> bool:
        """Whether its best curve is that of a `Hamiltonian`, which jumps to its upper bound.

        To follow a profile or readings, such a curve would jump to and fro without end. There the
        smooth curve that is stationary is found instead.
        """
        steers = all(isinstance(output, FinalState) for output in self.outputs)
        is_free = heater.curve is None and self.specification is None
        return self._radiates(heater) and steers and 0 < heater.upper < np.inf and is_free

    def _radiates(self, heater: Heater) -> bool:
        walls = (term for term in self.nonlinear.terms if isinstance(term, Exchange))
        return any(term.holds(heater.drive) and not term.emissivity.is_zero for term in walls)

    @property
    def flicker(self) -> str | None:
        """Why a control may be out of the method's reach, if a radiating oven has to track."""
        if self.specification is None and any(isinstance(o, Trajectory) for o in self.outputs):
            for name in (name for name, each in self.heaters.items() if self._radiates(each)):
                return (
                    f"The heater {name} radiates, so ever shorter pulses follow the profile more "
                    f"cheaply, and no curve is best; give heaters.{name}.rate or control.segments"
                )
        return None

    @property
    def has_switches(self) -> bool:
        return any(map(self.switches, self.heaters.values()))

    @property
    def is_controllability(self) -> bool:
        """Whether it is linear, its one input is an unbounded field, and its one output y(T)."""
        if self.nonlinear or self.known_heaters or self.specification:
            return False
        plain = self.field is not None and not is_bounded(self.field) and len(self.inputs) == 1
        return plain and all(isinstance(output, FinalState) for output in self.outputs)

    @property
    def is_steady(self) -> bool:
        """Whether it starts steady, and none of its equation's data change in time."""
        data = [f for _, f in (*self.loads, *self.boundary.transfers)]
        data += [each.function for each in self.nonlinear.properties]
        data += [self.equation.potential, *(each.curve or ZERO for each in self.known_heaters)]
        return self.starts_steady and (self.stays_steady or "t" not in variables_of(data))

    @property
    def may_idle(self) -> bool:
        """Whether zero is within the bounds of every input."""
        return all(each.lower <= 0 <= each.upper for each in self.inputs)

    @cached_property
    def loads(self) -> list[tuple[Support, Expression]]:
        """The given heat, or on a held support the given temperature, wherever it is not zero."""
        walls = [(s, f) for wall in self.boundary.walls for s in wall.supports for f in wall.data]
        heaters = [load for heater in self.known_heaters for load in heater.known_loads]
        given = [(BODY, self.equation.source), *walls, *heaters]
        return [(support, f) for support, f in given if not f.is_zero]

    def with_costs(self, order: int, prices: Mapping[str, float]) -> "Model":
        """The model whose heaters have this order, and these prices where they are named."""
        inputs = (
            dataclasses.replace(each, order=order, price=prices.get(each.name, each.price))
            if isinstance(each, Heater)
            else each
            for each in self.inputs
        )
        return dataclasses.replace(self, inputs=tuple(inputs))

    def lifts(self, axis: int, end: int) -> bool:
        """Whether a held face of the box needs unknowns of its own.

        It does if its temperature may not be zero, and in a simulation, for the heat through it.
        """
        supports = [*self.control_supports, *(support for support, _ in self.loads)]
        supports += [] if self.inputs else self.boundary.held_supports
        return any(
            s.held and (s.normal, s.position) == (axis, self.domain.bounds.limits[axis][end])
            for s in supports
        )

    @property
    def target(self) -> Expression:
        return next((o.target for o in self.outputs if isinstance(o, FinalState)), ZERO)

    def capacity_at(self, x: Coordinates, cells: Indices | None, temperature: Array) -> Array:
        """C at some points, for their temperatures at one time."""
        given = (p.function for p in self.nonlinear.properties if p.key == "equation.capacity")
        values = Evaluator(x, 0.0, cells, {TEMPERATURE: temperature})
        return np.asarray(values(next(given, self.equation.capacity)) + 0 * temperature)

    def conormal(self, support: Support) -> Expression:
        """On a held face, what turns the derivative of φ across it into −c∇φ·n. Elsewhere 1."""
        if support.normal is None or not support.held:
            return ONE
        inward = 1 if support.position == self.domain.bounds.limits[support.normal][0] else -1
        return inward * self.domain.metres * self.equation.diffusion[support.normal][support.normal]

    @cached_property
    def functions(self) -> Functions:
        """The user's functions, by the full name of their key. A weight ρ is there as ρ⁻²."""
        terms = self.equation.terms
        parts: tuple[Wall | Input | Output, ...] = (
            *self.boundary.walls,
            *self.outputs,
            *self.inputs,
            *self.known_heaters,
        )
        linear = {
            "equation.capacity": (self.equation.capacity,),
            **{term.key: tuple(dict.fromkeys(term.integrands().values())) for term in terms},
            "equation.source": (self.equation.source,),
            "equation.initial": (self.initial,),
            **{k: f for part in parts for k, f in part.functions.items()},
            **(self.specification.functions if self.specification else {}),
            "control.weight": (self.weight.inverse_square,),
            "control.state_weight": (exp(-2 * self.weight.log_of_state),),
        }
        more = self.nonlinear.functions
        return {key: linear.get(key, ()) + more.get(key, ()) for key in linear | more}

    @cached_property
    def diffusion_jumps(self) -> bool:
        return any(
            self.domain.interfaces(entry).discontinuous for entry in self.equation.diffusion_entries
        )

    def keys_in(self, expressions: Iterable[Expression]) -> str:
        """The keys that some expressions were made from, in words."""
        nodes = {node for e in expressions for node in e.nodes() if node.variables}
        keys = [key for key, own in self.functions.items() if nodes.intersection(own)]
        return " or ".join(keys) or "a function"
