"""Bodies in each kind of coordinates and in millimetres, against series of their eigenfunctions."""

import json

import numpy as np
import pytest
from scipy.linalg import expm
from shells import (
    AREAS,
    CAPACITY,
    CONDUCTIVITY,
    HORIZON,
    STEEL,
    TRANSFER,
    Axis,
    cooling,
    rates,
    section,
)
from support import assert_figures, command, gauss, solve_quietly, write_problem

import heatmix

RADIUS, HEIGHT = 0.05, 0.04
HELD, CONVECTIVE = {"temperature": 0}, {"transfer": TRANSFER}
KINDS = pytest.mark.parametrize("coordinates", AREAS)


def radial(coordinates, wall, **keys):
    body = {"box": [[0, 50]], "coordinates": coordinates, "initial": 100, "tolerance": 1e-5}
    walls = {"x_max": wall} | ({"x_min": "insulated"} if coordinates == "cartesian" else {})
    return heatmix.Problem(**STEEL | body | {"walls": walls} | keys)


def billet(side, folder=None, **keys):
    """Half of one, on a mesh if there is a folder for it. Its end is convective."""
    body = {"mesh": section(folder)} if folder else {"box": [[0, 50], [0, 40]]}
    walls = {
        "side": {"where": "r > 49.99", **side},
        "middle": {"where": "y < 0.01"},
        "rest": CONVECTIVE,
    }
    start = {"coordinates": "cylindrical", "initial": 100, "tolerance": 1e-3, "walls": walls}
    return STEEL | body | start | keys


def billet_axes(held):
    return Axis("cylindrical", RADIUS, held, 12), Axis("cartesian", HEIGHT, False, 12)


def billet_cooling(axes, products, epsilon):
    start = 100 * np.kron(*(axis.loads() for axis in axes))
    return cooling(rates(*axes), start, np.kron(*products), epsilon)


@KINDS
@pytest.mark.parametrize("held", [True, False])
def test_free_field_in_a_layer(coordinates, held):
    axis = Axis(coordinates, RADIUS, held)
    problem = radial(coordinates, HELD if held else CONVECTIVE, region=[[10, 30]], epsilon=1e-14)
    exact = cooling(rates(axis), 100 * axis.loads(), axis.products(0.01, 0.03), 1e-14)
    assert_figures(solution := heatmix.solve(problem), **exact)
    assert solution.simulated_final_norm == pytest.approx(exact["final_norm"], rel=1e-4)
    volume = np.dot(AREAS[coordinates]((rule := gauss([0, RADIUS]))[0]), rule[1])
    assert solution.final_rms == pytest.approx(exact["final_norm"] / volume**0.5, rel=1e-4)


@KINDS
@pytest.mark.parametrize(("held", "epsilon"), [(True, 1e-5), (False, 1e-12)])
def test_control_on_the_wall(coordinates, held, epsilon):
    axis = Axis(coordinates, RADIUS, held)
    area, loads = axis.wall(held)
    problem = radial(coordinates, HELD if held else CONVECTIVE, boundary=["x_max"], epsilon=epsilon)
    exact = cooling(rates(axis), 100 * axis.loads(), area * np.outer(loads, loads), epsilon)
    assert_figures(heatmix.solve(problem), **exact)


def test_control_of_both_held_walls_of_a_hollow_ball():
    """Its modes are sin(kπ(r − a)/w)/r, from the bore a across the width w."""
    numbers, ends = np.arange(1, 25) * np.pi / 0.04, np.array([[0.01], [0.05]])
    scale = (2 * np.pi * 0.04) ** -0.5
    r, dr = gauss(np.linspace(0.01, 0.05, 21))
    start = 100 * (4 * np.pi * r * dr) @ (scale * np.sin(np.outer(r - 0.01, numbers)))
    fluxes = CONDUCTIVITY * scale * numbers * np.cos(numbers * (ends - 0.01)) / ends
    products = fluxes.T @ (4 * np.pi * ends**2 * fluxes)
    exact = cooling(CONDUCTIVITY / CAPACITY * numbers**2, start, products, 1e-5)
    keys = {"box": [[10, 50]], "walls": {"rest": HELD}, "boundary": ["rest"], "epsilon": 1e-5}
    assert_figures(heatmix.solve(radial("spherical", HELD, **keys)), **exact)


