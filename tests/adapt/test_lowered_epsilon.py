"""ε = 0 where formulation III does not apply."""

import numpy as np
import pytest
from support import gauss, on_mesh, rod

import heatmix


def lowered(problem, **keys):
    with pytest.warns(heatmix.HeatmixWarning, match="epsilon = 0 was served by lowering ε"):
        return heatmix.solve(problem, epsilon=0, **keys)


def test_null_control_across_a_jump_ends_at_zero_in_a_series_of_its_own():
    """With its right half shrunk to a quarter of its length, this rod is a uniform one."""
    jump = {"diffusion": "where(x < 0.5, 0.1, 0.4)", "capacity": "where(x < 0.5, 1, 0.25)"}
    solution = lowered(rod(initial="max(0, sin(2*pi*x))", **jump), tolerance=1e-4)
    waves = np.pi * np.arange(1, 60)[:, None] / 0.625
    (t, dt), (x, dx) = gauss(solution.times, 20), gauss(np.linspace(0, 0.5, 21))
    modes, decay = np.sin(waves * x) * dx / 0.3125**0.5, np.exp(-0.1 * waves**2 * (0.5 - t))
    control = np.array([solution.control(x, time) for time in t])
    final = (modes @ control.T * decay) @ dt + np.exp(-0.05 * waves[:, 0] ** 2) * (
        modes @ np.sin(2 * np.pi * x)
    )
    assert solution.converged
    assert solution.error_bound is None
    assert 0 < solution.epsilon < 1e-6
    assert np.linalg.norm(final) < 1e-4 * 0.5


def test_null_control_on_a_mesh_meets_the_tolerance_in_the_simulation():
    solution = lowered(on_mesh("square-4.1.msh"), tolerance=2e-2)
    assert solution.converged
    assert solution.simulated_final_norm < 2e-2 * 0.5
    assert "not certified as minimal" in str(solution)
