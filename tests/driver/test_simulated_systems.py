"""Simulations of systems against closed forms."""

import json

import numpy as np
import pytest
import ufl
from equations import cascade, fem, held, lump, rod, stokes
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013
from scipy.integrate import quad
from ufl import dx

import heatmix

pytestmark = pytest.mark.slow
TIMES = np.linspace(0, 1, 41)
BARE = dict.fromkeys(("control", "effort", "miss", "epsilon"))


def simulate(keys, **more):
    return heatmix.simulate(heatmix.System(**keys), **more)


def course(solution, unknown=0):
    return np.array([solution.state_at(t).x.array[unknown] for t in TIMES])


def lumped(residual, start=1):
    """The keys for residual(y, y_t, t) = 0."""
    keys = lump() | BARE
    y = keys["state"]
    y.x.array[:] = start
    w = ufl.TestFunction(y.function_space)
    return keys | {"residual": residual(y, keys["rate"], keys["time"]) * w * dx}


@settings(max_examples=12)
@given(
    a=st.floats(-50, 10),
    b=st.floats(-9, 9),
    on=st.floats(0.05, 0.9),
    width=st.sampled_from([1e-8, 1e-3, 0.09]),
    tolerance=st.sampled_from([1e-3, 1e-7]),
)
def test_estimate_holds_for_a_changing_coefficient_and_a_brief_source(a, b, on, width, tolerance):
    def exact(t):
        def kernel(s):
            return np.exp(a * (t - s) + b * (t * t - s * s) / 2)

        return kernel(0) + quad(kernel, min(on, t), min(on + width, t))[0] / width

    keys = lump(a=a, b=b, f=1 / width, on=on, off=on + width) | BARE
    solution = simulate(keys, tolerance=tolerance)
    values = np.array([exact(t) for t in [*TIMES, on, on + width]])
    assert solution.converged
    assert solution.error_estimate <= 1.1 * tolerance * np.ptp(values)
    # The pulse's ends are rounded, which changes its heat by 1e-16 over its width.
    slack = 2e-16 / width * values.max()
    assert course(solution) == approx(values[:-2], abs=solution.error_estimate + slack)


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_nonlinear_state_of_any_size_leaves_zero_at_a_kink(size):
    def residual(y, rate, t):
        scale = fem.Constant(t.ufl_domain(), float(size))
        return rate - 20 * ufl.max_value(t - 0.4, 0) * (scale - y * y / scale)

    solution = simulate(lumped(residual, start=0))
    exact = size * np.tanh(10 * np.maximum(TIMES - 0.4, 0) ** 2)
    assert solution.converged
    assert course(solution) == approx(exact, abs=1e-4 * size)


def test_tiny_part_and_part_with_no_rate_each_meet_the_tolerance():
    keys = cascade(2) | BARE | {"bcs": [], "horizon": 1}
    y, rate, w = keys["state"], keys["rate"], ufl.TestFunction(keys["state"].function_space)
    t = keys["time"] = fem.Constant(y.function_space.mesh, 0.0)
    y.x.array[0::2], y.x.array[1::2] = 300, 1e-6
    wave = 1e6 * y[1] + (1e6 * y[1]) ** 3 - (2 + ufl.sin(30 * t)) - (2 + ufl.sin(30 * t)) ** 3
    solution = simulate(keys | {"residual": ((rate[0] - 1) * w[0] + wave * w[1]) * dx})
    assert solution.converged
    assert course(solution) == approx(300 + TIMES, abs=1e-4)
    assert 1e6 * course(solution, 1)[1:] == approx(2 + np.sin(30 * TIMES[1:]), abs=2e-4)


def test_wall_that_disagrees_with_the_start_and_jumps_gives_the_series(tmp_path):
    keys = rod() | BARE
    wall = fem.Function(space := keys["state"].function_space)
    keys |= {"bcs": [held(space, wall)], "update": lambda t: wall.x.array.fill(t < 0.3)}
    solution, x = simulate(keys), space.tabulate_dof_coordinates()[:, 0]

    def warmed(t):
        k = np.pi * np.arange(1, 99, 2)[:, None]
        return 1 - (4 / k * np.sin(k * x) * np.exp(-0.1 * k * k * t)).sum(axis=0)

    exact = np.exp(-0.05 * np.pi**2) * np.sin(np.pi * x) + warmed(0.5) - warmed(0.2)
    assert solution.converged
    assert solution.state_at(0.5).x.array == approx(exact, abs=1e-5)
    solution.save(tmp_path, frames=2)
    assert json.loads((tmp_path / "solution.json").read_text())["simulation"]
    assert "not the mesh" in str(solution)
    with pytest.raises(heatmix.InputError, match="no adjoint"):
        solution.adjoint_at(0)


