"""What a reconstruction chooses for itself, against dense series and the true flux."""

import numpy as np
import pytest
from plates import LENGTH, NODES, TRIANGLE, Trial, best, root_of_cost
from scipy.linalg import block_diag
from support import assert_figures

import heatmix

ROOT = root_of_cost(0)
COARSE = {"degree": 4, "cells": 4, "steps": 40, "tolerance": None, "check": False}


def error_of(solution, flux=TRIANGLE):
    return np.linalg.norm(solution.heater("torch", NODES) - flux) / np.linalg.norm(flux)


def test_flux_beside_the_start_needs_no_price():
    trial = Trial()
    solution = heatmix.reconstruct(trial.problem(noise=0.3, find=["torch", "initial"]))
    price, blocks = solution.heaters["torch"]["price"], (trial.matrix(), trial.of_start())
    effects = np.linalg.norm(blocks[0] / np.diag(ROOT), 2), np.linalg.norm(blocks[1], 2)
    assert price == pytest.approx((effects[0] / effects[1]) ** 2, rel=0.05)
    root = block_diag(price**0.5 * ROOT, np.eye(61))
    _, cost, misfit = best(np.hstack(blocks), trial.rises, root, solution.regularisation)
    assert_figures(solution, cost, misfit=misfit)
    assert error_of(solution) < 0.07


@pytest.mark.parametrize(("price", "used"), [(None, 1), (3, 3), ("auto", 0.25)])
def test_price_that_is_nearly_fair_is_changed_only_on_request(price, used):
    heaters = {
        "torch": {"boundary": ["x_min"]},
        "back": {"boundary": ["x_max"], "shape": 0.5, "price": price},
    }
    keys = {"noise": 0.3, "find": ["torch", "back"]}
    problem = Trial((0.005, 0.015)).problem(body={"heaters": heaters}, **keys)
    heaters = heatmix.reconstruct(problem, **COARSE).heaters
    assert [each["price"] for each in heaters.values()] == [1, used]


def test_unfair_price_is_kept_beside_a_regularisation_with_a_warning():
    problem = Trial().problem(regularisation=1, find=["torch", "initial"])
    with pytest.warns(heatmix.HeatmixWarning, match=r"torch.price is 1, where about 1\.6e-10"):
        assert heatmix.reconstruct(problem, **COARSE).heaters["torch"]["price"] == 1


def test_automatic_price_needs_measurements():
    heaters = {"pad": {"region": [[0, 1]], "price": "auto"}}
    with pytest.raises(heatmix.InputError, match="pad.price = 'auto'.*give a number"):
        heatmix.Problem(box=[0, 1], horizon=1, diffusion=1, initial=1, epsilon=1, heaters=heaters)


def test_each_sensor_counts_by_its_own_noise():
    noises = {"s0": 0.1, "s1": 1.0}
    trial = Trial(noise=[0.1, 1.0])
    solution = heatmix.reconstruct(trial.problem(noise=noises))
    weights = np.repeat(np.sqrt(1.01 / 2) / np.array([0.1, 1.0]), 40)
    matrix, rises = weights[:, None] * trial.matrix(), weights * trial.rises.ravel()
    _, cost, misfit = best(matrix, rises, ROOT, solution.regularisation)
    assert misfit == pytest.approx(np.sqrt(40 * 1.01), rel=1e-2)
    assert_figures(solution, cost, misfit=misfit)
    assert solution.noise == noises


@pytest.mark.parametrize("noise", [{"s0": 1}, {"s0": 1, "s1": 1, "s2": 1}, {"s0": 1, "s1": 0}, "x"])
def test_bad_noise_is_refused(noise):
    with pytest.raises(heatmix.InputError, match="^measurements.noise"):
        Trial().problem(noise=noise)


@pytest.mark.slow
def test_noise_is_estimated_without_bias_and_the_true_one_is_kept():
    ratios = []
    for seed, noise in enumerate(np.geomspace(0.1, 3, 6)):
        trial = Trial(noise=noise, every=2, seed=seed)
        found, told = (
            heatmix.reconstruct(trial.problem(noise=given, order=seed % 2), **COARSE)
            for given in ("auto", 1.05 * noise)
        )
        ratios.append(found.noise / noise)
        assert told.noise == 1.05 * noise
        assert error_of(found) < 1.5 * error_of(told)
    # Each of 400 readings has a standard error of 3.6%.
    assert ratios == pytest.approx(np.ones(6), abs=0.11)
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_noise_that_is_a_little_too_low_does_no_harm():
    trial, exact = (Trial((0.003, 0.006, LENGTH), noise=each, every=1) for each in (0.5, 0))
    with pytest.warns(heatmix.HeatmixWarning, match="the readings show a noise of"):
        solution = heatmix.reconstruct(trial.problem(noise=0.45), **COARSE)
    assert solution.noise == pytest.approx(np.std(trial.rises - exact.rises), rel=0.01)
    told = heatmix.reconstruct(trial.problem(noise=0.5), **COARSE)
    assert error_of(solution) < 1.25 * error_of(told)


def test_stuck_sensor_is_not_met_by_a_wild_curve():
    trial = Trial()
    trial.rises[1] = -20 + 1e-3 * (np.arange(40) % 2)
    with pytest.warns(heatmix.HeatmixWarning, match=r"not met.*show a noise of \S+: .* at s1"):
        solution = heatmix.reconstruct(trial.problem(noise=0.3))
    assert solution.converged is False
    assert solution.peak_control < 2e5
    assert solution.noise == pytest.approx(solution.misfit / 80**0.5, rel=1e-2)


@pytest.mark.slow
def test_fast_wave_is_not_taken_for_noise():
    wave = 2e5 * np.sin(2 * np.pi * NODES / 2.5)
    problem = Trial((0.002, LENGTH), wave, noise=0.1, every=1).problem(noise="auto")
    solution = heatmix.reconstruct(problem, **COARSE | {"cells": 8, "steps": 100})
    assert solution.noise == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("every", [5, 13])
def test_pulse_under_one_sensor_is_not_taken_for_noise(every):
    problem = Trial((0,), 3e6 * (NODES == 31), 0.1, every).problem(noise=0.1, order=1)
    assert heatmix.reconstruct(problem, **COARSE | {"steps": 80}).noise == 0.1


def test_noise_from_few_readings_is_said_to_be_rough():
    with pytest.warns(heatmix.HeatmixWarning, match="a rough estimate"):
        heatmix.reconstruct(Trial(every=80).problem(noise="auto"), **COARSE)
