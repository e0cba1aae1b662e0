"""Formulations I, II and III with walls, a capacity and a flow, in each solver."""

import numpy as np
import pytest
from bodies import BUSY_PLATE, BUSY_ROD, CONVECTIVE, FLUX_CONTROL, PATCHED_PLATE, ROUGH_ROD, STEEL
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROD, SQUARE, figures, rod, square, write_problem

import heatmix


def unchecked(keys, **method):
    return heatmix.solve(heatmix.Problem(**keys), check=False, **method)


@pytest.mark.parametrize(
    ("keys", "formulation", "degree", "solver"),
    [
        (BUSY_ROD, "I", 3, "fieldsplit"),
        (FLUX_CONTROL, "I", 3, "direct"),
        (BUSY_PLATE, "I", 3, "fieldsplit"),
        (BUSY_ROD | {"epsilon": 0, "target": 0, "walls": CONVECTIVE}, "III", 3, "fieldsplit"),
        (ROUGH_ROD, "II", 2, "fieldsplit"),
        (FLUX_CONTROL, "II", 2, "direct"),
        (STEEL, "II", 2, "direct"),
        (BUSY_PLATE, "II", 1, "direct"),
        (PATCHED_PLATE, "II", 1, "fieldsplit"),
    ],
)
def test_cylinder_and_product_give_one_answer(keys, formulation, degree, solver):
    low, high = np.transpose(keys["box"])
    method = {"formulation": formulation, "degree": degree, "steps": 4}
    method["cells"] = 10 if len(low) == 1 else 4
    ours, theirs = (unchecked(keys, solver=name, **method) for name in (solver, "tensor"))
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-7)
    assert ours.final_norm == pytest.approx(theirs.final_norm, rel=1e-6)
    x, t = np.linspace(low, high, 7), keys["horizon"] * np.linspace(0, 1, 7)[::-1]
    assert ours.state(x, t) == pytest.approx(theirs.state(x, t), rel=1e-6, abs=1e-7)


@pytest.mark.slow
def test_cylinder_gives_one_answer_on_two_ranks(tmp_path):
    method = {"formulation": "II", "degree": 1, "cells": 4, "steps": 4, "solver": "fieldsplit"}
    path = write_problem(tmp_path, PATCHED_PLATE | method)
    cost = figures("solve", path, "--no-check", ranks=2)["cost"]
    assert cost == pytest.approx(unchecked(PATCHED_PLATE | method).cost, rel=1e-8)


@pytest.mark.parametrize("keys", [BUSY_ROD, FLUX_CONTROL])
def test_strong_and_weak_walls_have_one_limit(keys):
    keys = keys | {"epsilon": 1e-2, "target": "x*(1 - x)^3", "degree": 7, "cells": 20, "steps": 20}
    strong, weak = (unchecked(keys, formulation=name) for name in ("I", "II"))
    assert strong.cost == pytest.approx(weak.cost, rel=1e-3)


def test_check_certifies_formulation_one_with_a_capacity():
    problem = rod(capacity="2 + x", walls=CONVECTIVE, formulation="I", tolerance=1e-5)
    solution = heatmix.solve(problem)
    assert solution.converged
    assert solution.cost == pytest.approx(heatmix.solve(problem, formulation="II").cost, rel=2e-5)


@pytest.mark.parametrize(
    "keys",
    [
        ROD | {"walls": {"rest": "insulated"}},
        ROD | {"walls": CONVECTIVE, "region": None, "boundary": ["x_max"], "diffusion": 0.5},
        ROD | {"walls": CONVECTIVE, "capacity": "1 + x/2", "velocity": [0.2]},
        ROD | {"walls": {"x_max": {"flux": "exp(-1/(T - t))"}}},
        STEEL | {"target": 0, "epsilon": 0, "weight": None, "walls": {"rest": {"transfer": 80}}},
        SQUARE | {"walls": CONVECTIVE, "diffusion": 0.3},
    ],
)
def test_null_control_reaches_zero_in_the_simulation(keys):
    solution = heatmix.solve(heatmix.Problem(**keys | {"epsilon": 0, "tolerance": 1e-4}))
    assert solution.converged
    assert solution.formulation == "III"


@settings(max_examples=5)
@given(st.floats(-6, 9))
def test_null_control_scales_with_the_units_of_heat(exponent):
    def cost(unit):
        walls = {"x_min": "insulated", "x_max": {"transfer": 0.5 * unit}}
        keys = ROD | {"capacity": unit, "diffusion": 0.1 * unit, "walls": walls, "epsilon": 0}
        return unchecked(keys, degree=5, cells=10, steps=5, r=unit**-2, solver="tensor").cost

    assert cost(10**exponent) == pytest.approx(10**exponent * cost(1.0), rel=1e-7)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"walls": {"x_max": {"transfer": "1 + y"}}}, "same all over that face"),
        ({"walls": {"x_max": {"transfer": "1 + t"}}}, "at all times"),
        ({"walls": {"x_max": "insulated"}, "velocity": ["y", 0]}, "flow through x_max"),
        ({"walls": {"y_max": "insulated"}, "diffusion": [[1, 0.1], [0.1, 1]]}, "slanted"),
        ({"walls": {"gap": {"where": "x < 1e-9 and y < 0.5", "flux": 0}}}, "part of x_min"),
        ({"capacity": "where(x < 0.5, 1, 2)"}, "jump in equation.capacity"),
    ],
)
def test_what_hermite_elements_cannot_hold_is_refused(keys, words):
    with pytest.raises(heatmix.InputError, match=words):
        square(formulation="I", **keys)
    with pytest.raises(heatmix.InputError, match=words):
        square(formulation="III", epsilon=0, **keys)


def test_cylinder_refuses_to_control_a_held_wall_weakly():
    with pytest.raises(heatmix.InputError, match="cannot control a held wall"):
        heatmix.solve(rod(region=None, boundary=["x_min"], formulation="II", solver="direct"))
