"""What a picture shows of a solution: its fields, its views, and where its parts are."""

from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.expression import Expression
from heatmix.io.labels import Labels, Quantity
from heatmix.io.lettering import Mark
from heatmix.io.panels import INPUT_COLOUR, OUTPUT_COLOUR
from heatmix.io.snapshots import Snapshots, is_steady
from heatmix.io.solid import Cut, middle_of, sides
from heatmix.io.views import Part, View
from heatmix.io.wall_samples import WallSamples, chains
from heatmix.meshes.mesh import describe_point
from heatmix.model.inputs import Heater, Input
from heatmix.model.limits import Specification
from heatmix.model.outputs import FinalState, Readings, Trajectory
from heatmix.model.support import Support
from heatmix.problem.problem import Problem, lost_keys
from heatmix.solution.discrete import DiscreteSolution


class Goal(NamedTuple):
    """What the state should be, and where."""

    key: str
    function: Expression
    supports: Part


class WallProfile(NamedTuple):
    """A field along a stretch of a plate's wall."""

    place: str
    axis: Quantity
    s: Array
    values: Array
    """(time, s)"""


class Scene:
    """What a lost callable gave is left out, since zero stands in for it."""

    def __init__(self, problem: Problem, answer: DiscreteSolution) -> None:
        self.answer, self.model, self.snapshots = answer, answer.model, Snapshots(answer)
        model, lost = answer.model, set(lost_keys(problem))
        self.labels = Labels(problem, model, self.snapshots)
        self.is_steady = is_steady(model)
        self.figures = answer.temperatures.figures if answer.temperatures else {}
        self.error: float = self.figures.get("temperature_error") or 0.0
        self.field_on_wall = bool(model.field and model.field.supports[0].on_wall)
        self.field_in_body = bool(model.field and not self.field_on_wall)
        self.sensors = next((o for o in model.outputs if isinstance(o, Readings)), None)
        self.followed = self.target = None
        tracked = [output for output in model.outputs if isinstance(output, Trajectory)]
        followed = tuple(output.support for output in tracked)
        asked = model.specification or Specification(())
        limited = (limit.supports for limit in asked.limits)
        self._watched: list[Part] = [part for part in (asked.reach_on, followed, *limited) if part]
        if tracked and not lost & {"tracking", "measurements"}:
            key = "values" if problem.measurements else "profile"
            self.followed = Goal(key, tracked[0].profile, followed)
        # A null control misses by less than the state's error, and a replay's zero is a stand-in.
        # So is that of limits alone.
        is_idle = problem.epsilon == 0 or answer.plan or (asked.limits and not asked.steers)
        is_void = "target" in lost or (model.target.is_zero and is_idle)
        if any(isinstance(output, FinalState) for output in model.outputs) and not is_void:
            self.target = Goal("target", model.target, asked.reach_on)
        self.goal = self.target or self.followed
        self._placed = [each for each in (*model.inputs, *model.known_heaters) if each.supports]
        self.on = cache(partial(WallSamples, answer))

    @cached_property
    def outlines(self) -> dict[Part, str]:
        """The colour of each part that is watched or heated."""
        watched = (part for part in self._watched if not self.snapshots.inside(part, 0.0).all())
        heated = {each.supports: INPUT_COLOUR for each in self._placed}
        return dict.fromkeys(watched, OUTPUT_COLOUR) | heated

    def control(self, t: float) -> Array:
        """The free field, and with one inside the body the heaters that are there too."""
        in_body = [each for each in self._placed if not each.supports[0].on_wall]
        field = self.model.field
        return self.snapshots.control([field] if field and self.field_on_wall else in_body, t)

    def along_rod(self, values: Sequence[Array]) -> tuple[Array, Array]:
        """Rising x, and the values in that order."""
        order = np.argsort(x := self.snapshots.points[:, 0])
        return x[order], np.asarray(values)[:, order]

    def ends(self, supports: Sequence[Support]) -> list[float]:
        """Where some supports on the walls of a rod are."""
        return [x for support in supports for (x,) in self.model.domain.wall_centres(support)]

    def along_walls(self, times: Array, goal: Goal | None = None) -> list[WallProfile]:
        """A plate's free field or its miss of a goal, on each face or each chain of facets."""
        place = goal or self.model.field
        assert place is not None
        by_face: dict[tuple[int, float], WallProfile] = {}
        on_chains = []
        for wall in map(self.on, place.supports):
            x = wall.points.reshape(-1, 2)
            values = wall.miss(goal.function, times) if goal else wall.field(times)
            if (normal := wall.support.normal) is None:
                on_chains += [
                    self._along(x[chain], values[:, chain]) for chain in chains(wall.points)
                ]
                continue
            if (face := (normal, wall.support.position)) in by_face:  # a held part and another
                values = np.where(wall.inside(), values, by_face[face].values)
            where, along = f"at {self.labels.plane(*face)}", self.labels.axes[1 - normal]
            by_face[face] = WallProfile(where, along, x[:, 1 - normal], values)
        return [*by_face.values(), *on_chains]

    def _along(self, x: Array, values: Array) -> WallProfile:
        """Against the distance along a chain of points. Where two facets meet, one is repeated."""
        steps = np.linalg.norm(np.diff(x, axis=0), axis=1)
        kept = np.append(True, steps > 1e-9 * steps.sum())
        name = f"distance from {describe_point(x[0])}\nby way of {describe_point(x[len(x) // 4])}"
        axis = Quantity(name, self.labels.axes[0].unit)
        return WallProfile("on the wall", axis, np.append(0, steps.cumsum())[kept], values[:, kept])

    @cached_property
    def views(self) -> list[View]:
        """A plate, or a solid from two opposite sides and cut open."""
        body, extent = self.snapshots, self.model.domain.extent
        if self.model.dimension == 2:
            return [View(body, body.points, body.surface, extent.T)]
        cut = Cut(body, extent, [*self._heated.values()], self.labels)
        return [*sides(body, extent, self._watched), cut]

    @cached_property
    def _heated(self) -> dict[Input, Array]:
        """The points of each heater and of the free field, at the start."""
        points = (self.snapshots.points[self.snapshots.inside(e.supports, 0)] for e in self._placed)
        return {each: x for each, x in zip(self._placed, points, strict=True) if len(x)}

    @cached_property
    def marks(self) -> list[Mark]:
        """The heaters, the probes and the sensors, and in a steady state their values."""
        answer, labels, marks = self.answer, self.labels, []

        def mark(name: str, x: Array, colour: str, quantity: Quantity, value: Array) -> None:
            text = f"{name}: {quantity.text(value.item())}" if self.is_steady else name
            marks.append(Mark(text, x, colour))

        for heater, x in self._heated.items():
            if x.shape[1] == 3 and isinstance(cut := self.views[-1], Cut):
                x = x if heater.supports[0].on_wall else cut.onto(x)
            if isinstance(heater, Heater):
                value = answer.heater(heater.name, np.zeros(1))
                mark(heater.name, middle_of(x), INPUT_COLOUR, labels.input(heater), value)
        points = [*self.model.probes.items()]
        if self.sensors:
            points += zip(self.sensors.names, self.sensors.positions, strict=True)
        for name, place in dict.fromkeys((name, tuple(x)) for name, x in points):
            mark(name, np.array(place), OUTPUT_COLOUR, labels.state, answer.state(place, 0.0))
        return marks
