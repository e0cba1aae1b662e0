"""The simulation that checks the controls, against solutions that are known."""

import numpy as np
import pytest
from support import on_mesh, rod, square

from heatmix.elements.basis import Basis
from heatmix.elements.element import Family
from heatmix.elements.field import Field
from heatmix.expressions.expression import ONE
from heatmix.problem.problem import model_of
from heatmix.spaces.box_space import BoxSpace
from heatmix.spaces.mesh_space import MeshSpace
from heatmix.spaces.space import Target
from heatmix.verify.simulation import Simulation

# y = sin(πx) cos(5t), with c = 0.1 + x/10 and d = xt.
MANUFACTURED = {
    "diffusion": "0.1 + x/10",
    "potential": "x*t",
    "source": "sin(pi*x)*(x*t*cos(5*t) - 5*sin(5*t))"
    " + cos(5*t)*pi/10*((1 + x)*pi*sin(pi*x) - cos(pi*x))",
}
# The same y with c = 0.1 and d = t. The order in time is that of modes which are not stiff.
ONE_MODE = {"potential": "t", "source": "sin(pi*x)*((t + pi^2/10)*cos(5*t) - 5*sin(5*t))"}


def run(model, space, steps, degree, frugal=False):
    time = Basis(Family("discontinuous", degree), np.linspace(0, model.horizon, steps + 1))
    return (
        Simulation(space, time, ONE, 1e-13, frugal).forward(None, model.source, model.initial).final
    )


def box(model, cells, degree):
    nodes = (np.linspace(*ends, cells + 1) for ends in model.bounds.limits[:-1])
    return BoxSpace(model, [Basis(Family("lagrange", degree), x) for x in nodes])


def error(cells, in_space, steps, in_time, keys=MANUFACTURED):
    model = model_of(rod(**keys))
    space = box(model, cells, in_space)
    final = Field(
        space.basis,
        Basis(Family("discontinuous", 1), np.array([0, 1.0])),
        space.coefficients(run(model, space, steps, in_time))[[0, 0]],
    )
    x = np.linspace(0, 1, 1001)
    return np.linalg.norm(final(x[:, None], np.array(0.5)) - np.sin(np.pi * x) * np.cos(2.5))


@pytest.mark.parametrize("degree", [2, 4])
def test_order_in_space_is_the_degree_plus_one(degree):
    assert np.log2(error(6, degree, 4, 8) / error(12, degree, 4, 8)) == pytest.approx(
        degree + 1, abs=0.15
    )


@pytest.mark.parametrize("degree", [1, 2])
def test_order_in_time_is_twice_the_degree_plus_one(degree):
    coarse, fine = (
        error(6, 10, steps, degree, ONE_MODE) for steps in (64 // degree**2, 128 // degree**2)
    )
    order = np.log2(coarse / fine)
    assert order == pytest.approx(2 * degree + 1, abs=0.15)


def test_value_from_the_examples_of_dopelib():
    model = model_of(
        square(
            box=[[0, np.pi]] * 2, horizon=1, diffusion=1, initial=0, source="(1 - t)*sin(x)*sin(y)"
        )
    )
    space = box(model, 3, 6)
    centre = space.basis.on_lattice(
        space.coefficients(run(model, space, 4, 4)), [np.array([np.pi / 2])] * 2
    )
    assert centre.item() == pytest.approx(0.148499, abs=5e-7)


def test_real_shifts_on_a_mesh_follow_a_decaying_mode():
    model = model_of(on_mesh("square-4.1.msh", target="exp(-0.1*pi^2)*sin(pi*x)*sin(pi*y)"))
    space = MeshSpace(model, model.mesh, 4)
    assert Target(space, model.target).distance(run(model, space, 4, 3, frugal=True)) < 1e-6
