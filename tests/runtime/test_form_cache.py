"""The cache of compiled forms, after an interruption or damage."""

import os
import signal
import time

import pytest
from support import ASSEMBLED, python, start_solve, write_problem


@pytest.mark.slow
def test_two_first_runs_at_once_work_after_an_interrupted_compilation(tmp_path):
    assembled = write_problem(tmp_path, ASSEMBLED)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with start_solve(assembled, env=environment) as first:
        while not list(tmp_path.glob("cache/**/*.c")):
            assert first.poll() is None
            time.sleep(0.005)
        os.killpg(first.pid, signal.SIGINT)
        assert first.wait(20) == -signal.SIGINT
    assert any(not c.with_suffix(".c.cached").exists() for c in tmp_path.glob("cache/**/*.c"))
    for run in [start_solve(assembled, env=environment) for _ in range(2)]:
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


@pytest.mark.slow
def test_cache_with_parts_missing_or_cut_short_mends_itself(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    assert python("-c", COMPILE, env=environment).returncode == 0
    damages = [("*.so", None), ("*.so", 3000), ("*.c", None), ("*.cached", None), ("lock", 5)]
    for folder, (pattern, size) in zip(tmp_path.glob("heatmix/*/*/"), damages, strict=True):
        (path,) = folder.glob(pattern)
        os.truncate(path, size) if size else path.unlink()
    done = python("-c", COMPILE, tmp_path / "heatmix", env=environment)
    assert list(map(float, done.stdout.split())) == pytest.approx([2, 3, 4, 5, 6, 6]), done.stderr
