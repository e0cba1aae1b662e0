"""Known heaters, the balance of heat, steady starts, and what a simulation refuses."""

import numpy as np
import pytest
from scipy.integrate import quad
from shells import AREAS, CAPACITY, CONDUCTIVITY, HORIZON, STEEL, TRANSFER, section
from support import command, figures, rod, solve_quietly, write_problem

import heatmix

AIR = {"transfer": TRANSFER, "ambient": 20}
# So thin and so conductive that it has one temperature, with a time constant of 100 s.
FOIL = {
    "box": [[0, 1e-3]],
    "horizon": 200,
    "capacity": 2e6,
    "conductivity": 1e4,
    "initial": 20,
    "walls": {"x_min": "insulated", "x_max": {"transfer": 20, "ambient": 20}},
    "probes": {"back": [0]},
}


def simulate(**keys):
    return heatmix.simulate(heatmix.Problem(**keys))


def over_time(curve):
    return quad(lambda t: curve(t).item(), 0, HORIZON, points=[1, 30], epsrel=1e-6, limit=200)[0]


@pytest.mark.parametrize("coordinates", AREAS)
@pytest.mark.parametrize("slope", [0, 0.004])
def test_energy_balances_in_each_kind_of_coordinates(coordinates, slope):
    """Each heat is worked out anew from the temperatures, with the area at its radius."""
    found = simulate(
        **STEEL | {"capacity": f"{CAPACITY}*(1 + {slope}*temp)" if slope else CAPACITY},
        box=[[10, 50]],
        coordinates=coordinates,
        initial=20,
        source=1e5,
        walls={"x_min": {"flux": 2e4}, "x_max": AIR},
        heaters={"coil": {"region": [[20, 30]], "curve": "4e4*(t < 30)", "power": True}},
    )
    area, warmed = AREAS[coordinates], lambda r: found.state(1e3 * r, HORIZON).item()

    def stored(r):
        return area(r) * CAPACITY * (warmed(r) - 20 + slope * (warmed(r) ** 2 - 400) / 2)

    lost = TRANSFER * area(0.05) * over_time(lambda t: found.state(50, t) - 20)
    heats = found.walls["x_min"]["heat"], found.walls["x_max"]["heat"], found.energy
    assert heats == pytest.approx((2e4 * area(0.01) * HORIZON, -lost, 1.2e6), rel=1e-5)
    assert found.generated == pytest.approx(1e5 * HORIZON * quad(area, 0.01, 0.05)[0])
    assert found.stored == pytest.approx(quad(stored, 0.01, 0.05, points=[0.02, 0.03])[0], rel=1e-5)
    assert found.stored == pytest.approx(sum(heats) + found.generated, rel=1e-7)


def test_steady_heat_through_a_round_mesh_leaves_by_its_held_wall(tmp_path):
    walls = {"side": {"where": "r > 49.99", "temperature": 20}, "rest": "insulated"}
    body = {"mesh": section(tmp_path), "coordinates": "cylindrical", "walls": walls}
    found = simulate(**STEEL | body, initial="steady", source=1e6)
    assert found.peak_temperature == pytest.approx(20 + 1e6 * 0.05**2 / (4 * CONDUCTIVITY))
    assert found.walls["side"]["heat"] == pytest.approx(-1e6 * np.pi * 0.05**2 * 0.04 * HORIZON)


@pytest.mark.parametrize(
    "heater",
    [
        {"boundary": ["x_max"], "acts_on": "ambient", "curve": "100*(t > 50)"},
        {"boundary": ["x_min"], "curve": "2000*(t > 50)"},
        {"region": [[0, 5e-4]], "power": True, "curve": "P*interp(t, [50, 50.001], [0, 1])"},
    ],
)
def test_known_heaters_of_each_kind_warm_a_foil_alike(heater):
    parameters = {"P": 2000} if "power" in heater else None
    found = simulate(**FOIL, heaters={"it": heater}, parameters=parameters)
    assert found.probe("back", [40, 150]) == pytest.approx([20, 120 - 100 / np.e], abs=0.01)


def test_known_heater_is_data_in_a_solve():
    known = rod(heaters={"lamp": {"region": [[0.6, 0.9]], "curve": "3*t"}}, tolerance=1e-6)
    as_source = rod(source="3*t*(0.6 < x < 0.9)", tolerance=1e-6)
    assert heatmix.solve(known).cost == pytest.approx(heatmix.solve(as_source).cost, rel=2e-6)


def test_heater_with_no_curve_is_off_and_a_line_says_so():
    with pytest.warns(heatmix.HeatmixWarning, match="no curve are off: pad"):
        found = simulate(**FOIL, heaters={"pad": {"boundary": ["x_min"]}})
    assert found.probes["back"] == pytest.approx({"final": 20, "min": 20, "max": 20})


