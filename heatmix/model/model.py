"""The one problem that every stage computes with."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.bounds import Bounds
from heatmix.expressions.expression import ONE, SPACE, ZERO, Coordinates, Expression, exp
from heatmix.expressions.interfaces import Interfaces, find_interfaces
from heatmix.expressions.sampling import scattered
from heatmix.meshes.mesh import Mesh
from heatmix.model.equation import Equation
from heatmix.model.inputs import FreeField, Functions, Heater, Input, is_bounded
from heatmix.model.outputs import FinalState, Output
from heatmix.model.support import BODY, Support
from heatmix.model.walls import Wall

# How near to a face, as a share of the box, a point counts as on it.
_ON_FACE = 1e-9


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise ½‖v‖² + Σ ‖Oy − w‖²/(2ε) over the inputs v, where y solves the equation."""

    bounds: Bounds
    mesh: Mesh | None
    equation: Equation
    walls: tuple[Wall, ...]
    """They cover the boundary once."""
    initial: Expression
    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    """The first has no penalty of its own."""
    log_weight: Expression
    """log ρ₀, since ρ₀ itself overflows."""
    log_state_weight: Expression
    notes: tuple[str, ...] = ()
    """What was assumed, moved or left out in reading the data."""

    @property
    def dimension(self) -> int:
        return self.equation.dimension

    @property
    def horizon(self) -> float:
        return self.bounds["t"][1]

    @property
    def space(self) -> str:
        """The names of the axes of space."""
        return SPACE[: self.dimension]

    @cached_property
    def volume(self) -> float:
        """The length, area or volume of the body."""
        if self.mesh is not None:
            return float(self.mesh.maps.volumes().sum())
        return float(np.prod(np.diff(self.bounds.limits[:-1])))

    @cached_property
    def control_supports(self) -> tuple[Support, ...]:
        return tuple(support for each in self.inputs for support in each.supports)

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
    def is_controllability(self) -> bool:
        """Whether the one input is a free field with no bounds, and the one output is y(T)."""
        plain = self.field is not None and not is_bounded(self.field) and len(self.inputs) == 1
        return plain and all(isinstance(output, FinalState) for output in self.outputs)

    @property
    def may_idle(self) -> bool:
        """Whether zero is within the bounds of every input."""
        return all(each.lower <= 0 <= each.upper for each in self.inputs)

    @cached_property
    def loads(self) -> list[tuple[Support, Expression]]:
        """The given heat, or on a held support the given temperature, wherever it is not zero."""
        walls = [(s, f) for wall in self.walls for s in wall.supports for f in wall.data]
        return [(s, f) for s, f in [(BODY, self.equation.source), *walls] if not f.is_zero]

    @cached_property
    def transfers(self) -> list[tuple[Support, Expression]]:
        """The walls' terms ∫h yφ in the operator."""
        return [(s, w.transfer) for w in self.walls for s in w.supports if not w.transfer.is_zero]

    @cached_property
    def held_supports(self) -> list[Support]:
        return [support for wall in self.walls for support in wall.supports if support.held]

    def wall_on(self, axis: int, end: int) -> Wall | None:
        """The wall that covers a whole face of the box, if one does. `end` is 0 or 1."""
        face = (ONE, axis, self.bounds.limits[axis][end])
        found = (
            w for w in self.walls for s in w.supports if (s.indicator, s.normal, s.position) == face
        )
        return next(found, None)

    def holds(self, axis: int, end: int) -> bool | None:
        """Whether a face of the box is held, or None if only a part of it is."""
        face = (axis, self.bounds.limits[axis][end])
        held = {s.held for w in self.walls for s in w.supports if (s.normal, s.position) == face}
        return held.pop() if len(held) == 1 else None

    @property
    def holds_part_of_a_face(self) -> bool:
        faces = ((axis, end) for axis in range(self.dimension) for end in (0, 1))
        return self.mesh is None and any(self.holds(*face) is None for face in faces)

    def lifts(self, axis: int, end: int) -> bool:
        """Whether a face of the box is held at a temperature that may not be zero."""
        supports = (*self.control_supports, *(support for support, _ in self.loads))
        return any(
            s.held and (s.normal, s.position) == (axis, self.bounds.limits[axis][end])
            for s in supports
        )

    def contains(
        self, support: Support, x: Coordinates, t: Array | float, cells: Indices | None = None
    ) -> Array:
        """Which points are in a support, of those in the body."""
        inside = support.indicator(x, t, cells) != 0
        if support.normal is not None:
            slack = _ON_FACE * self.bounds.length(self.space[support.normal])
            return np.asarray(inside & (np.abs(x[support.normal] - support.position) <= slack))
        if support.facets is not None and self.mesh is not None:
            points = np.stack(np.broadcast_arrays(*x), axis=-1)
            on_facets = self.mesh.on_facets(support.facets, points.reshape(-1, self.dimension))
            return np.asarray(inside & on_facets.reshape(points.shape[:-1]))
        return np.asarray(inside)

    @property
    def target(self) -> Expression:
        return next((o.target for o in self.outputs if isinstance(o, FinalState)), ZERO)

    def conormal(self, support: Support) -> Expression:
        """On a held face, what turns the derivative of φ across it into −c∇φ·n. Elsewhere 1."""
        if support.normal is None or not support.held:
            return ONE
        inward = 1 if support.position == self.bounds.limits[support.normal][0] else -1
        return inward * self.equation.diffusion[support.normal][support.normal]

    @cached_property
    def functions(self) -> Functions:
        """The user's functions, by the full name of their key. A weight ρ is there as ρ⁻²."""
        terms = self.equation.terms
        parts: tuple[Wall | Input | Output, ...] = (*self.walls, *self.outputs, *self.inputs)
        return {
            "equation.capacity": (self.equation.capacity,),
            **{term.key: tuple(dict.fromkeys(term.integrands().values())) for term in terms},
            "equation.source": (self.equation.source,),
            "equation.initial": (self.initial,),
            **{k: f for part in parts for k, f in part.functions.items()},
            "control.weight": (self.inverse_square_weight,),
            "control.state_weight": (exp(-2 * self.log_state_weight),),
        }

    @cached_property
    def inverse_square_weight(self) -> Expression:
        """ρ₀⁻²."""
        return exp(-2 * self.log_weight)

    def heater_weight(self, times: Array) -> Array:
        """ρ₀⁻² at some times, for a weight that depends on nothing else."""
        inner = self.inner_time(times)
        return np.asarray(
            self.inverse_square_weight([0 * inner] * self.dimension, inner) + 0 * inner
        )

    @cached_property
    def diffusion_jumps(self) -> bool:
        return any(
            self.interfaces(entry).discontinuous for entry in self.equation.diffusion_entries
        )

    @cached_property
    def weight_blows_up(self) -> bool:
        """Whether ρ₀ is infinite at T."""
        points = scattered(self.bounds, 16)
        late, later = (
            self.log_weight(list(points[:-1]), self.horizon * (1 - s)) for s in (1e-6, 1e-12)
        )
        return bool(np.all((later > late + 1) | np.isinf(later)))

    def interfaces(self, expression: Expression) -> Interfaces:
        return find_interfaces(expression, self.bounds)

    def keys_in(self, expressions: Iterable[Expression]) -> str:
        """The keys that some expressions were made from, in words."""
        nodes = {node for e in expressions for node in e.nodes() if node.variables}
        keys = [key for key, own in self.functions.items() if nodes.intersection(own)]
        return " or ".join(keys) or "a function"

    def inner_time(self, t: Array) -> Array:
        """t moved off the ends of time by a rounding error, since a weight may be ∞ − ∞ there."""
        return np.clip(t, 1e-16 * self.horizon, np.nextafter(self.horizon, 0))
