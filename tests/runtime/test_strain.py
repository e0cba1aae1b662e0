"""Short of memory, of disk or of integers."""

import json
import resource

import numpy as np
import pytest
from support import ROD, ROOT, command, fixed, python, write_problem

import heatmix
from heatmix.elements.basis import Basis
from heatmix.elements.family import Family
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.memory import cgroup_limit


def limited(kind, most):
    return lambda: resource.setrlimit(kind, (most, most))


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/jobs/7/step", {"memory.max": "max", "jobs/7/memory.max": 5000}),
        ("0::/", {"memory.max": 5000}),
        ("3:cpu:/a\n4:memory:/b", {"memory/b/memory.limit_in_bytes": 5000, "a/memory.max": 1}),
    ],
    ids=["scheduler", "container", "version 1"],
)
def test_own_control_group_limits_the_memory(groups, limits, tmp_path):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cgroup_limit(tmp_path) == 5000


def test_limit_on_data_refuses_a_solve_before_it_starts(tmp_path):
    path = write_problem(tmp_path, ROD | fixed(1000))
    done = command("solve", path, preexec_fn=limited(resource.RLIMIT_DATA, 10**9))
    assert done.returncode == 2
    assert "GB can be used here" in done.stderr


RUNS_OUT = """
import json, logging, resource, warnings
import heatmix
from support import rod

class AfterOneRound(logging.Handler):
    def emit(self, record):
        used = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize()
        if "error bound" in record.msg and not held:
            held.append(resource.setrlimit(resource.RLIMIT_DATA, (used + 20_000_000, -1)))

held = []
logging.getLogger("heatmix").addHandler(AfterOneRound())
logging.getLogger("heatmix").setLevel(logging.INFO)
warnings.simplefilter("ignore")
keys = {"box": [[0, 1]] * 2, "region": [[0.2, 0.5]] * 2, "target": "x > 0.6", "weight": "uniform"}
print(json.dumps(heatmix.solve(rod(**keys), tolerance=1e-8).to_dict()))
"""


def test_run_out_of_memory_gives_its_best_checked_answer():
    done = python("-c", RUNS_OUT, cwd=ROOT / "tests")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["converged"] is False
    assert found["error_bound"] < 1
    assert "memory" in found["warnings"][0]


def test_many_readings_on_many_steps_take_no_dense_table():
    basis, times = Basis(Family("discontinuous", 3), np.linspace(0, 1, 501)), np.linspace(0, 1, 999)
    used, table = basis.window(times)
    assert table.size <= 4 * len(times)
    assert table @ np.ones(basis.size)[used] == pytest.approx(1)


def test_count_past_32_bits_is_refused_before_it_wraps():
    with pytest.raises(heatmix.InputError, match="counts only to 2,147,483,647"):
        ShellSolver("a solve", 2**31, Options({}, {}))


@pytest.mark.slow
def test_disk_that_fills_with_fields_gives_an_error_and_keeps_the_earlier_results(tmp_path):
    keys = ROD | {"box": [[0, 1]] * 3, "region": [[0.2, 0.6]] * 3, "epsilon": 1} | fixed(1)
    path, out = write_problem(tmp_path, ROD), tmp_path / "out"
    heatmix.solve(heatmix.load(path)).save(out)
    before = {file.name: file.read_bytes() for file in out.iterdir()}
    script = "import heatmix, resource, sys; from heatmix.cli.main import main;"
    script += "import heatmix.runtime.libraries;"  # MPI makes a large file as it starts
    script += "resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, -1)); sys.exit(main())"
    done = python("-c", script, "solve", write_problem(tmp_path, keys), "--no-check", "--out", out)
    assert done.returncode == 2, done.stderr
    assert ".vtu cannot be written" in done.stderr
    assert {file.name: file.read_bytes() for file in out.iterdir()} == before
