"""A fault that is planted in the solver's path has to show in the bound."""

import warnings
from dataclasses import replace
from functools import partial

import pytest
from support import DATA, on_mesh, rod, solve_quietly, square

import heatmix
from heatmix.expressions.formula import parse_condition
from heatmix.model.equation import Advection, Diffusion
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solvers.paper.tensor import system as tensor
from heatmix.solvers.product import outputs
from heatmix.solvers.product import system as product
from heatmix.solvers.product.inputs import Curve
from heatmix.spaces import mesh_space
from heatmix.spaces.box_sampling import BoxSampling
from heatmix.spaces.box_space import BoxSpace
from heatmix.spaces.mesh_operator import MeshOperator
from heatmix.spaces.mesh_space import MeshSampling, MeshSpace
from heatmix.spaces.quadrature.grid_rule import GridRule
from heatmix.spaces.quadrature.mesh_rule import MeshRule

BOX = {"cells": 10, "steps": 5}
PATHS = {
    "II on a box": (rod, {"degree": 8, "formulation": "II", **BOX}),
    "I on a box": (square, {"degree": 9, **BOX}),
    "II on a mesh": (lambda: on_mesh("square-4.1.msh"), {"degree": 3, "steps": 4}),
}


def scaled(patch, owner, name):
    sound = getattr(owner, name)
    patch.setattr(owner, name, lambda *arguments: 1.1 * sound(*arguments))


def stiffness(patch):
    sound = BoxSpace.__init__

    def build(space, model, bases):
        more = Diffusion(tuple(tuple(0.1 * c for c in row) for row in model.equation.diffusion))
        equation = replace(model.equation, terms=(*model.equation.terms, more))
        sound(space, replace(model, equation=equation), bases)

    patch.setattr(BoxSpace, "__init__", build)
    assembled(patch, "_stiffness")


def assembled(patch, name):
    """One of the solver's matrices on a mesh is scaled. The check assembles its own."""

    def faulty(*arguments):
        operator = MeshOperator(*arguments)
        getattr(operator, name).petsc.scale(1.1)
        return operator

    patch.setattr(mesh_space, "MeshOperator", faulty)


def load(patch):
    scaled(patch, BoxSampling, "test")
    scaled(patch, MeshSampling, "test")


def quadrature(patch):
    scaled(patch, GridRule, "fit")
    scaled(patch, MeshRule, "weights")


def region(patch):
    part = parse_condition("x > 0.23", "x", {})
    for kind in (BoxSpace, MeshSpace):

        def smaller(space, support, *arguments, sound=kind.weighted_mass):
            return sound(space, replace(support, indicator=support.indicator * part), *arguments)

        patch.setattr(kind, "weighted_mass", smaller)


def control(patch):
    scaled(patch, DiscreteSolution, "control")


def control_outside_its_region(patch):
    sound = DiscreteSolution.control
    patch.setattr(DiscreteSolution, "control", lambda *at: sound(*at) + 0.5 * (sound(*at) == 0))


def cost(patch):
    for module in (tensor, product):
        sound = module.SolveResult
        patch.setattr(module, "SolveResult", lambda *, s=sound, cost, **k: s(cost=1.1 * cost, **k))


def transfer(patch):
    def changed(wall):
        return wall if wall.transfer.is_zero else replace(wall, transfer=1.1 * wall.transfer)

    def change(model):
        walls = tuple(map(changed, model.boundary.walls))
        return replace(model, boundary=replace(model.boundary, walls=walls))

    in_solver(patch, change)


def wall_data(patch):
    scaled(patch, product.SpaceTimeLoad, "__call__")


def wall_temperature(patch):
    scaled(patch, BoxSpace, "trace")
    scaled(patch, MeshSpace, "trace")


def in_solver(patch, change):
    """The solver's model is changed, and the check's is not."""
    for kind in (BoxSpace, MeshSpace):

        def build(space, model, *rest, sound=kind.__init__):
            sound(space, change(model), *rest)

        patch.setattr(kind, "__init__", build)


