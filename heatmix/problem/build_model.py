"""From keys to a checked model, by way of the module of each section."""

from typing import Any

from heatmix.model.inputs import Input
from heatmix.model.model import Model
from heatmix.model.outputs import Output
from heatmix.model.walls import Boundary
from heatmix.model.weight import Weight
from heatmix.problem import (
    control,
    domain,
    equation,
    heaters,
    measurements,
    method,
    null_control,
    tracking,
    walls,
    weights,
)
from heatmix.problem.combination import check_combination
from heatmix.problem.consistency import check_method
from heatmix.problem.sections import Shapers
from heatmix.problem.translate import Translator
from heatmix.problem.values import Keys, blaming


def normalised(given: Keys) -> dict[str, Any]:
    """The keys, each in one shape whichever way it was written."""
    keys = dict(given)

    def shape(shapers: Shapers) -> None:
        for key, shaper in shapers.items():
            if keys[key] is not None:
                with blaming(key, keys[key]):
                    keys[key] = shaper(keys[key])

    if isinstance(keys["weight"], weights.DefaultWeight):
        keys["weight"] = weights.default_weight(keys)
    check_combination(keys)
    shape(domain.SHAPERS)
    body = domain.translate(keys)
    for section in (equation, walls, control, weights, heaters, tracking, measurements, method):
        shape(section.shapers(body))
    return keys


def translate(keys: Keys) -> Model:
    body = domain.translate(keys)
    reader = Translator(body, keys["breakpoints"])
    layout = walls.Layout(keys["walls"] or {}, reader)
    inputs: tuple[Input, ...] = (
        *control.inputs(keys, reader, layout),
        *measurements.inputs(keys),
        *heaters.inputs(keys, reader, layout),
    )
    outputs: tuple[Output, ...] = control.outputs(keys, reader)
    outputs += tracking.outputs(keys, reader, first=not outputs)
    outputs += measurements.outputs(keys, reader)
    return Model(
        body,
        equation.translate(keys, reader),
        Boundary(body, layout.walls),
        reader.function("initial", keys["initial"], False),
        inputs,
        outputs,
        Weight(body, *weights.logarithms(keys, reader)),
        notes=tuple(dict.fromkeys(reader.notes)),
    )


def check(model: Model, keys: Keys) -> None:
    """The values that the data take are sound, and the method applies."""
    for section in (equation, walls, control, heaters, tracking, measurements):
        section.check(model, keys)
    if keys["epsilon"] == 0:
        null_control.check(model, keys)
    check_method(model, keys)
