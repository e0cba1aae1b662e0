"""Walls, capacity and flow. The figures come from eigenfunction series and a spectral code."""

import numpy as np
import pytest
from bodies import COOLED_PLATE, STEEL
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, assert_figures, gauss, on_mesh, rod, square

import heatmix
from heatmix.adapt.refinement import refinement_of
from heatmix.formulations import WEAK
from heatmix.optimiser.interfaces import Loads
from heatmix.problem.problem import model_of, varied
from heatmix.solvers.product.system import ProductSystem
from heatmix.spaces.build import space_of

SLAB = {key: value for key, value in STEEL.items() if key != "epsilon"}


def test_insulated_rod():
    solution = heatmix.solve(
        rod(initial="1 + cos(pi*x)", walls={"rest": "insulated"}, tolerance=1e-5)
    )
    assert_figures(
        solution, cost=9.219505, final_norm=0.052325636, states=[(0.8, 0.5, 0.060783232)]
    )


@pytest.mark.parametrize("zero", [0, 273.15], ids=["celsius", "kelvin"])
def test_steel_slab_costs_the_same_on_either_scale(zero):
    walls = SLAB["walls"] | {"x_max": {"transfer": 80, "ambient": 20 + zero}}
    keys = {"initial": 20 + zero, "target": 200 + zero, "walls": walls, "epsilon": 1e-14}
    solution = heatmix.solve(heatmix.Problem(**SLAB | keys))
    states = [(0.0, 900, 198.73243 + zero), (0.1, 450, 168.34511 + zero)]
    assert_figures(solution, cost=15467671, final_norm=0.17164892, states=states)


def test_wall_of_two_materials_between_a_varying_temperature_and_a_flux():
    problem = rod(
        horizon=1,
        capacity="where(x < 0.6, 1, 3)",
        diffusion="where(x < 0.6, 0.2, 0.05)",
        initial=1,
        target="1 + x",
        walls={"x_min": {"temperature": "1 + 0.5*sin(2*pi*t)"}, "x_max": {"flux": "0.3*t"}},
        region=[[0.4, 0.8]],
        epsilon=1e-3,
    )
    states = [(0.3, 0.5, 1.5677575), (1.0, 1.0, 1.8920995)]
    assert_figures(heatmix.solve(problem), cost=4.5963405, final_norm=0.12281576, states=states)


def test_flow_in_a_pipe():
    solution = heatmix.solve(rod(velocity=[1], walls={"x_max": "insulated"}))
    assert_figures(solution, cost=4.05996, final_norm=0.020360962, states=[(0.9, 0.25, 0.51041064)])


def test_flow_on_a_mesh_that_is_alike_across_costs_what_the_pipe_does():
    walls = {"inlet": {"where": "x < 1e-9", "temperature": 0}, "rest": "insulated"}
    keys = {"initial": "sin(pi*x)", "region": "x > 0.2 and x < 0.5", "tolerance": 1e-2}
    solution = heatmix.solve(on_mesh("square-4.1.msh", velocity=[1, 0], walls=walls, **keys))
    assert_figures(solution, cost=4.05996, final_norm=0.020360962)


def test_cooled_plate():
    assert_figures(heatmix.solve(square(**COOLED_PLATE)), cost=3.8255707, final_norm=0.11807523)


@pytest.mark.slow
def test_convective_disk_with_a_core_of_another_capacity():
    problem = square(
        box=None,
        mesh=DATA / "rings.msh",
        capacity={"groups": {"core": 2, "ring": 1, "rim": 1}},
        initial="1 - x^2 - y^2",
        target=0.5,
        walls={"wall": {"transfer": 0.3, "ambient": 1}},
        region={"group": "ring"},
        epsilon=1e-3,
        tolerance=1e-3,
    )
    states = [((0.9, 0), 0.5, 0.53458311)]
    assert_figures(heatmix.solve(problem), cost=2.5959565, final_norm=0.18696552, states=states)


def test_start_that_disagrees_with_a_held_wall_follows_the_sine_series():
    solution = heatmix.solve(
        rod(initial=0, target=1, walls={"rest": {"temperature": 1}}, reach=10, epsilon=None)
    )
    x, n = np.linspace(0, 1, 11), np.arange(1, 200, 2)[:, None] * np.pi
    for t in (0.05, 0.5):
        series = 1 - (4 / n * np.sin(n * x) * np.exp(-0.1 * n**2 * t)).sum(axis=0)
        assert solution.state(x, t) == pytest.approx(series, abs=1e-3)


def test_reach_rms_is_met_in_degrees():
    solution = heatmix.solve(heatmix.Problem(**SLAB, reach_rms=0.5))
    x, dx = gauss(solution.grid[0])
    miss = solution.state(x, 900) - 200
    assert solution.converged
    assert 0.4999 < solution.final_rms <= 0.5
    assert np.sqrt(miss**2 @ dx / 0.1) == pytest.approx(0.5, rel=1e-3)
    everywhere = np.linspace(0, 0.1, 2001)
    assert solution.final_max == pytest.approx(
        np.abs(solution.state(everywhere, 900) - 200).max(), rel=1e-2
    )
    times = np.concatenate([np.linspace(0, 900, 31), 900 - np.geomspace(1e-3, 90, 30)])
    peak = max(np.abs(solution.control(everywhere, t)).max() for t in times)
    assert solution.peak_control == pytest.approx(peak, rel=1e-3)


