"""The ways to install. The tests of pip fetch packages, as `make test` itself does."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import DATA, ROOT, SQUARE, command, figures, python, write_problem

import heatmix

ON_MESH = SQUARE | {"box": None, "mesh": DATA / "square-4.1.msh", "region": {"group": "heater"}}
ON_MESH |= {"epsilon": 1e-2, "tolerance": 1e-2}
# A PYTHONPATH that leads to a clone would hide what pip installed.
CLEAN = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def run(*words, **options):
    return subprocess.run(words, capture_output=True, text=True, **{"env": CLEAN} | options)


def pip(interpreter, *words):
    done = run(sys.executable, "-m", "pip", "--python", interpreter, "--quiet", *words)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def clone(tmp_path):
    """A copy, since pip builds inside the folder that it is given."""
    copy, ignore = tmp_path / "clone", shutil.ignore_patterns("__pycache__")
    for folder in ("heatmix", "forms"):
        shutil.copytree(ROOT / folder, copy / folder, symlinks=True, ignore=ignore)
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.mark.slow
@pytest.mark.skipif(os.uname()[::4] != ("Linux", "x86_64"), reason="there is no wheel to bring")
def test_pip_brings_the_wheel_to_a_bare_environment_and_a_second_build_is_named(clone, tmp_path):
    run(sys.executable, "-m", "venv", "--without-pip", bare := tmp_path / "bare", check=True)
    pip(bare / "bin/python", "install", "--no-compile", clone)
    program, problem = bare / "bin/heatmix", write_problem(tmp_path, ON_MESH)
    assert "third party's wheel" in run(program, "--version").stdout
    done = run(bare / "bin/mpirun", "-n", "2", program, "solve", problem, "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["cost"] == pytest.approx(figures("solve", problem)["cost"])

    # This record is all that pip leaves of the build that it overwrites.
    (next(bare.glob("lib/python*/site-packages")) / "fenics_dolfinx-0.11.0.dist-info").mkdir()
    for arguments in (["--version"], ["solve", problem]):
        done = run(program, *arguments)
        assert (done.returncode, len(done.stderr.splitlines())) == (3, 1)
        assert "two builds of DOLFINx" in done.stderr
        assert "pip uninstall dolfinx-solver-real" in done.stderr


@pytest.mark.slow
def test_pip_leaves_the_dolfinx_that_is_there(clone):
    report = json.loads(pip(sys.executable, "install", "--dry-run", "--report", "-", clone))
    assert [each["metadata"]["name"] for each in report["install"]] == ["heatmix"]


@pytest.mark.slow
def test_wheel_asks_for_a_dolfinx_and_works_outside_the_checkout(clone, tmp_path):
    pip(sys.executable, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, clone)
    with zipfile.ZipFile(built := next(tmp_path.glob("*.whl"))) as wheel:
        metadata = wheel.read(f"heatmix-{heatmix.__version__}.dist-info/METADATA").decode()
        packed = {name for name in wheel.namelist() if name.endswith(".py")}
    assert "Requires-Dist: dolfinx-solver-real" in metadata
    sources = (path.relative_to(clone) for path in clone.glob("heatmix/**/*.py"))
    assert packed >= set(map(str, sources))

    site = tmp_path / "site"
    pip(sys.executable, "install", "--no-deps", "--no-index", "--no-compile", "-t", site, built)
    script = "import heatmix.forms.cylinder as f, heatmix.cli.examples as e;"
    script += "print(f.__file__, e.text_of('rod'), e.text_of('readings.csv'))"
    done = python("-c", script, cwd=site)
    assert done.stdout.startswith(str(site))
    assert "[control]" in done.stdout
    assert (site / "bin" / "heatmix").exists()


def test_version_names_the_libraries_once():
    from heatmix.runtime.libraries import MPI, PETSc

    own, dolfinx, petsc, mpi = command("--version", ranks=2).stdout.splitlines()
    assert own == f"heatmix {heatmix.__version__}"
    assert dolfinx.startswith("DOLFINx 0.11.")
    assert petsc.startswith(
        "PETSc {major}.{minor}.{subminor},".format(**PETSc.Sys.getVersionInfo())
    )
    assert mpi.split()[-1] in MPI.Get_library_version()


def test_missing_dolfinx_is_named_with_no_traceback(tmp_path):
    """Python is given heatmix, NumPy and the like, and none of FEniCSx."""
    for entry in Path(np.__file__).parent.parent.iterdir():
        if "dolfinx" not in entry.name:
            (tmp_path / entry.name).symlink_to(entry)
    environment = CLEAN | {"PYTHONPATH": f"{ROOT}{os.pathsep}{tmp_path}"}
    done = python("-S", "-m", "heatmix", "--version", env=environment)
    assert (done.returncode, len(done.stderr.splitlines())) == (3, 1)
    assert "dolfinx is not installed" in done.stderr


@pytest.mark.slow
def test_forms_are_compiled_where_the_environment_is_not_activated(tmp_path):
    """conda's environment has a gcc of its own, and a virtual environment uses the system's."""
    own = Path(sys.base_prefix, "conda-meta").is_dir()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "PATH": "" if own else os.defpath}
    problem = write_problem(tmp_path, ON_MESH | {"degree": 1, "steps": 1, "tolerance": None})
    assert figures("solve", problem, "--no-check", env=environment)["cost"] > 0
    assert list(tmp_path.glob("heatmix/**/*.so"))


THREADS = """
import sys, threadpoolctl, heatmix
from support import fixed, rod

def initial(x):
    pools.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
    return x

pools = set()
problem = rod(initial=initial, **fixed(2))
pools.clear()
heatmix.Controller(problem, check=False).solve()
print(*pools)
"""


@pytest.mark.parametrize("given", [{}, {"OPENBLAS_NUM_THREADS": "1"}])
def test_every_blas_runs_on_one_thread(given):
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")} | given
    done = python("-c", THREADS, env=environment, cwd=ROOT / "tests")
    assert done.stdout == "1\n", done.stderr


def test_system_without_glibc_is_named_before_anything_is_installed(tmp_path):
    (getconf := tmp_path / "getconf").write_text("#!/bin/sh\nexit 1\n")
    getconf.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    done = run("sh", ROOT / "scripts" / "install.sh", env=environment)
    assert done.returncode == 1
    assert "need glibc" in done.stderr