def test_flow_that_its_walls_shake_has_the_pressure_of_its_acceleration():
    keys = stokes(4) | BARE
    space = keys["state"].function_space
    wall = fem.Function(space.sub(0).collapse()[0])
    keys["state"].sub(0).interpolate(lambda x: np.ones((2, x.shape[1])))
    keys |= {
        "bcs": [held(space.sub(0), wall)],
        "update": lambda t: wall.x.array.fill(np.exp(-9 * t)),
    }
    solution = simulate(keys)
    u, p = (part.collapse() for part in solution.state_at(0.1).split())
    x, y, _ = p.function_space.tabulate_dof_coordinates().T
    assert solution.converged
    assert u.x.array == approx(np.exp(-0.9), abs=solution.error_estimate)
    assert p.x.array == approx(9 * np.exp(-0.9) * (x + y - 1), abs=solution.error_estimate)


def test_control_keeps_its_values_or_follows_update():
    keys = lump(a=0)
    v = keys["control"]
    v.x.array[:] = 2
    kept = simulate(keys, steps=3, check=False)
    pulsed = simulate(keys, update=lambda t: v.x.array.fill(500 * (0.5 <= t < 0.502)))
    assert (kept.final_norm, kept.steps, kept.converged) == (approx(3), 3, None)
    assert pulsed.final_norm == approx(2)
    assert [pulsed.control_at(t).x.array[0] for t in (0.501, 0.6)] == [500, 0]
    assert (set(v.x.array), set(keys["state"].x.array)) == ({2}, {1})
    v.x.array[:] = 7
    assert kept.control_at(0.3).x.array[0] == 2


@pytest.mark.parametrize("make", [rod, lambda: lump(square=1) | {"lower": -1.2}])
def test_plan_gives_its_final_norm_again(make):
    plan = heatmix.solve(system := heatmix.System(**make()))
    again = heatmix.simulate(system, plan=plan)
    assert again.simulated_final_norm == approx(plan.simulated_final_norm, rel=1e-4)
    assert again.control_at(0.2).x.array == approx(plan.control_at(0.2).x.array)
    with pytest.raises(heatmix.InputError, match="space that it was made for"):
        simulate(make(), plan=plan)
    with pytest.raises(heatmix.InputError, match=r"that heatmix\.solve gave"):
        heatmix.simulate(system, plan=again)


def test_plan_is_off_after_its_horizon():
    plan = heatmix.solve(system := heatmix.System(**lump()))
    with pytest.warns(heatmix.HeatmixWarning, match="the plan ends at t = 1,"):
        longer = heatmix.simulate(system, plan=plan, horizon=1.7)
    assert longer.final_norm == approx(plan.final_norm * np.exp(-0.7), rel=1e-4)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: lump(square=3), r"blows up at t = 0\.4054"),  # log(3/2)
        (lambda: lump(a=1000), r"blows up at t = 0\.23"),  # where it passes 1e100
        (lambda: lumped(lambda y, rate, t: y * rate + 1), r"blows up at t = 0\.5,"),
        (lambda: lumped(lambda y, rate, t: rate - ufl.sqrt(0.3 - t)), r"NaN .* at t = 0\.3,"),
        (lambda: lumped(lambda y, rate, t: rate**2 + rate + t), r"from t = 0\.25(000\d)?: Newton"),
    ],
)
def test_end_of_the_solution_is_an_error_with_its_time(make, words):
    with pytest.raises(heatmix.SolverError, match=words):
        simulate(make())


def test_missed_tolerance_is_a_warning():
    with pytest.warns(heatmix.HeatmixWarning, match="2 steps are too few"):
        assert simulate(lump(a=-30), steps=2, tolerance=1e-4).converged is False


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("control", "control must be a"),
        ("effort", "effort must be a UFL form"),
        ("miss", "miss is missing"),
        ("epsilon", "one of epsilon and reach"),
    ],
)
def test_solve_asks_for_what_a_simulation_does_without(key, words):
    system = heatmix.System(**lump() | {key: None})
    assert course(heatmix.simulate(system)) == approx(np.exp(-TIMES), abs=1e-6)
    with pytest.raises(heatmix.InputError, match=words):
        heatmix.solve(system)
