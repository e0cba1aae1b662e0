"""Studies of the results against any key or parameter."""

import csv

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from support import ROD, command, figures, rod, write_problem

import heatmix

# Its temperature is exp(−kπ²t/L²) sin(πx/L).
SLAB = {
    "parameters": {"k": {"guess": 0.1, "upper": 9}, "L": 1, "r": 0},
    "box": [[0, "L"]],
    "horizon": 1,
    "diffusion": "k",
    "initial": "sin(pi*x/L)",
    "probes": {"mid_plane": ["L/2"]},
}


def column(rows, name):
    return [row[name] for row in rows]


@pytest.mark.parametrize(
    ("name", "values", "exponents"),
    [
        ("horizon", [0.5, 2], [0.05, 0.2]),
        ("k", np.array([0.2, 0.3]), [0.2, 0.3]),
        ("parameters.L", (2, 0.5), [0.025, 0.4]),
        ("equation.diffusion", ["2*k", 0.3], [0.2, 0.3]),
        ("cells", [8], [0.1]),
    ],
)
def test_simulation_follows_any_key_or_parameter(name, values, exponents):
    rows = heatmix.study(heatmix.Problem(**SLAB), **{name: values}).rows
    assert column(rows, name) == list(values)
    decayed = np.exp(-(np.pi**2) * np.array(exponents))
    assert column(rows, "probes.mid_plane.final") == approx(decayed, abs=1e-4)
    assert column(rows, "peak_temperature") == approx([1] * len(rows), abs=1e-4)


def test_dotted_names_reach_into_a_wall_and_a_heater():
    walls = {"x_min": {"flux": 6}, "x_max": {"transfer": 1, "ambient": 20}}
    problem = heatmix.Problem(**SLAB | {"walls": walls, "initial": "steady"})
    rows = heatmix.study(problem, k=2, **{"walls.x_max.transfer": [2, 3]}).rows
    assert column(rows, "peak_temperature") == approx([20 + 6 / 2 + 3, 20 + 6 / 3 + 3])
    heaters = {"pad": {"region": [[0, 1]], "upper": 9}}
    problem = rod(region=None, heaters=heaters, initial=0, target=50, weight="uniform")
    rows = heatmix.study(problem, walls={"rest": "insulated"}, **{"heaters.pad.upper": [2, 4]}).rows
    assert column(rows, "energy") == approx([1, 2], rel=1e-4)
    assert column(rows, "final_norm") == approx([49, 48], rel=1e-4)


def test_cost_against_the_horizon_is_that_of_the_series():
    rows = heatmix.study(rod(), horizon=[0.25, 1]).rows
    exact = [heatmix.exact(rod(horizon=horizon)).cost for horizon in (0.25, 1)]
    assert column(rows, "cost") == approx(exact, rel=1e-4)


def test_misfit_of_a_reconstruction_is_that_of_its_one_mode():
    seen = {"region": [[0, 1]], "values": "exp(-0.1*pi^2*t)*sin(pi*x)", "find": ["initial"]}
    problem = rod(region=None, epsilon=None, initial=0, measurements=seen | {"regularisation": 1})
    rows = heatmix.study(problem, regularisation=[0.1, 1]).rows
    gain, penalty = (1 - np.exp(-0.1 * np.pi**2)) / (0.2 * np.pi**2), np.array([0.1, 1])
    assert column(rows, "misfit") == approx((gain / 2) ** 0.5 * penalty / (gain + penalty), 1e-3)


@pytest.mark.slow
def test_value_that_fails_or_misses_loses_no_other_row(tmp_path):
    path = write_problem(tmp_path, SLAB | {"cells": 4, "degree": 4, "steps": 4, "tolerance": 1e-2})
    found = figures("study", path, "--k", "-1e-3", 0.01, 9, "--out", tmp_path / "out", status=3)
    failed, good, missed = found["rows"]
    assert (failed["converged"], good["converged"], missed["converged"]) == (False, True, False)
    assert "equation.diffusion" in failed["failure"]
    assert good["probes.mid_plane.final"] == approx(np.exp(-0.01 * np.pi**2), rel=1e-3)
    assert [note.split(":")[0] for note in found["warnings"]] == ["k = -0.001 failed", "k = 9"]
    rows = csv.DictReader((tmp_path / "out" / "study.csv").read_text().splitlines())
    assert column(rows, "k") == ["-0.001", "0.01", "9"]
    assert "_" not in (tmp_path / "out" / "study.tex").read_text().split("tabular")[1]


def test_plot_draws_each_result_against_the_rising_values(tmp_path):
    figure = heatmix.study(heatmix.Problem(**SLAB), k=[0.2, 0.1]).plot(tmp_path / "k.svg")
    assert [axes.get_ylabel() for axes in figure.axes] == ["peak temperature", "probes at the end"]
    x, y = figure.axes[1].lines[0].get_data()
    assert (list(x), y) == ([0.1, 0.2], approx(np.exp(-(np.pi**2) * np.array(x)), abs=1e-4))


def test_key_with_its_section_is_the_same_sweep(tmp_path):
    path = write_problem(tmp_path, ROD | {"parameters": {"epsilon": 1}})
    found = figures("study", path, "--over", "control.epsilon", "1e-2")
    assert (found["parameter"], found["rows"][0]["cost"]) == ("epsilon", approx(1.9672467))
    assert "series" in found["reference"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--r 1 2", "write parameters.r or method.r"),
        ("--horizn 1 2", "did you mean horizon"),
        ("--parameters.K 1 2", "did you mean k"),
        ("--horizon=-1", "it must be above zero"),
        ("--over horizon", "sweep one key"),
        ("--horizon 1 2 --k 1 2", "sweep one key"),
        ("--horizon 1 2 --cells 4 8", "not allowed with"),
        ("--no-check", "unrecognized arguments"),
    ],
)
def test_bad_sweep_is_refused(tmp_path, words, message):
    done = command("study", write_problem(tmp_path, SLAB), *words.split())
    assert (done.returncode, message in done.stderr) == (2, True)
