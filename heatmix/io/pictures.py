"""Pictures of a solution: which panels it has. None needs a display or OpenGL.

A chart is a function that draws on a pair of axes, and ends with `charts.finish` or
`lettering.label_panel`. To add one, yield it from `_inputs` or `_outputs`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import batched

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from heatmix.decoding import PathLike
from heatmix.expressions.expression import ZERO
from heatmix.io import body, charts, rod
from heatmix.io.archive import Saved
from heatmix.io.charts import MOST_CURVES, LCurve
from heatmix.io.curves import sampled_curves, sampled_probes
from heatmix.io.folder import suffix_among, write_whole
from heatmix.io.layout import Panel, arrange, in_rows
from heatmix.io.limit_charts import limit_charts
from heatmix.io.scene import Scene
from heatmix.io.steady_charts import draw_steady
from heatmix.model.inputs import Heater, InitialState
from heatmix.problem.problem import lost_keys

type Chart = Callable[[Axes], None]

_FEW_HEATERS = 6  # each of so many has a chart to itself


def new_figure(on_screen: bool) -> Figure:
    """A figure, which pyplot knows of only if it is to be shown."""
    if not on_screen:
        return FigureCanvasAgg(Figure(dpi=160, layout="constrained")).figure
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def save_figure(figure: Figure, path: PathLike) -> None:
    suffix_among(path, ".png", ".pdf", ".svg")
    write_whole(path, lambda file: figure.savefig(file, dpi=160))


def draw(
    figure: Figure, saved: Saved, l_curve: LCurve | None, times: Sequence[float] | None
) -> None:
    """The state, what was chosen or found, and how near that comes to what was asked."""
    scene = Scene(saved.problem, saved.answer)
    if scene.is_steady or not times or scene.model.dimension == 1:
        times = _default_times(scene, saved.report.simulation)
    # Temperatures rise by far more than they differ at one time, so each time has its own scale.
    states = body.states(scene, times, on_one_scale=not scene.labels.has_units)
    misses = [body.miss(scene, scene.goal)] if scene.goal else []
    drawn = list(_charts(scene, saved, l_curve))
    if scene.goal and scene.goal.supports[0].on_wall and scene.model.dimension == 2:
        walls, shown = scene.along_walls(np.array([misses[0].t]), scene.goal), misses.pop()
        drawn[:0] = [partial(rod.draw_wall_miss, wall=wall, shown=shown) for wall in walls]
    panels = list(map(Panel, drawn))
    if scene.model.dimension > 1:
        arrange(figure, [*body.tables(scene, states, misses), in_rows(panels)])
    else:
        arrange(figure, rod.tables(scene, states[-1], misses, panels))


def _default_times(scene: Scene, is_simulation: bool) -> list[float]:
    model = scene.model
    if scene.is_steady:
        return [model.horizon]
    is_steered = not (is_simulation or scene.followed or scene.sensors)
    if is_steered and model.weight.blows_up and model.target.is_zero:
        early = (0, 0.3, 0.6) if model.dimension == 2 else (0, 0.4)  # T would show nothing
        return [model.horizon * share for share in early]
    has_miss = scene.goal and not scene.goal.supports[0].on_wall
    hottest = scene.figures.get("peak_time", 0) / model.horizon
    shares = [hottest if is_simulation and 0.01 < hottest < 0.95 else 0.5, 1]
    if np.ptp(scene.snapshots.state(0.0)):
        shares.insert(0, 0)
    elif model.dimension == 2 and (3 if has_miss else 2) % body.columns(scene):  # to fill a row
        shares.insert(0, shares[0] / 5)
    return [model.horizon * share for share in shares]


def _charts(scene: Scene, saved: Saved, l_curve: LCurve | None) -> Iterator[Chart]:
    if not scene.is_steady:
        yield from (*_inputs(scene, saved), *_outputs(scene, saved, l_curve))
    elif readings := scene.sensors:
        by = "fit" if saved.report.parameters else "simulation"
        draw = partial(draw_steady, scene=scene, readings=readings, by=by)
        yield from (partial(draw, as_residuals=False), partial(draw, as_residuals=True))


def _inputs(scene: Scene, saved: Saved) -> Iterator[Chart]:
    model = scene.model
    if scene.field_on_wall and model.dimension == 1:
        yield partial(charts.draw_ends, scene=scene)
    if scene.field_on_wall and model.dimension == 2:
        yield from rod.wall_charts(scene)
    if model.dimension == 1 and any(isinstance(each, InitialState) for each in model.inputs):
        guess = None if "initial" in lost_keys(saved.problem) else model.initial
        yield partial(rod.draw_start, scene=scene, guess=guess)
    if model.all_heaters:
        draw = partial(charts.draw_heaters, scene=scene, curves=sampled_curves(scene.answer))
        for heaters in heater_groups(scene, len(model.all_heaters) > _FEW_HEATERS):
            yield partial(draw, heaters=heaters, bands=saved.noise_bands)


def heater_groups(scene: Scene, together: bool) -> list[tuple[Heater, ...]]:
    """Those of each chart, which have one unit. A heater that is off has no chart."""
    groups = defaultdict[object, list[Heater]](list)
    for name, heater in scene.model.all_heaters.items():
        if heater.curve is not ZERO:
            groups[scene.labels.input(heater) if together else name].append(heater)
    return [some for group in groups.values() for some in batched(group, MOST_CURVES)]


def _outputs(scene: Scene, saved: Saved, l_curve: LCurve | None) -> Iterator[Chart]:
    model, is_simulation = scene.model, saved.report.simulation
    if model.probes:
        curves, bands = sampled_probes(scene.answer), None if model.heaters else saved.noise_bands
        for names in batched(model.probes, MOST_CURVES):
            yield partial(charts.draw_probes, scene=scene, names=names, curves=curves, bands=bands)
    yield from limit_charts(scene, lost_keys(saved.problem))
    if readings := scene.sensors:
        noise = saved.report.noise if isinstance(saved.report.noise, float) else readings.noise
        by = "simulation" if is_simulation and not saved.report.parameters else "fit"
        for chosen in batched(range(len(readings.names)), MOST_CURVES):
            yield partial(charts.draw_fit, scene=scene, readings=readings, chosen=chosen, by=by)
        yield partial(charts.draw_residuals, scene=scene, readings=readings, noise=noise, by=by)
    elif followed := scene.followed:
        found = charts.ranges(scene, followed)
        yield partial(charts.draw_following, scene=scene, found=found, key=followed.key)
        yield partial(charts.draw_miss, scene=scene, found=found, key=followed.key)
    elif is_simulation or scene.labels.has_units or not model.target.is_zero:
        yield partial(charts.draw_course, scene=scene)
    if l_curve and len(l_curve[0]) and np.all(np.array(l_curve) > 0):
        yield partial(charts.draw_l_curve, scene=scene, curve=l_curve)
    is_steered = not (saved.problem.tracking or saved.problem.measurements)
    if saved.history and is_steered and not scene.labels.has_units:
        yield partial(charts.draw_history, scene=scene, history=saved.history)
