"""Fitted values and their errors, against SciPy's fits of series and closed forms."""

import numpy as np
import plates
import pytest
from samples import DEPTHS, SAMPLE, TIMES, TRUE, column, noisy, reference, sample, series, table
from scipy.integrate import solve_ivp

import heatmix
from heatmix.runtime import fenics


def assert_agrees(solution, values, covariance):
    errors = np.sqrt(np.diag(covariance))
    assert solution.converged
    assert (column(solution, "value") - values) / errors == pytest.approx(0 * values, abs=0.1)
    assert column(solution, "standard_error") == pytest.approx(errors, rel=0.01)
    assert solution.correlation == pytest.approx(covariance / np.outer(errors, errors), abs=0.01)


@pytest.mark.parametrize("factors", [(10, 0.1, 10), (0.1, 10, 0.1)])
def test_guesses_that_are_ten_times_off(factors):
    readings = noisy(series(**TRUE))
    guesses = {name: factor * TRUE[name] for name, factor in zip(TRUE, factors, strict=True)}
    solution = heatmix.reconstruct(sample(readings, guesses, noise="auto"))
    values, covariance = reference(series, readings, TRUE)
    assert_agrees(solution, values, covariance)
    misfit = np.linalg.norm(readings - series(*values))
    assert solution.misfit == pytest.approx(misfit, rel=1e-3)
    assert solution.noise == pytest.approx(misfit / np.sqrt(readings.size - 3), rel=1e-3)
    assert (column(solution, "numerical_error") < 0.1 * np.sqrt(np.diag(covariance))).all()


def test_noise_of_each_sensor_missing_readings_and_the_band_of_a_probe():
    noises = np.array([0.5, 0.02])
    readings = noisy(series(**TRUE), noises)
    readings[::3, 1] = np.nan
    noise, probes = dict(zip(DEPTHS, noises, strict=True)), {"probes": {"middle": [0.006]}}
    solution = heatmix.reconstruct(sample(readings, TRUE, probes, noise=noise))
    values, covariance = reference(series, readings, TRUE, noises)
    assert_agrees(solution, values, covariance)
    assert solution.noise == noise
    times, changes = np.array([400, 1000, 1800]), np.linalg.cholesky(covariance).T
    own, *others = (series(*values + c, shares=[0.5], times=times)[:, 0] for c in (0, *changes))
    assert solution.probe("middle", times) == pytest.approx(own, abs=2e-3)
    band = 2 * np.linalg.norm(np.subtract(others, own), axis=0)
    assert solution.band("middle", times) == pytest.approx(band, rel=0.02)


@pytest.mark.slow
def test_switching_time_and_thickness():
    def model(k, L, t1):
        return series(k, TRUE["C"], TRUE["h"], t1, L)

    true = {"k": 0.35, "L": 0.012, "t1": 885.0}
    readings, foil = noisy(model(**true)), {"boundary": ["x_min"], "curve": "800*(t < t1)"}
    parameters = TRUE | {"k": 1, "L": 0.03, "t1": 400}
    body = {"box": [[0, "L"]], "cells": 12, "heaters": {"foil": foil}}
    keys = {"find": list(true), "sensors": {"front": [0], "back": ["L"]}}
    solution = heatmix.reconstruct(sample(readings, parameters, body, **keys))
    assert_agrees(solution, *reference(model, readings, true))


def test_start_and_a_source_whose_guess_is_zero():
    """An insulated slab warms evenly, so the fit is a straight line's."""
    readings = noisy(np.outer(30 + 4e4 / TRUE["C"] * TIMES, [1, 1]))
    body = {"walls": {"rest": "insulated"}, "heaters": None, "initial": "y0", "source": "f"}
    solution = heatmix.reconstruct(
        sample(readings, TRUE | {"f": 0, "y0": 3}, body, find=["f", "y0"])
    )
    assert_agrees(solution, *np.polyfit(TIMES.repeat(2) / TRUE["C"], readings.ravel(), 1, cov=True))


@pytest.mark.slow
def test_steady_layers_from_one_row(tmp_path):
    """The edge between two conductivities is sought too."""
    x = np.array([0, 0.002, 0.004, 0.008, 0.01, 0.012])

    def model(k, h, edge):
        resistance = (0.012 - np.maximum(x, edge)) / 0.1 + np.maximum(edge - x, 0) / k
        return 22 + 800 * (1 / h + resistance)[None]

    true = {"k": 0.35, "h": 9.0, "edge": 0.006}
    readings, sensors = noisy(model(**true)), {f"s{i}": [each] for i, each in enumerate(x)}
    body = {"initial": "steady", "capacity": 1, "conductivity": "where(x < edge, k, 0.1)"}
    body["heaters"] = {"foil": {"boundary": ["x_min"], "curve": 800}}
    keys = {"table": table(readings, [0], sensors), "sensors": sensors, "noise": 0.05}
    problem = sample(series(**TRUE), {"k": 3.5, "h": 0.9, "edge": 0.005}, body, **keys)
    solution = heatmix.reconstruct(problem)
    (values, covariance) = reference(model, readings, true, 0.05)
    assert_agrees(solution, values, covariance)
    panels = {axes.get_title(): axes for axes in solution.plot(tmp_path / "fit.png").axes}
    residuals = np.column_stack([x, (readings - model(*values))[0]])
    assert panels["residuals"].lines[0].get_xydata() == pytest.approx(residuals, abs=5e-3)


