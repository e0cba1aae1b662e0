"""The examples that `heatmix new` prints, against figures from outside heatmix."""

import re

import pytest
from support import command

import heatmix
from heatmix.cli import examples

FIGURES = {
    # Series.
    "block": ("cost", pytest.approx(1.71216508, rel=1e-4)),
    "boundary": ("cost", pytest.approx(10.3483969, rel=1e-4)),
    "moving": ("cost", pytest.approx(3.65373106, rel=1e-4)),
    "null": ("cost", pytest.approx(20.3, abs=0.8)),  # 20 sines prove 19.5, and 120 prove 20.94
    "plate": ("cost", pytest.approx(2.80406164, rel=1e-4)),
    "rod": ("cost", pytest.approx(4.9773461, rel=1e-6)),
    "steel-bar": ("cost", pytest.approx(1.8815163, rel=1e-3)),
    "two-materials": ("cost", pytest.approx(9.45601179, rel=1e-4)),
    # scikit-fem's quadratic elements, with a control that is constant on each of 150 or 200 steps.
    "heaters": ("cost", pytest.approx(2.4852, rel=1e-3)),
    "steel-part": ("cost", pytest.approx(5.3917e5, rel=1e-2)),
    # π 40² 30 mm³ of steel, within 3 °C of a rise by 130.
    "puck": ("stored", pytest.approx(70788, rel=0.024)),
    # The readings were made under a triangle of 200 kW/m² and 60 s.
    "thermocouples": ("energy", pytest.approx(6e6, rel=1e-2)),
    # And these by a series, with a noise of 0.05.
    "material-test": ("noise", pytest.approx(0.05, rel=0.1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", examples._all())
def test_each_example_is_listed_and_has_its_known_figure(name, tmp_path):
    assert re.search(rf"^ *{name}  ", command("new").stdout, re.M)
    (tmp_path / "p.toml").write_text((done := command("new", name)).stdout)
    for table in re.findall(r"heatmix new (\S+) >", done.stderr):
        (tmp_path / table).write_text(command("new", table).stdout)
    problem = heatmix.load(tmp_path / "p.toml")
    solution = (heatmix.reconstruct if problem.measurements else heatmix.solve)(problem)
    key, figure = FIGURES[name]
    assert solution.converged
    assert getattr(solution, key) == figure
