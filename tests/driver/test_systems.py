"""Systems against closed forms, SciPy's solvers of ordinary equations, and series."""

import json

import numpy as np
import pytest
import pyvista
import support
import ufl
from equations import cascade, fem, held, lump, rod, stokes
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013
from scipy.integrate import quad, solve_bvp
from scipy.optimize import brentq
from ufl import dx

import heatmix
from heatmix.runtime.fenics import compile_form
from heatmix.solvers.general.evolution import GeneralEvolution

pytestmark = pytest.mark.slow
TIMES, WEIGHTS = support.gauss(np.linspace(0, 1, 41), 4)


def solve(keys, **more):
    return heatmix.solve(heatmix.System(**keys | more))


def error_of(solution, exact):
    """The relative error of a lump's control."""
    found = np.array([solution.control_at(t).x.array[0] for t in TIMES])
    return np.sqrt(WEIGHTS @ (found - exact(TIMES)) ** 2 / (WEIGHTS @ exact(TIMES) ** 2))


def test_heat_equation_gives_the_benchmark():
    solution = solve(rod())
    assert (solution.cost, solution.converged) == (approx(4.9773461, abs=2e-7), True)
    assert solution.simulated_final_norm == approx(0.0323305, rel=1e-5)
    series = heatmix.exact(support.rod())
    for t in (0.05, 0.3):
        for function, exact, place in [
            (solution.state_at(t), series.state, 0.7),
            (solution.control_at(t), series.control, 0.325),
        ]:
            at = np.abs(function.function_space.tabulate_dof_coordinates()[:, 0] - place).argmin()
            assert function.x.array[at] == approx(exact([place], t)[0], rel=1e-3)


def test_tiny_epsilon_is_bounded_too():
    solution = solve(rod(), epsilon=1e-12)
    assert solution.converged
    assert solution.cost == approx(heatmix.exact(support.rod(epsilon=1e-12)).cost, rel=1e-3)


def test_refinement_ends_when_rounding_grows_as_fast_as_the_state():
    with pytest.warns(heatmix.HeatmixWarning, match="rounding"):
        solution = solve(lump(a=25))
    assert (solution.converged, solution.error_bound) == (False, None)


@settings(max_examples=12)
@given(
    a=st.floats(-20, 3),
    b=st.floats(-3, 3),
    on=st.floats(0.05, 0.9),
    width=st.floats(0.001, 0.09),
    power=st.integers(-8, 1),
)
def test_bound_holds_for_a_changing_coefficient_and_a_brief_source(a, b, on, width, power):
    def kernel(t):
        return np.exp(a * (1 - t) + b * (1 - t * t) / 2)

    epsilon, keys = 10.0**power, lump(a=a, b=b, f=1 / width, on=on, off=on + width, target=-1)
    miss = -1 - kernel(0) - quad(kernel, on, on + width)[0] / width
    z = miss / (quad(lambda t: kernel(t) ** 2, 0, 1)[0] + epsilon)
    solution = solve(keys, epsilon=epsilon)
    assert solution.converged
    assert error_of(solution, lambda t: z * kernel(t)) <= solution.error_bound + 1e-11
    assert solution.objective == approx(miss * z / 2, rel=1e-4)
    assert solution.adjoint_at(0.5).x.array[0] == approx(solution.control_at(0.5).x.array[0])


@pytest.mark.parametrize("width", [1e-3, 1e-7])
def test_narrow_peak_is_found_though_it_shares_its_exponent_with_space(width):
    keys = lump(a=0)
    mesh, w = keys["time"].ufl_domain(), ufl.TestFunction(keys["state"].function_space)
    exponent = ((keys["time"] - 0.3123) / fem.Constant(mesh, width)) ** 2
    peak = ufl.exp(-(exponent + 1e-30 * ufl.SpatialCoordinate(mesh)[0]))
    keys["residual"] -= peak / fem.Constant(mesh, width * np.pi**0.5) * w * dx
    assert solve(keys).cost == approx(2 / 1.01, rel=1e-4)