def test_heat_given_and_heat_through_the_walls_is_heat_stored():
    walls = {"x_min": {"flux": "20*t"}, "x_max": {"transfer": "80 + t/10", "ambient": 20}}
    heaters = {"burner": {"boundary": ["x_max"], "lower": 0, "upper": 2e4, "price": 100}}
    keys = {"capacity": "where(x < 0.04, 2e6, 3.6e6)", "walls": walls, "heaters": heaters}
    solution = heatmix.solve(heatmix.Problem(**SLAB | keys, epsilon=1e-12, tolerance=1e-3))
    (x, dx), (t, dt) = gauss(solution.grid[0]), gauss(solution.times)
    stored = (np.where(x < 0.04, 2e6, 3.6e6) * (solution.state(x, 900) - 20)) @ dx
    through = (20 * t + (80 + t / 10) * (20 - solution.state([0.1], t))) @ dt
    assert solution.energy + through == pytest.approx(stored, rel=1e-5)
    assert solution.heaters["burner"]["energy"] == pytest.approx(
        solution.heater("burner", t) @ dt, rel=1e-3
    )


def test_heat_given_through_a_held_wall_is_heat_stored():
    keys = {"initial": 0, "target": "x", "region": None, "boundary": ["x_max"], "epsilon": 1e-2}
    solution = heatmix.solve(rod(capacity=2, walls={"x_min": "insulated"}, **keys))
    x, dx = gauss(solution.grid[0])
    assert solution.energy == pytest.approx(2 * solution.state(x, 0.5) @ dx, rel=1e-5)


def test_two_heaters_on_one_held_wall_give_its_heat_once():
    heaters = {
        name: {"boundary": ["x_max"], "price": price} for name, price in (("a", 1), ("b", 2))
    }
    keys = {"initial": 0, "target": "x", "region": None, "heaters": heaters, "epsilon": 1e-2}
    solution = heatmix.solve(rod(walls={"x_min": "insulated"}, **keys))
    x, dx = gauss(solution.grid[0])
    assert solution.energy == pytest.approx(solution.state(x, 0.5) @ dx, rel=1e-5)
    assert solution.heaters["a"]["energy"] is None


def test_table_gives_what_its_formula_does(tmp_path):
    (table := tmp_path / "air.csv").write_text("time;air\ns;°C\n0;0\n0,13;2,6\n0,5;2,6\n", "utf-8")
    costs = [
        heatmix.solve(rod(walls={"x_min": {"transfer": 1, "ambient": ambient}})).cost
        for ambient in ({"table": table, "column": "air"}, "min(20*t, 2.6)")
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_flow_that_no_grid_resolves_is_named_as_the_cause():
    with pytest.warns(heatmix.HeatmixWarning, match="Péclet"):
        solution = heatmix.solve(
            rod(diffusion=1e-4, velocity=[1], degree=2, cells=10, steps=10, tolerance=1e-3)
        )
    assert solution.converged is False


OPERATORS = {
    "rod": lambda u: rod(
        velocity=[f"{u}*(1 + x)"], capacity="1 + x", walls={"x_max": {"transfer": "t"}}
    ),
    "plate": lambda u: square(velocity=[u, "x"], walls={"y_min": {"transfer": 2}}),
    "mesh": lambda u: on_mesh(
        "square-4.1.msh", velocity=[u, "x"], capacity=2, walls={"rest": {"transfer": 2}}
    ),
}


@pytest.mark.parametrize("problem", OPERATORS.values(), ids=OPERATORS)
@settings(max_examples=3)
@given(speed=st.sampled_from([-1, 0.5, 2]), seed=st.integers(0, 99))
def test_adjoint_is_the_transpose_of_the_state(problem, speed, seed):
    problem = varied(problem(speed), degree=2, steps=3)
    scheme = refinement_of(problem).first(WEAK, 1e-4, {})
    space, time = space_of(model_of(problem), scheme), scheme.adjoint_bases[-1]
    y, phi = np.random.default_rng(seed).standard_normal((2, time.size, *space.shape))
    image, back = space.operator.apply(y), space.operator.apply(phi, adjoint=True)
    assert np.vdot(image, phi) == pytest.approx(np.vdot(y, back), rel=1e-9)
    evolution = ProductSystem(space, time, {}).dual.evolution
    evolution.improve_state(Loads(y), 1e-3)
    state, adjoint = evolution.state(Loads(y)), evolution.adjoint(phi).values
    assert np.vdot(state, phi) == pytest.approx(np.vdot(y, adjoint), rel=1e-9)
