"""Formulation II on triangles and tetrahedra of the cylinder, and their local refinement."""

import numpy as np
import pytest
from bodies import BUSY_PLATE, FLUX_CONTROL, ROUGH_ROD
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    CUBE,
    DATA,
    ROD,
    SQUARE,
    control_error,
    figures,
    fixed,
    on_mesh,
    rod,
    solve_quietly,
    square,
    write_problem,
)

import heatmix
from heatmix.elements.simplices import Simplices

SIMPLICES = {"elements": "simplices"}


@pytest.fixture(scope="module")
def series():
    return heatmix.exact(rod(), modes=200)


def unchecked(problem, **method):
    return heatmix.solve(problem, check=False, **SIMPLICES, **method)


@pytest.mark.parametrize(("degree", "in_cost", "in_control"), [(1, 2, 2), (2, 4, 2), (3, 6, 4)])
def test_triangles_converge_at_twice_their_degree_in_the_cost(series, degree, in_cost, in_control):
    """An even degree loses an order in the control, as is usual with no diffusion in time."""
    coarse, fine = (unchecked(rod(), **fixed(cells, degree)) for cells in (20, 40))
    costs = [abs(each.cost - series.cost) for each in (coarse, fine)]
    assert np.log2(costs[0] / costs[1]) == pytest.approx(in_cost, abs=0.3)
    controls = [control_error(each, series) for each in (coarse, fine)]
    assert np.log2(controls[0] / controls[1]) == pytest.approx(in_control, abs=0.3)


@pytest.mark.slow
def test_tetrahedra_converge_at_order_two_under_their_bound():
    coarse, fine = heatmix.study(square(**SIMPLICES), cells=[10, 20]).rows
    assert fine["control_order"] == pytest.approx(2, abs=0.2)
    assert fine["cost_order"] == pytest.approx(2, abs=0.2)
    assert all(row["control_error"] < row["error_bound"] for row in (coarse, fine))


@pytest.mark.parametrize(
    "keys",
    [
        ROUGH_ROD | {"potential": "x*t", "source": "where(x < t, 1, 0)"},
        FLUX_CONTROL,
        ROD | {"region": [["0.1 + 0.77*t", "0.4 + 0.77*t"]]},
    ],
)
def test_check_certifies_triangles_with_every_term(keys):
    solution = heatmix.solve(heatmix.Problem(**keys, **SIMPLICES, **fixed(20, 3)))
    assert solution.error_bound < 1e-3
    assert solution.final_norm == pytest.approx(solution.simulated_final_norm, rel=1e-4)


def test_tetrahedra_follow_a_curved_mesh():
    problem = on_mesh("disk.msh", initial="1 - x^2 - y^2", epsilon=1e-2, degree=2, steps=6)
    ours, theirs = unchecked(problem), heatmix.solve(problem, check=False, degree=[2, 2, 4])
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-3)
    angles = np.linspace(0, 6, 50)
    x = np.linspace(0, 0.9999, 50)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    assert ours.state(x, 0.3) == pytest.approx(theirs.state(x, 0.3), abs=5e-3)
    assert np.isnan(ours.state([0.8, 0.8], 0.3))


@pytest.mark.slow
def test_refined_tetrahedra_on_two_ranks_are_those_of_one_and_reopen(tmp_path):
    keys = BUSY_PLATE | SIMPLICES | {"degree": 1, "epsilon": 1e-2, "tolerance": 0.06}
    printed = figures("solve", write_problem(tmp_path, keys), "--out", tmp_path / "out", ranks=2)
    reopened, solution = heatmix.load_solution(tmp_path / "out"), solve_quietly(square(**keys))
    assert (printed["solver"], printed["converged"]) == ("fieldsplit", True)
    assert reopened.simplices == solution.simplices > 6 * 5 * 5 * 4
    x, t = np.random.default_rng(0).random((50, 2)), np.linspace(0, 0.5, 50)
    assert reopened.control(x, t) == pytest.approx(solution.control(x, t), abs=1e-7)
    assert reopened.state(x, t) == pytest.approx(solution.state(x, t), abs=1e-7)


def test_refinement_finds_a_hot_spot_and_keeps_the_bound():
    problem = rod(initial="where(abs(x - 0.7) < 0.1, 1, 0)")
    solution = heatmix.solve(problem, **SIMPLICES, degree=2, tolerance=1e-3)
    assert control_error(solution, heatmix.exact(problem, modes=200)) < solution.error_bound < 1e-3
    mesh = solution._answer.scheme.simplices
    corners = mesh.points[mesh.cells]
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    assert sizes.max() > 10 * sizes.min()


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([None, "square-4.1.msh"]), st.floats(-3, 3))
def test_points_are_found_in_a_refined_mesh_that_fills_the_cylinder(seed, name, exponent):
    random, horizon = np.random.default_rng(seed), 10**exponent
    body = name and heatmix.Problem(**SQUARE | {"box": None, "mesh": DATA / name}).mesh
    mesh = Simplices.extruded([np.linspace(0, 1, 4)] * 2, body, np.linspace(0, horizon, 3))
    for _ in range(2):
        mesh = mesh.refined(random.choice(len(mesh.cells), 5))
    corners = mesh.points[mesh.cells]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(
        6 * horizon
    )
    outer = mesh.mesh.facet_centres / [1, 1, horizon]
    assert np.abs(outer - 0.5).max(axis=1) == pytest.approx(0.5)  # so there is no hanging node
    points = np.round(random.random((200, 3)), 1) * [1, 1, horizon]
    cells, shares = mesh.locate(mesh.find(points[:, :2]).cells, points)
    assert shares.min() > -1e-8
    assert (shares[:, None] @ corners[cells])[:, 0] == pytest.approx(points, abs=1e-9 * horizon)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (CUBE, "1 or 2 dimensions"),
        (SQUARE | {"box": None, "mesh": DATA / "quadrilaterals.msh"}, "mesh of triangles"),
        ({"upper": 1}, "no heaters, bounds"),
        ({"region": None, "boundary": ["x_min"]}, "held wall"),
        ({"epsilon": 0}, "epsilon > 0"),
        ({"formulation": "I"}, "serve formulation II"),
        ({"solver": "tensor"}, "fieldsplit or the direct"),
        ({"degree": [2, 1]}, "one degree"),
        ({"elements": "prisms"}, "not known"),
    ],
)
def test_what_simplices_cannot_do_is_refused(keys, words):
    with pytest.raises(heatmix.InputError, match=words):
        rod(**SIMPLICES | keys)
