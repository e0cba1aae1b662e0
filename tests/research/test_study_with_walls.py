"""The study and the analysis of bodies with walls, and of problems that are not the paper's."""

import pytest
from bodies import BUSY_ROD, CONVECTIVE
from support import ROD, rod

import heatmix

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


def test_inf_sup_constant_holds_with_convective_walls():
    problem = rod(walls=CONVECTIVE, formulation="I", epsilon=1e-2, r=1)
    coarse, fine = (heatmix.analyse(problem, cells=cells).inf_sup for cells in (10, 20))
    assert 0.9 < fine <= 1  # 1/√r is its largest possible value
    assert fine == pytest.approx(coarse, rel=0.01)


def test_analysis_refuses_heaters():
    with pytest.raises(heatmix.InputError, match="takes no heaters"):
        heatmix.analyse(rod(**COIL))
