"""Each demo is run once, and what it prints is held to figures from outside heatmix.

"Series" is the Gramian of sines, with Gauss rules of its own. "scikit-fem" is its quadratic or
quartic elements, a control that is constant on each of 90 to 180 steps, and a barrier method.
"""

import re
import runpy
import sys

import pytest
from pytest import approx  # noqa: PT013
from support import ROOT, python

NUMBER = r"([-+.\de]*\d)"
COST, DISTANCE, ENERGY = r"\n +cost(?: ‖ρ₀v‖)? +", "distance at T +", "net energy "

# The words that a demo prints once, and the figures that follow them.
FIGURES = {
    # Series.
    "formulation_1": {f"tolerance of 0.0001.{COST}": approx(4.9773461, rel=1e-6)},
    "formulation_2": {COST: approx(9.45601179, rel=5e-5)},
    # 20 sines prove a cost of 19.5, and 120 one of 20.94.
    "formulation_3": {
        f"{COST}at least ": approx(20.3, abs=0.8),
        "simulated ": approx(0, abs=1e-10),
    },
    "plate": {COST: approx(2.80406164, rel=1e-4), DISTANCE: approx(0.01837853, rel=1e-3)},
    "block": {COST: approx(1.71216508, rel=2e-5), DISTANCE: approx(0.0117335313, rel=1e-3)},
    "boundary_control": {COST: approx(5.3306017, rel=1e-3), DISTANCE: approx(0.0710581, rel=1e-2)},
    "moving_heater": {"moving: cost ": approx(3.65373106, abs=5e-6)},
    "refined_mesh": {COST: approx(1.623912, rel=3e-3), DISTANCE: approx(0.046794, rel=3e-2)},
    "target_and_reach": {
        COST: approx(15.950551, rel=1e-3),
        "ε = ": approx(2.698579e-5, rel=1e-2),
        "simulated ": approx(0.04995, abs=5e-5),
    },
    "many_states": {
        "mode 1: cost ": approx(2**0.5 * 4.9773461, abs=5e-6),
        "worst state: cost ": approx(8.07141, abs=5e-6),
    },
    "cascade": {COST: approx(7.0863643, rel=1e-6), "final norm +": approx(0.029959276, rel=1e-5)},
    # A spectral code, in the limit of fine elements.
    "stokes": {COST: approx(3.5730006, rel=1e-3), "final norm +": approx(0.11765632, rel=1e-3)},
    # Finite differences with L-BFGS-B, extrapolated from 40 and 80 cells.
    "burgers": {COST: approx(1.834572, rel=1e-4), "final norm +": approx(0.0235854, rel=1e-3)},
    # scikit-fem.
    "l_part": {COST: approx(6.42435, rel=1e-2)},
    "steel_part": {COST: approx(5.3917e5, rel=1e-2), "the pad gives ": approx(4.148, rel=1e-2)},
    "burner": {
        COST: approx(2.6573e6, rel=1e-2),
        "energy ": approx(1.0785e8, rel=1e-2),
        "too weak within their bounds.* root mean square of ": approx(93.0103, rel=1e-4),
    },
    "ramp_and_soak": {
        COST: approx(7709, rel=1e-2),
        "tracking norm +": approx(17.92, rel=1e-2),
        ENERGY: approx(3.201e7 * 0.015, rel=1e-2),
    },
    # What was asked, since the shortest plan has to use all the room that it has.
    "mould": {"Within ": approx(1.9, abs=0.2), "at worst ": approx(200, abs=0.5)},
    # Finite volumes. With the air at its top, the core comes within 10 °C after 1076 s.
    "furnace": {"core is at ": approx(704.87, abs=0.2), "from t = ": approx(1096, abs=20)},
    # A spectral code, and finite differences.
    "runaway": {COST: approx(56.6002, rel=1e-5), "ends at ": approx(3.321e8, rel=2e-3)},
    # The readings are 80 values of a closed form, under a triangle of 200 kW/m² and 60 s.
    "unknown_flux": {
        "misfit +": approx(0.3 * 80**0.5, rel=1e-2),
        ", energy ": approx(6e6, rel=1e-2),
        "It is ": 5,
    },
    # The readings are from finite volumes, with a peak of 3200 and a noise of 1.5.
    "quench_probe": {
        "\n +h450 +": approx(3200, rel=0.02),
        "\n +noise +": approx(1.5, rel=0.2),
        "furthest value is ": approx(1, abs=1),
    },
}
WITH_NO_VERDICT = {"formulation_2", "moving_heater", "many_states", "quench_probe"}
# The assembled cylinder, fields for ParaView, and a file that one rank writes for all.
# The guide solves the L-shaped part on two ranks too.
ON_TWO_RANKS = {"formulation_1", "plate", "unknown_flux", "stokes", "cascade", "burgers"}


@pytest.fixture
def printed_by(tmp_path, monkeypatch, capsys):
    """A function that runs a demo in `tmp_path`."""

    def run(name, *arguments):
        script = str(ROOT / "demos" / f"{name}.py")
        if name in ON_TWO_RANKS:
            done = python(script, *arguments, ranks=2)
            assert done.returncode == 0, done.stderr
            return done.stdout
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(script, run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURES)
def test_demo_prints_the_known_figures_once_and_leaves_a_picture(name, printed_by, tmp_path):
    printed = printed_by(name)
    for words, figure in FIGURES[name].items():
        assert list(map(float, re.findall(words + NUMBER, printed))) == [figure], printed
    assert printed.count("meets the tolerance") == (0 if name in WITH_NO_VERDICT else 1)
    assert list(tmp_path.glob("out/**/*.png"))
    if name == "formulation_1":  # the assembled forms, and the default solver on their grid
        assembled, product = re.findall(r"(?:fieldsplit|tensor) +cost (\S+)", printed)
        assert float(assembled) == approx(float(product), rel=1e-7)
        assert float(assembled) == approx(4.9773461, rel=1e-4)


def test_every_demo_is_run():
    demos = {path.stem for path in ROOT.glob("demos/*.py")}
    assert demos == {*FIGURES, "paper_tables", "printed_forms"}


@pytest.mark.slow
def test_tables_of_the_paper_are_recomputed(printed_by):
    printed = printed_by("paper_tables", "--cells", "20")
    assert re.search(r"Inf-sup constant, r = 1\n.*\nε = 0.01 +0.993", printed)
    assert re.search(r"residual +\S+ +0.0374", printed)
    assert printed.count("Formulation") == 13


@pytest.mark.slow
def test_printed_forms_fail_where_the_corrected_ones_work(printed_by):
    lines = printed_by("printed_forms").splitlines()
    printed, corrected, ours, locked = (float(line.split()[-1]) for line in lines)
    assert printed > 1e-2
    assert corrected == approx(ours, rel=0.05)
    assert ours < 1e-4
    assert locked < 1e-10
