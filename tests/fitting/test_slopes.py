"""Taylor's test: what the sensitivities leave of a change is of second order.

A switching time is held to a series instead, since a trial moves the steps with it.
"""

import numpy as np
import pytest
from samples import TRUE, sample, series
from support import DATA

from heatmix.adapt.simulator import Simulator
from heatmix.fitting.misfit import Misfit
from heatmix.fitting.unknowns import FitUnknowns

VALUES = TRUE | {"held": 60, "y0": 25, "edge": 0.005, "depth": 0.004}
BODY = {
    "conductivity": "k*(1 + (x > edge))",
    "initial": "y0",
    "walls": {"x_min": {"temperature": "held"}, "x_max": {"transfer": "h", "ambient": 22}},
    "heaters": {"wire": {"region": [[0.002, "edge"]], "curve": "3e5*(t < 700)"}},
}
NONLINEAR = {"capacity": "C*(1 + temp/100)", "conductivity": "k*(1 + (x > edge))*exp(temp/100)"}
DISK = {
    "box": None,
    "mesh": DATA / "disk.msh",
    "capacity": "C/1000",
    "conductivity": "k",
    "walls": {"rest": {"transfer": "h", "ambient": "held"}},
    "heaters": {
        "wire": {"region": {"group": "heater"}, "curve": "300*(t < 700)", "shape": "edge/0.005"}
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "body",
    [{}, {"initial": "steady", "source": "1e3*y0"}, NONLINEAR, DISK],
    ids=["linear", "steady start", "nonlinear", "mesh"],
)
def test_remainder_is_of_second_order(body):
    more = [0.1] * ("mesh" in body)
    sensors = {"front": ["depth", *more], "back": [0.012, *more]}
    problem = sample(series(**TRUE), VALUES, BODY | body, sensors=sensors)
    unknowns = FitUnknowns(problem)
    values = unknowns.start()
    trial = unknowns.trial(values, None)
    simulator = Simulator(trial.model, [], problem)
    found = simulator.simulate(simulator.grids.first(0.01, None), 0.1)
    misfit = Misfit(unknowns, values, trial, simulator, found, None)
    first = misfit.first
    # Each parameter has the same share in the change, so that none can hide behind the others.
    effects = np.linalg.norm(first.slopes * values, axis=0)
    direction = (
        values * effects.min() / effects * np.random.default_rng(0).choice([-1, 1], len(values))
    )
    linear = first.slopes @ direction
    rests = [
        misfit.at(values + h * direction).predicted - first.predicted - h * linear
        for h in (0.01, 0.005)
    ]
    long, short = np.linalg.norm(rests, axis=1)
    assert long / short == pytest.approx(4, rel=0.1)
    assert short < 0.05 * 0.005 * effects.min()
