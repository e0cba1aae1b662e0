"""Inf-sup constants and condition numbers."""

import numpy as np
import pytest
from bodies import CONVECTIVE
from scipy.interpolate import CubicHermiteSpline
from support import gauss, rod

import heatmix


@pytest.mark.parametrize(
    ("epsilon", "r", "inf_sup"),
    [(1e-2, 1, 0.9934), (1e-2, 100, 0.0993), (1e-2, 1e-2, 8.404), (0, 1, 0.7010)],
)
def test_inf_sup_constants_are_those_of_a_spline_code(epsilon, r, inf_sup):
    assert heatmix.analyse(rod(epsilon=epsilon), r=r, cells=20).inf_sup == pytest.approx(
        inf_sup, rel=5e-4
    )


def test_condition_numbers_are_those_of_the_dense_matrices():
    def tables(length, cells):
        nodes, unit = np.linspace(0, length, cells + 1), np.eye(2 * cells + 2)
        x, dx = gauss(nodes, 20)
        spline = CubicHermiteSpline(nodes, unit[::2], unit[1::2])
        return x, [np.sqrt(dx)[:, None] * spline(x, order) for order in range(3)], spline(length)

    (x, in_x, _), (t, in_t, end) = tables(1, 10), tables(0.5, 5)
    u, _, u_xx = (np.delete(table, [0, 20], axis=1) for table in in_x)
    residual = np.kron(u, in_t[1]) + 0.1 * np.kron(u_xx, in_t[0])
    seen = np.kron(
        u[(x > 0.2) & (x < 0.5)], ((0.5 - t) ** -1.5 * np.exp(-0.75 / (0.5 - t)))[:, None] * in_t[0]
    )
    a = residual.T @ residual + seen.T @ seen + 1e-2 * np.kron(u.T @ u, np.outer(end, end))
    analysis = heatmix.analyse(rod(epsilon=1e-2), r=1, cells=10)
    assert analysis.condition_a == pytest.approx(np.linalg.cond(a), rel=1e-2)


def test_inf_sup_constant_holds_with_convective_walls():
    problem = rod(walls=CONVECTIVE, formulation="I", epsilon=1e-2, r=1)
    coarse, fine = (heatmix.analyse(problem, cells=cells).inf_sup for cells in (10, 20))
    assert 0.9 < fine <= 1  # 1/√r is its largest possible value
    assert fine == pytest.approx(coarse, rel=0.01)


def test_analysis_refuses_heaters():
    with pytest.raises(heatmix.InputError, match="takes no heaters"):
        heatmix.analyse(rod(region=None, heaters={"coil": {"region": [[0.2, 0.5]], "lower": -3}}))
