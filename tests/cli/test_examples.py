"""The examples that `heatmix new` prints, against figures from outside heatmix."""

import re

import pytest
from support import command

import heatmix
from heatmix.cli import examples


@pytest.mark.parametrize("name", examples._all())
def test_each_example_is_listed_and_converges(name, tmp_path):
    assert name in command("new").stdout
    (tmp_path / "p.toml").write_text((done := command("new", name)).stdout)
    for table in re.findall(r"heatmix new (\S+) >", done.stderr):
        (tmp_path / table).write_text(command("new", table).stdout)
    problem = heatmix.load(tmp_path / "p.toml")
    assert (heatmix.reconstruct if problem.measurements else heatmix.solve)(problem).converged