@KINDS
def test_heater_in_watts_and_the_state_that_it_leaves(coordinates):
    axis = Axis(coordinates, RADIUS, held=False)
    r, dr = gauss([0, 0.02])
    shape = axis.loads(lambda r: 1 + 1000 * r, 0, 0.02) / (
        AREAS[coordinates](r) * dr @ (1 + 1000 * r)
    )
    epsilon = 1e-12 / np.dot(AREAS[coordinates](r), dr)
    heaters = {"core": {"region": "x < 20", "shape": "1 + x", "power": True}}
    solution = heatmix.solve(radial(coordinates, CONVECTIVE, heaters=heaters, epsilon=epsilon))
    start = 100 * axis.loads()
    assert_figures(solution, **cooling(rates(axis), start, np.outer(shape, shape), epsilon))
    t, dt = gauss(np.linspace(0, HORIZON, 41))
    watts = solution.heater("core", t)
    assert solution.energy == pytest.approx(watts @ dt, rel=1e-6)
    heated = (watts * dt) @ np.exp(-np.outer(HORIZON - t, rates(axis))) * shape / CAPACITY
    end = axis.at([0, 0.03]) @ (start * np.exp(-rates(axis) * HORIZON) + heated)
    assert solution.state([0, 30], HORIZON) == pytest.approx(end, abs=1e-2)


@pytest.mark.parametrize("coordinates", ["cylindrical", "spherical"])
def test_tracking_of_one_mode(coordinates):
    """Its amplitude a and the adjoint state's b solve a′ = −μa + b/C, b′ = μb + (a − 50)/(εC)."""
    axis, epsilon = Axis(coordinates, RADIUS, held=True, count=1), 1e-11
    rate, size = rates(axis)[0], 50 / axis.at(0)[0]
    matrix = np.array([[-rate, 1, 0], [1 / epsilon, rate, -size / epsilon], [0, 0, 0]])
    matrix[[0, 1, 1], [1, 0, 2]] /= CAPACITY
    across = expm(matrix * HORIZON)
    t, dt = gauss(np.linspace(0, HORIZON, 9))
    a, b, _ = (expm(matrix * t[:, None, None]) @ [0, -across[1, 2] / across[1, 1], 1]).T
    tracking = {"profile": lambda r: size * axis.at(r / 1000)[:, 0], "epsilon": epsilon}
    problem = radial(coordinates, HELD, initial=0, region=[[0, 50]], tracking=tracking)
    norms = {"cost": (b**2 @ dt) ** 0.5, "tracking_norm": ((a - size) ** 2 @ dt) ** 0.5}
    assert_figures(heatmix.solve(problem), **norms)


def readings_and_their_fit(folder, modes, rates, regularisation):
    """Two sensors' table, and the ridge regression on it. `modes` has a row for each sensor."""
    times, readings = np.array([20.0, 40, 60]), np.array([[90.0, 70], [80, 58], [66, 50]])
    table = np.column_stack([times, readings])
    np.savetxt(folder / "log.csv", table, delimiter=",", header="time,core,skin", comments="")
    seen = (np.exp(-np.outer(times, rates))[:, None] * modes).reshape(6, -1)
    dual = np.linalg.solve(seen @ seen.T + regularisation * np.eye(6), readings.ravel())
    keys = {"table": folder / "log.csv", "find": ["initial"], "regularisation": regularisation}
    misfit = regularisation * np.linalg.norm(dual)
    return keys, {"cost": np.linalg.norm(dual @ seen), "misfit": misfit}


@pytest.mark.parametrize("coordinates", ["cylindrical", "spherical"])
def test_start_from_sensors_of_which_one_is_at_the_centre(coordinates, tmp_path):
    axis = Axis(coordinates, RADIUS, held=False)
    keys, exact = readings_and_their_fit(tmp_path, axis.at([0, 0.04]), rates(axis), 30)
    keys["sensors"] = {"core": [0], "skin": [40]}
    problem = radial(coordinates, CONVECTIVE, initial=0, measurements=keys, tolerance=1e-4)
    assert_figures(heatmix.reconstruct(problem), **exact)


@pytest.mark.slow
@pytest.mark.parametrize("meshed", [False, True])
def test_billet_from_sensors(meshed, tmp_path):
    axes = billet_axes(held=False)
    modes = [np.kron(axes[0].at(r), axes[1].at(z)) for r, z in [(0, 0.01), (0.04, 0.03)]]
    keys, exact = readings_and_their_fit(tmp_path, np.array(modes), rates(*axes), 3000)
    keys["sensors"] = {"core": [0, 10], "skin": [40, 30]}
    keys = billet(CONVECTIVE, meshed and tmp_path, initial=0, measurements=keys, tolerance=1e-2)
    assert_figures(heatmix.reconstruct(heatmix.Problem(**keys)), **exact)