@pytest.mark.slow
def test_curve_over_the_temperature_compiles_nothing_beyond_its_simulation():
    """A thin sheet of copper has one temperature, which obeys an ordinary equation."""
    times, knots = np.arange(0, 60.0, 2), [20, 200, 400]

    def model(**h):
        def rate(t, y):
            return np.interp(y, knots, list(h.values())) * (20 - y) / (3.4e6 * 1e-3)

        return solve_ivp(rate, (0, 60), [400], t_eval=times, rtol=1e-11, atol=1e-11).y.T

    true = {"h1": 60.0, "h2": 300.0, "h3": 120.0}
    readings, wall = noisy(model(**true), 1), {"transfer": f"interp(temp, {knots}, [h1, h2, h3])"}
    body = {"box": [[0, 1e-3]], "horizon": 60, "capacity": 3.4e6, "conductivity": 4000}
    body |= {"initial": 400, "heaters": None, "tolerance": 1e-3}
    body["walls"] = SAMPLE["walls"] | {"x_max": wall | {"ambient": 20}}
    keys = {"table": table(readings, times, ["sheet"]), "sensors": {"sheet": [0]}}
    problem = sample(series(**TRUE), dict.fromkeys(true, 1000), body, **keys)
    heatmix.simulate(problem, parameters=true)
    forms = set(fenics._compiled)
    assert_agrees(heatmix.reconstruct(problem), *reference(model, readings, true))
    assert fenics._compiled == forms


@pytest.mark.slow
def test_conductivity_beside_an_unknown_flux(tmp_path):
    """The reference eliminates a flux that is a broken line between the times of the readings."""
    trial = plates.Trial(noise=0.1)
    body = {"conductivity": "k", "parameters": {"k": 4.5}}
    solution = heatmix.reconstruct(trial.problem(body=body, find=["k", "torch"], noise=0.1))
    (value,), (error,) = column(solution, "value"), column(solution, "standard_error")
    assert abs(value - plates.CONDUCTIVITY) < 2.5 * error
    # A better conductor is the same plate with a faster clock: ∂y/∂k = (t y_t − y − response)/k,
    # and the last two terms are what other fluxes could do too.
    hats = np.array([np.interp(plates.NODES, plates.NODES[::10], row) for row in np.eye(41)]).T
    fluxes = trial.matrix() @ hats[:, 1:]
    rises = [plates.response(x) @ plates.TRIANGLE for x in trial.depths]
    slopes = np.ravel([(plates.NODES * np.gradient(y, plates.STEP))[trial.rows] for y in rises])
    left = slopes - fluxes @ np.linalg.lstsq(fluxes, slopes)[0]
    assert error == pytest.approx(0.1 * plates.CONDUCTIVITY / np.linalg.norm(left), rel=0.15)
    known = heatmix.reconstruct(
        solution.problem, measurements=trial.problem(noise=0.1).measurements
    )
    assert solution.heater("torch", 25) == pytest.approx(known.heater("torch", 25))
    assert known.band("torch", 40) < solution.band("torch", 40) < 1.5 * known.band("torch", 40)
    solution.save(tmp_path)  # where the flux is a known one
    assert heatmix.load_solution(tmp_path).parameters == solution.parameters
    again = heatmix.simulate(heatmix.load(tmp_path / "fitted.toml"))
    assert again.state(0.02, 100) == pytest.approx(20 + 6e6 / 3.6e6 / 0.02, abs=0.5)


@pytest.mark.slow
def test_conductivity_beside_an_unknown_start():
    """From this guess alone, the search ends where other modes have the true rates of decay."""
    times, x, waves = np.arange(1, 30.0), np.array([0.005, 0.01, 0.02]), np.arange(4) * np.pi / 0.02
    decays = np.exp(-np.outer(times, 45 / 3.6e6 * waves**2)) * [45, 40, 15, 8]
    sensors = {f"s{i}": [each] for i, each in enumerate(x)}
    keys = {"table": table(noisy(decays @ np.cos(np.outer(waves, x)), 0.1), times, sensors)}
    keys |= {"sensors": sensors, "find": ["k", "initial"], "noise": 0.1}
    body = plates.PLATE | {"conductivity": "k", "horizon": 30, "heaters": None}
    found = heatmix.reconstruct(sample(series(**TRUE), {"k": 4.5}, body, **keys)).parameters["k"]
    assert abs(found["value"] - 45) < 2.5 * found["standard_error"] < 2


@pytest.mark.slow
def test_true_value_is_within_two_standard_errors_95_times_in_100():
    """Of 120 independent trials, 107 to 119 would be, in all but one run of a hundred."""
    exact, misses, after = series(**TRUE), [], np.array([0, 2, 8, 30, 120, 450])
    body = {"heaters": None, "walls": SAMPLE["walls"] | {"x_min": {"flux": "800*(t < 900)"}}}
    body |= {"degree": 4, "cells": 4, "times": [*after, *(900 + after), 1800]}
    for seed in range(40):  # a false alarm about the residuals would fail the test too
        solution = heatmix.reconstruct(sample(noisy(exact, 0.5, seed), TRUE, body), check=False)
        miss = column(solution, "value") - [*TRUE.values()]
        misses.append(miss / column(solution, "standard_error"))
    assert 107 <= np.sum(np.abs(misses) < 2) <= 119
    assert np.std(misses) == pytest.approx(1, abs=0.15)
