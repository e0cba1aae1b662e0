"""The simulation that checks the controls, against solutions that are known."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import on_mesh, rod, square

from heatmix.elements.points import Lattice
from heatmix.expressions.expression import ONE
from heatmix.model.support import BODY
from heatmix.problem.problem import model_of
from heatmix.verify.box import BoxElements
from heatmix.verify.elements import norm
from heatmix.verify.mesh import MeshElements
from heatmix.verify.simulation import LinearSimulation, Source
from heatmix.verify.stepping import ModalSolver, SubspaceSolver

# y = sin(πx) cos(5t), with c = 0.1 + x/10 and d = xt.
MANUFACTURED = {
    "diffusion": "0.1 + x/10",
    "potential": "x*t",
    "source": "sin(pi*x)*(x*t*cos(5*t) - 5*sin(5*t))"
    " + cos(5*t)*pi/10*((1 + x)*pi*sin(pi*x) - cos(pi*x))",
}
# The same y with c = 0.1 and d = t. The order in time is that of modes which are not stiff.
ONE_MODE = {"potential": "t", "source": "sin(pi*x)*((t + pi^2/10)*cos(5*t) - 5*sin(5*t))"}


def run(elements, solver, steps, degree):
    times = np.linspace(0, elements.model.horizon, steps + 1)
    simulation = LinearSimulation(elements, solver, times, degree)
    return list(simulation.forward())[-1].at(times[-1:])


def final_on_box(problem, cells, in_space, steps, in_time, x):
    model = model_of(problem)
    grid = [np.linspace(*ends, cells + 1) for ends in problem.box]
    elements = BoxElements(model, grid, [in_space] * len(grid))
    final = run(elements, ModalSolver(elements, 1e-13), steps, in_time)
    return elements.table(Lattice([x] * len(grid))).values(final).ravel()


def error(cells, in_space, steps, in_time, keys=MANUFACTURED):
    x = np.linspace(0, 1, 1001)
    final = final_on_box(rod(**keys), cells, in_space, steps, in_time, x)
    return np.linalg.norm(final - np.sin(np.pi * x) * np.cos(2.5))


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
    keys = {"horizon": 1, "diffusion": 1, "initial": 0, "source": "(1 - t)*sin(x)*sin(y)"}
    centre = final_on_box(square(box=[[0, np.pi]] * 2, **keys), 3, 6, 4, 4, np.array([np.pi / 2]))
    assert centre.item() == pytest.approx(0.148499, abs=5e-7)


def test_subspace_on_a_mesh_follows_a_decaying_mode():
    model = model_of(on_mesh("square-4.1.msh", target="exp(-0.1*pi^2)*sin(pi*x)*sin(pi*y)"))
    elements = MeshElements(model, model.domain.mesh, 4)
    final = run(elements, SubspaceSolver(elements, 1e-11, 0.125), 4, 3)
    assert norm(elements, final - elements.project(Source(elements, model.target).steady)) < 1e-6


@pytest.mark.slow
@settings(max_examples=10)
@given(st.floats(0.3, 0.7), st.floats(0.3, 0.7), st.floats(0.002, 0.29))
@example(0.4869561443654302, 0.3658277449573409, 0.08203125)  # a thin cap enters a cell
@example(0.575378692228376, 0.4555685695916415, 0.047827021406275136)
def test_quadratures_give_a_disk_its_area_and_its_centre(a, b, radius):
    region = f"(x - {a})^2 + (y - {b})^2 < {radius**2}"
    box, meshed = (
        model_of(p) for p in (square(region=region), on_mesh("square-4.1.msh", region=region))
    )
    grid = [np.linspace(0, 1, 5)] * 2
    for elements in (BoxElements(box, grid, [6, 6]), MeshElements(meshed, meshed.domain.mesh, 4)):
        rule = elements.quadrature(elements.model.control_supports[0])
        weights = rule.weights(ONE, np.zeros(1))
        assert weights.sum() == pytest.approx(np.pi * radius**2, rel=1e-5)
        assert (weights * rule.points.x[1]).sum() == pytest.approx(b * weights.sum(), rel=1e-5)


@pytest.mark.parametrize(("x", "y"), [(0.71, 0.63), (0.3, 0.41), (0.81, 0.9)])
def test_quadrature_on_a_mesh_finds_a_patch_far_smaller_than_its_cells(x, y):
    patch = f"abs(x - {x}) < 1e-3 and abs(y - {y}) < 1e-3"
    model = model_of(on_mesh("square-4.1.msh", initial=patch))
    rule = MeshElements(model, model.domain.mesh, 2).quadrature(BODY, model.initial)
    assert rule.weights(model.initial, np.zeros(1)).sum() == pytest.approx(4e-6, rel=2e-4)
