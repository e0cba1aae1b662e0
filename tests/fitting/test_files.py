"""What a fit writes, and that its problem file serves wherever its folder goes."""

import json

import numpy as np
import pytest
from samples import SAMPLE, TIMES, TRUE, column, noisy, reference, sample, series, table
from support import DATA, command, figures, write_problem

import heatmix

READINGS = noisy(series(**TRUE))


@pytest.mark.slow
def test_fit_on_two_ranks_is_saved_reopened_simulated_and_controlled(tmp_path):
    (tmp_path / "log.csv").write_text(table(READINGS).text)
    (tmp_path / "foil.csv").write_text("t;W/m²\n0;800\n900;800\n900;0\n1800;0\n", "cp1252")
    foil = {"boundary": ["x_min"], "curve": {"table": "foil.csv", "column": "W/m²"}}
    keys = SAMPLE | {"heaters": {"foil": foil}, "probes": {"middle": [0.006]}}
    keys["parameters"] = {"k": {"guess": 2, "lower": 0}, "C": 1e6, "h": 5}
    sensors = {"front": [0], "back": [0.012]}
    keys["measurements"] = {"table": "log.csv", "sensors": sensors, "find": list(TRUE)}
    found = figures("reconstruct", write_problem(tmp_path, keys), "--out", tmp_path / "a", ranks=2)
    folder = (tmp_path / "a").rename(tmp_path / "moved")
    (tmp_path / "foil.csv").unlink()

    saved, (values, _) = heatmix.load_solution(folder), reference(series, READINGS, TRUE)
    assert column(saved, "value") == pytest.approx(values, rel=1e-4)
    assert json.loads(json.dumps(saved.to_dict())) == found
    rows = np.loadtxt(folder / "residuals.csv", delimiter=",", skiprows=1)
    expected = np.stack([READINGS, series(*values), READINGS - series(*values)], axis=2)
    assert rows == pytest.approx(np.column_stack([TIMES, expected.reshape(-1, 6)]), abs=2e-3)
    times, _, band = np.loadtxt(folder / "probes.csv", delimiter=",", skiprows=1).T
    assert band == pytest.approx(saved.band("middle", times))

    again = figures("simulate", folder / "fitted.toml")
    assert again["probes"]["middle"]["final"] == pytest.approx(
        series(*values, shares=[0.5])[-1, 0], abs=5e-3
    )
    with (folder / "fitted.toml").open("a") as file:
        file.write('[control]\nboundary = ["x_min"]\nepsilon = 1\n')
    assert figures("solve", folder / "fitted.toml", "--set", "tolerance=0.1")["converged"]
    refused = command(
        "reconstruct", tmp_path / "problem.toml", "--set", "heaters.foil.curve=1", "--out", folder
    )
    assert "fitted.toml was not written by heatmix, or was changed" in refused.stderr


@pytest.mark.slow
def test_mesh_goes_with_its_groups(tmp_path):
    """An insulated body under an even source warms evenly."""
    readings = noisy(np.outer(22 + TIMES / 50, [1, 1]))
    body = {"box": None, "mesh": DATA / "disk.msh", "walls": {"rest": "insulated"}, "source": 2}
    body |= {"heaters": {"pad": {"region": {"group": "heater"}, "curve": 0}}, "conductivity": 1}
    sensors = {"front": [0, 0], "back": [0.3, 0.1]}
    solution = heatmix.reconstruct(sample(readings, {"C": 1e3}, body, sensors=sensors))
    rate = np.linalg.lstsq(TIMES.repeat(2)[:, None], readings.ravel() - 22)[0]
    assert column(solution, "value") == pytest.approx(2 / rate, rel=1e-5)
    solution.save(tmp_path)
    again = heatmix.simulate(heatmix.load(tmp_path / "fitted.toml"))
    assert again.state([0.1, 0.1], 1800) == pytest.approx(22 + 1800 * rate, rel=1e-5)
    assert again.heaters["pad"] == solution.heaters["pad"]
