"""Reconstruction from measurements. The figures come from series and a spectral code."""

import numpy as np
import pytest
from support import DATA, assert_figures, on_mesh

import heatmix

ROD = {"box": [[0, 1]], "horizon": 0.5, "diffusion": 0.1, "initial": 0}
TORCH = {
    "box": [[0, 0.03]],
    "horizon": 160,
    "capacity": 3.6e6,
    "conductivity": 45,
    "initial": 20,
    "walls": {"rest": "insulated"},
    "heaters": {"torch": {"boundary": ["x_min"]}},
}
THERMOCOUPLES = {
    "table": DATA / "thermocouples.csv",
    "sensors": {"near": [0.01], "far": [0.03]},
    "find": ["torch"],
}
PLATE_SENSORS = {
    "table": DATA / "plate-sensors.csv",
    "sensors": {
        "a": [0.2, 0.2],
        "b": [0.8, 0.3],
        "c": [0.5, 0.55],
        "d": [0.25, 0.8],
        "e": [0.75, 0.85],
    },
    "find": ["initial"],
    "regularisation": 1e-2,
}
PLATE_STATES = [((0.6, 0.4), 0.1, 0.49472707), ((0.1, 0.5), 0.5, 0.15237042)]


def write_table(path, times, **columns):
    np.savetxt(
        path,
        np.transpose([times, *columns.values()]),
        delimiter=",",
        header=",".join(["t", *columns]),
        comments="",
    )
    return path


@pytest.mark.slow
def test_initial_state_from_values_on_a_part():
    values = (
        "exp(-0.1*pi^2*t)*sin(pi*x) + 0.5*exp(-0.4*pi^2*t)*sin(2*pi*x) + 0.01*sin(20*x)*cos(15*t)"
    )
    seen = {"region": [[0.2, 0.5]], "values": values, "find": ["initial"], "regularisation": 1e-5}
    solution = heatmix.reconstruct(heatmix.Problem(**ROD, measurements=seen))
    states = [(0.8, 0.1, 0.24316049), (0.8, 0.5, 0.29673002)]
    assert_figures(solution, cost=0.79316023, misfit=0.0017274252, states=states)
    regularisations, misfits, costs = solution.l_curve()
    assert (np.diff([regularisations, misfits, -costs]) > 0).all()
    assert misfits[np.isclose(regularisations, 1e-5, atol=0)] == pytest.approx(
        [0.0017274252], rel=1e-2
    )


def test_flux_from_two_thermocouples_by_the_discrepancy_principle():
    problem = heatmix.Problem(**TORCH, measurements=THERMOCOUPLES | {"noise": 0.5}, tolerance=1e-3)
    solution = heatmix.reconstruct(problem)
    states = [(0.0, 60, 133.47217), (0.02, 120, 130.86786)]
    assert_figures(solution, cost=1531744.9, misfit=4.472136, states=states)
    assert solution.regularisation == pytest.approx(3.5888228e-10, rel=1e-2)


def test_plate_from_five_sensors():
    keys = ROD | {"box": [[0, 1]] * 2, "walls": {"rest": "insulated"}, "tolerance": 1e-3}
    solution = heatmix.reconstruct(heatmix.Problem(**keys, measurements=PLATE_SENSORS))
    assert_figures(solution, cost=0.29762303, misfit=0.010647761, states=PLATE_STATES)


@pytest.mark.slow
def test_plate_from_five_sensors_on_a_mesh():
    keys = {"region": None, "epsilon": None, "initial": 0, "walls": {"rest": "insulated"}}
    problem = on_mesh("square-4.1.msh", measurements=PLATE_SENSORS, tolerance=1e-2, **keys)
    assert_figures(
        heatmix.reconstruct(problem), cost=0.29762303, misfit=0.010647761, states=PLATE_STATES
    )


@pytest.mark.slow
def test_torch_that_is_too_weak_for_the_data_is_said_not_to_fit():
    keys = {
        "heaters": {"torch": {"boundary": ["x_min"], "lower": 0, "upper": 1e5}},
        "tolerance": 1e-2,
    }
    problem = heatmix.Problem(**TORCH | keys, measurements=THERMOCOUPLES | {"noise": 0.5})
    with pytest.warns(heatmix.HeatmixWarning, match="the model or the noise level does not fit"):
        assert heatmix.reconstruct(problem).converged is False


