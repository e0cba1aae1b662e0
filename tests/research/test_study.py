import csv
import io

import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline
from support import CUBE, ROD, ROOT, SQUARE, figures, fixed, gauss, python, rod, write_problem

import heatmix


@pytest.mark.parametrize(
    ("keys", "cost", "final_norm", "within"),
    [
        ({}, 4.9773461, 0.0323304671, 1e-8),
        ({"epsilon": 1e-8}, 11.6402576, 0.000327576838, 1e-7),
        ({"weight": "uniform"}, 3.00166379, 0.0149755711, 1e-7),
        ({"source": "x*(1 - x)", "target": "0.3*sin(2*pi*x)"}, 12.2784415, 0.0896856372, 1e-8),
        ({"region": None, "boundary": ["x_max"]}, 10.3483969, 0.13235188, 1e-7),
        (SQUARE, 4.03347386, 0.0333077382, 1e-8),
        (CUBE, 1.71216508, 0.0117335313, 1e-7),
    ],
)
def test_series_has_the_known_sums(keys, cost, final_norm, within):
    series = heatmix.exact(rod(**keys))
    assert (series.cost, series.final_norm) == pytest.approx((cost, final_norm), rel=within)


@pytest.mark.parametrize(
    ("modes", "cost"), [(10, 16.908), (20, 19.502), (40, 20.514), (80, 20.862), (120, 20.943)]
)
def test_multiprecision_gives_the_lower_bounds_of_the_null_control(modes, cost):
    series = heatmix.exact(rod(epsilon=0), modes=modes)
    assert series.cost == pytest.approx(cost, abs=5e-4)
    assert series.lower_bound


@pytest.mark.parametrize("keys", [{}, {"region": None, "boundary": ["x_min", "x_max"]}])
def test_series_for_a_tiny_penalty_agrees_with_the_elements(keys):
    problem = rod(epsilon=1e-11, **keys)
    assert heatmix.exact(problem, modes=50).cost == pytest.approx(
        heatmix.solve(problem).cost, rel=1e-4
    )


def test_series_refuses_variable_coefficients():
    with pytest.raises(heatmix.InputError, match="equation.diffusion.*constant"):
        heatmix.exact(rod(diffusion="1 + x"))


@pytest.mark.parametrize(
    ("epsilon", "r", "inf_sup"),
    [(1e-2, 1, 0.9934), (1e-2, 100, 0.0993), (1e-2, 1e-2, 8.404), (0, 1, 0.7010)],
)
def test_inf_sup_constants_are_those_of_a_spline_code(epsilon, r, inf_sup):
    assert heatmix.analyse(rod(epsilon=epsilon), r=r, cells=20).inf_sup == pytest.approx(
        inf_sup, rel=5e-4
    )


def test_condition_numbers_are_those_of_the_dense_matrices():
    def tables(length, cells):
        nodes, unit = np.linspace(0, length, cells + 1), np.eye(2 * cells + 2)
        x, dx = gauss(nodes, 20)
        spline = CubicHermiteSpline(nodes, unit[::2], unit[1::2])
        return x, [np.sqrt(dx)[:, None] * spline(x, order) for order in range(3)], spline(length)

    (x, in_x, _), (t, in_t, end) = tables(1, 10), tables(0.5, 5)
    u, _, u_xx = (np.delete(table, [0, 20], axis=1) for table in in_x)
    residual = np.kron(u, in_t[1]) + 0.1 * np.kron(u_xx, in_t[0])
    seen = np.kron(
        u[(x > 0.2) & (x < 0.5)], ((0.5 - t) ** -1.5 * np.exp(-0.75 / (0.5 - t)))[:, None] * in_t[0]
    )
    a = residual.T @ residual + seen.T @ seen + 1e-2 * np.kron(u.T @ u, np.outer(end, end))
    analysis = heatmix.analyse(rod(epsilon=1e-2), r=1, cells=10)
    assert analysis.condition_a == pytest.approx(np.linalg.cond(a), rel=1e-2)


def test_study_against_a_finer_solve_and_its_tables(tmp_path):
    study = heatmix.study(rod(diffusion="0.1 + 0.05*x", epsilon=1e-2), degree=[3, 5])
    assert "finer solve" in study.reference
    assert study.rows[1]["control_error"] < study.rows[0]["control_error"] / 100
    study.save(tmp_path)
    rows = list(csv.DictReader(io.StringIO((tmp_path / "study.csv").read_text())))
    assert float(rows[1]["cost"]) == study.rows[1]["cost"]
    assert (tmp_path / "study.tex").read_text().count(r"\\") == 3
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


def test_commands_print_the_figures(tmp_path):
    path = write_problem(tmp_path)
    assert figures("exact", path)["cost"] == pytest.approx(4.9773461)
    assert figures("analyse", path, "--set", "r=1")["inf_sup"] == pytest.approx(0.9934, abs=1e-4)
    rows = figures("study", path, "--epsilon", "1e-2", "1e-4")["rows"]
    assert [row["cost"] for row in rows] == pytest.approx([1.9672467, 4.9773461])
    assert all(row["control_error"] < row["error_bound"] for row in rows)


def test_warnings_of_the_series_and_of_a_study_are_in_the_json(tmp_path):
    path = write_problem(tmp_path)
    (warning,) = figures("exact", path, "--modes", 3)["warnings"]
    assert "still changes" in warning
    path = write_problem(tmp_path, ROD | fixed(4, tolerance=1e-6))
    (warning,) = figures("study", path, "--epsilon", 1e-2, status=3)["warnings"]
    assert "was missed" in warning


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


@pytest.mark.parametrize(("ranks", "solves", "bytes_each"), [(1, 160, 40e3), (2, 80, 100e3)])
def test_long_sweep_leaks_neither_memory_nor_communicators(ranks, solves, bytes_each):
    done = python("-c", SWEEP, solves, ranks=ranks, cwd=ROOT / "tests")
    assert done.returncode == 0, done.stderr
    grown, communicators = map(int, done.stdout.split())
    assert grown < solves * bytes_each
    assert communicators == 0
