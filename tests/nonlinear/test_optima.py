"""Controls and reconstructions of nonlinear models, against other codes and lumped bodies."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from support import ROD, figures, fixed, rod, write_problem

import heatmix

SIGMA = 5.670374419e-8
# A sheet of steel that has one temperature, in an oven whose air it sees.
SHEET = {
    "box": [[0, 0.002]],
    "horizon": 120,
    "temperature_unit": "K",
    "capacity": 4e6,
    "conductivity": 1e4,
    "initial": 300,
    "walls": {"x_min": "insulated", "x_max": {"transfer": 20, "emissivity": 0.8, "ambient": 300}},
    "weight": "uniform",
    "tolerance": 1e-3,
}
OVEN = {"oven": {"boundary": ["x_max"], "acts_on": "ambient", "lower": 0, "upper": 900}}


def warming(y, air):
    return (20 * (air - y) + 0.8 * SIGMA * (air**4 - y**4)) / 8e3


def test_bettss_kiln_tracks_its_far_wall():
    """A spectral code gives J = 3.86549e-5, which is a thousandth of the objective."""
    wave = "exp(-t)*cos(pi*x)"
    problem = heatmix.Problem(
        box=[[0, 1]],
        horizon=0.5,
        capacity="4 + temp",
        conductivity="4 - temp",
        source=f"(2*pi^2 - 6)*{wave} + pi^2*exp(-2*t) - (2*pi^2 + 1)*({wave})^2",
        initial="2 + cos(pi*x)",
        walls={"x_min": {"transfer": 1, "ambient": 0}, "x_max": "insulated"},
        heaters={"kiln": {"boundary": ["x_min"], "acts_on": "ambient", "lower": 0, "upper": 0.1}},
        tracking={"boundary": ["x_max"], "profile": "2 - exp(-t)", "epsilon": 1e-3},
        tolerance=1e-3,
    )
    found = heatmix.solve(problem)
    assert found.objective == pytest.approx(0.0386549, rel=1e-4)
    assert (found.converged, found.error_bound, "local" in str(found)) == (True, None, True)


def test_term_that_is_linear_in_temp_gives_the_linear_control():
    found, linear = (heatmix.solve(rod(**k)) for k in ({"source": "-2*temp"}, {"potential": 2}))
    assert found.cost == pytest.approx(linear.cost, rel=1e-4)


@pytest.mark.slow
def test_radiating_oven_waits_and_then_runs_at_its_top(tmp_path):
    """Heat grows as the air's fourth power, and the cost as its square."""
    problem = heatmix.Problem(**SHEET, heaters=OVEN, target=800, reach_rms=5)
    found = heatmix.solve(problem)
    y, ends = [300.0], np.linspace(0, 120, 241)
    for span in pairwise(ends):
        y = solve_ivp(lambda t, y: warming(y, 300 + found.heater("oven", t)), span, y).y[:, -1]
    assert found.converged
    assert y[0] == pytest.approx(795, abs=0.3)
    # At full power from 300 K, it takes this long.
    levels = np.linspace(300, 795, 2001)
    needed = np.trapezoid(1 / warming(levels, 1200), levels)
    assert 0.95 < found.cost**2 / (900**2 * needed) < 1.002
    found.save(tmp_path)
    again = heatmix.simulate(problem, plan=tmp_path)
    assert again.final_norm == pytest.approx(found.simulated_final_norm, rel=0.01)


@pytest.mark.slow
def test_bounded_heater_tracks_a_ramp_against_radiation():
    """Against L-BFGS-B on 60 midpoint steps of the lumped equation."""
    heaters = {"lamp": {"boundary": ["x_min"], "lower": 0, "upper": 5e4}}
    tracking = {"profile": "300 + 5*t", "epsilon": 1e-9}
    found = heatmix.solve(heatmix.Problem(**SHEET, heaters=heaters, tracking=tracking))

    def objective(u):
        y, total = 300.0, (u**2).sum(axis=0)
        for i, flux in enumerate(u):
            middle = y + warming(y, 300) + flux / 8e3
            y = y + 2 * (warming(middle, 300) + flux / 8e3)
            total = total + 0.002 * (middle - 305 - 10 * i) ** 2 / 1e-9
        return total

    def with_slope(shares):
        values = objective(5e4 * (shares[:, None] + 1e-30j * np.eye(60))) / 1e10
        return values[0].real, values.imag / 1e-30

    best = minimize(with_slope, np.full(60, 0.8), jac=True, bounds=[(0, 1)] * 60)
    assert found.objective == pytest.approx(1e10 * best.fun, rel=3e-3)
    assert found.heaters["lamp"]["peak"] == 5e4


@pytest.mark.slow
def test_flux_into_a_radiating_sheet_is_recovered(tmp_path):
    times = np.arange(2.0, 121, 2)

    def flux(t):
        return 8e4 * np.sin(np.pi * t / 120) ** 2

    def rate(t, y):
        return warming(y, 300) + flux(t) / 8e3

    readings = solve_ivp(rate, (0, 120), [300.0], t_eval=times, rtol=1e-9).y[0]
    readings += np.random.default_rng(0).normal(0, 0.5, len(times))
    np.savetxt(tmp_path / "log.csv", np.c_[times, readings], "%g", ",", header="t,a", comments="")
    measurements = {"table": tmp_path / "log.csv", "sensors": {"a": [0.002]}, "noise": 0.5}
    keys = SHEET | {"weight": None, "tolerance": 1e-2, "heaters": {"lamp": {"boundary": ["x_min"]}}}
    found = heatmix.reconstruct(
        heatmix.Problem(**keys, measurements=measurements | {"find": ["lamp"], "order": 1})
    )
    assert found.heater("lamp", times[5:-5]) == pytest.approx(flux(times[5:-5]), abs=2e3)


@pytest.mark.slow
def test_three_ranks_give_the_control_of_one(tmp_path):
    keys = {"conductivity": "0.1 + 0.05*temp", "diffusion": None, "lower": -2, "tolerance": 0.1}
    file = write_problem(tmp_path, ROD | keys | fixed(4) | {"epsilon": 1e-2})
    one, three = figures("solve", file), figures("solve", file, ranks=3)
    for name in "cost", "simulated_final_norm", "stored":
        assert three[name] == pytest.approx(one[name], rel=1e-3)