@pytest.mark.slow
def test_band_holds_nineteen_in_twenty_curves_from_noisy_readings(tmp_path):
    """The heater is sin πx, so the readings of a constant u are a closed form."""
    times, rate, noise = np.linspace(0.025, 0.5, 20), 0.1 * np.pi**2, 0.02
    clean, t = -3 * np.expm1(-rate * times) / rate, np.linspace(0.01, 0.49, 25)

    def found(readings, **how):
        table = write_table(tmp_path / "readings.csv", times, middle=readings)
        seen = {"table": table, "sensors": {"middle": [0.5]}, "find": ["lamp"], **how}
        heaters = {"lamp": {"region": [[0, 1]], "shape": "sin(pi*x)"}}
        method = {"degree": 4, "cells": 4, "steps": 20}
        return heatmix.reconstruct(
            heatmix.Problem(**ROD, heaters=heaters, measurements=seen, **method), check=False
        )

    random = np.random.default_rng(1)
    first = found(clean + noise * random.standard_normal(20), noise=noise)
    alpha, band = first.regularisation, first.band("lamp", t)
    kernels = (t[:, None] < times) * np.exp(-rate * (times - t[:, None]))
    gaps, earlier = np.abs(times[:, None] - times), np.minimum(times[:, None], times)
    gramian = np.exp(-rate * gaps) * -np.expm1(-2 * rate * earlier) / (2 * rate)
    response = kernels @ np.linalg.inv(gramian + alpha * np.eye(20))
    assert band == pytest.approx(2 * noise * np.linalg.norm(response, axis=1), rel=2e-2)
    draws = (
        found(clean + noise * random.standard_normal(20), regularisation=alpha) for _ in range(40)
    )
    inside = [np.abs(each.heater("lamp", t) - response @ clean) < band for each in draws]
    assert 0.91 < np.mean(inside) < 0.99


def test_logger_with_thousands_of_uneven_rows_gaps_and_repeats_meets_a_series(tmp_path):
    random = np.random.default_rng(2)
    times, waves = np.sort(random.uniform(0.02, 0.5, 10_000)).round(4), np.pi * np.arange(1, 60)
    modes = np.sqrt(2) * np.sin(waves * 0.3) * np.exp(-0.1 * np.outer(times, waves**2))
    readings = modes[:, :2] @ [1, 0.5] + 0.01 * random.standard_normal(len(times))
    there = random.random(len(times)) > 0.1
    table = write_table(
        tmp_path / "log.csv", times, spare=times, probe=np.where(there, readings, np.nan)
    )
    table.write_text(table.read_text().replace("nan", ""))
    seen = {"table": table, "sensors": {"probe": [0.3]}, "find": ["initial"], "regularisation": 0.1}
    solution = heatmix.reconstruct(heatmix.Problem(**ROD, measurements=seen))
    modes, readings = modes[there], readings[there]
    best = np.linalg.solve(modes.T @ modes + 0.1 * np.eye(len(waves)), modes.T @ readings)
    assert_figures(
        solution, cost=np.linalg.norm(best), misfit=np.linalg.norm(modes @ best - readings)
    )


def test_sensor_on_a_wall_whose_flux_is_sought_is_said_to_be_ill_posed():
    seen = THERMOCOUPLES | {"sensors": {"near": [0]}, "regularisation": 1e-9}
    with pytest.warns(heatmix.HeatmixWarning, match="near lies on the wall"):
        assert heatmix.reconstruct(heatmix.Problem(**TORCH, measurements=seen)).converged is False


def test_each_function_refuses_the_others_problem():
    with pytest.raises(heatmix.InputError, match="use heatmix.reconstruct"):
        heatmix.solve(heatmix.Problem(**TORCH, measurements=THERMOCOUPLES | {"noise": 1}))
    with pytest.raises(heatmix.InputError, match="no measurements"):
        heatmix.reconstruct(heatmix.Problem(**TORCH, epsilon=1))
