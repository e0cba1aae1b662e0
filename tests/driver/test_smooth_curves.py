"""Curves that pay for their slope, and sensors on a heated wall, against dense series."""

from functools import cache

import numpy as np
import pytest
from plates import LENGTH, NODES, TRIANGLE, Trial, best, root_of_cost
from scipy.linalg import block_diag
from support import assert_figures

import heatmix
from heatmix.io import archive

ROOT = root_of_cost(1)
ALPHA = 3e-8
LIMITS = {"free": {}, "both": {"lower": 0, "upper": 1.8e5}}


@cache
def exact(limits):
    trial = Trial()
    return best(trial.matrix(), trial.rises, ROOT, ALPHA, tuple(LIMITS[limits].values()))


def exact_band(matrix, regularisation):
    gains = np.linalg.solve(matrix.T @ matrix + regularisation * ROOT.T @ ROOT, matrix.T)
    return 2 * 0.3 * np.linalg.norm(gains, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("limits", LIMITS)
def test_curve_meets_the_series(limits):
    problem = Trial().problem(LIMITS[limits], order=1, regularisation=ALPHA)
    solution, (curve, cost, misfit) = heatmix.reconstruct(problem, tolerance=2e-3), exact(limits)
    assert_figures(solution, cost, misfit=misfit)
    assert solution.heater("torch", NODES) == pytest.approx(curve, abs=100)
    assert solution.order == 1


@pytest.mark.filterwarnings("ignore::heatmix.HeatmixWarning")
@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize(("degree", "cells", "steps"), [(2, 8, 10), (3, 4, 7), (2, 2, 20)])
def test_bound_holds_on_coarse_grids(limits, degree, cells, steps):
    problem = Trial().problem(LIMITS[limits], order=1, regularisation=ALPHA)
    solution = heatmix.reconstruct(problem, degree=degree, cells=cells, steps=steps)
    curve, cost, _ = exact(limits)
    error = np.linalg.norm(ROOT @ (solution.heater("torch", NODES) - curve)) / cost
    assert 0.005 < error < solution.error_bound < 30 * error


@pytest.mark.slow
def test_band_and_l_curve_meet_the_series():
    trial = Trial()
    solution = heatmix.reconstruct(trial.problem(order=1, noise=0.3))
    matrix = trial.matrix()
    assert solution.misfit == pytest.approx(0.3 * 80**0.5, rel=1e-3)
    band = exact_band(matrix, solution.regularisation)
    assert solution.band("torch", NODES) == pytest.approx(band, rel=0.03)
    for regularisation, misfit, cost in np.transpose(solution.l_curve())[::6]:
        expected = best(matrix, trial.rises, ROOT, regularisation)[1:]
        assert (cost, misfit) == pytest.approx(expected, rel=1e-2)


@pytest.mark.slow
def test_two_heaters_beside_the_start_meet_the_series_and_reopen(tmp_path):
    trial = Trial((0.003, 0.01, 0.018))
    heaters = {"torch": {"boundary": ["x_min"]}, "back": {"boundary": ["x_max"], "price": 4e-6}}
    keys = {"order": 1, "noise": 0.3, "find": ["initial", "torch", "back"]}
    found = heatmix.reconstruct(trial.problem(body={"heaters": heaters}, **keys))
    archive.write_archive(tmp_path / archive.FILE_NAME, found._saved())  # with no pictures
    solution = heatmix.load_solution(tmp_path)
    price = solution.heaters["torch"]["price"]
    matrix = np.hstack([trial.matrix(), trial.matrix(LENGTH), trial.of_start()])
    root = block_diag(price**0.5 * ROOT, 2e-3 * ROOT, np.eye(61))
    found, cost, misfit = best(matrix, trial.rises, root, solution.regularisation)
    assert_figures(solution, cost, misfit=misfit)
    curves = [solution.heater(name, NODES) for name in heaters]
    assert np.ravel(curves) == pytest.approx(found[:802], abs=200)
    assert np.abs(curves[0] - TRIANGLE).max() < 2e4


@pytest.mark.slow
def test_sensor_just_below_the_wall_of_a_mesh_meets_the_series():
    from mpi4py import MPI  # isort: skip
    from dolfinx.mesh import create_rectangle

    trial = Trial((1e-4, LENGTH))
    body = {"box": None, "mesh": create_rectangle(MPI.COMM_WORLD, [[0, 0], [LENGTH, 0.01]], [8, 3])}
    body["walls"] = {"hot": {"where": "x < 1e-9", "flux": 0}, "rest": "insulated"}
    sensors = {"s0": [1e-4, 0.004], "s1": [LENGTH, 0.007]}
    problem = trial.problem({"boundary": ["hot"]}, body, noise=0.3, sensors=sensors)
    with pytest.warns(heatmix.HeatmixWarning, match="s0 lies just below the wall"):
        solution = heatmix.reconstruct(problem)
    _, cost, misfit = best(trial.matrix(), trial.rises, ROOT, solution.regularisation)
    assert_figures(solution, cost, misfit=misfit)


@pytest.mark.slow
def test_body_that_is_barely_nonlinear_meets_the_series():
    trial = Trial()
    problem = trial.problem(body={"conductivity": "45 + 1e-7*temp"}, order=1, noise=0.3)
    solution = heatmix.reconstruct(problem)
    _, cost, misfit = best(trial.matrix(), trial.rises, ROOT, solution.regularisation)
    assert_figures(solution, cost, misfit=misfit)
    band = exact_band(trial.matrix(), solution.regularisation)
    assert solution.band("torch", NODES) == pytest.approx(band, rel=0.03)


def test_values_on_a_region_give_a_constant_at_no_cost():
    """With this heater, y = u sin(πx) (1 − exp(−π²t))/π² for a constant u."""
    seen = {"values": "3*sin(pi*x)*(1 - exp(-pi^2*t))/pi^2", "region": [[0.2, 0.5]], "order": 1}
    problem = heatmix.Problem(
        box=[[0, 1]],
        horizon=0.5,
        diffusion=1,
        initial=0,
        heaters={"lamp": {"region": [[0, 1]], "shape": "sin(pi*x)"}},
        measurements=seen | {"find": ["lamp"], "regularisation": 1e-4},
    )
    solution = heatmix.reconstruct(problem)
    assert solution.converged
    assert solution.heater("lamp", np.linspace(0, 0.5, 9)) == pytest.approx(3, rel=1e-5)


@pytest.mark.slow
def test_constant_that_fits_within_the_noise_is_given_with_its_standard_error():
    trial = Trial(flux=np.full(len(NODES), 1e5))
    with pytest.warns(heatmix.HeatmixWarning, match="a constant for each heater fits"):
        solution = heatmix.reconstruct(trial.problem(order=1, noise=0.35))
    unit = trial.matrix().sum(axis=1)
    assert solution.converged
    level = unit @ trial.rises.ravel() / (unit @ unit)
    assert solution.heater("torch", NODES) == pytest.approx(level, rel=1e-4)
    assert solution.band("torch", 40) == pytest.approx(0.7 / np.linalg.norm(unit), rel=0.02)


@pytest.mark.parametrize(("depth", "order"), [(0, None), (0, 0), (1e-4, None)])
def test_sensor_on_or_just_below_the_heated_wall_gets_order_1(depth, order):
    trial = Trial((depth, LENGTH))
    with pytest.warns(heatmix.HeatmixWarning, match="order = 1 is used, since the sensor s0"):
        solution = heatmix.reconstruct(trial.problem(noise=0.3, order=order))
    curve, cost, misfit = best(trial.matrix(), trial.rises, ROOT, solution.regularisation)
    assert_figures(solution, cost, misfit=misfit)
    assert solution.heater("torch", NODES) == pytest.approx(curve, abs=200)
    band = exact_band(trial.matrix(), solution.regularisation)
    assert solution.band("torch", NODES) == pytest.approx(band, rel=0.03)


@pytest.mark.parametrize(
    "keys", [{"noise": 0.3, "order": 0}, {"regularisation": 1e-9}], ids=["given", "in its units"]
)
def test_order_0_is_kept_just_below_the_wall(keys):
    problem = Trial((1e-4, LENGTH)).problem(**keys)
    fixed = {"degree": 3, "cells": 4, "steps": 40, "tolerance": None}
    assert heatmix.reconstruct(problem, check=False, **fixed).order == 0


def test_levels_that_no_reading_tells_apart_are_refused():
    heaters = {"torch": {"boundary": ["x_min"]}, "back": {"boundary": ["x_max"]}}
    keys = {"order": 1, "regularisation": ALPHA, "find": ["torch", "back"]}
    with pytest.raises(heatmix.InputError, match="cannot tell each heater's"):
        heatmix.reconstruct(Trial((LENGTH / 2,)).problem(body={"heaters": heaters}, **keys))


def test_order_is_0_or_1():
    with pytest.raises(heatmix.InputError, match="measurements.order = 2: give 0"):
        Trial().problem(order=2, noise=0.3)
