"""The primal null control, and the stabilised formulation III."""

import numpy as np
import pytest
from support import ROD, figures, fixed, gauss, rod, write_problem

import heatmix

PRIMAL, STABILISED = {"formulation": "primal"}, {"stabilisation": 0.5}
# Every term of the equation, and weights that vary in space.
GROWTH = "exp(0.75/(T - t) + 0.5*cos(pi*x))"
BUSY = ROD | {
    "epsilon": 0,
    "capacity": "1 + x/2",
    "diffusion": "0.2 + 0.1*x",
    "velocity": ["x*(1 - x)"],
    "potential": "x*t",
    "source": "5*x*exp(-1/(T - t))",
    "walls": {"x_min": "insulated", "x_max": {"transfer": 0.5}},
    "weight": f"(T - t)^1.5*{GROWTH}",
    "state_weight": GROWTH,
}


@pytest.fixture(scope="module")
def primal():
    return heatmix.solve(rod(epsilon=0, **PRIMAL, **fixed(40)))


def test_primal_has_the_figures_of_an_independent_spline_code(primal):
    assert primal.cost == pytest.approx(15.478466, rel=1e-7)
    assert primal.weighted_state_norm == pytest.approx(5.302213, rel=2e-7)
    assert primal.simulated_final_norm < 1e-4


def test_weighted_norm_of_the_primal_is_that_of_its_state():
    primal = heatmix.solve(rod(epsilon=0, **PRIMAL, **fixed(40)), check=False)
    (x, dx), (t, dt) = gauss(primal.grid[0], 4), gauss(primal.times, 4)
    squares = [(primal.state(x, time) * np.exp(0.75 / (0.5 - time))) ** 2 @ dx for time in t[:-1]]
    assert np.sqrt(squares @ dt[:-1]) == pytest.approx(primal.weighted_state_norm, rel=1e-3)
    assert primal.state(x, 0) * np.sin(np.pi * x) @ dx == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize(
    ("eta", "r", "solver", "cost"),
    [(0.01, 1, None, 15.472004), (0.5, 1, None, 15.483655), (0.01, 0.01, "direct", 17.562536)],
)
def test_stabilised_has_the_costs_of_an_independent_spline_code(eta, r, solver, cost):
    solution = heatmix.solve(rod(epsilon=0, stabilisation=eta, r=r, solver=solver, **fixed(40)))
    assert solution.cost == pytest.approx(cost, rel=2e-7)
    assert (solution.formulation, solution.stabilisation) == ("III", eta)
    assert solution.simulated_final_norm < 1e-4


@pytest.mark.slow
def test_stabilisation_vanishes_at_the_solution_with_every_term():
    solution = heatmix.solve(heatmix.Problem(**BUSY, **STABILISED, **fixed(40), r=1))
    assert solution.simulated_final_norm < 1e-4
    x = np.linspace(0.2, 0.8, 7)
    assert solution.state(x, 0) == pytest.approx(np.sin(np.pi * x), abs=0.02)


@pytest.mark.parametrize("keys", [PRIMAL, STABILISED])
def test_grid_is_refined_until_the_simulation_ends_at_zero(keys):
    degree = 3 if keys is PRIMAL else None
    solution = heatmix.solve(rod(epsilon=0, tolerance=1e-4, degree=degree, **keys))
    assert solution.converged
    assert solution.simulated_final_norm < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("keys", [PRIMAL, STABILISED])
def test_solution_saved_on_two_ranks_reopens_as_that_of_one(keys, tmp_path):
    keys = ROD | keys | fixed(10) | {"epsilon": 0}
    printed = figures("solve", write_problem(tmp_path, keys), "--out", tmp_path / "out", ranks=2)
    reopened, x = heatmix.load_solution(tmp_path / "out"), np.linspace(0, 1, 23)
    assert reopened.to_dict() == printed
    solution = heatmix.solve(heatmix.Problem(**keys))
    assert reopened.control(x, 0.2) == pytest.approx(solution.control(x, 0.2), rel=1e-6)
    assert reopened.state(x, 0.2) == pytest.approx(solution.state(x, 0.2), abs=1e-7)


@pytest.mark.parametrize("keys", [PRIMAL, STABILISED])
def test_study_shows_the_errors_fall(keys):
    coarse, fine = heatmix.study(rod(epsilon=0, **keys), cells=[10, 20]).rows
    assert fine["control_error"] < coarse["control_error"]
    assert fine["simulated_final_norm"] < coarse["simulated_final_norm"] / 4
    assert ("weighted_state_norm" in fine) == (keys is PRIMAL)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (PRIMAL | {"epsilon": 1e-4}, "primal needs epsilon = 0"),
        (PRIMAL | {"r": 1}, "primal.*has no r"),
        (PRIMAL | {"solver": "tensor"}, 'use "direct"'),
        (PRIMAL | STABILISED, "belongs to formulation III, not primal"),
        (PRIMAL | {"box": [[0, 1]] * 3, "region": "x < 0.5"}, "1 or 2 dimensions"),
        (STABILISED | {"epsilon": 1e-4}, "needs epsilon = 0"),
        (STABILISED | {"region": None, "boundary": ["x_min"]}, "no control and no data on the"),
        (STABILISED | {"walls": {"x_max": "insulated"}, "velocity": [1]}, "no flow through x_max"),
        ({"stabilisation": 1}, "between 0 and 1"),
        (BUSY | PRIMAL | {"weight": f"(1 + x)*{GROWTH}"}, "no slope across x_min"),
    ],
)
def test_what_does_not_apply_is_refused(keys, words):
    with pytest.raises(heatmix.InputError, match=words):
        rod(**{"epsilon": 0} | keys)
