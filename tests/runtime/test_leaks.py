"""Many solves in one process."""

import pytest
from support import ROOT, python

SWEEP = """
import contextlib, ctypes, gc, sys
from support import fixed, on_mesh, rod
import heatmix
from heatmix.runtime.krylov import collect_garbage
from heatmix.runtime.libraries import MPI, WORLD

def used():
    # The bytes in use, and how many more communicators MPI can make.
    gc.collect()
    collect_garbage()
    # Or pages that were freed, and that glibc happens to keep, would count as a leak.
    getattr(ctypes.CDLL(None), "malloc_trim", abs)(0)
    spare, resident = [], int(open("/proc/self/statm").read().split()[1]) * 4096
    with contextlib.suppress(MPI.Exception):
        while len(spare) < 20_000:
            spare.append(WORLD.Dup())
    assert len(spare) < 20_000
    for comm in spare:
        comm.Free()
    return resident, len(spare)

used()
problems = [rod(**fixed(4, solver=solver)) for solver in ("fieldsplit", "tensor")]
count, marks = int(sys.argv[1]), []
for i in range(count):
    heatmix.solve(problems[i % 2], check=False)
    if i % 8 == 0:  # each reads the mesh anew, and so divides it anew
        meshed = on_mesh("no-groups.msh", region="x > 0", epsilon=1, degree=1, steps=1)
        heatmix.solve(meshed, check=False)
    if i in (count // 5 - 1, count - 1):
        marks.append(used())
if WORLD.rank == 0:
    print(marks[1][0] - marks[0][0], marks[1][1] - marks[0][1])
"""


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "solves", "bytes_each"), [(1, 160, 40e3), (2, 80, 100e3)])
def test_long_sweep_leaks_neither_memory_nor_communicators(ranks, solves, bytes_each):
    done = python("-c", SWEEP, solves, ranks=ranks, cwd=ROOT / "tests")
    assert done.returncode == 0, done.stderr
    grown, communicators = map(int, done.stdout.split())
    assert grown < solves * bytes_each
    assert communicators == 0
