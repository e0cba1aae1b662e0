"""Nonlinear simulations against solutions that are known in closed form."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, erfc
from support import DATA

import heatmix

SIGMA = 5.670374419e-8


def manufactured(seed, **body):
    """y = 600 + 200 cos(k·x + ωt + φ), with every kind of nonlinear term, and a source to suit."""
    random, dimension = np.random.default_rng(seed), len(body.get("box", "xy"))
    waves, (omega, phase) = random.uniform(1, 7, dimension), random.uniform(1, 6, 2)
    c, k, sink, h = random.uniform(0.2, 2, 4)
    along = " + ".join(f"{wave}*{name}" for wave, name in zip(waves, "xyz", strict=False))
    angle = f"({along} + {omega}*t + {phase})"
    y, slope = f"(600 + 200*cos{angle})", f"(-200*sin{angle})"
    capacity, conductivity = f"(300 + {c}*temp)", f"(20*exp({k}*temp/600))"
    transfer, losses = f"({h}*temp/20)", f"{sink}*temp^2/100"
    spread = f"{conductivity}*{waves @ waves}*({k / 600}*{slope}^2 + 600 - temp)"
    needed = f"{capacity}*{omega}*{slope} - {spread} + {losses}"
    through = f"{conductivity}*{waves[0]}*{slope} + {transfer}*(temp - 300)"
    through += f" + 0.5*{SIGMA}*(temp^4 - 300^4)"
    wall = {"transfer": transfer, "emissivity": 0.5, "ambient": 300}
    problem = heatmix.Problem(
        **body,
        horizon=1,
        temperature_unit="K",
        capacity=capacity,
        conductivity=conductivity,
        source=f"{needed.replace('temp', y)} - {losses}",
        initial=y.replace("*t ", "*0 "),
        walls={
            "hot": {"where": "x > 0.9999", "flux": through.replace("temp", y), **wall},
            "rest": {"temperature": y},
        },
    )
    return problem, lambda x, t: 600 + 200 * np.cos(x @ waves + omega * t + phase)


def assert_estimate_holds(problem, exact, dimension, **keys):
    found = heatmix.simulate(problem, **keys)
    x = np.random.default_rng(0).uniform(-0.05, 1.05, (400, dimension)).clip(0, 1)
    times = np.linspace(found.settling_time, 1, 23)
    error = max(np.abs(found.state(x, t) - exact(x, t)).max() for t in times)
    assert found.converged
    assert found.error_estimate > error / 2
    assert error < 400 * found.tolerance


@pytest.mark.parametrize("seed", range(12))
def test_estimate_is_at_least_half_the_error_on_a_rod(seed):
    assert_estimate_holds(*manufactured(seed, box=[[0, 1]]), 1, tolerance=10.0 ** -(2 + seed % 4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "body"),
    [(0, {"box": [[0, 1]] * 2}), (1, {"mesh": DATA / "square-4.1.msh"})],
)
def test_estimate_is_at_least_half_the_error_on_a_plate(seed, body):
    assert_estimate_holds(*manufactured(seed, **body), 2, tolerance=1e-2)


def test_latent_heat_in_a_hundredth_of_a_degree_is_not_stepped_over():
    """A heat of 10 goes half into melting."""
    capacity, walls = "1 + 500*(2 < temp < 2.01)", {"rest": "insulated"}
    keys = {"capacity": capacity, "diffusion": 1, "source": 1, "initial": 0, "walls": walls}
    found = heatmix.simulate(heatmix.Problem(box=[[0, 1]], horizon=10, **keys))
    assert found.state(0.5, [1, 4.5, 10]).ravel() == pytest.approx([1, 2.005, 5], abs=0.01)


@pytest.mark.slow
def test_melting_follows_neumanns_solution():
    latent, rate = 1.6e8, 0.2 / 2e6

    def stefan(s):
        flows = 32.5 / erf(s) - 37.5 / erfc(s)
        return 2e6 * flows * np.exp(-(s**2)) / np.pi**0.5 - latent * s

    wax = heatmix.Problem(
        box=[[0, 0.04]],
        horizon=600,
        capacity=f"2e6 + {latent}*(57 < temp < 58)",
        conductivity=0.2,
        initial=20,
        walls={"x_min": {"temperature": 90}, "x_max": "insulated"},
    )
    found, front, s = heatmix.simulate(wax), brentq(stefan, 0.01, 2), np.array([0.1, 0.2, 0.6, 1])
    exact = np.where(s < front, 90 - 32.5 * erf(s) / erf(front), 20 + 37.5 * erfc(s) / erfc(front))
    assert found.converged
    assert found.state(2 * s * (rate * 600) ** 0.5, 600) == pytest.approx(exact, abs=0.4)


def test_radiation_into_space_settles_from_a_start_with_no_slope():
    walls = {"x_min": {"flux": 1400}, "x_max": {"emissivity": 0.8, "ambient": 0}}
    keys = {"conductivity": 10, "initial": "steady", "temperature_unit": "K", "walls": walls}
    found = heatmix.simulate(heatmix.Problem(box=[[0, 0.1]], horizon=1, **keys))
    assert found.state(0, 1) == pytest.approx([14 + (1400 / 0.8 / SIGMA) ** 0.25])
