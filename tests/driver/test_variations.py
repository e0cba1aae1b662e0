"""Boundary control, moving regions, targets, reach, and many initial states."""

from functools import lru_cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import CUBE, fixed, gauss, on_mesh, rod, square

import heatmix
from heatmix.expressions.formula import parse
from heatmix.problem.translate import Computed

X, TIMES = np.linspace(0.01, 0.99, 50), np.linspace(0, 0.45, 50)
FACE = {"region": None, "boundary": ["x_max"]}
few = settings(max_examples=6)
factors = st.integers(-2000, 2000).map(lambda n: n / 1000)
intervals = st.tuples(st.floats(0.05, 0.5), st.floats(0.15, 0.4)).map(lambda p: [p[0], p[0] + p[1]])


def finite_differences(solution, source=lambda x: 0, cells=400):
    """The rod under the solution's control, by a method that shares nothing with heatmix."""
    x, h = (np.arange(cells) + 0.5) / cells, 1 / cells

    @lru_cache(maxsize=1)  # the integrator asks for each time several times
    def control(t):
        return np.split(solution.control(np.append(x, 1.0), t), [cells])

    def rate(t, y):
        inside, at_the_end = control(t)
        padded = np.concatenate([[-y[0]], y, 2 * at_the_end - y[-1]])
        return 0.1 * np.diff(padded, 2) / h**2 + inside + source(x)

    band = {"method": "LSODA", "lband": 1, "uband": 1, "rtol": 1e-6, "atol": 1e-7}
    return x, solve_ivp(rate, (0, 0.5), np.sin(np.pi * x), t_eval=[0.25, 0.5], **band).y.T


@pytest.mark.parametrize("formulation", ["I", "II"])
def test_state_with_a_source_and_a_target_is_that_of_a_simulation(formulation):
    solution = heatmix.solve(
        rod(source="x*(1 - x)", target="0.3*sin(2*pi*x)"), formulation=formulation
    )
    x, states = finite_differences(solution, lambda x: x * (1 - x))
    for t, state in zip((0.25, 0.5), states, strict=True):
        assert solution.state(x, t) == pytest.approx(state, abs=2e-3)


def test_boundary_control_drives_a_simulation_with_that_boundary_value():
    solution = heatmix.solve(rod(**FACE), tolerance=1e-6)
    x, (middle, final) = finite_differences(solution)
    assert solution.state(x, 0.25) == pytest.approx(middle, abs=5e-3)
    assert np.sqrt(np.mean(final**2)) == pytest.approx(solution.simulated_final_norm, rel=1e-3)
    assert not solution.control(X, 0.1).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "others"), [({"box": [[0, 1]] * 2, "initial": "sin(pi*x)*sin(pi*y)"}, 1), (CUBE, 2)]
)
def test_control_from_a_whole_side_is_that_of_its_one_mode(keys, others):
    solution = heatmix.solve(rod(**keys | FACE), tolerance=1e-3)
    series = heatmix.exact(rod(**FACE, potential=others * 0.1 * np.pi**2))
    assert solution.cost == pytest.approx(series.cost * 0.5 ** (others / 2), rel=1e-3)
    point = [[1, 0.5, 0.5][: others + 1]]
    assert solution.control(point, 0.1) == pytest.approx(series.control(1, 0.1), rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [rod(**FACE), square(region=None, boundary=["x_min", "x_max"])])
def test_null_control_from_the_boundary(problem):
    assert heatmix.solve(problem, epsilon=0, tolerance=1e-5).simulated_final_norm < 1e-5


def test_moving_band_across_a_square_is_the_rods():
    plate = heatmix.solve(square(region="0.1 + t < x < 0.4 + t"))
    line = heatmix.solve(rod(region=[["0.1 + t", "0.4 + t"]], potential=0.1 * np.pi**2))
    assert plate.cost == pytest.approx(line.cost / np.sqrt(2), rel=2e-4)


