"""From a problem's normalised keys to its model, by way of the file of each section."""

from heatmix.model.inputs import Input
from heatmix.model.model import Model
from heatmix.model.outputs import Output
from heatmix.problem import control, equation, heaters, measurements, null_control, tracking, walls
from heatmix.problem.consistency import check_method
from heatmix.problem.domain import build_domain
from heatmix.problem.keys import Keys
from heatmix.problem.translate import Translator


def build_model(keys: Keys) -> Model:
    assert keys.initial is not None
    domain = build_domain(keys)
    reader = Translator(domain, keys.breakpoints or {})
    parts = walls.divide_boundary(keys.walls or {}, reader)
    boundary = walls.boundary(keys.walls or {}, parts, reader)
    field = control.inputs(keys, reader, parts)
    start = measurements.inputs(keys.measurements, list(keys.heaters or ()))
    inputs: tuple[Input, ...] = (*field, *start, *heaters.inputs(keys.heaters or {}, reader, parts))
    outputs: tuple[Output, ...] = control.outputs(keys, reader)
    if keys.tracking:
        outputs += (tracking.output(keys.tracking, reader, is_first=not outputs),)
    if keys.measurements:
        outputs += (measurements.output(keys.measurements, reader, finds_start=bool(start)),)
    return Model(
        domain,
        equation.translate(keys, reader),
        boundary,
        reader.of_space("equation.initial", keys.initial),
        inputs,
        outputs,
        control.weight(keys, reader),
        notes=tuple(dict.fromkeys(reader.notes)),  # last, since each step above may add to them
    )


def check_model(model: Model, keys: Keys) -> None:
    """The values that the data take are sound, and the method applies."""
    equation.check(model, keys)
    walls.check(model.boundary, keys.walls or {})
    control.check(model, keys)
    heaters.check(model, keys.heaters or {})
    if section := keys.tracking or keys.measurements:
        tracking.check_trajectories(model, section)
    if keys.epsilon == 0:
        null_control.check(model, keys)
    check_method(model, keys)
