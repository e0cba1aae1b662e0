"""What a user has named stays text, in files, pictures and messages."""

import csv
import warnings
from pathlib import Path

import pytest
from matplotlib.text import Text
from support import Log, rod

import heatmix
from heatmix.tables.file import read_table

# Matplotlib brings a font with the circled letter, though not its default. No font has U+2EBE0.
NAMES = ["=1+1", "+a", "-b", "@c", "'d", "_e$1$", "Ⓐ\U0002ebe0"]


@pytest.fixture(scope="module")
def solution():
    heaters = {name: {"region": [i / 8, (i + 1) / 8]} for i, name in enumerate(NAMES)}
    return heatmix.solve(rod(region=None, heaters=heaters, epsilon=0.1), tolerance=0.1)


def test_names_are_no_formulas_and_are_read_back(solution, tmp_path):
    solution.save(tmp_path)
    with (tmp_path / "heaters.csv").open(encoding="utf-8") as file:
        assert next(csv.reader(file))[:6] == ["time", "'=1+1", "'+a", "'-b", "'@c", "''d"]
    table = Log(read_table(tmp_path / "heaters.csv"))
    for name in NAMES:
        assert table.column(name) == pytest.approx(solution.heater(name, table.times))


def test_every_letter_of_a_name_is_drawn_or_spelled_out(solution, tmp_path):
    with warnings.catch_warnings(action="error", category=UserWarning):  # of a missing glyph
        figure = solution.plot(tmp_path / "p.png")
    titles = {text.get_text() for text in figure.findobj(Text)}
    assert {r" _e\$1\$", "Ⓐ[U+2EBE0]"} <= titles


@pytest.mark.parametrize(
    "call",
    [
        lambda path: rod(source={"table": path}),
        lambda path: rod(box=None, mesh=path),
        heatmix.solve,
    ],
)
def test_path_in_a_message_is_plain(call):
    with pytest.raises(heatmix.InputError, match="'absent.msh'") as refusal:
        call(Path("absent.msh"))
    assert "Path(" not in str(refusal.value)
