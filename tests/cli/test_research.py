"""The commands exact, analyse and study."""

import pytest
from support import ROD, figures, fixed, write_problem


@pytest.mark.slow
def test_commands_print_the_figures(tmp_path):
    path = write_problem(tmp_path)
    assert figures("exact", path, "--modes", 40)["cost"] == pytest.approx(4.9773461)
    assert figures("analyse", path, "--set", "r=1")["inf_sup"] == pytest.approx(0.9934, abs=1e-4)
    rows = figures("study", path, "--epsilon", "1e-2", "1e-4")["rows"]
    assert [row["cost"] for row in rows] == pytest.approx([1.9672467, 4.9773461])
    assert all(row["control_error"] < row["error_bound"] for row in rows)


@pytest.mark.slow
def test_warnings_of_the_series_and_of_a_study_are_in_the_json(tmp_path):
    path = write_problem(tmp_path)
    (warning,) = figures("exact", path, "--modes", 3)["warnings"]
    assert "still changes" in warning
    path = write_problem(tmp_path, ROD | fixed(4, tolerance=1e-6))
    (warning,) = figures("study", path, "--epsilon", 1e-2, status=3)["warnings"]
    assert "was missed" in warning
