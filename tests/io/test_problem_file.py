"""Sections and tables in problem files, in settings, and in what is saved."""

import copy
import dataclasses
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROD, rod, square, write_problem

import heatmix
from heatmix.io.problem_file import load_with
from heatmix.problem import stored
from heatmix.problem.problem import given_keys, lost_keys, model_of
from heatmix.tables.file import TableFile

OVEN = "Oven 3\nt;Air;left\ns;°C;m\n-1;off;0\n0;20;0,1\n0,25;30,5;0,2\n1;0,5;0,5\n2;off;0\n"
FILE = r"""
[domain]
box = [[0, 1], [0, 1]]
horizon = 0.5
[equation]
Conductivity = 0.1
initial = 0
[Walls]
y_min = "insulated"
x_max = { Transfer = 80, ambient = { TABLE = 'data\oven.csv', Column = "air" } }
[heaters.Burner]
Boundary = ["X_MAX"]
upper = 5
[control]
region = [[{ table = "data/oven.csv", column = "left" }, 0.9], [0, 1]]
[TRACKING]
profile = { table = "data/oven.csv", column = "AIR" }
epsilon = 1e-3
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "oven.csv").write_text(OVEN, encoding="utf-16")
    (tmp_path / "p.toml").write_text(FILE)
    return tmp_path / "p.toml"


def reopened(problem):
    data, tables = stored.to_data(given_keys(problem))
    data = json.loads(json.dumps(data, allow_nan=False))
    return heatmix.Problem(**stored.from_data(data, tables))


def test_tables_are_found_beside_the_file_and_read_within_the_horizon(path):
    model, t = model_of(heatmix.load(path)), np.array([0, 0.125, 0.5])
    for function in (model.boundary.walls[1].ambient, model.outputs[0].profile):
        assert function([], t) == pytest.approx([20, 25.25, 20.5])
        assert model.domain.interfaces(function).planes["t"].tolist() == [0.25]
    region = model.field.supports[0].indicator
    assert region([np.array(0.16), np.array(0.5)], t).tolist() == [1, 1, 0]
    assert list(model.heaters) == ["Burner"]


def test_wall_named_table_is_not_taken_for_a_file(path):
    path.write_text(FILE.replace("y_min", "table"))
    with pytest.raises(heatmix.InputError, match="walls.table = 'insulated'.*no face"):
        heatmix.load(path)


def test_settings_reach_into_sections(path):
    problem = load_with(
        path,
        [
            "walls.X_MAX.transfer=5",
            "walls.y_min.flux=2*t",
            "walls.rest=insulated",
            "Heaters.burner.lower=0",
            'heaters."no. 2"={ region = "x < y" }',
            "tracking.epsilon=1",
            "epsilon=2",
            "Profile=t",
        ],
    )
    assert problem.walls["x_max"]["transfer"] == 5
    assert problem.walls["x_max"]["ambient"]["column"] == "air"
    assert (problem.walls["y_min"], problem.walls["rest"]) == ({"flux": "2*t"}, "insulated")
    assert problem.heaters == {
        "Burner": {"boundary": ("x_max",), "upper": 5, "lower": 0},
        "no. 2": {"region": "x < y"},
    }
    assert (problem.tracking, problem.epsilon) == ({"profile": "t", "epsilon": 1}, 2)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("wall.x_max.transfer=5", "did you mean walls"),
        ("walls.x_max.transfr=5", "did you mean transfer"),
        ("control.heaters=1", r"section \[heaters\]"),
        ("horizon=3", "oven.csv runs from t = -1 to 2, and does not cover the horizon from 0 to 3"),
        ("horizon=1.5", "walls.x_max.ambient.*oven.csv, row 8, column B"),
        ("tracking.profile.column=gas", "tracking.profile.*no column 'gas'.*'Air', 'left'"),
        ("tracking.profile.table=none.csv", "tracking.profile.*none.csv"),
        ("source.column=air", "equation.source.*name the file"),
        ("initial.table=oven.csv", "equation.initial.*cannot depend on the time"),
    ],
)
def test_bad_setting_or_table_is_refused_by_name(path, setting, message):
    with pytest.raises(heatmix.InputError, match=message):
        load_with(path, [setting])


@pytest.fixture
def with_parameters(tmp_path):
    parameters = {"k": {"guess": 2, "upper": 5}, "K": 7, "r": 1, "R": 2, "h": 1}
    return write_problem(tmp_path, ROD | {"parameters": parameters, "diffusion": "k*K*r*R*h"})


def test_settings_reach_parameters_by_their_letter_case_and_keep_their_bounds(with_parameters):
    settings = ["parameters.k=3", "K.lower=0", "R=4", "parameters.r=5", "method.r=6"]
    problem = load_with(with_parameters, [*settings, "parameters.H=8", "source=H"])
    assert problem.parameters == {
        **{"k": {"guess": 3, "upper": 5}, "K": {"guess": 7, "lower": 0}},
        **{"r": 5, "R": 4, "h": 1, "H": 8},
    }
    assert problem.r == 6


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("r=2", "write parameters.r or method.r"),
        ("H=2", "neither a key nor a parameter; did you mean h"),
        ("parameters.H=2", "no formula uses it; did you mean h"),
        ("k=9", "the guess must lie between"),
    ],
)
def test_setting_that_would_miss_its_parameter_is_refused(with_parameters, setting, message):
    with pytest.raises(heatmix.InputError, match=message):
        load_with(with_parameters, [setting])


def test_problem_holds_its_tables_in_every_copy(path):
    problem = heatmix.load(path)
    (path.parent / "data" / "oven.csv").unlink()
    copies = pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem), reopened(problem)
    assert {problem, dataclasses.replace(problem), *copies} == {problem}
    assert "'ambient': {'table': 'oven.csv', 'column': 'air'}" in repr(problem)


def test_table_gives_the_answer_of_its_formula_and_is_saved(tmp_path):
    (table := tmp_path / "f.csv").write_text("t,f\n0,0.3\n0.3,0\n0.6,0.3\n")
    solution = heatmix.solve(rod(source={"table": table}))
    assert solution.cost == pytest.approx(heatmix.solve(rod(source="abs(t - 0.3)")).cost, rel=1e-6)
    solution.save(tmp_path / "saved")
    table.unlink()
    assert heatmix.load_solution(tmp_path / "saved").problem == solution.problem


def test_sections_are_copied_and_cannot_be_changed():
    problem = rod(walls=(walls := {"x_max": {"flux": 1}}))
    walls["x_max"]["flux"] = 2
    with pytest.raises(TypeError):
        problem.walls["x_max"]["flux"] = 3
    varied = dataclasses.replace(problem, walls=problem.walls | {"x_min": "insulated"})
    assert varied.walls == {"x_max": {"flux": 1}, "x_min": "insulated"}


def test_callables_come_back_as_lost():
    def one(x):
        return np.ones(len(x))

    keys = {
        "capacity": lambda x: 1e6 * one(x),
        "velocity": [one, 0],
        "walls": {"rest": {"transfer": one}},
        "tracking": {"profile": one, "region": one, "epsilon": 1},
    }
    problem = reopened(square(upper=np.inf, potential=-1e6, **keys))
    assert sorted(lost_keys(problem)) == sorted(keys)


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"walls": {"end": {"where": lambda x: x > 0.5}}}, "walls.end.where"),
        ({"heaters": {"a": {"region": [0, 1], "shape": np.exp}}}, "heaters.a.shape"),
    ],
)
def test_callable_that_a_control_needs_cannot_be_saved(keys, name):
    with pytest.raises(heatmix.InputError, match=f"{name} = a callable.*cannot be saved"):
        stored.check_storable(rod(**keys))


@settings(max_examples=8)
@given(st.integers(0, 4999), st.booleans())
def test_one_negative_row_of_a_long_table_is_found(row, whole):
    rows = (f"{i / 9998!r},{-1 if i == row else 1 + i % 2}" for i in range(5000))
    wall = {"transfer": TableFile("h.csv", "t,h\n" + "\n".join(rows))}
    wall["where"] = "y == 1" if whole else "y == 1 and x < 0.5"
    with pytest.raises(heatmix.InputError, match=f"negative near t = {row / 9998:.6g};"):
        square(walls={"lid": wall})
