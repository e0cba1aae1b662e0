"""Each way in which a nonlinear model goes wrong has its own message, with its time and place."""

import re

import pytest
from support import DATA, command, rod, write_problem

import heatmix

LUMP = {"box": [[0, 1]], "horizon": 2, "diffusion": 1, "initial": 1, "walls": {"rest": "insulated"}}
ROOT_LAW = {"transfer": "(temp - 1)^0.25", "ambient": 1}
RADIATING = {"x_min": "insulated", "x_max": {"emissivity": 1e-6, "ambient": 0}}


@pytest.mark.parametrize(
    ("keys", "words", "when"),
    [
        ({"source": "temp^2"}, "blows up", (0.99, 1.001)),
        ({"source": 8, "diffusion": "1 - temp/5"}, "(diffusion|conductivity)", (0.49, 2)),
        ({"source": 2, "capacity": "1 - temp/5"}, "capacity", (0.79, 0.81)),
        ({"source": -1, "temperature_unit": "K", "walls": RADIATING}, "absolute zero", (0.99, 2)),
        ({"source": "sqrt(temp) - 3"}, "source", (0.4, 0.46)),
        ({"walls": {"x_min": {"flux": 1}, "x_max": ROOT_LAW}}, "transfer is undefined", (0, 0.01)),
    ],
)
def test_fault_is_named_with_its_time_and_place(keys, words, when, tmp_path):
    done = command("simulate", write_problem(tmp_path, LUMP | keys))
    last = done.stderr.strip().splitlines()[-1]
    assert done.returncode not in (0, 2)
    assert re.search(words, last)
    assert " near (" in last
    assert when[0] <= float(re.search(r"t = ([-\d.e]*\d)", last)[1]) <= when[1]


def test_bratus_problem_is_steady_only_below_its_fold():
    """At 3.5 the lower branch peaks at 1.0851589, and the fold is at 3.5138."""
    keys = LUMP | {"initial": "steady", "temperature_unit": "C"}
    keys["walls"] = {"rest": {"temperature": 0}}
    found = heatmix.simulate(heatmix.Problem(**keys, source="3.5*exp(temp)"))
    assert found.peak_temperature == pytest.approx(1.0851589, rel=1e-4)
    with pytest.raises(heatmix.SolverError, match="steady state"):
        heatmix.simulate(heatmix.Problem(**keys, source="4*exp(temp)"))


def test_leaving_a_table_gives_a_warning():
    capacity = {"table": DATA / "steel.csv", "column": "capacity", "over": "temp"}
    problem = heatmix.Problem(**LUMP | {"initial": 1100}, capacity=capacity, source=5.1025e8)
    with pytest.warns(heatmix.HeatmixWarning, match="capacity.*1200"):
        assert heatmix.simulate(problem).peak_temperature == pytest.approx(1300)


def test_y_for_the_temperature_does_not_pass_in_silence():
    with pytest.raises(heatmix.InputError, match="temp"):
        rod(source="-y^3")
    with pytest.warns(heatmix.HeatmixWarning, match="temp"):
        heatmix.simulate(heatmix.Problem(**LUMP | {"box": [[0, 1]] * 2}, source="-y^3"))


@pytest.mark.parametrize("keys", [{"solver": "fieldsplit"}, {"formulation": "I"}, {"epsilon": 0}])
def test_method_that_does_not_know_a_term_refuses_it(keys):
    with pytest.raises(heatmix.InputError, match=r"temp|linear"):
        heatmix.solve(rod(source="-temp^3", **keys))
