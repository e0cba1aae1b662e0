"""Panels of what has one axis of space: a rod, or a stretch of a plate's wall."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from heatmix.arrays import Array
from heatmix.expressions.expression import Expression
from heatmix.io.body import FEW_NAMES, state_colours
from heatmix.io.labels import Quantity
from heatmix.io.layout import Panel, Table, in_rows
from heatmix.io.lettering import Mark, label_panel, write_names
from heatmix.io.panels import GREY, OUTPUT_COLOUR, RED, colour_bar, draw_map, scale
from heatmix.io.scene import Scene, WallProfile
from heatmix.io.views import Shown

if TYPE_CHECKING:  # it imports DOLFINx
    from heatmix.elements.simplices import Simplices

_SAMPLES = 201  # along an axis of a map: one to every two or three pixels


def tables(scene: Scene, last: Shown, misses: list[Shown], charts: list[Panel]) -> list[Table]:
    """A rod's panels. The first has the names, and is larger if they are many or it is steady."""
    t, others = np.linspace(0, scene.model.horizon, _SAMPLES), []
    first = partial(_draw_state, scene=scene, t=t)
    if scene.is_steady:
        first = partial(_draw_profile, scene=scene, shown=last, named=scene.marks)
    if scene.field_in_body:
        others.append(Panel(partial(_draw_control, scene=scene, t=t)))
    if simplices := scene.answer.scheme.simplices:
        others.append(Panel(partial(_draw_mesh, scene=scene, t=t, simplices=simplices)))
    others += [Panel(partial(_draw_miss, scene=scene, shown=shown)) for shown in misses] + charts
    if scene.is_steady or len(scene.marks) > FEW_NAMES:
        return [[[Panel(first, (7, 4))]], in_rows(others)]
    return [in_rows([Panel(first), *others])]


def _draw_state(axes: Axes, scene: Scene, t: Array) -> None:
    x, values = scene.along_rod(list(map(scene.snapshots.state, t)))
    draw_map(axes, x, t, values, colours := state_colours(scene, [values]))
    colour_bar(axes, colours, scene.labels.state)
    _finish_map(axes, scene, t, scene.labels.noun)
    heights = t[-1] * np.linspace(0.1, 0.9, len(scene.marks) + 2)[1:-1]
    write_names(
        axes, [m._replace(x=np.append(m.x, y)) for m, y in zip(scene.marks, heights, strict=True)]
    )


def _draw_control(axes: Axes, scene: Scene, t: Array) -> None:
    assert scene.model.field is not None
    x, values = scene.along_rod(list(map(scene.control, t)))
    draw_map(axes, x, t, values, colours := scale([values]))
    colour_bar(axes, colours, scene.labels.input(scene.model.field))
    _finish_map(axes, scene, t, "control")


def _draw_mesh(axes: Axes, scene: Scene, t: Array, simplices: "Simplices") -> None:
    width = min(0.6, 20 / len(simplices.cells) ** 0.5)  # so that fine cells stay apart
    axes.triplot(*simplices.points.T, simplices.cells, color="0.15", linewidth=width)
    axes.set_ylim(0, t[-1])
    _finish_map(axes, scene, t, f"mesh of {len(simplices.cells):,} triangles")


def _finish_map(axes: Axes, scene: Scene, t: Array, title: str) -> None:
    for supports, colour in (each for each in scene.outlines.items() if not each[0][0].on_wall):
        times = t if supports[0].moves else t[[0, -1]]
        x, inside = scene.along_rod([scene.snapshots.inside(supports, time) for time in times])
        if inside.any() and not inside.all():
            axes.contour(x, times, inside, [0.5], colors=colour, linewidths=1.2)
    _finish(axes, scene, scene.labels.time, title)


def _finish(axes: Axes, scene: Scene, quantity: Quantity, title: str) -> None:
    """With the heated and watched ends, and the probes."""
    for supports, colour in (each for each in scene.outlines.items() if each[0][0].on_wall):
        for end in scene.ends(supports):
            axes.axvline(end, color=colour, linewidth=3, clip_on=False)
    for mark in (mark for mark in scene.marks if mark.colour == OUTPUT_COLOUR):
        axes.axvline(mark.x[0], color=OUTPUT_COLOUR, ls=":", lw=1.2, clip_on=False, zorder=3)
    axes.set_xlim(*scene.model.domain.extent[0])
    label_panel(axes, scene.labels.axes[0], quantity, title)


def _draw_profile(axes: Axes, scene: Scene, shown: Shown, named: Sequence[Mark] = ()) -> None:
    x, (values,) = scene.along_rod([shown.values])
    axes.plot(x, values, color=RED)
    low, high = shown.colours.get_clim()
    axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    for supports, colour in (each for each in scene.outlines.items() if not each[0][0].on_wall):
        _, (inside,) = scene.along_rod([scene.snapshots.inside(supports, shown.t)])
        axes.fill_between(x, *axes.get_ylim(), inside, color=colour, alpha=0.12, linewidth=0)
    axes.grid(alpha=0.25)
    _finish(axes, scene, shown.quantity, shown.title)
    write_names(axes, [m._replace(x=np.append(m.x, np.interp(m.x, x, values))) for m in named])


def _draw_miss(axes: Axes, scene: Scene, shown: Shown) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8)
    _draw_profile(axes, scene, shown)


def draw_start(axes: Axes, scene: Scene, guess: Expression | None) -> None:
    """The initial state that was found."""
    body = scene.snapshots
    axes.plot(*np.vstack(scene.along_rod([body.state(0.0)])), color=RED, label="found")
    if guess is not None:
        guessed = scene.along_rod([body.evaluate(guess, 0.0)])
        axes.plot(*np.vstack(guessed), "--", color=GREY, label="first guess")
    axes.grid(alpha=0.25)
    _finish(axes, scene, scene.labels.state, "initial state")


def draw_wall_miss(axes: Axes, wall: WallProfile, shown: Shown) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(wall.s, wall.values[0], color=RED)
    axes.set(xlim=wall.s[[0, -1]], ylim=np.multiply(1.1, shown.colours.get_clim()))
    axes.grid(alpha=0.25)
    label_panel(axes, wall.axis, shown.quantity, f"{shown.title}, {wall.place}")


def wall_charts(scene: Scene) -> list[Callable[[Axes], None]]:
    """The free field of a plate, over each stretch of its wall and time."""

    def draw(wall: WallProfile, axes: Axes) -> None:
        assert scene.model.field is not None
        draw_map(axes, wall.s, t, wall.values, colours := scale([wall.values]))
        colour_bar(axes, colours, scene.labels.input(scene.model.field))
        label_panel(axes, wall.axis, scene.labels.time, f"control {wall.place}")

    t = np.linspace(0, scene.model.horizon, _SAMPLES)
    return [partial(draw, wall) for wall in scene.along_walls(t)]
