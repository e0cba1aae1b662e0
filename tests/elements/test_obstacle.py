"""Banded obstacle problems, against SciPy's bounded least squares."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from heatmix.elements.obstacle import Obstacle


@settings(max_examples=40)
@given(st.integers(1, 60), st.integers(1, 4), st.sampled_from([0.3, np.inf]), st.integers(0, 999))
def test_solution_is_that_of_bounded_least_squares(size, width, upper, seed):
    random = np.random.default_rng(seed)
    root = np.eye(size) - np.eye(size, k=1)
    root += 0.1 * np.triu(np.tril(random.standard_normal((size, size)), width))
    root = np.vstack([root, 0.03 * np.eye(size)])
    right = random.standard_normal(len(root))
    obstacle = Obstacle(root.T @ root, min(width, size - 1))
    u, sides = obstacle.solve(root.T @ right, -0.5, upper)
    expected = lsq_linear(root, right, (-0.5, upper), method="bvls", tol=1e-14)
    assert u == pytest.approx(expected.x, abs=1e-9)
    assert sides.tolist() == expected.active_mask.tolist()
