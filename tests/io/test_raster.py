"""Triangles as pixels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from heatmix.io.raster import Raster

ROWS, COLUMNS = np.indices((20, 30))


@given(st.lists(st.tuples(st.integers(0, 58), st.integers(0, 38)), max_size=30))
def test_any_triangulation_fills_its_pixels_with_a_linear_field(halves):
    """Many of its edges pass right through the centres of pixels."""
    points = np.array([(0, 0), (58, 0), (0, 38), (58, 38), *halves]) / 2
    raster = Raster(np.pad(points, ((0, 0), (0, 1))), Delaunay(points).simplices, ROWS.shape)
    assert raster.image(points @ [2, -3]) == pytest.approx(2 * COLUMNS - 3 * ROWS, abs=1e-9)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_of_two_triangles_that_cross_each_shows_where_it_is_nearer(order):
    corners = np.array([(-5, -5), (25.5, -5), (-5, 25.5)])
    slanted, level = (np.column_stack([corners, z]) for z in (corners[:, 0], np.full(3, 7.5)))
    raster = Raster(np.vstack([slanted, level]), np.arange(6).reshape(2, 3)[order], ROWS.shape)
    expected = np.where(ROWS + COLUMNS < 20.5, np.where(COLUMNS > 7.5, 1, 2), np.nan)
    assert raster.image(np.repeat([1.0, 2.0], 3)) == pytest.approx(expected, nan_ok=True)
