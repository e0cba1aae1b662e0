"""Studies of convergence, and their tables."""

import csv
import io

import pytest
from bodies import BUSY_ROD
from support import ROD, rod

import heatmix


def test_study_against_a_finer_solve_and_its_tables(tmp_path):
    study = heatmix.study(rod(diffusion="0.1 + 0.05*x", epsilon=1e-2), degree=[3, 5])
    assert "finer solve" in study.reference
    assert study.rows[1]["control_error"] < study.rows[0]["control_error"] / 100
    study.save(tmp_path)
    rows = list(csv.DictReader(io.StringIO((tmp_path / "study.csv").read_text())))
    assert float(rows[1]["cost"]) == study.rows[1]["cost"]
    assert (tmp_path / "study.tex").read_text().count(r"\\") == 3
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


COIL = {"region": None, "heaters": {"coil": {"region": [[0.2, 0.5]], "lower": -3}}}

SEEN = {"region": [[0.2, 0.5]], "values": "exp(-t)*sin(pi*x)", "find": ["initial"]}

UNKNOWN_START = {"region": None, "epsilon": None, "initial": 0}


def test_control_converges_at_order_four_between_insulated_walls():
    problem = rod(walls={"rest": "insulated"}, formulation="I", epsilon=1e-2, r=1)
    assert heatmix.study(problem, cells=[20, 40]).rows[-1]["control_order"] > 3.7


@pytest.mark.parametrize(
    "keys",
    [
        BUSY_ROD | {"epsilon": 1e-2},
        ROD | COIL | {"epsilon": 1e-2},
        ROD | UNKNOWN_START | {"measurements": SEEN | {"regularisation": 0.1}},
    ],
)
def test_study_finds_order_two_in_every_kind_of_input(keys):
    last = heatmix.study(heatmix.Problem(**keys), cells=[20, 40]).rows[-1]
    assert last["control_order"] == pytest.approx(2, abs=0.4)
    assert last["control_error"] < last["error_bound"]


def test_study_needs_a_fixed_penalty():
    with pytest.raises(heatmix.InputError, match=r"reach_rms.*needs control\.epsilon"):
        heatmix.study(rod(epsilon=None, reach_rms=0.1), cells=[10])
    with pytest.raises(heatmix.InputError, match="ever smaller ones"):
        heatmix.study(rod(epsilon=0, capacity="where(x < 0.5, 1, 2)"), cells=[10])
