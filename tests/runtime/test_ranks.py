import json

import pytest
from support import ROD, ROOT, SQUARE, command, fixed, python, write_problem

MESH = {"box": None, "mesh": "data/square-4.1.msh", "region": {"group": "heater"}}
ON_MESH = {
    "x_min": {"where": "x < 1e-9", "temperature": "t"},
    "x_max": {"where": "x > 0.999", "transfer": 1},
}
PLANT = {
    "walls": {"x_min": {"temperature": "t"}, "x_max": {"transfer": "1 + t", "ambient": 1}},
    "heaters": {"pad": {"boundary": ["x_max"], "lower": -0.1}},
    "tracking": {"profile": "t", "epsilon": 1},
    "epsilon": 0.1,
}
CASES = [
    *(ROD | fixed(1, solver=solver) for solver in ("fieldsplit", "direct", "tensor")),
    ROD | fixed(20, solver="fieldsplit", epsilon=0),
    ROD | fixed(2, 2, solver="direct", diffusion="where(x < 0.5, 0.1, 0.02)"),
    ROD | {"epsilon": 1e-8},
    ROD | {"region": None, "boundary": ["x_max"]},
    SQUARE | fixed(3, 5, diffusion="0.1 + 0.05*x*y", region="x + y < 0.6 + t", epsilon=1e-2),
    SQUARE | fixed(1, 2, diffusion="0.1 + 0.05*x*y", epsilon=1e-2),
    SQUARE | MESH | {"degree": 2, "steps": 1, "epsilon": 1},
    ROD | PLANT | fixed(4, 4, velocity=[1], lower=-1),
    SQUARE | PLANT | fixed(2, 3, region=None, boundary=["x_min"]),
    SQUARE | MESH | PLANT | {"degree": 2, "steps": 1, "walls": ON_MESH, "capacity": "1 + x"},
]
SOLVE = """
import json, sys, warnings
import heatmix
from heatmix.runtime.libraries import WORLD

warnings.simplefilter("ignore", heatmix.HeatmixWarning)
results = []
for keys in json.loads(sys.argv[1]):
    # On a fixed grid the tolerance only steers the temperatures, whose rounds are dear on 3 ranks.
    s = heatmix.solve(heatmix.Problem(**keys, tolerance=0.1 if "steps" in keys else None))
    x = [[0.3] * (2 if keys["box"] is None else len(keys["box"]))]
    results += [s.cost, s.final_norm, s.simulated_final_norm, *s.control(x, 0.1), *s.state(x, 0.1)]
    results += [s.final_max, s.energy]
seen = {"table": "data/thermocouples.csv", "sensors": {"near": [0.01]}, "find": ["torch"]}
s = heatmix.reconstruct(heatmix.Problem(
    box=[[0, 0.03]], horizon=160, capacity=3.6e6, conductivity=45, initial=20,
    walls={"rest": "insulated"}, heaters={"torch": {"boundary": ["x_min"]}},
    measurements=seen | {"noise": 2}, degree=4, cells=3, steps=8))
results += [s.misfit, s.cost, *s.heater("torch", [50]), *s.band("torch", [50])]
if WORLD.rank == WORLD.size - 1:
    print(json.dumps(results))
"""


def solved(cases, ranks):
    done = python("-c", SOLVE, json.dumps(cases), ranks=ranks, cwd=ROOT / "tests")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks_agree_with_one(ranks):
    """Three ranks on two cores wait long for each other, so two take the cases that iterate."""
    cases = [keys for keys in CASES if ("walls" in keys or keys.get("degree") == 5) == (ranks == 2)]
    assert solved(cases, ranks) == pytest.approx(solved(cases, 1), rel=1e-6)


@pytest.mark.slow
def test_command_prints_once_and_its_file_opens_on_other_ranks(tmp_path):
    done = command("solve", write_problem(tmp_path), "--json", "--out", tmp_path / "o", ranks=2)
    assert json.loads(done.stdout)["cost"] == pytest.approx(4.9773461)
    assert done.stderr.count("error bound") == 1
    script = "import heatmix, os; solution = heatmix.load_solution('o');"
    script += "os.write(1, b'%r ' % solution.control(0.3, 0.1).item())"
    values = [python("-c", script, ranks=n, cwd=tmp_path).stdout.split() for n in (1, 3)]
    assert values[1] == values[0] * 3


@pytest.mark.slow
def test_bad_input_is_reported_once(tmp_path):
    done = command("solve", write_problem(tmp_path), "--set", "epsilon=-1", ranks=2)
    assert (done.returncode, done.stderr.count("negative")) == (2, 1)


FAIL_ON_ONE = """
import os, sys
from support import fixed, rod
import heatmix

heatmix.runtime.failure._PATIENCE = 1
fault, place = sys.argv[1:]
if place != "before MPI":
    from mpi4py import MPI

def reach(here):
    if here == place and os.environ.get("PMI_RANK", os.environ.get("PMIX_RANK")) == "1":
        exec(fault)

def initial(x):
    reach(stage)
    return x

reach("before MPI")
stage = "problem"
problem = rod(initial=initial, **fixed(4))
reach("script")
stage = "solve"
heatmix.solve(problem, check=False)
reach("own barrier")
if place == "own barrier":
    MPI.COMM_WORLD.Barrier()
reach("between solves")
heatmix.solve(problem, check=False)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "place", "status", "message"),
    [
        ("raise OSError('only here')", "before MPI", None, "only here"),
        ("raise OSError('only here')", "problem", 2, "only here"),
        ("raise RuntimeError('only here')", "solve", 2, "only here"),
        ("sys.exit('only here')", "solve", 1, "only here"),
        ("sys.exit()", "script", 1, "ended while other ranks"),
        ("raise SystemExit(7)", "own barrier", 7, "SystemExit: 7"),
        ("raise KeyError('only here')", "between solves", 1, "only here"),
    ],
)
def test_failure_or_exit_of_one_rank_ends_them_all(fault, place, status, message):
    done = python("-c", FAIL_ON_ONE, fault, place, ranks=2, cwd=ROOT / "tests", timeout=60)
    assert done.returncode == status if status else done.returncode != 0
    assert message in done.stderr


CARRY_ON = """
import time
from support import fixed, rod
import heatmix
from heatmix.runtime.libraries import WORLD

try:
    heatmix.solve(rod(), petsc="-ksp_type nonsense")
except heatmix.InputError:
    heatmix.solve(rod(), check=False, **fixed(4))
heatmix.runtime.failure._PATIENCE = 0.01
if WORLD.rank == 0:
    time.sleep(0.5)
    print("done")
"""


@pytest.mark.slow
def test_error_of_all_ranks_can_be_caught_and_one_rank_may_outlast_the_others():
    done = python("-c", CARRY_ON, ranks=2, cwd=ROOT / "tests", timeout=60)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr
