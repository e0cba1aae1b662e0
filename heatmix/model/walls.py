"""What each part of the boundary prescribes. The normal n points outward."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

from heatmix.expressions.expression import ONE, ZERO, Expression, combine
from heatmix.model.domain import Domain, trace
from heatmix.model.inputs import Functions
from heatmix.model.support import Support


class Wall(Protocol):
    """y = the sum of `data` if its supports are held, and else c∇y·n + transfer × y = that sum."""

    @property
    def name(self) -> str: ...

    @property
    def supports(self) -> tuple[Support, ...]: ...

    @property
    def transfer(self) -> Expression: ...

    @property
    def data(self) -> tuple[Expression, ...]: ...

    @property
    def functions(self) -> Functions: ...


@dataclass(frozen=True, eq=False)
class HeldWall:
    """y = temperature."""

    name: str
    supports: tuple[Support, ...]
    temperature: Expression = ZERO

    @property
    def transfer(self) -> Expression:
        return ZERO

    @property
    def data(self) -> tuple[Expression, ...]:
        return (self.temperature,)

    @property
    def functions(self) -> Functions:
        return {f"walls.{self.name}.temperature": (self.temperature,)}


@dataclass(frozen=True, eq=False)
class FluxWall:
    """c∇y·n = transfer × (ambient − y) + flux. With none of the three, it is insulated.

    In a model, what radiates or depends on the temperature has been moved to `Model.nonlinear`.
    """

    name: str
    supports: tuple[Support, ...]
    transfer: Expression = ZERO
    ambient: Expression = ZERO
    flux: Expression = ZERO
    emissivity: Expression = ZERO

    @property
    def data(self) -> tuple[Expression, ...]:
        return self.transfer * self.ambient, self.flux

    @property
    def functions(self) -> Functions:
        keys = ("transfer", "ambient", "flux")
        return {f"walls.{self.name}.{key}": (getattr(self, key),) for key in keys}


@dataclass(frozen=True, eq=False)
class Boundary:
    """Walls that cover the boundary once, but for the axis of a round body, which needs none.

    A face of a box is given by its axis, and 0 or 1.
    """

    domain: Domain
    walls: tuple[Wall, ...]

    @cached_property
    def transfers(self) -> list[tuple[Support, Expression]]:
        """The walls' terms ∫h yφ in the operator. The steady parts of one face make one term."""
        faces = defaultdict[object, list[tuple[Support, Expression]]](list)
        for wall in (wall for wall in self.walls if not wall.transfer.is_zero):
            for s in wall.supports:
                is_own = s.normal is None or "t" in wall.transfer.variables
                faces[len(faces) if is_own else (s.normal, s.position)].append((s, wall.transfer))
        return [
            (replace(parts[0][0], indicator=ONE), combine("+", [trace(h, s) for s, h in parts]))
            if len(parts) > 1
            else parts[0]
            for parts in faces.values()
        ]

    @cached_property
    def held_supports(self) -> list[Support]:
        return [support for wall in self.walls for support in wall.supports if support.held]

    def on_face(self, axis: int, end: int) -> list[tuple[Wall, Support]]:
        face = axis, self.domain.bounds.limits[axis][end]
        return [(w, s) for w in self.walls for s in w.supports if (s.normal, s.position) == face]

    def wall_on(self, axis: int, end: int) -> Wall | None:
        """The wall that covers a whole face, if one does."""
        return next((wall for wall, s in self.on_face(axis, end) if s.indicator is ONE), None)

    def holds(self, axis: int, end: int) -> bool:
        """Whether all of a face is held at a temperature."""
        return {support.held for _, support in self.on_face(axis, end)} == {True}

    def holds_in_part(self, axis: int, end: int) -> bool:
        return {support.held for _, support in self.on_face(axis, end)} == {True, False}

    @property
    def holds_part_of_a_face(self) -> bool:
        return any(self.holds_in_part(*divmod(i, 2)) for i in range(len(self.domain.faces)))
