"""Taylor's test of each nonlinear term's derivatives, and the transpose of the linearised model."""

import numpy as np
import pytest
from support import DATA

import heatmix
from heatmix.adapt.simulator import Simulator
from heatmix.optimiser.interfaces import Loads
from heatmix.problem.problem import model_of
from heatmix.solvers.general.heat import HeatResidual
from heatmix.solvers.general.linearised import LinearisedEvolution
from heatmix.spaces.build import space_of
from heatmix.spaces.mesh_residual import product

AIR = {"transfer": 2, "ambient": 1}
OVEN = {"oven": {"boundary": ["x_max"], "acts_on": "ambient", "lower": 0, "upper": 3}}
TERMS = {
    "capacity": {"capacity": "(1 + x)*exp(temp)"},
    "table": {"capacity": "interp(temp, [-5, 9], [1, 30])"},
    "conductivity": {"conductivity": "1 + x*temp^2"},
    "flow": {"capacity": "1 + temp^2", "velocity": [1, "x"]},
    "source": {"source": "sin(temp + t)*x"},
    "transfer": {"walls": {"x_max": AIR | {"transfer": "1 + temp^2"}}},
    "flux": {"walls": {"x_max": AIR | {"flux": "cos(temp)"}}},
    "radiation": {"walls": {"x_max": AIR | {"emissivity": 0.9}}, "temperature_unit": "C"},
    "round": {"conductivity": "exp(temp)", "coordinates": "cylindrical", "box": [[1, 2], [0, 1]]},
    "groups": {
        "box": None,
        "mesh": DATA / "square-4.1.msh",
        "conductivity": {"groups": {"heater": "exp(temp)", "rest": 2}},
    },
}
TIMES = np.array([0.3, 0.7])


def residual_of(keys):
    plate = {"box": [[0, 1]] * 2, "horizon": 1, "conductivity": 1, "initial": 1, "epsilon": 1}
    grid = {"degree": 2, "steps": 2} | ({} if "mesh" in keys else {"cells": 2})
    acts = {} if "heaters" in keys else {"region": "x > 0"}
    problem = heatmix.Problem(**plate | grid | acts | keys)
    scheme = Simulator(model_of(problem), [], problem).grids.first(1e-2, None)
    return HeatResidual(space_of(model_of(problem), scheme)), scheme.adjoint_bases[-1]


def assert_second_order(function, slope):
    misses = [np.abs(function(h) - function(0) - h * slope).max() for h in (1e-2, 1e-3)]
    assert 90 < misses[0] / misses[1] < 110


@pytest.mark.parametrize("name", TERMS)
def test_jacobian_of_each_term(name):
    heat, _ = residual_of(TERMS[name])
    y, change = np.random.default_rng(0).uniform(0.5, 1.5, (2, 2, len(heat.free)))

    def residual(h):
        return heat.stored(y + h * change) + heat.flow(TIMES, y + h * change, {})

    assert_second_order(residual, product(np.eye(2), heat.jacobians(TIMES, y, {}), change))


def test_slope_in_the_air_of_a_radiating_oven():
    heat, _ = residual_of(TERMS["radiation"] | {"heaters": OVEN})
    y, drive = np.ones((2, len(heat.free))), heat.space.model.heaters["oven"].drive
    slope = -heat.drive_load(TIMES, y, {drive: np.full(2, 2.0)}, drive)
    assert_second_order(lambda h: heat.flow(TIMES, y, {drive: np.full(2, 2.0 + h)}), slope)


def test_adjoint_is_the_transpose_of_the_linearised_state():
    heat, time = residual_of(TERMS["flow"] | TERMS["conductivity"] | TERMS["transfer"])
    y, forcing, load = np.random.default_rng(0).uniform(0.5, 1.5, (3, time.size, len(heat.free)))
    evolution, load = LinearisedEvolution(heat, time, y, {}), load * heat.free
    forward = np.vdot(evolution.state(Loads(forcing.copy())), load)
    assert np.vdot(evolution.adjoint(load).values, forcing) == pytest.approx(forward, rel=1e-10)
