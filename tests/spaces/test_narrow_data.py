"""Narrow, brief and rough data are integrated rightly, or else the solve says that they are not."""

import numpy as np
import pytest
from support import DATA, ROD, SQUARE, figures, rod, solve_quietly, square, write_problem

import heatmix
from heatmix.expressions.expression import ONE
from heatmix.meshes.mesh import Mesh
from heatmix.model.breakpoints import breakpoints
from heatmix.problem.problem import model_of
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import GridRule
from heatmix.spaces.quadrature.mesh_rule import MeshRule

CENTRE = np.array([0.71, 0.63, 0.37])
MODES = np.arange(1, 61)
RATES = 0.1 * (np.pi * MODES) ** 2


def series_cost(free_final, quench=1.0):
    """The cost on the rod, given the free final state's coefficients of √2 sin(kπx).

    `quench` multiplies the state at t = 0.0713.
    """
    x, t = (
        Gauss(np.linspace(0.2, 0.5, 7), 20),
        Gauss(np.union1d(np.linspace(0, 0.5, 41), 0.0713), 12),
    )
    sines, to_go = np.sqrt(2) * np.sin(np.pi * np.outer(MODES, x.points)), 0.5 - t.points
    decays = np.exp(-np.outer(RATES, to_go)) * np.where(t.points < 0.0713, quench, 1)
    in_time = (decays * t.weights * np.exp(-1.5 / to_go) / to_go**3) @ decays.T
    gramian = (sines * x.weights) @ sines.T * in_time
    adjoint = np.linalg.solve(gramian + 1e-4 * np.eye(len(MODES)), free_final)
    return np.sqrt(adjoint @ gramian @ adjoint)


FREE = (MODES == 1) * np.exp(-RATES / 2) / np.sqrt(2)
PULSE = 500 * 2e-4 * np.sqrt(np.pi) * np.exp(0.2 * RATES[0])
POINT = np.sqrt(2) * np.sin(0.71 * np.pi * MODES) * np.exp(-RATES / 2)


@pytest.mark.parametrize(
    ("keys", "free_final"),
    [
        ({"source": "500*sin(pi*x)*exp(-((t - 0.2)/2e-4)^2)"}, FREE * (1 + PULSE)),
        (
            {"source": lambda x, t: 500 * np.sin(np.pi * x) * np.exp(-(((t - 0.2) / 2e-4) ** 2))},
            FREE * (1 + PULSE),
        ),
        ({"initial": "sin(pi*x) + 1e4*exp(-((x - 0.71)/1e-5)^2)"}, FREE + 0.1 * np.pi**0.5 * POINT),
        ({"initial": "sin(pi*x) + 1e5*(abs(x - 0.71) < 1e-6)"}, FREE + 0.2 * POINT),
        (
            {
                "initial": lambda x: np.sin(np.pi * x) + 1e7 * (abs(x - 0.71) < 1e-8),
                "breakpoints": {"x": [0.71 - 1e-8, 0.71 + 1e-8]},
            },
            FREE + 0.2 * POINT,
        ),
    ],
)
def test_narrow_data_give_the_cost_of_the_series(keys, free_final):
    solution = heatmix.solve(rod(**keys))
    assert solution.converged
    assert solution.cost == pytest.approx(series_cost(free_final), rel=1e-4)


@pytest.mark.parametrize(
    "potential",
    ["17724.54*(abs(t - 0.0713) < 1e-5)", "2e4*exp(-((t - 0.0713)/1e-5)^2)"],
)
def test_a_brief_quench_only_scales_the_state(potential):
    solution, quench = heatmix.solve(rod(potential=potential)), np.exp(-0.2 * np.sqrt(np.pi))
    assert solution.converged
    assert solution.cost == pytest.approx(series_cost(quench * FREE, quench), rel=1e-4)


def test_a_brief_patch_costs_the_same_as_a_callable():
    def source(x, t):
        return 2e4 * (np.abs(x - [0.7, 0.6]) < 0.025).all(axis=1) * (t > 0.07) * (t < 0.08)

    solution = heatmix.solve(square(source=source))
    assert solution.converged
    assert solution.cost == pytest.approx(14.880, rel=1e-4)


def spots(d, width, centre=CENTRE):
    """Formulas for spots about a centre, with their integrals."""
    offsets = [f"({name} - {c})" for name, c in zip("xyz"[:d], centre, strict=False)]
    radius2 = "(" + " + ".join(f"{offset}^2" for offset in offsets) + ")"
    return {
        "smooth": (f"exp(-{radius2}/{width}^2)", (np.pi**0.5 * width) ** d),
        "round": (f"{radius2} < {width}^2", [2, np.pi, 4 * np.pi / 3][d - 1] * width**d),
        "square": (" and ".join(f"abs{offset} < {width}" for offset in offsets), (2 * width) ** d),
    }


