"""Heaters, bounds, tracking and measurements, from keys to the model."""

import dataclasses
from math import inf, pi, sqrt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, on_mesh, rod, square

import heatmix
from heatmix.meshes.mesh import Mesh
from heatmix.model.inputs import FreeField, Heater, InitialState
from heatmix.model.outputs import FinalState, Trajectory
from heatmix.problem.problem import distance_of, model_of, penalty_of
from heatmix.problem.values import blaming
from heatmix.tables.file import TableFile

BURNER = {"boundary": "x_max"}
TRACKING = {"profile": "t*x", "epsilon": 1e-3}
LOG = TableFile("log.csv", "time,Near,far,unused\n0,1,,a\n0.2,2,3,b\n0.3,,,c\n0.5,4,5,d\n9,,,e")
SENSORS = {"table": LOG, "sensors": {"near": 0.1, "far": [1]}, "find": "initial", "noise": 0.5}
SEEN = {"values": "x*t", "find": ["initial"], "regularisation": 1e-5}
NO_CONTROL = {"region": None, "epsilon": None}


def heated(**keys):
    return {"heaters": {"a": {"region": [0.1, 0.2]} | keys}}


def measured(base=SENSORS, **keys):
    return NO_CONTROL | {"measurements": base | keys}


def test_free_field_comes_before_the_heaters():
    heaters = {"Burner": BURNER | {"Shape": "2*x", "price": "4", "lower": 0, "upper": inf}}
    field, burner = model_of(rod(heaters=heaters, lower=-8, upper="2")).inputs
    assert (type(field), field.lower, field.upper) == (FreeField, -8, 2)
    assert (burner.name, burner.price, burner.lower, burner.upper) == ("Burner", 4, 0, inf)
    assert burner.shape([np.array(1.0)]) == 2
    assert [(s.position, s.held) for s in burner.supports] == [(1, True)]


def test_shape_may_be_far_larger_outside_the_heater():
    assert list(model_of(rod(**heated(region=[0.5, 1], shape="exp(50 - 100*x)"))).heaters) == ["a"]


def test_tracking_beside_a_final_state_has_its_own_penalty():
    problem = rod(tracking=TRACKING)
    outputs = [(type(o), o.penalty) for o in model_of(problem).outputs]
    assert outputs == [(FinalState, None), (Trajectory, 1e-3)]
    assert (penalty_of(problem), distance_of(problem)) == (1e-4, None)
    assert penalty_of(rod(tracking=TRACKING, epsilon=None, reach=0.1)) is None


def test_tracking_alone_is_given_the_penalty_and_a_uniform_weight():
    problem = rod(tracking=TRACKING, epsilon=None)
    assert [(type(o), o.penalty) for o in model_of(problem).outputs] == [(Trajectory, None)]
    assert (penalty_of(problem), problem.weight) == (1e-3, "uniform")
    assert model_of(problem).weight.log.is_zero


def test_only_a_default_weight_is_chosen_anew_when_a_problem_is_varied():
    alone = {"tracking": TRACKING, "epsilon": None}
    assert rod().weight == dataclasses.replace(rod(**alone), epsilon=1).weight == "exponential"
    assert dataclasses.replace(rod(), **alone).weight == "uniform"
    assert dataclasses.replace(rod(weight="exponential"), **alone).weight == "exponential"


def test_reach_rms_scales_with_the_root_of_the_volume():
    keys = {"epsilon": None, "reach_rms": 0.5}
    assert distance_of(square(box=[[0, 2], [0, 8]], **keys)) == 2
    assert distance_of(on_mesh("disk.msh", **keys)) == pytest.approx(sqrt(pi) / 2, rel=1e-6)
    assert distance_of(on_mesh("quadrilaterals.msh", **keys)) == pytest.approx(0.5, rel=1e-12)


def test_readings_keep_their_gaps_and_drop_empty_rows():
    problem = rod(heaters={"Torch": BURNER}, **measured(find="torch"))
    (readings,) = model_of(problem).outputs
    assert (readings.names, readings.positions.tolist()) == (("near", "far"), [[0.1], [1]])
    assert readings.times.tolist() == [0, 0.2, 0.5]
    np.testing.assert_array_equal(readings.values, [[1, np.nan], [2, 3], [4, 5]])
    assert (penalty_of(problem), readings.noise, readings.count) == (None, 0.5, 5)
    assert problem.weight == "uniform"


