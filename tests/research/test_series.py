"""The series, against known sums, an independent spectral code and the elements."""

import numpy as np
import pytest
from bodies import CONVECTIVE, COOLED_PLATE, STEEL
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CUBE, ROD, SQUARE, gauss, rod, square

import heatmix
from heatmix.problem.problem import model_of
from heatmix.research import series
from heatmix.research.sines import AxisModes, Sines


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modes", "cost"), [(10, 16.908), (20, 19.502), (40, 20.514), (80, 20.862), (120, 20.943)]
)
def test_multiprecision_gives_the_lower_bounds_of_the_null_control(modes, cost):
    series = heatmix.exact(rod(epsilon=0), modes=modes)
    assert series.cost == pytest.approx(cost, abs=5e-4)
    assert series.lower_bound


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"region": None, "boundary": ["x_min", "x_max"]}])
def test_series_for_a_tiny_penalty_agrees_with_the_elements(keys):
    problem = rod(epsilon=1e-11, **keys)
    assert heatmix.exact(problem, modes=50).cost == pytest.approx(
        heatmix.solve(problem).cost, rel=1e-4
    )


def test_series_refuses_variable_coefficients():
    with pytest.raises(heatmix.InputError, match="equation.diffusion.*constant"):
        heatmix.exact(rod(diffusion="1 + x"))


ON_A_FLUX = {"walls": {"x_max": "insulated"}, "region": None, "boundary": ["x_max"]}

WALL = st.one_of(
    st.sampled_from(["insulated", {"temperature": 0}]),
    st.floats(-8, 8).map(lambda exponent: {"transfer": 10**exponent}),
)


@pytest.mark.parametrize(
    ("keys", "cost", "final_norm"),
    [
        (ROD | {"walls": {"rest": "insulated"}, "initial": "1 + cos(pi*x)"}, 9.219505, 0.052325636),
        (ROD | ON_A_FLUX | {"initial": "sin(pi*x/2)"}, 8.0309962, 0.11696809),
        (STEEL, 15467671.0, 0.17164892),
        (COOLED_PLATE, 3.8255707, 0.11807523),
    ],
)
def test_series_has_the_figures_of_an_independent_spectral_code(keys, cost, final_norm):
    found = heatmix.exact(heatmix.Problem(**keys), modes=400 if len(keys["box"]) == 1 else 32)
    assert found.cost == pytest.approx(cost, rel=1e-6)
    assert found.final_norm == pytest.approx(final_norm, rel=2e-5)


@settings(max_examples=20)
@given(WALL, WALL)
def test_modes_are_orthonormal_between_any_walls(left, right):
    problem = rod(box=[[-1, 2]], walls={"x_min": left, "x_max": right})
    x, dx = gauss(np.linspace(-1, 2, 9))
    table = AxisModes(model_of(problem), 0, 8).table(x)
    assert (table.T * dx) @ table == pytest.approx(np.eye(8), abs=1e-10)


def test_series_does_not_depend_on_the_zero_of_the_temperature():
    walls = {"x_max": {"temperature": 300}, "y_min": "insulated", "rest": {"temperature": 300}}
    warm = square(initial="300 + sin(pi*x)*sin(pi*y)", target=300, walls=walls)
    ours, theirs = (
        heatmix.exact(problem, modes=24) for problem in (warm, square(walls={"y_min": "insulated"}))
    )
    assert (ours.cost, ours.final_norm) == pytest.approx((theirs.cost, theirs.final_norm), rel=1e-6)
    x = [[0.01, 0.3], [1, 1]]
    assert ours.state(x, 0.2) - 300 == pytest.approx(theirs.state(x, 0.2), abs=1e-4)


def test_series_agrees_with_the_elements_on_a_wall_that_warms():
    problem = rod(capacity=2, walls={"x_min": {"temperature": "4*t"}, "x_max": {"transfer": 1}})
    found, solution = heatmix.exact(problem, modes=200), heatmix.solve(problem, tolerance=1e-6)
    assert found.cost == pytest.approx(solution.cost, rel=2e-6)
    assert found.final_norm == pytest.approx(solution.simulated_final_norm, rel=1e-5)
    assert found.state([0, 0.05], 0.4) == pytest.approx(solution.state([0, 0.05], 0.4), rel=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        ROD | {"walls": {"rest": "insulated"}},
        ROD | {"walls": {"rest": {"transfer": 0.3}}, "capacity": 2},
        ROD | ON_A_FLUX | {"boundary": ["x_min", "x_max"], "capacity": 2},
        SQUARE | {"walls": CONVECTIVE},
    ],
)
def test_multiprecision_agrees_with_doubles_where_those_suffice(keys):
    sines = Sines(model_of(heatmix.Problem(**keys)), 6)
    precise, double = (series._solve(sines, 1e-3, precise)[:2] for precise in (True, False))
    assert precise == pytest.approx(double, rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"velocity": [1]}, "velocity.*at rest"),
        ({"capacity": "1 + x"}, "constant capacity"),
        ({"diffusion": None, "conductivity": "1 + x"}, "conductivity.*constant"),
        ({"walls": {"x_max": {"transfer": "t"}}}, "walls.*one constant transfer"),
        ({"upper": 1}, "upper.*no bounds"),
        ({"heaters": {"coil": {"region": [[0.6, 0.8]]}}}, "no heaters"),
        ({"tracking": {"profile": 0, "epsilon": 1}}, "tracking"),
    ],
)
def test_series_says_why_it_does_not_exist(keys, words):
    with pytest.raises(heatmix.InputError, match=words):
        heatmix.exact(rod(**keys))