def model_in(d, **keys):
    return model_of(heatmix.Problem(**ROD | {"box": [[0, 1]] * d, "region": "x < 0.5"} | keys))


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("kind", ["smooth", "round", "square"])
@pytest.mark.parametrize("width", [0.04, 1e-4])
@pytest.mark.parametrize("domain", ["box", "mesh"])
def test_a_spot_in_a_large_cell_has_its_integral(d, kind, width, domain):
    formula, exact = spots(d, width)[kind]
    if domain == "box":
        model = model_in(d, initial=formula)
        rule = GridRule(model.domain, (Gauss(np.array([0.0, 1.0]), 5),) * d)
        weights = rule.weights * rule.fit(model.initial, ONE, np.zeros(1))
    else:
        corners = np.vstack([np.zeros(d), 2.5 * np.eye(d)])
        shape = ["interval", "triangle", "tetrahedron"][d - 1]
        mesh = Mesh("one cell", shape, corners, np.arange(d + 1)[None], "basix")
        model = model_in(d, box=None, mesh=mesh, initial=formula)
        rule = MeshRule(model, mesh, np.arange(1), 12)
        weights = rule.weights(model.initial, np.zeros(1))
    cuts_cells = kind == "round" or (kind, domain) == ("square", "mesh")
    slack = {1: 1e-8, 2: 1e-5, 3: 1e-3}[d] if cuts_cells else 1e-8
    assert weights.sum() == pytest.approx(exact, rel=slack, abs=0)


@pytest.mark.parametrize(("d", "kind"), [(1, "smooth"), (1, "round"), (2, "smooth"), (2, "round")])
def test_a_moving_spot_has_its_integral(d, kind):
    formula, exact = spots(d, 4e-3 if (d, kind) != (2, "round") else 0.03, ["0.2 - t", "0.6"])[kind]
    model, time = model_in(d, source=formula), Gauss(np.array([0, 0.5]), 3)
    rule = GridRule(model.domain, (Gauss(np.array([0.0, 1.0]), 3),) * d)
    by_time = (rule.weights * rule.fit_over(time, model.equation.source)).reshape(3, -1).sum(axis=1)
    assert time.weights @ by_time == pytest.approx(exact / 2, rel=1e-5)


def test_every_interface_of_a_square_wave_is_followed_on_a_modest_grid():
    model = model_of(rod(source="sin(4000*pi*t) > 0.5"))
    assert len(model.domain.interfaces(model.equation.source).planes["t"]) == 2000
    assert len(breakpoints(model, "t")) < 100
    time, rule = (
        Gauss(np.array([0, 0.5]), 3),
        GridRule(model.domain, (Gauss(np.array([0.0, 1.0]), 1),)),
    )
    assert time.weights @ rule.fit_over(time, model.equation.source).ravel() == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    "keys", [{}, {"decay": 0.01}, {"initial": "sin(9*x)/x"}, {"source": "exp(-20*(x - t)^2)"}]
)
def test_ordinary_data_ask_for_no_lines(keys):
    model = model_of(rod(**keys))
    assert breakpoints(model, "x").tolist() == [0, 0.2, 0.5, 1]
    assert breakpoints(model, "t").tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("initial", "sin(1/(x + 1e-30))"),
        ("source", "sin(1e9*t)"),
        ("source", "sin(1e9*t) > 0"),
        ("initial", lambda x: np.sin(1e12 * x) % 1e-3),
    ],
)
def test_data_that_cannot_be_resolved_are_named(key, value):
    solution = solve_quietly(rod(**{key: value}))
    assert solution.converged is False
    assert solution.error_bound is None
    assert f"equation.{key}" in solution.warnings[0]


def test_the_command_exits_3_on_unresolved_data(tmp_path):
    path = write_problem(tmp_path, ROD | {"source": "sin(1e9*t)", "breakpoints": {"t": [0.1]}})
    assert "equation.source" in figures("solve", path, status=3)["warnings"][0]


@pytest.mark.parametrize("centre", np.linspace(0.6, 0.8, 5))
def test_a_spike_at_the_limit_of_the_search_is_followed_or_named(centre):
    solution = solve_quietly(
        rod(initial=lambda x: np.sin(np.pi * x) + 5e4 * (abs(x - centre - 1e-3 / 7) < 2e-6))
    )
    spike = np.sqrt(2) * np.sin((centre + 1e-3 / 7) * np.pi * MODES) * np.exp(-RATES / 2)
    if solution.converged:
        assert solution.cost == pytest.approx(series_cost(FREE + 0.2 * spike), rel=1e-4)
    else:
        assert "equation.breakpoints" in solution.warnings[0]


ON_MESH = {"box": None, "mesh": DATA / "square-4.1.msh"}


@pytest.mark.parametrize("domain", [{}, ON_MESH])
@pytest.mark.parametrize("kind", ["smooth", "round", "square"])
def test_a_narrow_dip_is_refused_and_a_tiny_region_accepted(domain, kind):
    spot, _ = spots(2, 1e-5)[kind]
    with pytest.raises(heatmix.InputError, match=r"not positive definite near x = 0\.7"):
        heatmix.Problem(**SQUARE | domain | {"diffusion": f"0.1 + 0.01*x - 0.2*({spot})"})
    heatmix.Problem(**SQUARE | domain | {"region": f"({spot}) > 0.5 and abs(t - 0.2) < 1e-6"})


@pytest.mark.parametrize("value", [[0.1], {"y": [0.1]}, {"t": [0.7]}, {"x": ["a"]}])
def test_bad_breakpoints_are_refused(value):
    with pytest.raises(heatmix.InputError, match=r"equation\.breakpoints"):
        rod(breakpoints=value)