def test_readings_at_the_start_are_left_out_where_the_initial_state_is_sought():
    model = model_of(rod(heaters={"Torch": BURNER}, **measured(find=["torch", "Initial"])))
    assert [type(each) for each in model.inputs] == [InitialState, Heater]
    assert (model.outputs[0].times.tolist(), model.outputs[0].left_out) == ([0.2, 0.5], 1)


def test_values_on_a_region_are_a_trajectory_with_a_misfit():
    problem = rod(**measured(SEEN, region=[0.2, 0.5]))
    (seen,) = model_of(problem).outputs
    assert (seen.figure, seen.penalty, penalty_of(problem)) == ("misfit", None, 1e-5)
    assert seen.support.indicator([np.array([0.1, 0.3])]).tolist() == [0, 1]


@pytest.mark.parametrize("angle", np.linspace(0, 6, 7))
def test_sensor_on_a_curved_wall_is_inside_and_one_beyond_it_is_not(angle):
    def at(radius):
        sensors = {"near": [radius * np.cos(angle), radius * np.sin(angle)]}
        return square(box=None, mesh=DATA / "disk.msh", **measured(sensors=sensors))

    assert np.linalg.norm(model_of(at(1)).outputs[0].positions) == pytest.approx(1)
    with pytest.raises(heatmix.InputError, match="sensors.near.*outside the body, 0.002"):
        at(1.002)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.floats(0.1, 0.9))
def test_sensor_just_off_a_faceted_rim_is_moved_onto_it(share):
    corners = np.exp(2j * np.pi * np.arange(12) / 12)
    points = np.vstack([np.column_stack([corners.real, corners.imag]), [0, 0]])
    cells = np.array([[i, (i + 1) % 12, 12] for i in range(12)])
    mesh = Mesh("fan", "triangle", points, cells, "vtk")
    sensor = np.exp(2j * np.pi * share / 12)
    sensors = {"near": [sensor.real, sensor.imag]}
    model = model_of(square(box=None, mesh=mesh, **measured(sensors=sensors)))
    gap = np.cos((share - 0.5) * np.pi / 6) - np.cos(np.pi / 12)
    foot = sensor - gap * np.exp(1j * np.pi / 12)
    assert model.outputs[0].positions[0] == pytest.approx([foot.real, foot.imag], abs=1e-9)
    assert f"near is {gap:.3g} outside the mesh" in model.notes[0]


