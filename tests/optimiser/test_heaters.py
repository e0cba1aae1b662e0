"""Heaters, bounds, control on walls and tracking. The figures come from a spectral code."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, assert_figures, gauss, rod, solve_quietly, square

import heatmix

BURNER = {
    "box": [[0, 0.1]],
    "horizon": 1800,
    "capacity": 3.6e6,
    "conductivity": 45,
    "initial": 20,
    "target": 300,
    "walls": {"x_min": "insulated", "x_max": {"transfer": 20, "ambient": 20}},
    "heaters": {"burner": {"boundary": ["x_max"], "lower": 0, "upper": 1e5}},
    "weight": "uniform",
    "tolerance": 1e-3,
}


def test_control_of_a_flux():
    keys = {"initial": "sin(pi*x/2)", "walls": {"x_max": "insulated"}, "region": None}
    assert_figures(
        heatmix.solve(rod(boundary=["x_max"], **keys)), cost=8.0309962, final_norm=0.11696809
    )


def test_bounded_field_touches_its_bounds_and_never_passes_them():
    solution = heatmix.solve(rod(lower=-8, upper=2, tolerance=1e-3))
    assert_figures(solution, cost=4.3093805, final_norm=0.067950435)
    x, t = np.random.default_rng(0).random((2, 20_000))
    control = solution.control(x, t / 2)
    assert (control.min(), control.max(), solution.peak_control) == (-8, 2, 8)


def test_burner():
    solution = heatmix.solve(heatmix.Problem(**BURNER, epsilon=1e-13))
    states = [(0.0, 1800, 299.55491), (0.1, 900, 231.79575)]
    assert_figures(solution, cost=2695046.7, final_norm=0.070452491, states=states)
    curve, figures = (
        solution.heater("burner", np.linspace(0, 1800, 5001)),
        solution.heaters["burner"],
    )
    assert curve.min() == 0
    assert figures["peak"] == pytest.approx(curve.max(), rel=1e-5)
    assert figures["cost"] == pytest.approx(solution.cost)
    with pytest.raises(heatmix.InputError, match="the heaters are burner"):
        solution.heater("torch", 0)


def test_tracking_alone_leaves_the_final_state_free():
    tracking = {"profile": "t*sin(pi*x)", "region": [[0.4, 0.9]], "epsilon": 1e-3}
    solution = heatmix.solve(rod(horizon=1, initial=0, epsilon=None, tracking=tracking))
    assert_figures(
        solution, cost=1.7426778, tracking_norm=0.10696119, states=[(0.7, 1.0, 0.48351737)]
    )
    assert solution.final_norm is solution.final_rms is solution.epsilon is None


def test_plate_with_three_heaters_a_ramp_and_a_target():
    problem = heatmix.Problem(
        box=[[0, 1], [0, 0.5]],
        horizon=1,
        diffusion=0.1,
        initial=0,
        target=1,
        walls={"rest": {"transfer": 0.05, "ambient": 0}},
        heaters={
            "left": {"region": [[0.1, 0.3], [0.1, 0.4]], "lower": 0, "upper": 6},
            "right": {"region": [[0.7, 0.9], [0.1, 0.4]], "shape": "1 + y", "price": 4, "lower": 0},
            "edge": {"boundary": ["y_max"], "shape": "sin(pi*x)", "lower": 0},
        },
        epsilon=1e-3,
        weight="uniform",
        tracking={"profile": "t", "epsilon": 1e-2},
        tolerance=1e-3,
    )
    assert_figures(
        heatmix.solve(problem), cost=2.1664438, final_norm=0.071579652, tracking_norm=0.27670405
    )


def test_disk_from_the_temperature_of_its_wall():
    keys = {"diffusion": 0.2, "initial": "1 - x^2 - y^2", "region": None, "epsilon": 1e-3}
    problem = square(box=None, mesh=DATA / "rings.msh", boundary=["wall"], tolerance=1e-2, **keys)
    assert_figures(heatmix.solve(problem), cost=4.872567, final_norm=0.14945911)


def sine_integrals(low, high, waves):
    return np.sqrt(2) * (np.cos(waves * low) - np.cos(waves * high)) / waves


@settings(max_examples=6)
@given(
    starts=st.lists(st.floats(0.05, 0.75), min_size=1, max_size=3),
    lower=st.integers(-40, 2).map(lambda n: n / 10),
    width=st.floats(0.5, 5),
    amplitude=st.floats(0.01, 1),
    epsilon=st.floats(1e-3, 1e-1),
)
def test_bounded_heaters_are_the_clip_of_their_adjoint_state(
    starts, lower, width, amplitude, epsilon
):
    """The state and its adjoint are sine series here, driven by the curves that a user gets."""
    bounds = {"lower": lower, "upper": lower + width}
    heaters = {
        f"h{i}": {"region": [[a, a + 0.2]], "price": 1 + i, **bounds} for i, a in enumerate(starts)
    }
    keys = {"region": None, "weight": "uniform", "target": f"{amplitude}*sin(2*pi*x)"}
    solution = heatmix.solve(rod(heaters=heaters, epsilon=epsilon, **keys))
    waves = np.pi * np.arange(1, 200)
    t, dt = gauss(np.union1d(np.linspace(0, 0.5, 2000), 0.5 - np.geomspace(1e-7, 1e-3, 20)), 3)
    decay = np.exp(-0.1 * np.outer(0.5 - t, waves**2))
    kernels = [decay * sine_integrals(a, a + 0.2, waves) for a in starts]
    curves = [solution.heater(name, t) for name in heaters]
    miss = -sum((dt * curve) @ kernel for curve, kernel in zip(curves, kernels, strict=True))
    miss[:2] += np.array([-np.exp(-0.05 * np.pi**2), amplitude]) / np.sqrt(2)
    assert solution.converged
    for i, (curve, kernel) in enumerate(zip(curves, kernels, strict=True)):
        best = np.clip(kernel @ miss / (epsilon * (1 + i)), lower, lower + width)
        assert lower <= curve.min() <= curve.max() <= lower + width
        assert np.sqrt((curve - best) ** 2 @ dt) <= 1e-3 * solution.cost + 1e-12


def test_weak_burner_runs_at_full_power_and_says_how_near_it_gets():
    heaters = {"burner": {"boundary": ["x_max"], "lower": 0, "upper": 2e4}}
    problem = heatmix.Problem(
        **BURNER | {"heaters": heaters, "walls": {"rest": "insulated"}}, reach_rms=1
    )
    with pytest.warns(heatmix.HeatmixWarning, match="too weak.*nearest distance"):
        solution = heatmix.solve(problem)
    # After the start has died away, the slab is a parabola that rises by q/(CL) each second.
    mean, swing = 20 + 2e4 * 1800 / 3.6e5, 2e4 * 0.1 / 45
    assert solution.converged is False
    assert solution.final_rms == pytest.approx(np.hypot(300 - mean, swing / 45**0.5), rel=1e-4)
    assert solution.heater("burner", [0, 900, 1799]) == pytest.approx(2e4)


def test_reach_within_bounds_is_met():
    solution = heatmix.solve(heatmix.Problem(**BURNER, reach_rms=2))
    assert solution.converged
    assert 1.999 < solution.final_rms <= 2


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": 0},
        {"initial": 293, "target": 293, "walls": {"rest": {"transfer": 1, "ambient": 293}}},
        {"target": "exp(-0.05*pi^2)*sin(pi*x)"},
        {"lower": 0},
        {"region": None, "heaters": {"odd": {"region": [[0, 1]], "shape": "sin(2*pi*x)"}}},
    ],
    ids=["at rest", "in balance", "on its way", "cannot cool", "cannot help"],
)
def test_no_control_is_an_answer(keys):
    solution = heatmix.solve(rod(**keys))
    assert solution.converged
    assert solution.cost == 0
    assert not solution.control(np.linspace(0, 1, 11), 0.3).any()


def test_heater_that_cannot_be_switched_off_keeps_its_least_power():
    heaters = {"pilot": {"region": [[0.2, 0.5]], "lower": 1}}
    solution = heatmix.solve(
        rod(region=None, heaters=heaters, weight="uniform", epsilon=None, reach=5)
    )
    assert solution.converged
    assert solution.cost == pytest.approx(0.5**0.5, rel=1e-6)


@pytest.mark.parametrize("walls", [None, {"x_max": "insulated"}], ids=["temperature", "flux"])
def test_wall_control_with_the_uniform_weight_meets_a_series(walls):
    """With the flux, z solves a small system in the eigenfunctions. With the temperature too."""
    keys = {"region": None, "boundary": ["x_max"], "weight": "uniform", "epsilon": 1e-2}
    waves = np.pi * (np.arange(1, 1501) - 0.5 * bool(walls))
    problem = rod(initial=f"sin({waves[0]}*x)", walls=walls, tolerance=1e-3, **keys)
    rates = 0.1 * waves**2
    seen = np.sqrt(2) * (np.sin(waves) if walls else -0.1 * waves * np.cos(waves))
    sums = rates[:, None] + rates
    gramian = np.outer(seen, seen) * -np.expm1(-0.5 * sums) / sums
    free = np.exp(-0.5 * rates[0]) / np.sqrt(2) * (waves == waves[0])
    z = np.linalg.solve(gramian + 1e-2 * np.eye(len(waves)), free)
    solution = solve_quietly(problem)
    assert solution.converged
    assert solution.cost == pytest.approx(np.sqrt(z @ gramian @ z), rel=1e-3)
