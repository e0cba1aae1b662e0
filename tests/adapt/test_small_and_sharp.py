"""Answers that are small, sharp or hard to reach, where a wrong figure would go unnoticed."""

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from support import control_error, gauss, rod, solve_quietly

import heatmix
from heatmix.meshes.mesh import Mesh


def test_small_control_is_not_rounded_to_zero():
    problem = heatmix.Problem(
        box=[[0, 26.5]],
        horizon=6.88,
        diffusion=94.4,
        potential=0.07703488372093024,
        initial="105*x/26.5",
        region=[[1.431, 15.052]],
        epsilon=0.290336,
        decay=3,
    )
    solution = heatmix.solve(problem)
    assert solution.cost == pytest.approx(9.1846289e-6, rel=1e-4)
    assert control_error(solution, heatmix.exact(problem, modes=100)) < solution.error_bound < 1e-4


@settings(max_examples=8)
@given(
    diffusion=st.floats(0.5, 4),
    log_epsilon=st.floats(-4, 3),
    decay=st.sampled_from([0.2, 1.5, 3]),
    initial=st.sampled_from(["x", "1", "sin(pi*x)"]),
)
def test_control_that_converged_has_a_true_bound_however_small(
    diffusion, log_epsilon, decay, initial
):
    problem = rod(diffusion=diffusion, epsilon=10**log_epsilon, decay=decay, initial=initial)
    solution = solve_quietly(problem)
    assert solution.cost > 0
    if not solution.converged:
        assert "was missed" in solution.warnings[0]
        reject()  # only examples that converged count toward the eight
    series = heatmix.exact(problem, modes=100)
    assert control_error(solution, series) <= solution.error_bound + 1e-10


def test_body_in_balance_on_a_mesh_needs_no_control():
    keys = {"walls": {"rest": {"transfer": 1, "ambient": 293}}, "initial": 293, "target": 293}
    solution = heatmix.solve(rod(box=None, mesh=line(10), **keys))
    assert (solution.cost, solution.error_bound, solution.converged) == (0, 0, True)


def test_bound_and_study_hold_where_the_weight_falls_within_the_last_step():
    """4.4615e-6 is from a series with its own integrals, and 2,000 points in time."""
    problem = heatmix.Problem(
        box=[[0, 47.6]],
        horizon=0.773,
        diffusion=1330,
        initial=35.2,
        target="8.1312*(1 - abs(x/47.6 - 0.604))",
        region=[[15.3748, 39.2224]],
        epsilon=0.0307654,
        decay=0.5,
    )
    (row,) = heatmix.study(problem, epsilon=[problem.epsilon]).rows
    assert row["control_error"] == pytest.approx(4.4615e-6, rel=1e-3)
    assert 4.9e-6 < row["error_bound"] < 1e-5


def test_cost_of_a_short_null_control_is_called_a_lower_bound():
    problem = rod(horizon=0.02, diffusion=1, epsilon=0)
    solution = heatmix.solve(problem)
    proved = heatmix.exact(problem, modes=40).cost
    assert solution.lower_bound
    assert 1.2 * solution.cost < solution.cost * (1 + solution.cost_change) < 1.5 * proved
    assert solution.cost < proved
    for words in ("lower bound", "at least 28", "raises it by", "heatmix exact"):
        assert words in str(solution)
    assert f"{solution.cost:.6g}" not in str(solution)


def line(cells):
    numbers = np.arange(cells)[:, None] + np.arange(2)
    return Mesh("line", "interval", np.linspace(0, 1, cells + 1)[:, None], numbers, "basix")


@pytest.mark.parametrize("body", [{"box": [[0, 1]]}, {"mesh": line(10)}], ids=["box", "mesh"])
def test_recovered_start_is_within_its_bound(body, tmp_path):
    times, sensors = np.linspace(0.02, 0.2, 10), np.array([0.2, 0.7])
    readings = np.exp(-9 * times)[:, None] * [1.7, 0.9]
    np.savetxt(table := tmp_path / "log.csv", np.c_[times, readings], delimiter=",")
    table.write_text("time,a,b\n" + table.read_text())
    measured = {"table": table, "sensors": {"a": [0.2], "b": [0.7]}, "find": ["initial"]}
    measured["regularisation"] = 1e-2
    solution = heatmix.reconstruct(
        heatmix.Problem(**body, horizon=0.2, conductivity=1, initial=1, measurements=measured)
    )
    waves = np.pi * np.arange(1, 60)
    modes = np.exp(-np.outer(times, waves**2))[:, None] * 2**0.5 * np.sin(np.outer(sensors, waves))
    modes, guess = modes.reshape(-1, len(waves)), 2**0.5 * (1 - np.cos(waves)) / waves
    change = modes.T @ np.linalg.solve(
        modes @ modes.T + 1e-2 * np.eye(len(modes)), readings.ravel() - modes @ guess
    )
    x, dx = gauss(np.linspace(0, 1, 101))
    exact = 1 + 2**0.5 * np.sin(np.outer(x, waves)) @ change
    solution.save(tmp_path / "saved")
    for each in (solution, heatmix.load_solution(tmp_path / "saved")):
        error = np.sqrt(dx @ (each.state(x, 0) - exact) ** 2) / np.linalg.norm(change)
        assert error < solution.error_bound < 1e-4


def test_small_copper_part_cools_for_hours():
    """A Biot number of 1e-4 leaves one mode, which decays at 2h/(CL)."""
    mesh = line(8)
    problem = heatmix.Problem(
        mesh=Mesh("copper", "interval", 0.005 * mesh.points, mesh.cells, "basix"),
        horizon=7200,
        conductivity=400,
        capacity=3.4e6,
        initial=200,
        target=20,
        walls={"rest": {"transfer": 10, "ambient": 20}},
        heaters={"pad": {"region": "x < 0.0025"}},
        reach_rms=0.5,
        weight="uniform",
        tolerance=1e-2,
    )
    solution = heatmix.solve(problem)
    assert (solution.cost, solution.converged) == (0, True)
    assert solution.final_rms == pytest.approx(180 * np.exp(-7200 * 20 / 17e3), rel=1e-2)


@pytest.mark.parametrize(
    ("low", "high"), [(0.9, 1), (0.41, 0.43)], ids=["at the surface", "inside"]
)
def test_thin_layer_of_a_solid_is_integrated(low, high):
    from benchmarks.cases import tetrahedra
    from heatmix.expressions.expression import ONE
    from heatmix.problem.problem import model_of
    from heatmix.spaces.mesh_space import MeshSpace
    from heatmix.verify.mesh import MeshElements

    model = model_of(heatmix.Problem(**tetrahedra(2) | {"region": f"{low} < z < {high}"}))
    (support,), start = model.control_supports, np.zeros(1)
    solvers = MeshSpace(model, model.domain.mesh, 2).sampling(support, ONE)
    checks = MeshElements(model, model.domain.mesh, 2).quadrature(support)
    for rule in (solvers, checks):
        weights = rule.weights(ONE, start)[0]
        assert weights.sum() == pytest.approx(high - low, rel=1e-3)
        assert (weights * rule.points.x[2]).sum() == pytest.approx((high**2 - low**2) / 2, rel=1e-3)