def test_steady_start_serves_a_simulation_and_a_solve():
    """−0.1 y″ = 1 gives the parabola."""
    steady, given = (rod(source="1 - t", initial=start) for start in ("steady", "5*x*(1 - x)"))
    assert heatmix.solve(steady).cost == pytest.approx(heatmix.solve(given).cost, rel=1e-4)
    states = (heatmix.simulate(each).state(0.3, [0, 0.5]) for each in (steady, given))
    assert next(states) == pytest.approx(next(states), abs=2e-4)


def test_solve_on_a_coarse_grid_shows_true_temperatures():
    """The heater's bound keeps it off, so the rod cools by its series."""
    heaters = {"pad": {"region": [[0.2, 0.5]], "lower": 0}}
    problem = rod(region=None, heaters=heaters, initial=1, degree=2, cells=3, steps=2)
    found, n = solve_quietly(problem), np.arange(1, 400, 2) * np.pi
    for x, t in (0.5, 0.0), (0.02, 0.005), (0.1, 0.05), (0.5, 0.5):
        exact = 4 / n * np.sin(n * x) @ np.exp(-0.1 * n**2 * t) if t else 1
        assert abs(found.state(x, t) - exact) < found.temperature_error < 1e-3


def test_corner_between_two_held_walls_is_left_out_of_the_estimate():
    """By symmetry, each of four walls gives the centre a quarter."""
    walls = {"x_min": {"temperature": 100}}
    found = simulate(box=[[0, 1]] * 2, horizon=1, diffusion=1, initial="steady", walls=walls)
    assert found.converged
    assert found.state([0.5, 0.5], 1) == pytest.approx([25], abs=found.error_estimate)


def test_fixed_grid_that_misses_its_tolerance_says_so(tmp_path):
    keys = FOIL | {"initial": 90, "degree": 1, "cells": 1, "steps": 1, "tolerance": 1e-4}
    found = figures("simulate", write_problem(tmp_path, keys), status=3)
    exact = 20 + 70 * np.exp(-2)
    assert 0.1 < abs(found["probes"]["back"]["final"] - exact) < found["error_estimate"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"probes": {"far": [0.002]}}, "probes.far.*outside"),
        ({"coordinates": "spherical", "box": [[-1e-3, 1e-3]]}, "radius"),
        ({"initial": "steady", "source": 1, "walls": {"rest": "insulated"}}, "no steady state"),
        ({"parameters": {"t": 1}}, "parameters.t"),
        ({"capacity": "C"}, "capacity.*C"),
        ({"heaters": {"a": {"boundary": ["x_min"], "acts_on": "ambient"}}}, "heaters.a"),
        ({"heaters": {"a": {"boundary": ["x_min"], "curve": "x"}}}, "heaters.a.curve"),
        ({"walls": {"rest": {"emissivity": 0.5, "ambient": 20}}}, "temperature_unit"),
    ],
)
def test_bad_problem_gets_an_error_that_names_the_cause(keys, words, tmp_path):
    with pytest.raises(heatmix.InputError, match=words):
        simulate(**FOIL | keys)
    assert command("simulate", write_problem(tmp_path, FOIL | keys)).returncode == 2


def test_profile_is_compared_with_though_nothing_could_steer():
    found = simulate(**FOIL, tracking={"profile": 23, "epsilon": 1})
    assert found.tracking_norm == pytest.approx(3 * (200 * 1e-3) ** 0.5)


@pytest.mark.parametrize(
    ("curve", "rise"),
    [
        ("t < 0.5", 2 * 0.5**0.5),
        ("t > 3599.5", 2 * 0.5**0.5),
        ("interp(t, [0, 0.25, 0.5], [0, 1, 0])", 4 / 3 / 3**0.5),
    ],
)
def test_peak_of_a_brief_pulse_counts(curve, rise):
    """The face of a half-space rises by ∫q(s)(t − s)^(−1/2) ds/√(πkC)."""
    with pytest.warns(heatmix.HeatmixWarning, match="limits.face is passed"):
        found = simulate(
            **FOIL | {"box": [[0, 0.1]], "horizon": 3600, "capacity": 4e6, "conductivity": 30},
            heaters={"torch": {"boundary": ["x_min"], "curve": f"5e6*({curve})"}},
            limits={"face": {"boundary": ["x_min"], "upper": 100}},
        )
    peaks = [found.peak_temperature, found.probes["back"]["max"], found.limits["face"]["worst"]]
    assert peaks == pytest.approx([20 + 5e6 * rise / (np.pi * 1.2e8) ** 0.5] * 3, abs=0.1)


def test_switch_after_a_steady_start_of_a_body_that_heat_crosses_at_once():
    walls = FOIL["walls"] | {"x_min": {"flux": "1000 + 1000*(t > 100)"}}
    found = simulate(**FOIL | {"initial": "steady", "walls": walls, "conductivity": 1e5})
    assert found.probe("back", [50, 200]) == pytest.approx([70, 120 - 50 / np.e], abs=0.01)