def capacity(patch):
    def heavier(model):
        return replace(
            model, equation=replace(model.equation, capacity=1.1 * model.equation.capacity)
        )

    in_solver(patch, heavier)


def flow(patch):
    def still(model):
        terms = tuple(term for term in model.equation.terms if not isinstance(term, Advection))
        return replace(model, equation=replace(model.equation, terms=terms))

    in_solver(patch, still)


def heater_curve(patch):
    scaled(patch, DiscreteSolution, "heater")


def clip(patch):
    patch.setattr(Curve, "control", lambda curve, signal: replace(curve.unclipped(), signal=signal))


def tracking(patch):
    scaled(patch, outputs._TrajectoryValues, "_weights")


def plant(problem, **keys):
    walls = {
        "hot": {"where": "x < 1e-9", "temperature": "2*t"},
        "rest": {"transfer": 1, "ambient": "2*t"},
    }
    heaters = {"lamp": {"region": "x > 0.5", "lower": 0, "upper": 0.5}}
    tracking = {"profile": "2*t", "epsilon": 0.1}
    keys |= {"initial": 0, "target": 1, "epsilon": 0.1, "weight": "uniform", "tolerance": 1e-2}
    return problem(
        capacity=2, diffusion=0.5, walls=walls, heaters=heaters, tracking=tracking, **keys
    )


PLANTS = {
    "box": lambda: plant(rod, velocity=[1], degree=5, cells=10, steps=5),
    "mesh": lambda: plant(partial(on_mesh, "square-4.1.msh"), velocity=[1, 0], degree=3, steps=3),
}


@pytest.mark.parametrize(
    "fault",
    [None, transfer, wall_data, wall_temperature, capacity, flow, heater_curve, clip, tracking],
)
@pytest.mark.parametrize("problem", PLANTS.values(), ids=PLANTS)
def test_fault_in_a_wall_a_heater_or_tracking_is_caught(problem, fault, monkeypatch):
    if fault:
        fault(monkeypatch)
    assert solve_quietly(problem()).converged is (fault is None)


@pytest.mark.parametrize("place", [0.01, 0.0105])
def test_sensor_that_the_solver_misplaces_is_caught(place, monkeypatch):
    sound = BoxSpace.point_loads
    monkeypatch.setattr(BoxSpace, "point_loads", lambda space, x: sound(space, 0 * x + place))
    seen = {"table": DATA / "thermocouples.csv", "sensors": {"near": [0.01]}, "find": ["initial"]}
    keys = {"box": [[0, 0.03]], "horizon": 160, "diffusion": 1e-6, "initial": 0, "tolerance": 1e-2}
    problem = heatmix.Problem(
        **keys, measurements=seen | {"regularisation": 100}, degree=6, cells=12, steps=160
    )
    with warnings.catch_warnings(action="ignore", category=heatmix.HeatmixWarning):
        assert heatmix.reconstruct(problem).converged is (place == 0.01)


@pytest.mark.parametrize(("problem", "method"), PATHS.values(), ids=PATHS)
def test_sound_path_has_a_small_bound(problem, method):
    assert solve_quietly(problem(), **method, tolerance=5e-3).converged


@pytest.mark.parametrize(
    "fault", [stiffness, load, quadrature, region, control, control_outside_its_region, cost]
)
@pytest.mark.parametrize(("problem", "method"), PATHS.values(), ids=PATHS)
def test_planted_fault_is_caught(problem, method, fault, monkeypatch):
    fault(monkeypatch)
    solution = solve_quietly(problem(), **method, tolerance=5e-3)
    assert solution.converged is False


def test_fault_in_the_assembled_mass_matrix_is_caught(monkeypatch):
    assembled(monkeypatch, "_mass")
    problem, method = PATHS["II on a mesh"]
    assert solve_quietly(problem(), **method, tolerance=5e-3).converged is False
