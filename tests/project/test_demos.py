import re

import pytest
from support import ROOT, python

# What each prints: an exact cost from a series, or the verdict of its own check.
DEMOS = {
    "formulation_1": "4.97734",
    "formulation_2": "9.456",
    "formulation_3": "meets the tolerance of 1e-10",
    "plate": "meets the tolerance",
    "l_part": "meets the tolerance",
    "block": "1.7121",
    "boundary_control": "meets the tolerance",
    "moving_heater": "moving: cost 3.65373",
    "refined_mesh": "meets the tolerance of 0.003",
    "target_and_reach": "simulated 0.0499",
    "many_states": "worst state: cost 8.07141",
    "steel_part": "meets the tolerance",
    "burner": "too weak within their bounds",
    "ramp_and_soak": "meets the tolerance",
    "mould": "meets the tolerance",
    "unknown_flux": "It is 5% from the true flux",
}


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(("name", "expected"), DEMOS.items())
def test_demo_prints_its_result_once_and_leaves_a_picture(name, expected, ranks, tmp_path):
    done = python(ROOT / "demos" / f"{name}.py", ranks=ranks, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(expected) == 1
    assert list(tmp_path.glob("out/**/*.png"))
    if name == "formulation_1":  # the assembled forms, and the default solver on their grid
        assembled, product = re.findall(r"(?:fieldsplit|tensor) +cost (\S+)", done.stdout)
        assert float(assembled) == pytest.approx(float(product), rel=1e-7)
        assert float(assembled) == pytest.approx(4.9773461, rel=1e-4)


def test_every_demo_is_run():
    assert {p.stem for p in ROOT.glob("demos/*.py")} == {*DEMOS, "paper_tables", "printed_forms"}


def test_tables_of_the_paper_are_recomputed():
    done = python(ROOT / "demos" / "paper_tables.py", "--cells", 20)
    assert done.returncode == 0, done.stderr
    assert re.search(r"Inf-sup constant, r = 1\n.*\nε = 0.01 +0.993", done.stdout)
    assert re.search(r"residual +\S+ +0.0374", done.stdout)
    assert done.stdout.count("Formulation") == 13


def test_printed_forms_fail_where_the_corrected_ones_work(tmp_path):
    done = python(ROOT / "demos" / "printed_forms.py", cwd=tmp_path)
    printed, corrected, ours, locked = (
        float(line.split()[-1]) for line in done.stdout.splitlines()
    )
    assert printed > 1e-2
    assert corrected == pytest.approx(ours, rel=0.05)
    assert ours < 1e-4
    assert locked < 1e-10
