"""The automatic mode, against exact figures from eigenfunction series."""

import re

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from support import CUBE, ROD, SQUARE, control_error, fixed, on_mesh, rod, solve_quietly, square

import heatmix

STEEL = {"box": [[0, 0.3]], "horizon": 600, "diffusion": 1.2e-5, "initial": "80*sin(pi*x/0.3)"}
SMOOTH = {"diffusion": "0.1 + 0.05*sin(2*pi*x)", "potential": "-2*x"}
CASES = {
    "paper-1e-2": ({"epsilon": 1e-2}, 1e-6, 1.9672467, 0.173349088),
    "paper-1e-4": ({}, 1e-6, 4.9773461, 0.0323304671),
    "paper-1e-8": ({"epsilon": 1e-8}, 1e-4, 11.6402576, 0.000327576838),
    "uniform-weight": ({"weight": "uniform"}, 1e-3, 3.00166379, 0.0149755711),
    "hot-spot": ({"initial": "where(0.6 < x < 0.8, 1, 0)"}, 1e-4, 2.62323815, 0.0192945332),
    "off-grid-region": ({"region": [[0.23, 0.517]]}, 1e-5, 4.61613567, 0.0288494051),
    "smooth-coefficients": (SMOOTH, 1e-5, 9.48267652, 0.0716962948),
    "two-materials": ({"diffusion": "where(x < 0.6, 0.1, 0.02)"}, 1e-4, 9.45601179, 0.153835845),
    "steel-bar": (
        STEEL | {"region": [[0.06, 0.15]], "epsilon": 0.1},
        1e-5,
        4.71018782,
        0.741743777,
    ),
    "square-1e-4": (SQUARE, 1e-5, 4.03347386, 0.0333077382),
    "square-1e-8": (SQUARE | {"epsilon": 1e-8}, 1e-4, 17.3453189, 0.000938021189),
    "cube": (CUBE, 1e-4, 1.71216508, 0.0117335313),
    "moving-region": ({"region": [["0.1 + t", "0.4 + t"]]}, 1e-4, 3.65373106, 0.0196622443),
    "boundary": ({"region": None, "boundary": ["x_max"]}, 1e-3, 10.3483969, 0.13235188),
    "target-and-source": (
        {"source": "x*(1 - x)", "target": "0.3*sin(2*pi*x)"},
        1e-4,
        12.2784415,
        0.0896856372,
    ),
    "callables": (
        {
            "diffusion": lambda x: np.where(x < 0.6, 0.1, 0.02),
            "initial": lambda x: np.sin(np.pi * x),
            "region": lambda x: (x > 0.2) & (x < 0.5),
            "weight": lambda x, t: (0.5 - t) ** 1.5 * np.exp(0.75 / (0.5 - t)),
        },
        *(1e-4, 9.45601179, 0.153835845),
    ),
}


@pytest.mark.parametrize(("keys", "tolerance", "cost", "final_norm"), CASES.values(), ids=CASES)
def test_tolerance_is_met(keys, tolerance, cost, final_norm):
    solution = heatmix.solve(heatmix.Problem(**ROD | keys), tolerance=tolerance)
    assert solution.converged
    assert solution.error_bound <= tolerance
    assert solution.cost == pytest.approx(cost, rel=tolerance)
    assert solution.final_norm == pytest.approx(final_norm, rel=10 * tolerance)
    assert solution.simulated_final_norm == pytest.approx(final_norm, rel=10 * tolerance)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    low=st.floats(0.05, 0.6),
    width=st.floats(0.1, 0.35),
    diffusion=st.floats(0.05, 0.5),
    log_epsilon=st.floats(-7, -1),
    initial=st.sampled_from(["sin(pi*x)", "1", "where(x > 0.63, 1, 0)", "x*sin(7*x)"]),
    target=st.sampled_from([0, "0.2*sin(2*pi*x)"]),
    degree=st.sampled_from([1, 2, 3, 4, 5, 7, 9]),
    cells=st.integers(3, 24),
    log_r=st.floats(-3, 3),
)
def test_bound_is_never_below_the_true_error(
    low, width, log_epsilon, degree, cells, log_r, diffusion, initial, target
):
    problem = rod(
        region=[[low, low + width]],
        epsilon=10**log_epsilon,
        diffusion=diffusion,
        initial=initial,
        target=target,
    )
    solution = solve_quietly(
        problem, **fixed(cells, degree, r=10**log_r if degree in (3, 5, 7, 9) else None)
    )
    if solution.error_bound is None:
        assert any("too coarse" in warning for warning in solution.warnings)
        reject()  # only examples with a bound count toward the forty
    error = control_error(solution, heatmix.exact(problem, modes=200))
    assert error <= solution.error_bound + 1e-10


@pytest.mark.parametrize(
    ("epsilon", "method"),
    [
        (1e-2, fixed(20, r=1)),
        (1e-4, fixed(80, r=1)),
        (1e-4, fixed(10, 7, r=100)),
        (1e-8, fixed(10, 9, r=1e-2)),
        (1e-4, fixed(80, 1)),
        (1e-6, fixed(10, 4)),
    ],
)
def test_bound_is_within_a_hundred_times_the_true_error(epsilon, method):
    solution = solve_quietly(rod(epsilon=epsilon), **method)
    error = control_error(solution, heatmix.exact(solution.problem, modes=200))
    assert error <= solution.error_bound <= 100 * error


