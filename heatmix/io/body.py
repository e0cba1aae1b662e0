"""The fields that a picture shows at some times, and their panels on a plate or a solid."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from heatmix.arrays import Array
from heatmix.io.layout import Panel, Table, in_rows
from heatmix.io.lettering import Mark, write_names
from heatmix.io.panels import OUTPUT_COLOUR, about_zero, colour_bar, over_range, scale
from heatmix.io.scene import Goal, Scene
from heatmix.io.views import Shown, View
from heatmix.model.support import BODY

FEW_NAMES = 6  # more would hide the field, and get a larger panel


def states(scene: Scene, times: Sequence[float], on_one_scale: bool) -> list[Shown]:
    labels, frames = scene.labels, [scene.snapshots.state(t) for t in times]
    scales = [state_colours(scene, frames)] * len(frames)
    if not on_one_scale:
        scales = [state_colours(scene, [y]) for y in frames]
    return [
        Shown("steady state" if scene.is_steady else labels.moment(t), t, y, labels.state, colours)
        for t, y, colours in zip(times, frames, scales, strict=True)
    ]


def state_colours(scene: Scene, frames: Sequence[Array]) -> ScalarMappable:
    """Zero degrees is nothing special."""
    if not scene.labels.has_units:
        return scale(frames)
    return over_range(min(y.min() for y in frames), max(y.max() for y in frames), scene.error)


def controls(scene: Scene, times: Sequence[float]) -> list[Shown]:
    field, frames = scene.model.field, list(map(scene.control, times))
    assert field is not None
    common = scene.labels.input(field), scale(frames), field.supports if scene.field_on_wall else ()
    return [
        Shown(scene.labels.moment(t), t, v, *common) for t, v in zip(times, frames, strict=True)
    ]


def miss(scene: Scene, goal: Goal) -> Shown:
    """At the end, on a scale that it fills where it counts."""
    body, end = scene.snapshots, scene.model.horizon
    values = body.state(end) - body.evaluate(goal.function, end)
    is_an_end = scene.model.dimension == 1 and goal.supports[0].on_wall
    inside = body.inside([BODY] if is_an_end else goal.supports, end)
    colours = about_zero(max(np.abs(values[inside]).max(initial=0), scene.error))
    title = "miss" if scene.is_steady else "miss at the end"
    quantity = scene.labels.in_degrees(f"{scene.labels.noun} − {goal.key}")
    return Shown(title, end, values, quantity, colours, () if inside.all() else goal.supports)


def draw_view(
    axes: Axes, scene: Scene, view: View, shown: Shown, bar: bool = True, named: Sequence[Mark] = ()
) -> None:
    paint(axes, scene, view, shown)
    view.frame(axes, scene.labels, ", ".join(filter(None, [shown.title, view.caption])))
    names = []
    for mark in named:
        x, in_sight = view.place(mark.x)
        names.append(mark._replace(x=x))
        if not in_sight:
            axes.plot(*x, "o", mfc="white", mec=mark.colour, ms=4)
    if bar:
        colour_bar(axes, shown.colours, shown.quantity)
    write_names(axes, names, view.outlined() if names else ())


def paint(axes: Axes, scene: Scene, view: View, shown: Shown) -> None:
    """The field, with the outlines and the probes on it."""
    view.paint(axes, shown, scene.outlines)
    for part, colour in scene.outlines.items() if scene.model.dimension == 2 else ():
        for wall in (scene.on(support) for support in part if support.on_wall):
            x = np.where(wall.inside()[..., None], wall.points, np.nan)
            line = np.pad(x, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
            axes.plot(*line.T, color=colour, linewidth=2.5, clip_on=False, zorder=3)
    places = [view.place(mark.x) for mark in scene.marks if mark.colour == OUTPUT_COLOUR]
    if seen := [x for x, in_sight in places if in_sight]:
        axes.plot(*np.transpose(seen), "o", c=OUTPUT_COLOUR, mec="w", clip_on=False, zorder=4)


def panel(
    scene: Scene, view: View, shown: Shown, bar: bool = True, named: Sequence[Mark] = ()
) -> Panel:
    """A steady plate is alone in its picture, and so is as large as a view with many names."""
    is_large = len(named) > FEW_NAMES or (scene.is_steady and len(scene.views) == 1)
    zoom = 1.0 if len(scene.views) == 1 else min(1, 3 / max(view.inches))
    if is_large:
        zoom = min(2.2, 5.5 / view.inches[1])
    draw = partial(draw_view, scene=scene, view=view, shown=shown, bar=bar, named=named)
    return Panel(draw, (zoom * view.inches[0], zoom * view.inches[1]))


def columns(scene: Scene) -> int:
    """How many plates or cuts, with their colour bars, are about as wide as three charts."""
    return 1 if scene.is_steady else int(12.5 / (scene.views[-1].inches[0] + 1.6))


def views_of(scene: Scene, shown: Shown) -> list[View]:
    """Those that show more than a sliver of where it counts."""
    areas = [v.mask(shown.within, shown.t).sum() if shown.within else 1 for v in scene.views]
    return [v for v, area in zip(scene.views, areas, strict=True) if area >= 0.02 * max(areas)]


def tables(scene: Scene, states: list[Shown], misses: list[Shown]) -> Iterator[Table]:
    """These, and the free field. A name stands once, on a view that has it in sight if one does."""
    *sides, section = views = scene.views
    named: dict[View, list[Mark]] = {view: [] for view in views}
    for mark in scene.marks:
        named[next((v for v in (section, *sides) if v.place(mark.x)[1]), views[0])].append(mark)
    for view in views if sides or not scene.is_steady else ():
        if len(named[view]) > FEW_NAMES:
            yield [[panel(scene, view, states[-1], named=named.pop(view))]]

    def row(shown: Shown) -> list[Panel]:
        own, names = views_of(scene, shown), named if shown is states[0] else {}
        return [panel(scene, view, shown, view is own[-1], names.get(view, ())) for view in own]

    def table(fields: list[Shown]) -> Table:
        rows = list(map(row, fields))
        return in_rows(sum(rows, []), columns(scene)) if max(map(len, rows)) == 1 else rows

    is_apart = sides and any(shown.within for shown in misses)  # it has fewer views
    yield from map(table, (states, misses) if is_apart else [states + misses])
    times = [shown.t for shown in states]
    if scene.field_in_body:
        yield in_rows([panel(scene, section, v) for v in controls(scene, times)], columns(scene))
    elif scene.field_on_wall and sides:
        yield table(controls(scene, times))
