"""From a problem's normalised keys to its model, by way of the file of each section."""

from dataclasses import replace

from heatmix.errors import InputError
from heatmix.expressions.expression import number
from heatmix.model.inputs import Input
from heatmix.model.model import Model
from heatmix.model.nonlinear import Nonlinearity
from heatmix.model.outputs import Output
from heatmix.problem import (
    control,
    equation,
    heaters,
    measurements,
    nonlinear,
    null_control,
    probes,
    specification,
    tracking,
    walls,
)
from heatmix.problem.ambients import Ambients
from heatmix.problem.consistency import check_method
from heatmix.problem.domain import build_domain
from heatmix.problem.keys import Keys
from heatmix.problem.normalise import STEADY
from heatmix.problem.parameters import values_of
from heatmix.problem.sought import check_sought
from heatmix.problem.translate import Translator


def build_model(keys: Keys) -> Model:
    assert keys.initial is not None
    domain = build_domain(keys)
    if domain.is_round and "r" in (keys.parameters or {}):
        raise InputError("parameters.r has the name of the radius in a round body; rename it")
    reader = Translator(domain, keys.breakpoints or {}, values_of(keys.parameters))
    parts = walls.divide_boundary(keys.walls or {}, reader)
    boundary = walls.boundary(keys.walls or {}, parts, reader)
    ambients = Ambients(keys.heaters or {}, boundary.walls, parts)
    placed = list(map(ambients.heater, heaters.inputs(keys.heaters or {}, reader, parts)))
    sought = [heater for heater in placed if heater.curve is None]
    start = measurements.inputs(
        keys.measurements, [heater.name for heater in sought], reader.parameters
    )
    inputs: tuple[Input, ...] = (*control.inputs(keys, reader, parts), *start, *sought)
    outputs: tuple[Output, ...] = control.outputs(keys, reader)
    if keys.tracking:
        outputs += tracking.outputs(keys.tracking, reader, parts, is_first=not outputs)
    if keys.measurements:
        outputs += (measurements.output(keys.measurements, reader, finds_start=bool(start)),)
    is_steady = isinstance(keys.initial, str) and keys.initial == STEADY
    initial = None if is_steady else reader.of_space("equation.initial", keys.initial)
    split = nonlinear.Splitter(nonlinear.reference_temperature(initial, boundary.walls, domain))
    linear = split.equation(equation.translate(keys, reader))
    linear_walls = tuple(split.wall(wall, ambients.added(wall, placed)) for wall in boundary.walls)
    model = Model(
        domain,
        linear,
        replace(boundary, walls=linear_walls),
        initial or number(split.reference),
        inputs,
        outputs,
        control.weight(keys, reader),
        nonlinear=Nonlinearity(tuple(split.terms), tuple(split.properties), split.reference),
        known_heaters=tuple(heater for heater in placed if heater.curve is not None),
        probes=probes.placed(keys.probes or {}, reader),
        starts_steady=is_steady,
        specification=specification.specification(keys, reader, parts),
        notes=tuple(dict.fromkeys(reader.notes)),  # last, since each step above may add to them
    )
    return measurements.with_order(model, keys.measurements) if keys.measurements else model


def check_model(model: Model, keys: Keys) -> None:
    """The values that the data take are sound, and the method applies."""
    nonlinear.check(model)
    equation.check(model, keys)
    walls.check(model.boundary, keys.walls or {})
    control.check(model, keys)
    heaters.check(model, keys.heaters or {})
    specification.check(model, keys)
    if section := keys.tracking or keys.measurements:
        tracking.check_trajectories(model, section)
    if keys.epsilon == 0:
        null_control.check(model, keys)
    check_sought(model, keys)
    check_method(model, keys)
