"""A fault that is planted in the solver's path has to show in the bound."""

from dataclasses import replace

import pytest
from support import on_mesh, rod, solve_quietly, square

from heatmix.expressions.formula import parse_condition
from heatmix.forms.heat import HeatForm
from heatmix.model.equation import Diffusion
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solvers.product import system as product
from heatmix.solvers.tensor import system as tensor
from heatmix.spaces.box_sampling import BoxSampling
from heatmix.spaces.box_space import BoxSpace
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
    scaled(patch, HeatForm, "stiffness")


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