@pytest.mark.slow
@pytest.mark.parametrize("meshed", [False, True])
def test_billet_with_a_free_field_that_cuts_the_cells(meshed, tmp_path):
    axes = billet_axes(held=False)
    exact = billet_cooling(axes, [axes[0].products(0, 0.031), axes[1].products(0.013)], 1e-13)
    keys = billet(CONVECTIVE, meshed and tmp_path, region="r < 31 and y > 13", epsilon=1e-13)
    solution = heatmix.solve(heatmix.Problem(**keys))
    assert_figures(solution, **exact)
    solution.save(tmp_path / "plan")
    again, points = heatmix.load_solution(tmp_path / "plan"), [[0, 20], [30, 39]]
    assert again.to_dict() == solution.to_dict()
    assert again.control(points, 10).tolist() == solution.control(points, 10).tolist()
    assert again.state(points, 10).tolist() == solution.state(points, 10).tolist()
    control = again.control_at(10)
    x = control.function_space.tabulate_dof_coordinates()[:, :2]
    inside = (x[:, 0] < 24) & (x[:, 1] > 21)
    assert control.x.array[inside] == pytest.approx(again.control(x[inside], 10), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("meshed", [False, True])
def test_billet_controlled_from_its_held_side(meshed, tmp_path):
    axes = billet_axes(held=True)
    area, loads = axes[0].wall(held=True)
    exact = billet_cooling(axes, [area * np.outer(loads, loads), axes[1].products()], 1e-3)
    keys = billet(HELD, meshed and tmp_path, boundary=["side"], epsilon=1e-3, tolerance=1e-2)
    solution = solve_quietly(heatmix.Problem(**keys))  # the start disagrees with the wall
    assert_figures(solution, **exact)


@pytest.mark.slow
@pytest.mark.parametrize(("meshed", "ranks"), [(False, 1), (True, 1), (True, 2)])
def test_billet_with_watts_on_its_end(meshed, ranks, tmp_path):
    axes = billet_axes(held=False)
    loads = axes[0].loads() / (np.pi * RADIUS**2), axes[1].at(HEIGHT)
    exact = billet_cooling(axes, [np.outer(each, each) for each in loads], 1e-10)
    heaters = {"lid": {"boundary": ["rest"], "power": True}}
    keys = billet(CONVECTIVE, meshed and tmp_path, heaters=heaters, epsilon=1e-10)
    options = {"ranks": ranks} if ranks > 1 else {}
    done = command("solve", write_problem(tmp_path, keys), "--json", **options)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert {name: found[name] for name in exact} == pytest.approx(exact, rel=1e-3)
    assert found["heaters"]["lid"]["area"] == pytest.approx(np.pi * RADIUS**2)


def test_ball_on_a_mesh_of_intervals(tmp_path):
    axis = Axis("spherical", RADIUS, held=False)
    keys = {"box": None, "mesh": section(tmp_path, 50, 8, "line"), "walls": {"rest": CONVECTIVE}}
    problem = radial("spherical", HELD, region="r < 30", epsilon=1e-14, tolerance=1e-3, **keys)
    exact = cooling(rates(axis), 100 * axis.loads(), axis.products(0, 0.03), 1e-14)
    assert_figures(heatmix.solve(problem), **exact)


def busy_plate(coordinates, unit, size):
    """Every term and kind of wall, on a section whose side is 0.05 m and `size` units."""
    s, z = f"(x/{size})", f"(y/{size})"
    return heatmix.Problem(
        **STEEL | {"length_unit": unit, "conductivity": [[40, 0], [0, f"20 + 10*{s}"]]},
        box=[[0, size], [0, size]],
        coordinates=coordinates,
        velocity=[0, f"2e-4*(1 - {s}^2)"],
        potential=f"1e3*{z}",
        source=f"1e5*{s}",
        initial=20,
        target=f"40 + 5*{z}",
        walls={
            "y_min": {"temperature": f"20 + t*{s}^2/10"},
            "x_max": {"transfer": f"500*(1 + {z})", "ambient": 20, "flux": 1e3},
            "rest": "insulated",
        },
        heaters={"ring": {"region": f"({s} - 0.5)^2 + ({z} - 0.5)^2 < 0.1", "power": True}},
        epsilon=1e-10,
        weight="uniform",
        degree=2,
        cells=3,
        steps=3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("coordinates", ["cartesian", "cylindrical"])
def test_the_unit_of_length_changes_no_figure(coordinates):
    found = []
    for unit, size in [("m", 0.05), ("in", 0.05 / 0.0254)]:
        solution = solve_quietly(busy_plate(coordinates, unit, size))
        figures = ("cost", "final_norm", "simulated_final_norm", "final_rms", "error_bound")
        found.append([getattr(solution, name) for name in figures])
        found[-1] += [*solution.heaters["ring"].values(), *solution.state([size / 3] * 2, 30)]
    assert found[1] == pytest.approx(found[0], rel=1e-5, abs=0)
