import dataclasses
import pickle

import numpy as np
import pytest
from support import ROD, SQUARE, rod

import heatmix
from heatmix.io.problem_file import load_with
from heatmix.problem.problem import model_of

CLEAN = """\
[domain]  # a rod
box = [[0, 1]]
horizon = 0.5
[equation]
diffusion = 0.1
initial = "sin(pi*x)"
[control]
region = [[0.2, 0.5]]
epsilon = 1e-4
weight = "uniform"
[method]
formulation = "II"
degree = 2
"""


def load(tmp_path, content):
    (path := tmp_path / "p.toml").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return heatmix.load(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("a rod", "température à 20 °C").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("[domain]", "[Domain]").replace("epsilon", "EPSILON").replace("II", "ii"),
        CLEAN.replace("uniform", " Uniform"),
        CLEAN.replace("0.5\n", '"0.5"\n').replace("1e-4", '"1e-4"').replace("= 2", '= "2"'),
        CLEAN.replace("[[0.2, 0.5]]", '["0.2", 0.5]').replace("[[0, 1]]", "[0, 1]"),
    ],
)
def test_file_as_people_write_it_is_the_clean_problem(tmp_path, content):
    assert load(tmp_path, content) == rod(weight="uniform", formulation="II", degree=2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("epsilon", "epsilom", "control.epsilom is unknown; did you mean epsilon"),
        ("[method]", "[methods]", "did you mean method"),
        ("degree", "decay", "wrong section; it is control.decay"),
        ("0.1", "0,1", "diffusion = 0,1.*point"),
        ("0.1", '"0,1"', "equation.diffusion.*point"),
        ("[[0.2, 0.5]]", "[[0,2, 0,5]]", "control.region.*decimal points"),
        ("horizon = 0.5", "", "domain.horizon is missing"),
        ("degree = 2", "degree = 2\nDegree = 3", "given twice"),
        ("# a rod", "#" * 5_000_000, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_file_is_refused_by_name(tmp_path, old, new, message):
    with pytest.raises(heatmix.InputError, match=f"p.toml: .*{message}"):
        load(tmp_path, CLEAN.replace(old, new))


def test_setting_overrides_a_key_and_a_bare_word_is_a_string(tmp_path):
    load(tmp_path, CLEAN)
    problem = load_with(tmp_path / "p.toml", ["control.epsilon=1e-8", "control.weight=exponential"])
    assert (problem.epsilon, problem.weight) == (1e-8, "exponential")


FACE = {"region": None, "boundary": "x_max"}
NULL = {"epsilon": 0}
JUMP = {"diffusion": "where(x < 0.6, 0.1, 0.02)"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"epsilom": 1}, "did you mean epsilon"),
        (SQUARE | {"initial": "z"}, "equation.initial.*z is not a variable"),
        ({"diffusion": "0.1 + t"}, "equation.diffusion.*time"),
        ({"diffusion": "x - 0.3"}, "equation.diffusion.*positive definite"),
        ({"diffusion": "(x - 0.3771)^2"}, "positive definite near x = 0.377"),
        (SQUARE | {"diffusion": [[1, 2], [2, 1]]}, "positive definite"),
        (SQUARE | {"diffusion": [[1, 0.2], [0, 1]]}, "symmetric"),
        ({"initial": "1/(x - 0.3771)"}, "equation.initial.*infinite near x = 0.377"),
        ({"initial": "log(x)"}, "infinite"),
        ({"potential": "sqrt(x - 0.5)"}, "equation.potential.*NaN"),
        ({"source": "9^9^9^9"}, "equation.source.*infinite"),
        ({"initial": float("nan")}, "equation.initial.*finite"),
        ({"initial": lambda x: x[:3]}, "equation.initial.*one value for each"),
        ({"initial": lambda x: 1 / 0}, "equation.initial.*ZeroDivisionError"),
        ({"weight": "T - t"}, "control.weight.*away from zero"),
        ({"weight": "abs(x - 0.3771)"}, "away from zero"),
        ({"weight": "exp(-1/(T - t))"}, "away from zero"),
        ({"weight": "x - 0.5"}, "negative"),
        ({"weight": "exponental"}, "did you mean exponential"),
        ({"weight": "uniform", "decay": 2}, "control.decay"),
        ({"initial": "1e-200*x"}, "equation.initial.*other units"),
        ({"potential": -1e12}, "equation.potential.*units"),
        ({"epsilon": -1}, "control.epsilon.*negative"),
        ({"r": 0}, "method.r.*above zero"),
        ({"box": [[1, 0]]}, "domain.box.*reversed"),
        ({"region": [[0.5, 0.2]]}, "control.region.*reversed"),
        ({"region": [[0.1, 0.2], [0.7, 0.8]]}, r"union.*\[\[\[0.1, 0.2\]\], \[\[0.7"),
        ({"region": [[1, 2]]}, "never meets"),
        ({"region": "x^2 < -1"}, "never meets"),
        ({"region": {"group": "a"}}, "box has no groups"),
        ({"boundary": ["x_max"]}, "control.boundary.*control.region"),
        (FACE | {"boundary": "y_max"}, "x_max"),
        ({"reach": 0.1}, "control.reach.*control.epsilon"),
        ({"cells": 10**9}, "method.cells"),
        (SQUARE | {"cells": 30_000, "steps": 5}, "GB"),
        ({"grid": [[0, 0.5, 0.9]]}, "end at 1"),
        ({"formulation": "I", "degree": 4}, "3, 5, 7 or 9"),
        ({"formulation": "III"}, "III needs epsilon = 0"),
        ({"formulation": "II", "r": 1}, "has no r"),
        (JUMP | {"formulation": "I"}, "jump.*wrong answer"),
        (JUMP | NULL | {"formulation": "III"}, "jump.*wrong answer"),
        (NULL | {"target": "x"}, "equation.target.*reach"),
        (NULL | {"source": "exp(-0.1/(T - t))"}, "equation.source.*reach"),
        (NULL | {"weight": "exp(1/(T - t))"}, "state_weight"),
        (NULL | {"weight": lambda x, t: 1 + t}, "derivatives"),
    ],
)
def test_wrong_problem_names_the_key_and_the_cause(keys, message):
    with pytest.raises(heatmix.InputError, match=message):
        heatmix.Problem(**ROD | keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": "sin(x)/x"},
        {"initial": "exp(-1e6*(x - 0.3771)^2)"},
        {"weight": "exp((2 - x)/(t*(T - t)))"},
        {"weight": "exp(20*x)"},
        {"region": "abs(x - 0.3771) < 1e-5"},
        NULL | {"source": "x*exp(-1/(T - t))"},
    ],
)
def test_sound_data_near_the_limits_are_accepted(keys):
    assert dataclasses.asdict(rod(**keys)).items() >= keys.items()


