"""A simulation meets its tolerance right up to a jump, and from the end of the jump's layer on."""

import numpy as np
import pytest
from scipy.special import erfc

import heatmix

SLAB = {"box": [[0, 0.02]], "horizon": 1200, "capacity": 2e6, "conductivity": 0.7, "initial": 20}


def test_held_wall_that_disagrees_with_the_start():
    walls = {"x_min": {"temperature": 80}, "x_max": "insulated"}
    solution = heatmix.simulate(heatmix.Problem(**SLAB, walls=walls), tolerance=1e-5)
    x, t = np.linspace(0, 0.003, 31), solution.settling_time
    assert solution.converged
    exact = 20 + 60 * erfc(x / np.sqrt(4 * 0.7 / 2e6 * t))
    assert solution.state(x, t) == pytest.approx(exact, abs=60e-5)


def test_flux_that_is_switched_off():
    walls = {"x_min": {"flux": "1500*(t < 600)"}, "x_max": "insulated"}
    solution = heatmix.simulate(heatmix.Problem(**SLAB, walls=walls), tolerance=1e-5)
    fourier, n = 0.7 / 2e6 * 600 / 0.02**2, np.arange(1, 9) * np.pi
    rise = 1500 * 0.02 / 0.7 * (fourier + 1 / 3 - 2 * np.sum(np.exp(-(n**2) * fourier) / n**2))
    assert solution.converged
    assert solution.peak_temperature == pytest.approx(20 + rise, abs=1e-5 * rise)
