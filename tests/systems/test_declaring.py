"""What a `System` refuses, and that it names the cause."""

import dataclasses

import numpy as np
import pytest
import ufl
from equations import fem, lump, region, rod, stokes
from ufl import dx

import heatmix


def _trial(keys):
    return ufl.TrialFunction(keys["state"].function_space)


def _test(keys):
    return ufl.TestFunction(keys["state"].function_space)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda k: {"residual": _trial(k) * _test(k) * dx}, "residual is a form of rank 2, not 1"),
        (lambda k: {"residual": k["rate"] * dx}, "residual is a form of rank 0, not 1"),
        (lambda k: {"residual": k["rate"] * _test(k)}, "residual must be a UFL form"),
        (lambda k: {"miss": k["state"] * _test(k) * dx}, "miss is a form of rank 1, not 0"),
        (lambda k: {"residual": k["control"] * _test(k) * dx}, "does not use the rate"),
        (lambda k: {"residual": k["rate"] * _test(k) * dx}, "does not use the control"),
        (lambda k: {"effort": k["control"] ** 4 * dx}, "effort is not quadratic"),
        (lambda k: {"effort": k["control"] * dx}, "effort is not quadratic"),
        (lambda k: {"effort": abs(k["control"]) * k["control"] * dx}, "effort is not quadratic"),
        (lambda k: {"effort": k["state"] ** 2 * dx}, "effort may depend on the control alone"),
        (lambda k: {"miss": ufl.exp(k["state"]) * dx}, "miss is not quadratic"),
        (lambda k: {"rate": k["state"]}, "three separate functions"),
        (lambda k: {"rate": k["control"].copy()}, "rate must be in the space of the state"),
        (lambda k: {"state": 1.0}, "state must be a dolfinx.fem.Function"),
        (lambda _: {"epsilon": 0}, "give reach"),
        (lambda _: {"reach": 0.1}, "one of epsilon and reach"),
        (lambda _: {"horizon": -1}, "horizon"),
        (lambda _: {"time": 0.0}, "time must be a scalar"),
        (lambda _: {"lower": 1}, "let the bounds include 0"),
        (lambda _: {"bcs": [0]}, "bcs must list"),
    ],
)
def test_bad_keys_are_refused_when_the_system_is_made(change, words):
    keys = rod(4)
    with pytest.raises(heatmix.InputError, match=words):
        heatmix.System(**keys | change(keys))


def test_effort_that_is_no_norm_is_refused():
    keys = rod()
    v = keys["control"]
    nowhere = region(v.function_space.mesh, lambda x: x[0] > 2)
    for effort, words in [
        ((v - 1) ** 2 * dx, "not a quadratic form"),
        (-(v**2) * dx, "can be negative"),
        (v * v * nowhere, "zero for every control"),
    ]:
        with pytest.raises(heatmix.InputError, match=words):
            heatmix.solve(heatmix.System(**keys | {"effort": effort}))


def test_unknown_key_of_solve_gets_a_suggestion():
    with pytest.raises(heatmix.InputError, match="tolerance"):
        heatmix.solve(heatmix.System(**rod(4)), tolerence=1e-3)


@pytest.mark.slow
def test_unstable_elements_give_a_singular_step():
    with pytest.raises(heatmix.SolverError, match=r"step from t = 0 is singular.*not stable"):
        heatmix.solve(heatmix.System(**stokes(4, degrees=(1, 1))))


@pytest.mark.slow
def test_inflow_with_no_way_out_is_refused():
    keys = stokes(4, wall=lambda x: np.array([(1 - x[0]) * x[1] * (1 - x[1]), 0 * x[0]]))
    with pytest.raises(heatmix.InputError, match="Balance the inflow"):
        heatmix.solve(heatmix.System(**keys))


@pytest.mark.slow
def test_lid_that_moves_along_itself_is_no_inflow():
    keys = stokes(4, wall=lambda x: np.array([x[1] * x[0] * (1 - x[0]) * (x[1] > 0.99), 0 * x[0]]))
    assert heatmix.solve(heatmix.System(**keys), steps=2, check=False).cost > 0


def test_start_is_that_of_the_declaration_and_the_functions_are_left_alone():
    keys = lump()
    system = heatmix.System(**keys)
    first = heatmix.solve(system)
    keys["state"].x.array[:], keys["time"].value = 7, 3
    again = heatmix.solve(system, tolerance=1e-5)
    assert again.cost == pytest.approx(first.cost, rel=1e-4)
    assert (set(keys["state"].x.array), float(keys["time"])) == ({7}, 3)
    assert set(again.state_at(0).x.array) == {1}
    assert isinstance(again.adjoint_at(0.5), fem.Function)
    with pytest.raises(dataclasses.FrozenInstanceError):
        system.horizon = 2
    with pytest.raises(heatmix.InputError, match="between 0 and the horizon"):
        again.control_at(1.5)