def test_problem_can_be_sent_to_another_process():
    problem = rod(region=[["t", 0.9]], diffusion=[["1 + x"]], grid=[0, 0.3, 1])
    assert pickle.loads(pickle.dumps(problem)) == problem


def test_problem_cannot_be_changed():
    with pytest.raises(dataclasses.FrozenInstanceError):
        rod().epsilon = 1


@pytest.mark.parametrize(
    "region",
    ["max(abs(x - 0.4), abs(y - 0.6)) < 0.15", lambda p: np.abs(p - [0.4, 0.6]).max(axis=1) < 0.15],
)
def test_edges_implied_by_a_condition_are_found(region):
    model = model_of(heatmix.Problem(**SQUARE | {"region": region}))
    interfaces = model.domain.interfaces(model.control_supports[0].indicator)
    assert (interfaces.planes["x"].tolist(), interfaces.planes["y"].tolist()) == (
        [0.25, 0.55],
        [0.45, 0.75],
    )
    assert not interfaces.curved


@pytest.mark.parametrize(
    ("diffusion", "jumps"),
    [
        ("1 + (x^2 > 0.3)", True),
        ("1 + floor(2.5*x)", True),
        ("1 + abs(x - 0.5)", False),
        ("2 + tanh(50*x - 25)", False),
    ],
)
def test_jump_is_told_from_a_kink(diffusion, jumps):
    assert model_of(rod(diffusion=diffusion)).diffusion_jumps == jumps
