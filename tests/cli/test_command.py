import signal

import numpy as np
import pytest
from support import ASSEMBLED, ROD, command, figures, fixed, python, start_solve, write_problem

import heatmix

KEYS = {
    *("cost", "final_norm", "simulated_final_norm", "free_final_norm", "error_bound", "converged"),
    *("residual", "epsilon", "formulation", "degree", "cells", "steps", "grid", "times", "r"),
    *("solver", "dofs", "iterations", "seconds", "tolerance", "warnings"),
    *("tracking_norm", "misfit", "regularisation", "final_rms", "final_max"),
    *("peak_control", "energy", "heaters", "stabilisation", "weighted_state_norm", "simplices"),
    *("lower_bound", "cost_change", "objective", "error_estimate", "simulation"),
    *("temperature_error", "settling_time", "probes", "walls", "stored", "generated"),
    *("peak_temperature", "peak_position", "peak_time", "tracking_rms", "tracking_max"),
    *("noise", "order", "parameters", "correlation"),
    *("headline", "horizon", "minimise", "limits", "hold_max", "segments", "loss"),
}


@pytest.fixture
def path(tmp_path):
    return write_problem(tmp_path)


@pytest.fixture
def assembled(tmp_path):
    return write_problem(tmp_path, ASSEMBLED)


def test_json_is_alone_on_standard_output_and_nothing_is_written(path):
    arguments = ("--set", "control.epsilon=1e-2", "--petsc", "-ksp_view")
    result = figures("solve", path, *arguments, cwd=path.parent, ranks=1)
    assert result.keys() == KEYS
    assert result["cost"] == pytest.approx(1.9672467)
    assert result["free_final_norm"] == pytest.approx(np.exp(-0.05 * np.pi**2) / np.sqrt(2))
    assert list(path.parent.iterdir()) == [path]


def test_report_is_short_and_progress_goes_to_standard_error(path):
    done = command("solve", path, "--set", "epsilon=1e-10", ranks=1)
    assert "meets the tolerance" in done.stdout
    assert len(done.stdout.splitlines()) < 10
    assert done.stderr.count("error bound") >= 2
    assert not {"\r", "\x1b"} & set(done.stderr)


def test_missed_tolerance_exits_3_with_the_answer_printed_and_saved(assembled, tmp_path):
    result = figures(
        "solve", assembled, "--set", "tolerance=1e-6", "--out", tmp_path / "o", status=3
    )
    assert result["converged"] is False
    assert heatmix.load_solution(tmp_path / "o").cost == result["cost"]
    assert (
        command(
            "export", tmp_path / "o", tmp_path / "v.csv", "--points", 5, "--times", 3
        ).returncode
        == 0
    )
    assert np.loadtxt(tmp_path / "v.csv", delimiter=",", skiprows=1).shape == (15, 3)
    assert command("export", tmp_path / "o", tmp_path / "v.csv").returncode == 2


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        ("tensor", "-ksp_max_it 2", "tensor solver failed"),
        ("fieldsplit", "-fieldsplit_lam_ksp_max_it 1", "inner solve for λ"),
        (
            "fieldsplit",
            "-fieldsplit_phi_ksp_type cg -fieldsplit_phi_pc_type none -fieldsplit_phi_ksp_max_it 3",
            "inner solve for φ",
        ),
        ("direct", "-ksp_type gmres -pc_type none -ksp_max_it 3", "outer solve"),
        ("direct", "-pc_type jacobi", "refinement stalled"),
    ],
)
def test_failed_solve_exits_3(assembled, solver, options, message):
    done = command("solve", assembled, "--set", f"solver={solver}", "--petsc", options)
    assert (done.returncode, done.stdout) == (3, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "control.epsilon=-1"], "problem.toml: control.epsilon = -1"),
        (["--set", "epsilon"], "KEY=VALUE"),
        (["--no-check"], "fixed grid"),
        (["--out", "problem.toml/sub"], "is a file"),
        (["--animate"], "--out"),
        (["--petsc", "-ksp_type nonsense"], "petsc"),
    ],
)
def test_bad_input_exits_2_with_one_message_before_any_solve(path, arguments, message):
    done = command("solve", path.name, *arguments, cwd=path.parent)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert message in done.stderr


def test_help_loads_no_heavy_library():
    done = python("-X", "importtime", "-m", "heatmix", "--help")
    assert "heatmix new rod" in done.stdout
    assert not any(name in done.stderr for name in ("dolfinx", "vtk", "numpy", "mpi4py"))


@pytest.mark.slow
def test_interruption_ends_every_rank(tmp_path):
    path = write_problem(tmp_path, ROD | fixed(640, solver="fieldsplit"))
    with start_solve(path, ranks=2) as run:
        assert "solving with" in run.stderr.readline()
        run.send_signal(signal.SIGINT)
        assert "cost" not in run.communicate(timeout=20)[0]