@pytest.mark.parametrize("file", [None, DATA / "hexahedra.msh"])
def test_sensor_off_a_solid_is_moved_if_near_and_refused_with_its_distance_if_far(file):
    mesh = file or Mesh("one", "tetrahedron", np.eye(4, 3, -1), np.arange(4)[None], "vtk")

    def at(*position):
        keys = measured(sensors={"near": position}) | {"initial": 0}
        return model_of(square(box=None, mesh=mesh, **keys)).outputs[0].positions[0]

    assert at(0.3, 0.6, -0.01) == pytest.approx([0.3, 0.6, 0], abs=1e-9)
    assert at(-0.01, 0.6, -0.01) == pytest.approx([0, 0.6, 0], abs=1e-9)
    with pytest.raises(heatmix.InputError, match=r"0.5 from its nearest point \(0, 0, 0.2\)"):
        at(-0.3, -0.4, 0.2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"region": None}, r"control.region is missing.*\[heaters\]"),
        ({"region": None, "heaters": {}}, "control.region is missing"),
        ({"epsilon": None}, r"control.epsilon is missing.*reach_rms.*\[tracking\]"),
        ({"reach_rms": 1}, "control.reach_rms.*control.epsilon"),
        ({"lower": 2, "upper": 1}, "control.lower.*above control.upper"),
        ({"upper": -inf}, "control.upper.*no control meets it"),
        ({"lower": float("nan")}, "control.lower.*finite"),
        ({"lower": 1}, "control.lower.*infinite at T.*uniform"),
        ({"upper": -1, "weight": "1/t"}, "control.upper.*infinite at t = 0"),
        ({"lower": 0, "epsilon": 0}, "control.epsilon.*control.lower.*epsilon > 0"),
        (heated() | {"epsilon": 0}, "control.epsilon.*heaters"),
        ({"tracking": TRACKING, "epsilon": 0}, "control.epsilon.*tracking"),
        (heated() | {"region": None, "upper": 1}, "control.upper.*each heater"),
        ({"heaters": BURNER}, r"heaters.boundary.*\[heaters.burner\]"),
        (heated(region=None), "heaters.a.region is missing"),
        (heated(boundary="x_max"), "heaters.a.region and heaters.a.boundary"),
        (heated(region=None, boundary="top"), "heaters.a.boundary.*x_min, x_max"),
        (heated(region=[2, 3]), "heaters.a.region.*never meets"),
        (heated(region=[["t", 1]]), "heaters.a.region.*stands still"),
        (heated(shape="t"), "heaters.a.shape.*time"),
        (heated(shape={"table": LOG}), "heaters.a.shape.*time"),
        (heated(shape="x > 0.5"), "heaters.a.shape.*zero wherever"),
        (heated(region=None, shape="sin(pi*x)", **BURNER), "heaters.a.shape.*zero wherever"),
        (heated(shape="1/(x - 0.15)"), "heaters.a.shape.*infinite"),
        (heated() | {"weight": "1 + x*t"}, "control.weight.*heater.*in t alone"),
        (heated() | {"weight": lambda x, t: 1 + t}, "control.weight.*heater.*formula"),
        (heated(price=0), "heaters.a.price.*above zero"),
        (heated(lower=2, upper=1), "heaters.a.lower.*above heaters.a.upper"),
        (heated(uper=1), "heaters.a.*did you mean upper"),
        (heated() | {"formulation": "I"}, "method.formulation.*heaters.*formulation II"),
        ({"lower": 0, "r": 1}, "method.r.*control.lower.*no r"),
        ({"tracking": TRACKING, "solver": "direct"}, "method.solver.*tracking.*tensor"),
        ({"tracking": {"profile": 1}}, "tracking.epsilon is missing"),
        ({"tracking": {"epsilon": 1}}, "tracking.profile is missing"),
        ({"tracking": TRACKING | {"epsilon": 0}}, "tracking.epsilon.*above zero"),
        ({"tracking": TRACKING | {"region": [2, 3]}}, "tracking.region.*never meets"),
        ({"tracking": TRACKING | {"profile": "1/t"}}, "tracking.profile.*infinite"),
        ({"tracking": TRACKING, "epsilon": None, "target": 1}, "equation.target.*control.epsilon"),
        (measured() | {"epsilon": 1}, r"control.epsilon.*\[measurements\]"),
        (measured() | {"weight": "exponential"}, r"control.weight.*\[measurements\]"),
        (measured() | {"tracking": TRACKING}, r"tracking.*\[measurements\]"),
        (measured() | {"target": 1}, "equation.target.*reconstruction"),
        (measured(start=7), "log.csv.*from t = -7 to -6.5, and the horizon from 0 to 0.5"),
        (measured(SEEN, start=7), "measurements.start.*goes with measurements.table"),
        (measured() | heated(), "measurements.find.*heater a is not in it"),
        (measured(find="torch") | heated(), "'torch' is not known; choose from initial, a"),
        (measured() | {"heaters": {"initial": BURNER}}, "rename"),
        (measured(find=[]), "measurements.find.*at least one"),
        (measured(find=None), "measurements.find is missing"),
        (measured(sensors=None), "measurements.sensors is missing"),
        (measured(sensors={"near": 1.01}), "sensors.near.*outside the body"),
        (measured(sensors={"near": [0, 0]}), "sensors.near.*1 here"),
        (measured(sensors={"mid": 0.5}), "sensors.mid.*no column 'mid'.*'Near', 'far'"),
        (measured(sensors={"unused": 0.5}), "log.csv, row 2, column D"),
        (measured(noise=None), "regularisation is missing.*noise"),
        (measured(regularisation=1), "regularisation and measurements.noise"),
        (measured(values=1), "measurements.table and measurements.values"),
        (measured(region=[0, 1]), "measurements.region.*goes with measurements.values"),
        (measured(SEEN, noise=1, regularisation=None), "measurements.noise.*give regularisation"),
        (measured(SEEN, region=[2, 3]), "measurements.region.*never meets"),
        (measured(SEEN, values="log(x)"), "measurements.values.*infinite"),
    ],
)
def test_wrong_control_or_measurement_is_refused_by_name(keys, message):
    with pytest.raises(heatmix.InputError, match=message):
        rod(**keys)


def test_failing_callable_is_blamed_on_its_own_key_alone():
    def capacity(x):
        if failing:
            raise KeyError
        return 1 + x

    failing = False
    problem, failing = rod(capacity=capacity, velocity=1), True
    message = "^equation.capacity = a callable: it raised"
    with pytest.raises(heatmix.InputError, match=message), blaming("velocity", 1):
        model_of(problem).equation.advection[0]([np.zeros(1)])