def test_moving_disk_is_the_mirror_of_its_mirror():
    costs = [
        heatmix.solve(
            square(region=f"({a} - 0.3 - t)^2 + ({b} - 0.4)^2 < 0.04"), check=False, **fixed(4, 5)
        ).cost
        for a, b in (("x", "y"), ("1 - y", "x"))
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("region", [[["3*t - 0.4", "3*t"]], "abs(x - 0.5) < 0.3*sin(20*t)"])
def test_region_may_leave_the_domain_or_vanish_for_a_while(region):
    solution = heatmix.solve(rod(region=region))
    _, (_, final) = finite_differences(solution, cells=200)
    assert solution.converged
    assert np.sqrt(np.mean(final**2)) == pytest.approx(solution.final_norm, rel=2e-2)


def test_rough_target_has_the_cost_of_the_series():
    problem = rod(target="where(0.3 < x < 0.4, 1, 0)")
    solution, series = heatmix.solve(problem), heatmix.exact(problem)
    assert (solution.cost, solution.final_norm) == pytest.approx(
        (series.cost, series.final_norm), rel=1e-4
    )


def test_reach_finds_the_penalty():
    solution = heatmix.solve(rod(epsilon=None, reach=0.0323304671))
    assert (solution.epsilon, solution.cost) == pytest.approx((1e-4, 4.97735), rel=1e-3)
    assert solution.simulated_final_norm <= 0.0323304671


def test_reach_that_the_free_state_meets_needs_no_control():
    solution = heatmix.solve(rod(epsilon=None, reach=0.44))
    assert (solution.cost, solution.epsilon, solution.converged) == (0, None, True)
    assert solution.state(X, 0.5) == pytest.approx(
        np.exp(-0.05 * np.pi**2) * np.sin(np.pi * X), abs=1e-6
    )
    assert not solution.control(X, 0.1).any()


def test_reach_that_no_control_meets_is_not_claimed():
    with pytest.warns(heatmix.HeatmixWarning, match="was not met"):
        solution = heatmix.solve(
            rod(epsilon=None, reach=1e-3, target=1), check=False, **fixed(8, 4)
        )
    assert solution.converged is False


@pytest.mark.parametrize("method", [{}, {"formulation": "II"}, fixed(10, 9, solver="fieldsplit")])
def test_worst_initial_state_has_the_known_cost(method):
    worst = heatmix.Controller(rod(), **method).worst_case()
    x, dx = gauss(worst.grid[0])
    assert worst.cost == pytest.approx(8.07141, abs=5e-6)
    assert dx @ worst.problem.initial(x) ** 2 == pytest.approx(1)


def test_worst_state_of_two_capacities_costs_more_than_the_states_near_it():
    controller = heatmix.Controller(rod(capacity="where(x < 0.6, 1, 3)", epsilon=1e-2))
    worst = controller.worst_case()
    (x, dx), state = gauss(worst.grid[0]), worst.problem.initial
    assert dx @ state(x) ** 2 == pytest.approx(1)
    for size in (-0.05, 0.05):
        other = Computed(state.expression * parse(f"1 + where(x > 0.6, {size}, 0)", "x", {}))
        assert controller.solve(other).cost < worst.cost * np.sqrt(dx @ other(x) ** 2)


@pytest.mark.slow
def test_worst_state_on_a_mesh_is_the_boxs():
    on_box = heatmix.Controller(square()).worst_case()
    meshed = heatmix.Controller(
        on_mesh("square-4.1.msh"), degree=3, steps=4, check=False
    ).worst_case()
    assert meshed.cost == pytest.approx(on_box.cost, rel=1e-4)


def test_controller_keeps_its_system():
    controller = heatmix.Controller(rod(), **fixed(10, 9))
    controller.solve()
    system = controller._runner.refiner.rounds._system
    assert controller.solve("where(0.6 < x < 0.8, 1, 0)").cost == pytest.approx(
        2.62323815, rel=1e-6
    )
    assert controller._runner.refiner.rounds._system is system


@few
@given(factors, factors, factors)
def test_control_is_linear_in_the_data(a, b, c):
    controller = heatmix.Controller(rod(initial=0), check=False, **fixed(8, 5))
    parts = {"initial": (a, "x^2"), "source": (b, "t*cos(x)"), "target": (c, "x*(1 - x)")}
    summed = sum(
        k * controller.solve(**{key: f}).control(X, TIMES) for key, (k, f) in parts.items()
    )
    together = controller.solve(**{key: f"{k}*{f}" for key, (k, f) in parts.items()})
    assert together.control(X, TIMES) == pytest.approx(summed, abs=1e-6)


@few
@given(intervals)
def test_mirrored_problem_has_the_mirrored_control(interval):
    def solved(x, region):
        keys = {"diffusion": f"0.1 + 0.1*{x}", "initial": f"{x}^2", "source": f"t*{x}"}
        return heatmix.solve(rod(region=[region], **keys), tolerance=1e-5)

    one, other = solved("x", interval), solved("(1 - x)", [1 - interval[1], 1 - interval[0]])
    x = interval[0] + X * (interval[1] - interval[0])
    assert one.control(x, TIMES) == pytest.approx(other.control(1 - x, TIMES), abs=1e-3)


@few
@given(intervals, st.floats(-6, -1))
def test_smaller_penalty_costs_more_and_ends_nearer(interval, exponent):
    loose, tight = (
        heatmix.solve(rod(region=[interval], epsilon=10**e)) for e in (exponent, exponent - 0.3)
    )
    assert tight.cost > loose.cost
    assert tight.final_norm < loose.final_norm


@few
@given(intervals, st.floats(0.01, 0.1))
def test_larger_region_never_raises_the_objective(interval, growth):
    small, large = (
        heatmix.solve(rod(region=[[interval[0], interval[1] + g]])) for g in (0, growth)
    )
    assert large.cost**2 + large.final_norm**2 / 1e-4 < small.cost**2 + small.final_norm**2 / 1e-4
