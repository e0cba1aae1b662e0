"""On fixed grids: figures from independent codes, orders of convergence, and the two paths."""

import numpy as np
import pytest
from support import ROD, SQUARE, control_error, fixed, rod, solve_quietly

import heatmix


@pytest.mark.parametrize("solver", ["fieldsplit", "direct", "tensor"])
@pytest.mark.parametrize(
    ("degree", "epsilon", "cells", "cost", "residual"),
    [
        (3, 1e-2, 20, pytest.approx(1.96742774, abs=5e-9), pytest.approx(0.03741, abs=5e-6)),
        (3, 1e-4, 40, pytest.approx(4.943, abs=5e-4), pytest.approx(0.9296, abs=5e-5)),
        (5, 1e-2, 10, pytest.approx(1.9672467, abs=5e-8), None),
        (9, 1e-4, 10, pytest.approx(4.9773461, rel=2e-8), None),
    ],
)
def test_formulation_one_has_the_values_of_independent_codes(
    solver, degree, epsilon, cells, cost, residual
):
    solution = heatmix.solve(
        rod(epsilon=epsilon), check=False, **fixed(cells, degree, r=1, solver=solver)
    )
    assert solution.cost == cost
    assert residual is None or solution.residual == residual


@pytest.mark.slow
@pytest.mark.parametrize(
    ("r", "costs"), [(1, [15.482, 17.182, 18.292]), (1e-2, [17.970, 18.792, 19.354])]
)
def test_formulation_three_has_the_values_of_a_spline_code(r, costs):
    method = {"r": r, "solver": "fieldsplit", "check": False}
    found = [heatmix.solve(rod(epsilon=0), **fixed(n, **method)).cost for n in (40, 80, 160)]
    assert found == pytest.approx(costs, rel=2e-4)


def test_unknowns_and_iterations_are_counted_as_in_the_paper():
    solution = heatmix.solve(rod(epsilon=1e-2), **fixed(20, r=1, solver="fieldsplit"))
    assert solution.dofs == 1155
    assert 3 <= solution.iterations <= 5


def test_bfs_converges_at_order_four_in_the_control_and_two_in_the_state():
    rows = heatmix.study(rod(epsilon=1e-2, r=1, solver="fieldsplit"), cells=[20, 40]).rows
    assert rows[1]["control_order"] == pytest.approx(4, abs=0.1)
    assert rows[1]["state_order"] == pytest.approx(2, abs=0.1)


def test_linear_elements_converge_at_order_two_with_the_known_errors():
    problem = rod(formulation="II", solver="direct")
    series = heatmix.exact(problem, modes=64)
    errors = [
        control_error(solve_quietly(problem, **fixed(n, 1)), series) for n in (10, 20, 40, 80)
    ]
    assert errors[:2] == pytest.approx([7.1678e-2, 1.8796e-2], rel=1e-4)  # from scikit-fem's Q1
    assert np.log2(errors[2] / errors[3]) == pytest.approx(2, abs=0.02)


@pytest.mark.slow
def test_moving_region_keeps_the_order():
    problem = rod(region=[["0.1 + t", "0.4 + t"]], epsilon=1e-2, r=1)
    assert heatmix.study(problem, cells=[15, 30]).rows[1]["control_order"] > 3.7


@pytest.mark.slow
def test_refinement_against_the_forms_defeats_rounding_on_a_fine_grid():
    method = {"degree": 3, "cells": 640, "steps": 20, "r": 1, "check": False}
    assembled, product = (
        heatmix.solve(rod(), solver=s, **method) for s in ("fieldsplit", "tensor")
    )
    assert assembled.cost == pytest.approx(product.cost, rel=1e-7)


@pytest.mark.parametrize("formulation", ["I", "II"])
def test_whole_domain_with_a_uniform_weight_has_the_closed_form(formulation):
    rate, epsilon = 0.1 * (2 * np.pi) ** 2 + 1, 1e-2
    keys = {"initial": "sin(2*pi*x)", "potential": 1, "region": [[0, 1]], "weight": "uniform"}
    solution = heatmix.solve(rod(**keys, epsilon=epsilon), formulation=formulation, tolerance=1e-7)
    gramian, free = (1 - np.exp(-rate)) / (2 * rate), np.sqrt(0.5) * np.exp(-rate / 2)
    assert solution.cost == pytest.approx(free * np.sqrt(gramian) / (gramian + epsilon), rel=1e-7)
    assert solution.final_norm == pytest.approx(free * epsilon / (gramian + epsilon), rel=1e-6)


GRADED = {"degree": 3, "grid": [[0, 0.1, 0.35, 0.45, 0.8, 1]], "times": [0, 0.2, 0.3, 0.45, 0.5]}
PLATE = SQUARE | {
    "degree": 3,
    "grid": [[0, 0.3, 0.45, 1], [0, 0.5, 0.7, 1]],
    "steps": 3,
    "epsilon": 1e-2,
}
CARLEMAN = {
    "weight": "(T - t)^1.5*exp((0.75 + 0.2*x)/(T - t))",
    "state_weight": "exp((0.75 + 0.2*x)/(T - t))",
}
EVERYTHING = {
    "diffusion": [["0.1 + 0.05*x*y", 0.02], [0.02, "0.1 - 0.03*x"]],
    "potential": "x*t - y",
    "region": "(x - 0.4)^2 + (y - 0.5)^2 < 0.06",
    "weight": "exp((1 + x*y)/(4*(T - t)))",
    "source": "x*t",
    "target": "x*y*(1 - x)*(1 - y)",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        GRADED | {"region": [[[0.12, 0.2]], [[0.7, 0.9]]], "source": "x*t", "target": "x*(1 - x)"},
        GRADED | {"diffusion": "0.1 + 0.05*x^2", "potential": "where(x < t, 1, -1)"},
        GRADED | {"region": [["t - 0.1", "3*t"]], "degree": [5, 3]},
        GRADED | {"epsilon": 0, "source": "x*exp(-1/(T - t))"},
        GRADED | {"epsilon": 0, **CARLEMAN},
        GRADED | {"region": None, "boundary": ["x_min", "x_max"]},
        GRADED | {"region": None, "boundary": ["x_max"], "epsilon": 0},
        GRADED | {"diffusion": "where(x < 0.6, 0.1, 0.02)", "degree": 2, "source": 1, "target": 1},
        PLATE,
        PLATE | EVERYTHING,
        PLATE | EVERYTHING | {"degree": 1},
        PLATE | {"epsilon": 0, "region": None, "boundary": ["x_max", "y_min"]},
    ],
)
def test_product_gives_the_answer_of_the_cylinder(keys):
    problem = heatmix.Problem(**ROD | keys)
    cylinder, product = (
        heatmix.solve(problem, solver=s, check=False) for s in ("fieldsplit", "tensor")
    )
    assert product.cost == pytest.approx(cylinder.cost, rel=1e-6)
    assert product.final_norm == pytest.approx(cylinder.final_norm, rel=1e-6)
    x, t = np.random.default_rng(0).random((50, len(problem.box))), np.linspace(0, 0.4, 50)
    assert product.state(x, t) == pytest.approx(cylinder.state(x, t), rel=1e-5, abs=1e-5)


def test_formula_of_the_exponential_weight_gives_its_null_control():
    keys = {"weight": "(T - t)^1.5*exp(0.75/(T - t))", "state_weight": "exp(0.75/(T - t))"}
    assert heatmix.solve(rod(epsilon=0, **keys), **fixed(40, r=1)).cost == pytest.approx(
        15.482, rel=2e-4
    )
