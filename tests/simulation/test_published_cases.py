"""Simulations against the figures of NAFEMS and the SFPE, and against series."""

import numpy as np
import pytest
from support import DATA

import heatmix

FIRE = "345*log10(1 + 8*t/60)"


def simulate(**keys):
    found = heatmix.simulate(heatmix.Problem(**keys))
    assert found.converged
    return found


def test_nafems_t3_a_wall_that_follows_a_sine():
    found = simulate(
        box=[[0, 0.1]],
        horizon=32,
        capacity="7200*440.5",
        conductivity=35,
        initial=0,
        walls={"x_max": {"temperature": "100*sin(pi*t/40)"}},
        probes={"inside": [0.08]},
    )
    assert abs(found.probes["inside"]["final"] - 36.60312) < found.error_estimate + 1e-5 < 0.011
    assert (found.peak_temperature, found.peak_time) == pytest.approx((100, 20), rel=2e-3)
    assert found.peak_position == pytest.approx([0.1])


def test_nafems_t2_a_steady_bar_with_a_radiating_end():
    found = simulate(
        box=[[0, 0.1]],
        horizon=1,
        temperature_unit="K",
        conductivity=55.6,
        initial="steady",
        walls={"x_min": {"temperature": 1000}, "x_max": {"emissivity": 0.98, "ambient": 300}},
    )
    assert found.state(0.1, 1) == pytest.approx([927.0076], abs=0.01)
    assert found.walls["x_min"]["heat"] == pytest.approx(556 * (1000 - 927.0076), rel=1e-4)


def test_nafems_a_steady_hollow_cylinder():
    found = simulate(
        box=[[0.02, 0.1], [0, 0.14]],
        coordinates="cylindrical",
        horizon=1,
        conductivity=52,
        initial="steady",
        walls={"x_min": {"flux": "5e5*(0.04 < y < 0.1)"}, "rest": {"temperature": 273.15}},
    )
    assert found.state([0.04, 0.04], 1) == pytest.approx([332.97], abs=0.01)
    assert found.walls["rest"]["heat"] == pytest.approx(-5e5 * 2 * np.pi * 0.02 * 0.06)


def test_ball_in_a_bath_with_a_heater_that_comes_on_later():
    """The figures are from its series."""
    found = simulate(
        box=[[0, 0.02]],
        coordinates="spherical",
        horizon=120,
        parameters={"h": 900},
        capacity=3.5e6,
        conductivity=15,
        initial=400,
        walls={"x_max": {"transfer": "h", "ambient": 30}},
        heaters={"core": {"region": [[0, 0.01]], "curve": "2e7*(t > 60)"}},
        probes={"centre": [0], "surface": [0.02]},
    )
    assert found.error_estimate < 0.04
    within = {"abs": found.error_estimate + 1e-4}
    assert found.probe("centre", [60, 61]) == pytest.approx([108.0989, 111.4563], **within)
    assert found.probe("surface", [0.5, 120]) == pytest.approx([363.8015, 52.22516], **within)
    assert found.probe("surface", 0) == 400


def test_steel_plate_in_a_fire_with_its_peak_of_capacity():
    """The figures are from finite volumes in the enthalpy."""
    columns = ("capacity", "conductivity")
    found = simulate(
        box=[[0, 0.02]],
        horizon=3000,
        temperature_unit="C",
        **{c: {"table": DATA / "steel.csv", "column": c, "over": "temp"} for c in columns},
        initial=20,
        walls={
            "x_min": "insulated",
            "x_max": {"transfer": 25, "emissivity": 0.7, "ambient": f"20 + {FIRE}"},
        },
        tolerance=1e-3,
    )
    states = [*found.state(0, [1200, 2400]).ravel(), *found.state(0.02, 3000)]
    assert states == pytest.approx([503.404, 738.4338, 842.1257], abs=found.error_estimate)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:equation.conductivity is given for temperatures from 0 to 1000")
def test_sfpe_a_concrete_column_in_a_fire():
    found = simulate(
        box=[[0, 0.1], [0, 0.1]],
        horizon=10800,
        temperature_unit="C",
        capacity=2.4e6,
        conductivity="interp(temp, [0, 200, 1000], [1.5, 0.7, 0.5])",
        initial=0,
        walls={
            "x_min": "insulated",
            "y_min": "insulated",
            "rest": {"transfer": 10, "emissivity": 0.8, "ambient": FIRE},
        },
        probes={"centre": [0, 0], "side": [0.1, 0], "corner": [0.1, 0.1]},
    )
    published = {
        "centre": [18, 99, 190, 300, 411, 512],
        "side": [743, 884, 958, 1008, 1046, 1077],
        "corner": [815, 923, 985, 1028, 1062, 1089],
    }
    for name, values in published.items():
        assert found.probe(name, 1800 * np.arange(1, 7)) == pytest.approx(values, abs=1)