@pytest.mark.slow
def test_plausible_but_wrong_control_gets_a_warning_and_no_bound():
    with pytest.warns(heatmix.HeatmixWarning, match="too coarse"):
        solution = heatmix.solve(rod(epsilon=1e-8), **fixed(80, r=1))
    assert control_error(solution, heatmix.exact(solution.problem)) == pytest.approx(0.64, abs=0.01)
    assert solution.error_bound is None
    assert solution.converged is None


@pytest.mark.parametrize(("metre", "second", "kelvin"), [(1e-3, 2e-3, 80), (0.3, 172_800, 1e-6)])
def test_units_change_nothing(metre, second, kelvin):
    scaled = rod(
        box=[[5 * metre, 6 * metre]],
        horizon=0.5 * second,
        diffusion=0.1 * metre**2 / second,
        initial=f"{kelvin}*sin(pi*(x/{metre} - 5))",
        region=[[5.2 * metre, 5.5 * metre]],
        epsilon=1e-8 * second,
    )
    solution = heatmix.solve(scaled)
    assert solution.cost == pytest.approx(11.6402576 * kelvin * np.sqrt(metre / second), rel=1e-4)
    assert solution.dofs == heatmix.solve(rod(epsilon=1e-8)).dofs


def test_grid_has_lines_on_the_interfaces_that_formulas_imply():
    keys = {"region": "(x - 0.3)^2 < 0.0049", "initial": "sign(x^2 - 0.64)", "source": "t < 0.11"}
    solution = heatmix.solve(rod(**keys))
    assert {0.23, 0.37, 0.8} <= set(solution.grid[0])
    assert 0.11 in solution.times


def test_reported_method_repeats_the_solve():
    problem = square(epsilon=1e-8)
    first = heatmix.solve(problem, tolerance=1e-2)
    keys = ("formulation", "degree", "cells", "steps", "grid", "times", "r", "solver")
    again = heatmix.solve(problem, **{key: getattr(first, key) for key in keys})
    assert again.tolerance is None
    assert (again.dofs, again.cost) == pytest.approx((first.dofs, first.cost), rel=1e-12)
    # Had the keys been ignored, the default tolerance would have come much closer than this.
    assert 1e-7 < abs(again.cost / CASES["square-1e-8"][2] - 1) < again.error_bound


def test_what_the_user_sets_is_kept_while_the_rest_is_refined():
    solution = heatmix.solve(rod(), degree=5, steps=8, tolerance=1e-5)
    assert (solution.converged, solution.degree, solution.times) == (
        True,
        5,
        np.linspace(0, 0.5, 9).tolist(),
    )


def test_tolerance_below_rounding_ends_with_the_best_answer():
    with pytest.warns(heatmix.HeatmixWarning, match="missed.*rounding"):
        solution = heatmix.solve(rod(), tolerance=1e-15)
    assert solution.converged is False
    assert solution.error_bound < 1e-9
    assert solution.cost == pytest.approx(4.9773461, rel=1e-8)


@pytest.mark.parametrize("epsilon", [1e-4, 0])
def test_zero_data_give_the_zero_control(epsilon):
    solution = heatmix.solve(rod(initial=0, epsilon=epsilon))
    assert (solution.cost, solution.simulated_final_norm, solution.converged) == (0, 0, True)


def test_null_control_of_the_rod_ends_below_1e_10():
    solution = heatmix.solve(rod(epsilon=0), tolerance=1e-10)
    assert solution.simulated_final_norm < 1e-10
    assert 19.5 < solution.cost < 21.1
    assert (solution.error_bound, solution.final_norm) == (None, 0)
    assert "not certified as minimal" in str(solution)


def test_interfaces_that_almost_meet_do_not_spoil_a_null_control():
    assert heatmix.solve(rod(epsilon=0, initial="x > 0.2000001"), tolerance=1e-8).converged


@pytest.mark.slow
def test_null_control_of_the_square_ends_below_1e_6():
    assert heatmix.solve(square(epsilon=0), tolerance=1e-6).simulated_final_norm < 1e-6


def test_null_control_with_a_uniform_weight_warns_and_claims_nothing():
    with pytest.warns(heatmix.HeatmixWarning) as caught:
        solution = heatmix.solve(rod(epsilon=0, weight="uniform"), tolerance=1e-6, **fixed(20))
    assert "ill-posed" in str(caught[0].message)
    assert solution.converged is False


def test_problem_too_large_is_refused_with_an_estimate():
    with pytest.raises(heatmix.InputError, match=r"needs about [\d,.]+ GB"):
        heatmix.solve(heatmix.Problem(**CUBE), degree=9, cells=100, steps=50)


@pytest.mark.slow
def test_bound_holds_at_a_re_entrant_corner():
    keys = {
        "diffusion": {"groups": {"steel": 0.1, "ceramic": 0.02}},
        "initial": 1,
        "region": {"group": 3},
    }
    problem = on_mesh("../../demos/l_part.msh", **keys)
    coarse, fine = (heatmix.solve(problem, tolerance=tolerance) for tolerance in (1e-2, 3e-4))
    assert len(fine._answer.scheme.mesh.cells) > len(problem.mesh.cells)
    for solution in (coarse, fine):  # against 400 eigenfunctions of scikit-fem's P4, graded inward
        assert abs(solution.cost / 6.42435 - 1) < solution.error_bound


def test_attempt_that_is_given_up_is_logged(caplog):
    with caplog.at_level("INFO", "heatmix"):
        solve_quietly(rod(), tolerance=1e-15)
    assert re.search("refinement stops: .*rounding", caplog.text)
