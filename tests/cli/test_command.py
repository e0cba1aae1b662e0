import os
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from support import (
    MPIRUN,
    ROD,
    ROOT,
    command,
    figures,
    fixed,
    on_mesh,
    python,
    rod,
    solve_quietly,
    write_problem,
)

import heatmix
from heatmix.cli import examples

KEYS = {
    *("cost", "final_norm", "simulated_final_norm", "free_final_norm", "error_bound", "converged"),
    *("residual", "epsilon", "formulation", "degree", "cells", "steps", "grid", "times", "r"),
    *("solver", "dofs", "iterations", "seconds", "tolerance", "warnings"),
    *("tracking_norm", "misfit", "regularisation", "final_rms", "final_max"),
    *("peak_control", "energy", "heaters", "stabilisation", "weighted_state_norm", "simplices"),
}


@pytest.fixture
def path(tmp_path):
    return write_problem(tmp_path)


@pytest.fixture
def assembled(tmp_path):
    return write_problem(tmp_path, ROD | fixed(20, r=1, solver="fieldsplit", epsilon=1e-2))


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


def test_mumps_is_given_more_workspace_when_it_runs_out(assembled):
    solution = heatmix.solve(
        heatmix.load(assembled), solver="direct", petsc="-mat_mumps_icntl_14 -90"
    )
    assert solution.cost == pytest.approx(1.96742774)


def test_option_that_petsc_ignores_gets_a_warning(assembled):
    with pytest.warns(heatmix.HeatmixWarning, match="did not use -ksp_maxit;"):
        heatmix.solve(
            heatmix.load(assembled), petsc="-ksp_maxit 3 -fieldsplit_phi_mat_mumps_icntl_7 2"
        )


def test_warning_is_kept_in_the_result_even_where_it_is_filtered_out():
    (warning,) = solve_quietly(rod(), petsc="-ksp_maxit 3").warnings
    assert "did not use -ksp_maxit;" in warning


@pytest.mark.parametrize("solver", ["tensor", "fieldsplit", "direct", "on a mesh"])
@pytest.mark.parametrize(
    "options",
    [
        *("-ksp_rtol abc", "-ksp_rtol 2", "-ksp_rtol", "-ksp_max_it -5", "-ksp_norm_type foo"),
        *("-pc_type foo", "-ksp_type cg -ksp_pc_side right", "-ksp_view foo:bar"),
        *("-ksp_type gmres -ksp_gmres_restart 0", "-pc_type python -pc_python_type no.such"),
    ],
)
def test_bad_value_of_an_option_is_bad_input_with_no_error_stack(solver, options, capfd):
    meshed = solver == "on a mesh"
    problem = on_mesh("square-4.1.msh", degree=2) if meshed else rod(**fixed(4, solver=solver))
    with pytest.raises(heatmix.InputError, match=f"^petsc = '{options}': ") as caught:
        heatmix.solve(problem, petsc=options)
    assert not re.search(r"\n|\(\) at |heatmix\d", str(caught.value))
    assert capfd.readouterr() == ("", "")


def test_mumps_says_in_words_that_its_memory_is_capped():
    with pytest.raises(heatmix.SolverError, match="more memory than -mat_mumps_icntl_23 allows"):
        heatmix.solve(rod(), petsc="-mat_mumps_icntl_23 1", **fixed(80, solver="direct"))


def test_attempt_that_is_given_up_is_logged(caplog):
    with caplog.at_level("INFO", "heatmix"):
        solve_quietly(rod(), tolerance=1e-15)
    assert re.search("refinement stops: .*rounding", caplog.text)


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


@pytest.mark.parametrize("name", examples._all())
def test_each_example_is_listed_and_converges(name, tmp_path):
    assert name in command("new").stdout
    (tmp_path / "p.toml").write_text((done := command("new", name)).stdout)
    for table in re.findall(r"heatmix new (\S+) >", done.stderr):
        (tmp_path / table).write_text(command("new", table).stdout)
    problem = heatmix.load(tmp_path / "p.toml")
    assert (heatmix.reconstruct if problem.measurements else heatmix.solve)(problem).converged


def start(path, *arguments, ranks=1, **options):
    launcher = [MPIRUN, "-n", str(ranks)] * (ranks > 1)
    words = [*launcher, sys.executable, "-m", "heatmix", "solve", path, *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(words, start_new_session=True, **pipes, **options)


def test_two_first_runs_at_once_work_after_an_interrupted_compilation(assembled, tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with start(assembled, env=environment) as first:
        while not list(tmp_path.glob("cache/**/*.c")):
            assert first.poll() is None
            time.sleep(0.005)
        os.killpg(first.pid, signal.SIGINT)
        assert first.wait(20) == -signal.SIGINT
    assert any(not c.with_suffix(".c.cached").exists() for c in tmp_path.glob("cache/**/*.c"))
    for run in [start(assembled, env=environment) for _ in range(2)]:
        assert "1.967" in run.communicate(timeout=300)[0]


COMPILE = """
import pathlib, shutil, sys, ufl
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.runtime.libraries import WORLD

mesh = dolfinx.mesh.create_unit_interval(WORLD, 2)
for k in range(1, 6):
    form = ufl.SpatialCoordinate(mesh)[0] ** k * ufl.dx
    print(1 / dolfinx.fem.assemble_scalar(compile_form(form)))
if sys.argv[1:]:
    shutil.rmtree(sys.argv[1])
    print(1 / dolfinx.fem.assemble_scalar(compile_form(form)))
"""


def test_cache_with_parts_missing_or_cut_short_mends_itself(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    assert python("-c", COMPILE, env=environment).returncode == 0
    damages = [("*.so", None), ("*.so", 3000), ("*.c", None), ("*.cached", None), ("lock", 5)]
    for folder, (pattern, size) in zip(tmp_path.glob("heatmix/*/*/"), damages, strict=True):
        (path,) = folder.glob(pattern)
        os.truncate(path, size) if size else path.unlink()
    done = python("-c", COMPILE, tmp_path / "heatmix", env=environment)
    assert list(map(float, done.stdout.split())) == pytest.approx([2, 3, 4, 5, 6, 6]), done.stderr


def test_interruption_ends_every_rank(tmp_path):
    with start(write_problem(tmp_path, ROD | fixed(640, solver="fieldsplit")), ranks=2) as run:
        assert "solving with" in run.stderr.readline()
        run.send_signal(signal.SIGINT)
        assert "cost" not in run.communicate(timeout=20)[0]


def test_wheel_works_outside_the_checkout(tmp_path):
    ignored = shutil.ignore_patterns(".*", "build", "out", "*.egg-info", "__pycache__")
    source = shutil.copytree(ROOT, tmp_path / "source", symlinks=True, ignore=ignored)
    install = ["--no-deps", "--no-build-isolation", "--no-index", "--target", tmp_path / "site"]
    done = python("-m", "pip", "install", *install, source)
    assert done.returncode == 0, done.stderr
    script = "import heatmix.forms.cylinder as f, heatmix.cli.examples as e;"
    script += "print(f.__file__, e.text_of('rod'), e.text_of('readings.csv'))"
    done = python("-c", script, cwd=tmp_path / "site")
    assert done.stdout.startswith(str(tmp_path / "site"))
    assert "[control]" in done.stdout
    assert (tmp_path / "site" / "bin" / "heatmix").exists()
