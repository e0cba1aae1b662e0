"""What a fit says when its values cannot be trusted, and what it refuses."""

import re
import warnings

import numpy as np
import plates
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import SAMPLE, TIMES, TRUE, column, noisy, reference, sample, series, table

import heatmix
from heatmix.fitting.findings import _chance_of_drift
from heatmix.solution.digits import with_error

READINGS = noisy(series(**TRUE))


def fitted(problem):
    with warnings.catch_warnings(action="ignore", category=heatmix.HeatmixWarning):
        solution = heatmix.reconstruct(problem)
    return solution, "\n".join(solution.warnings)


def test_held_wall_shows_only_the_diffusivity():
    waves = (np.arange(60) + 0.5) * np.pi
    decays = np.exp(-np.outer(TIMES, 2e-7 * (waves / 0.012) ** 2))
    readings = noisy(80 - 58 * (decays * 2 / waves) @ np.sin(np.outer(waves, [0.5, 1])))
    readings[0] = 22
    body = {"heaters": None, "walls": {"x_min": {"temperature": 80}, "x_max": "insulated"}}
    sensors = {"front": [0.006], "back": [0.012]}
    solution, said = fitted(sample(readings, {"k": 2, "C": 1e6}, body, sensors=sensors))
    value, error = map(float, re.search(r"only k/C = \((\S+) ± (\S+)\)e-7", said).groups())
    assert abs(value - 2) < 3 * error < 0.01
    assert list(column(solution, "standard_error")) == [None, None]
    assert solution.correlation == [[None, None], [None, None]]
    assert "±" not in repr(solution).split("\n", 1)[1]


def test_sum_is_named_and_the_other_errors_stay():
    problem = sample(READINGS, {"a": 1, "b": 0.1, "C": 1e6, "h": 5}, {"conductivity": "a + b"})
    solution, said = fitted(problem)
    values, covariance = reference(series, READINGS, TRUE)
    assert float(re.search(r"only a \+ b = (\S+)", said)[1]) == pytest.approx(values[0], abs=1e-4)
    errors = list(column(solution, "standard_error"))
    assert errors[:2] == [None, None]
    assert errors[2:] == pytest.approx(np.sqrt(np.diag(covariance))[1:], rel=0.01)


@pytest.mark.slow
def test_one_sensor_cannot_tell_a_parameter_from_a_curve():
    body = {"conductivity": "k", "parameters": {"k": 30}}
    solution, said = fitted(
        plates.Trial([0.005]).problem(body=body, find=["k", "torch"], noise=0.3)
    )
    assert "cannot tell k and the other unknowns apart" in said
    assert solution.parameters["k"]["standard_error"] is None
    with pytest.raises(heatmix.InputError, match="no bands"):
        solution.band("torch", 20)


def test_parameter_that_no_reading_feels_keeps_its_guess():
    solution, said = fitted(sample(READINGS, TRUE | {"f": 7}, {"source": "f*(t > 2000)"}))
    assert said.startswith("the readings do not depend on f ")
    assert solution.parameters["f"]["value"] == pytest.approx(7)
    assert [error is None for error in column(solution, "standard_error")] == [0, 0, 0, 1]


def test_value_on_its_bound():
    solution, said = fitted(sample(READINGS, TRUE | {"h": {"guess": 5, "upper": 8}}))
    values, _ = reference(lambda k, C: series(k, C, 8), READINGS, {"k": 0.35, "C": 2e6})
    assert column(solution, "value") == pytest.approx([*values, 8], rel=1e-3)
    assert list(column(solution, "bound")) == [None, None, "upper"]
    assert "h ends on its upper bound of 8" in said


@pytest.mark.slow
def test_transfer_that_the_readings_would_have_negative_stops_at_zero():
    readings = noisy(series(**TRUE | {"h": 1e-3}) + 5e-10 * TIMES[:, None] ** 3)
    solution, said = fitted(sample(readings, TRUE))
    assert solution.converged
    assert solution.parameters["h"]["value"] == 0
    assert "h ends on its lower bound of 0" in said


def test_wrong_model_and_understated_noise_are_told_apart():
    insulated = {"walls": {"rest": "insulated"}}
    assert "correlated in time" in fitted(sample(READINGS, {"k": 1, "C": 1e6}, insulated))[1]
    said = fitted(sample(READINGS, TRUE, noise=0.025))[1]
    assert float(re.search(r"are (\S+) times as large", said)[1]) == pytest.approx(2, rel=0.15)
    assert "correlated" not in said


def test_exact_readings_raise_no_alarm():
    solution = heatmix.reconstruct(sample(series(**TRUE), {"k": 1, "C": 1e6, "h": 5}))
    assert column(solution, "value") == pytest.approx([*TRUE.values()], rel=1e-6)


@pytest.mark.parametrize("count", [10, 300])
def test_white_noise_seldom_passes_for_a_drift(count):
    rows = np.random.default_rng(count).standard_normal((2000, count))
    assert 0.005 < np.mean([_chance_of_drift(row) < 0.02 for row in rows]) < 0.03


def test_drift_far_below_the_noise_is_found_among_many_readings():
    assert _chance_of_drift(noisy(0.1 * np.sin(np.linspace(0, 9, 20_000)), 1)) < 1e-6


@given(st.floats(-1e9, 1e9), st.floats(1e-2, 1e9), st.integers(-20, 20))
def test_printed_value_has_the_two_digits_of_its_error(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    *shown, exponent = re.fullmatch(
        r"\(?(\S+) ± ([\d.]+)\)?(e-?\d+)?", with_error(value, error)
    ).groups("")
    assert [float(each + exponent) for each in shown] == pytest.approx(
        [value, error], abs=0.051 * error
    )
    assert len(shown[1].replace(".", "").lstrip("0")) == 2
    assert len({len(each.partition(".")[2]) for each in shown}) == 1


@pytest.mark.parametrize(
    ("body", "keys", "message"),
    [
        ({"conductivity": 1, "probes": {"p": ["k/100"]}}, {}, "no formula .* uses the parameter k"),
        ({}, {"table": table(READINGS[1:2], [30])}, "3 parameters need .* has 2"),
        ({}, {"find": ["K"]}, "'K' is not known; choose from initial, k, C, h"),
        ({"horizon": "200*h"}, {}, "h is in domain.horizon"),
        ({}, {"regularisation": 1}, "parameters have none"),
        ({}, {"find": ["k", "initial"]}, "regularisation is missing"),
        ({}, {"table": None, "sensors": None, "values": 1}, "fitted to readings"),
    ],
)
def test_what_cannot_be_fitted_is_refused(body, keys, message):
    with pytest.raises(heatmix.InputError, match=message):
        sample(READINGS, TRUE, body, **keys)


def test_jump_over_the_temperature_cannot_be_moved():
    wall = {"transfer": "where(temp < 3*h, 5, 20)", "ambient": 22}
    with pytest.raises(heatmix.InputError, match="h moves a condition on temp"):
        heatmix.reconstruct(sample(READINGS, TRUE, {"walls": SAMPLE["walls"] | {"x_max": wall}}))


def test_controller_does_not_pass_guesses_off_as_a_fit():
    with pytest.raises(heatmix.InputError, match="heatmix.reconstruct"):
        heatmix.Controller(sample(READINGS, TRUE))