@pytest.mark.parametrize("steps", [None, 10])
def test_pulse_that_update_sets_is_found(steps):
    keys = lump(a=0)
    power = fem.Constant(keys["time"].ufl_domain(), 0.0)
    keys["residual"] -= power * ufl.TestFunction(keys["state"].function_space) * dx
    solution = solve(keys, update=lambda t: power.value.fill(500 * (0.5 <= t < 0.502)), steps=steps)
    assert solution.cost == approx(2 / 1.01, rel=1e-9)
    with pytest.raises(heatmix.InputError, match="effort cannot change in time"):
        solve(
            keys, effort=power * keys["control"] ** 2 * dx, update=lambda t: power.value.fill(1 + t)
        )


def test_control_with_no_slope_at_zero_needs_a_first_guess():
    keys = lump(a=0, target=2)
    v = keys["control"]
    keys["residual"] = ufl.replace(keys["residual"], {v: v**2})
    with pytest.raises(heatmix.InputError, match="first guess"):
        solve(keys)
    v.x.array[:] = 0.5
    assert solve(keys, steps=4).objective == approx(0.5 - 0.01 / 8, rel=1e-4)


def test_bounds_clip_the_control():
    def control(z, t):
        return np.maximum(z * np.exp(t - 1), -0.6)

    def miss(z):
        return np.exp(-1) + quad(lambda t: np.exp(t - 1) * control(z, t), 0, 1)[0] + 0.01 * z

    z, solution = brentq(miss, -100, 0), solve(lump(), lower=-0.6)
    assert 1 < z / -0.6 < np.e  # so the bound holds for a part of the time
    assert error_of(solution, lambda t: control(z, t)) <= solution.error_bound <= 1e-4


def test_reach_finds_its_epsilon_or_says_that_it_cannot():
    gramian, free = (1 - np.exp(-2)) / 2, np.exp(-1)
    solution = solve(lump(), epsilon=None, reach=0.1)
    assert 0.0999 < solution.simulated_final_norm <= 0.1
    assert solution.cost == approx((free - 0.1) / gramian**0.5, rel=1e-4)
    idle = solve(lump(), epsilon=None, reach=0.4)
    assert (idle.cost, idle.epsilon, idle.converged) == (0, None, True)
    with pytest.warns(heatmix.HeatmixWarning, match="reach = 0.1 was not met"):
        weak = solve(lump(), epsilon=None, reach=0.1, lower=-0.1)
    assert weak.converged is False
    assert weak.final_norm == approx(free - 0.1 * (1 - free), rel=1e-4)


def optimal(square, tracked, epsilon, horizon=1):
    """y and v for y' = square y² − y + v, from Pontryagin's conditions."""

    def slopes(t, u):
        y, v = u
        return [square * y * y - y + v, -(2 * square * y - 1) * v + tracked * (y - t)]

    def ends(start, end):
        return [start[0] - 1, end[1] + end[0] / epsilon]

    t = np.linspace(0, horizon, 50)
    found = solve_bvp(slopes, ends, t, [1 - t / horizon, -1 + 0 * t], tol=1e-9, max_nodes=10**5)
    assert found.success
    return found.sol


@pytest.mark.parametrize("epsilon", [None, 0.01])
def test_moving_target_is_tracked(epsilon):
    keys, exact = lump(), optimal(0, 30, epsilon or np.inf)
    keys["tracking"] = 30 * (keys["state"] - keys["time"]) ** 2 * dx
    solution = solve(keys, epsilon=epsilon, miss=keys["miss"] if epsilon else None)
    assert error_of(solution, lambda t: exact(t)[1]) <= solution.error_bound <= 1e-4
    tracked = 30 * WEIGHTS @ (exact(TIMES)[0] - TIMES) ** 2
    assert solution.tracking_norm == approx(tracked**0.5, rel=1e-4)


def test_state_that_would_blow_up_is_held():
    solution, exact = solve(lump(square=3)), optimal(3, 0, 0.01)  # alone, at t = log(3/2)
    assert (solution.converged, solution.error_bound) == (True, None)
    assert error_of(solution, lambda t: exact(t)[1]) <= solution.error_estimate <= 1e-4
    assert solution.state_at(0.6).x.array[0] == approx(exact(0.6)[0], rel=1e-3)
    assert "local" in str(solution)


def test_state_that_blows_up_all_the_same_is_an_error():
    with pytest.raises(heatmix.SolverError, match="did not converge"):
        solve(lump(square=3), lower=-0.1, steps=4)


def test_semilinear_equation_matches_a_spectral_code():
    keys = rod(10, 5, ("DG", 5), (0.2, 0.8), lambda y, w: -5 * y * ufl.ln(2 + y * y) ** 0.7 * w)
    keys["state"].x.array[:] *= 10
    assert solve(keys, tolerance=1e-3).cost == approx(56.6002, rel=1e-5)


def test_boundary_values_may_change_in_time():
    keys = rod()
    wall = fem.Function(keys["state"].function_space)
    keys["bcs"] = [held(wall.function_space, wall)]
    solution = solve(keys, update=lambda t: wall.x.array.fill(np.sin(2 * np.pi * t)))
    walls = dict.fromkeys(("x_min", "x_max"), {"temperature": "sin(2*pi*t)"})
    assert solution.cost == approx(heatmix.solve(support.rod(walls=walls)).cost, rel=1e-4)


@pytest.mark.parametrize("method", ["state", "control_signal"])
def test_check_sees_a_solver_that_is_slightly_wrong(method, monkeypatch):
    right = getattr(GeneralEvolution, method)
    monkeypatch.setattr(GeneralEvolution, method, lambda *given: 1.002 * right(*given))
    with pytest.warns(heatmix.HeatmixWarning, match="too few"):
        assert not solve(lump(), steps=8, tolerance=1e-4).converged


def test_saved_fields_keep_their_degree(tmp_path):
    solution = solve(cascade())
    (tmp_path / "notes.txt").write_text("mine")
    solution.save(tmp_path, frames=5)
    solution.save(tmp_path, frames=3)
    reader = pyvista.get_reader(tmp_path / "fields.pvd")
    assert reader.time_values == [0, 0.25, 0.5]
    grid = reader.read()[0]
    x = grid.points[:, 0]
    assert grid.n_points == 20 * 5
    assert grid["state_0"] == approx(np.sin(np.pi * x), abs=1e-7)
    assert grid["state_1"] == approx(x * (1 - x), abs=1e-12)
    assert json.loads((tmp_path / "solution.json").read_text())["cost"] == approx(7.0863643)
    assert len(list(tmp_path.glob("*.pvtu"))) == 3
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_flow_stays_free_of_divergence_with_a_pressure_of_mean_zero():
    y = solve(stokes(4), tolerance=1e-2).state_at(0.2)
    (u, p), q = ufl.split(y), ufl.TestFunctions(y.function_space)[1]
    assert fem.assemble_vector(compile_form(q * ufl.div(u) * dx)).array == approx(0, abs=1e-12)
    assert fem.assemble_scalar(compile_form(p * dx)) == approx(0, abs=1e-12)
    assert np.ptp(y.sub(1).collapse().x.array) > 0.1


def test_three_ranks_agree_with_one_though_one_has_no_cell():
    code = """
import heatmix, equations
keys = equations.lump(square=1) | {"lower": -1.2, "tolerance": 1e-3}
solution = heatmix.solve(heatmix.System(**keys))
again = heatmix.simulate(solution.system, plan=solution, steps=16, check=False)
if equations.WORLD.rank == 0:
    print(solution.cost, again.final_norm)
"""
    done = support.python("-c", code, ranks=3, cwd=support.ROOT / "tests", timeout=100)
    assert done.returncode == 0, done.stderr
    alone = solve(lump(square=1), lower=-1.2, tolerance=1e-3)
    cost, replayed = map(float, done.stdout.split())
    assert cost == approx(alone.cost, rel=1e-5)
    assert replayed == approx(alone.simulated_final_norm, rel=1e-3)
