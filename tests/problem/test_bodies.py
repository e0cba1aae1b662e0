"""A body's coordinates and units, its axis, and heaters in watts."""

from math import pi

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lattices import lattice, through_file
from shells import STEEL, section
from support import DATA, solve_quietly

import heatmix
from heatmix.problem.problem import model_of

PART = STEEL | {
    "box": [[0, 50], [0, 40]],
    "initial": 20,
    "target": 30,
    "walls": {"rest": "insulated"},
    "epsilon": 1e-9,
    "weight": "uniform",
}
ROUND = {"coordinates": "cylindrical"}
FIELD = {"region": "x < 20"}
COARSE = {"degree": 2, "steps": 2}


def part(**keys):
    return heatmix.Problem(**PART | keys)


def rated(**keys):
    return {"heaters": {"pad": {"power": True, **keys}}}


def meshed(folder, **keys):
    return {"box": None, "mesh": section(folder, **keys)}


def size_of_pad(problem):
    """With an even shape, a watt is spread over the heater's size."""
    return 1 / model_of(problem).heaters["pad"].shape.constant


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"coordinates": "polar"}, "domain.coordinates.*cylindrical"),
        ({"coordinates": "spherical"}, "domain.coordinates.*one axis.*has 2"),
        (ROUND | {"box": [[0, 1]] * 3}, "domain.coordinates.*has 3 axes"),
        (ROUND | {"box": [[-50, 50], [0, 40]]}, "domain.box.*radius.*negative.*-50"),
        ({"length_unit": "ft"}, "domain.length_unit.*mm"),
        ({"temperature_unit": "F"}, "domain.temperature_unit"),
        (ROUND | {"depth": 5}, "domain.depth.*cylindrical"),
        ({"box": [[0, 50]], "depth": 5}, "domain.depth.*1D"),
        ({"depth": 0}, "domain.depth.*above zero"),
        ({"initial": "r"}, "equation.initial.*'r' is unknown"),
        (ROUND | {"region": [["r", 9], [0, 9]]}, "control.region.*'r' is unknown"),
        (ROUND | {"walls": {"x_min": {"temperature": 20}}}, "walls.x_min.*axis"),
        (ROUND | {"walls": {"x_min": {"transfer": 20}}}, "walls.x_min.*axis"),
        (ROUND | {"walls": {"core": {"where": "r < 0.01", "flux": 1}}}, "walls.core.*axis"),
        (ROUND | {"region": None, "boundary": ["x_min"]}, "control.boundary.*axis"),
        (ROUND | {"formulation": "I"}, "method.formulation.*domain.coordinates.*II"),
        (ROUND | {"solver": "direct"}, "method.solver.*domain.coordinates"),
        (ROUND | {"r": 1}, "method.r.*domain.coordinates"),
        (ROUND | {"elements": "simplices"}, "method.elements.*domain.coordinates"),
        ({"epsilon": 0, "target": 0, "stabilisation": 0.5}, "stabilisation.*domain.length_unit"),
        (rated(region="x < 9", power=200), "heaters.pad.power.*true or false"),
        (rated(region="x > 90"), "heaters.pad.region.*never meets"),
        (rated(region="x < 9", shape="1/x"), "heaters.pad.shape.*infinite"),
        (rated(region="x < 20", shape="x - 10"), "heaters.pad.power.*positive on the whole"),
        (rated(region="x < 20", shape=-1), "heaters.pad.power.*positive on the whole"),
        (rated(boundary=["x_max"], acts_on="ambient"), "heaters.pad.power.*ambient.*degrees"),
        (rated(boundary=["x_max"]) | {"walls": None}, "heaters.pad.power.*held.*degrees"),
    ],
)
def test_bad_input_names_its_key(keys, message):
    with pytest.raises(heatmix.InputError, match=message):
        part(**FIELD | keys)


@pytest.mark.parametrize(("key", "keys"), [("coordinates", ROUND), ("length_unit", {})])
@pytest.mark.parametrize("tool", [heatmix.exact, heatmix.analyse])
def test_tools_of_the_paper_refuse(tool, key, keys):
    with pytest.raises(heatmix.InputError, match=f"domain.{key}"):
        tool(part(**FIELD | keys))


def test_mesh_that_crosses_the_axis_is_refused_unless_by_rounding(tmp_path):
    with pytest.raises(heatmix.InputError, match=r"domain\.mesh.*negative"):
        part(**FIELD | ROUND | meshed(tmp_path, low=-1))
    for low in (-1e-9, 1e-9):
        keys = meshed(tmp_path, low=low) | {"walls": {"core": {"where": "r < 1", "flux": 1}}}
        with pytest.raises(heatmix.InputError, match=r"walls\.core.*axis"):
            part(**FIELD | ROUND | keys)


@pytest.mark.parametrize("on_mesh", [False, True])
@pytest.mark.parametrize("bore", [0, 10])
def test_rest_has_a_bore_and_never_the_axis(on_mesh, bore, tmp_path):
    body = meshed(tmp_path, low=bore) if on_mesh else {"box": [[bore, bore + 50], [0, 40]]}
    radii = np.array([bore, bore + 50]) / 1000
    area = 2 * pi * (radii.sum() * 0.04 + np.ptp(radii**2))
    assert size_of_pad(part(**ROUND | body | rated(boundary=["rest"]))) == pytest.approx(area)
    model = model_of(part(**ROUND | FIELD | body | {"walls": None}))
    held = (
        model.domain.contains(s, np.array([[bore], [20.0]]), 0)
        for s in model.boundary.held_supports
    )
    assert any(held) == bool(bore)


@pytest.mark.parametrize(
    ("keys", "left_out"),
    [
        ({"walls": None}, "x_min, x_max, y_min, y_max"),
        ({"walls": {"x_min": "insulated", "y_max": {"flux": 1}}}, "x_max, y_min"),
        (ROUND | {"walls": {"x_min": "insulated", "y_max": {"flux": 1}}}, "x_max, y_min"),
        (
            ROUND | {"walls": None, "length_unit": None, "temperature_unit": "k"},
            "x_max, y_min, y_max",
        ),
        (ROUND | {"walls": dict.fromkeys(["x_max", "y_min", "y_max"], "insulated")}, None),
        ({"walls": {"rest": {"temperature": 0}}}, None),
        ({"walls": None, "length_unit": None}, None),
    ],
)
def test_walls_left_out_get_a_warning_if_units_are_stated(keys, left_out):
    notes = model_of(part(**FIELD | keys)).notes
    assert [note.partition(", so")[0] for note in notes] == (
        [f"no entry of [walls] claims {left_out}"] if left_out else []
    )


@pytest.mark.parametrize(("unit", "source", "notes"), [("m", 0.1, 0), (None, 6, 1)])
def test_stated_units_convert_minutes_with_no_guess(unit, source, notes, tmp_path):
    """The guess keeps the numbers, since they fit the horizon as they are."""
    (tmp_path / "log.csv").write_text("Time (min),heat\n0,0\n60,6\n")
    model = model_of(part(**FIELD, length_unit=unit, source={"table": tmp_path / "log.csv"}))
    assert model.equation.source([0, 0], 60.0) == pytest.approx(source)
    assert len(model.notes) == notes


@pytest.fixture(scope="module")
def two_triangles(tmp_path_factory):
    return meshed(tmp_path_factory.mktemp("mesh"), count=1)


@settings(max_examples=8)
@given(st.floats(12, 38), st.floats(12, 28), st.floats(2, 11), st.booleans())
def test_ring_has_its_volume_on_cells_that_ignore_it(two_triangles, r, y, radius, on_mesh):
    """By Pappus's theorem, and as a prism."""
    keys = (two_triangles if on_mesh else {}) | rated(region=f"hypot(x - {r}, y - {y}) < {radius}")
    area = pi * radius**2 * 1e-9
    assert size_of_pad(part(**keys | ROUND)) == pytest.approx(2 * pi * r * area, 1e-5, 0)
    assert size_of_pad(part(**keys, depth=7)) == pytest.approx(7 * area, 1e-5, 0)


@pytest.fixture(scope="module")
def tetrahedra(tmp_path_factory):
    points, cells = lattice("tetra", 5, size=50)
    return through_file(tmp_path_factory.mktemp("mesh") / "cube.vtu", "tetra", points, cells)


@settings(max_examples=8)
@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 20)), min_size=3, max_size=3))
def test_block_has_its_exact_volume_among_tetrahedra(tetrahedra, sides):
    keys = rated(region=[[low, low + width] for low, width in sides])
    volume = 1e-9 * np.prod([width for _, width in sides])
    assert size_of_pad(part(box=None, mesh=tetrahedra, **keys)) == pytest.approx(volume, 1e-9, 0)


@pytest.mark.slow
def test_cartridge_in_a_solid_has_its_volume():
    keys = rated(region="hypot(x - 0.4, y - 0.5) < 0.2 and z < 0.7")
    assert size_of_pad(part(**keys, box=[[0, 1]] * 3)) == pytest.approx(pi * 0.028e-9, 1e-6, 0)
    on_mesh = part(**keys, box=None, mesh=DATA / "tetrahedra.msh")
    assert size_of_pad(on_mesh) == pytest.approx(pi * 0.028e-9, 1e-3, 0)


@pytest.mark.parametrize(
    ("keys", "size"),
    [
        (rated(region={"group": 1}) | {"depth": 20}, {"volume": 25 * 40 * 20e-9}),
        (rated(region=[[7, 18], [3, 9]], shape="x*y"), {"volume": 66e-6}),
        (rated(region=[[7, 18], [3, 9]]) | ROUND, {"volume": pi * (18**2 - 7**2) * 6e-9}),
        (rated(boundary=["lid"], shape="x < 17") | ROUND, {"area": pi * 0.05**2}),
        (rated(boundary=["lid"], shape="1 + x") | {"depth": 20}, {"area": 50 * 20e-6}),
    ],
)
def test_watts_for_a_time_are_the_heat_that_is_stored(keys, size, tmp_path):
    heater = keys["heaters"]["pad"] | {"lower": 150, "upper": 150}
    walls = {"lid": {"where": "y > 39.9"}, "rest": "insulated"}
    problem = part(
        **keys | meshed(tmp_path) | COARSE | {"heaters": {"pad": heater}, "walls": walls}
    )
    solution = solve_quietly(problem)
    found = solution.heaters["pad"]
    assert found == pytest.approx(
        size | {"peak": 150, "energy": 9000, "cost": 150 * 60**0.5, "price": 1}
    )
    assert f"{next(iter(size))} {next(iter(size.values())):.4g}" in repr(solution)
    corners = problem.mesh.points[problem.mesh.cells]
    shares = np.polynomial.legendre.leggauss(3)
    u, v = (np.add(each, 1).ravel() / 2 for each in np.meshgrid(shares[0], shares[0]))
    x = (np.column_stack([1 - u, u * (1 - v), u * v]) @ corners).reshape(-1, 2)
    weights = np.tile(np.outer(shares[1], shares[1]).ravel() * u / 4, 32) * 125e-6
    weights *= 2e-3 * pi * x[:, 0] if "coordinates" in keys else keys.get("depth", 1000) / 1000
    own = solve_quietly(problem, check=False)  # whose state this rule integrates exactly
    assert 4e6 * weights @ (own.state(x, 60) - 20) == pytest.approx(9000, rel=1e-5)
    assert solution.stored == pytest.approx(9000, rel=1e-5)


def test_known_curve_is_in_watts_too():
    """6 kJ warm the insulated ball evenly, so with no control it ends at that temperature."""
    rise = 6000 / (4e6 * 4 / 3 * pi * 0.05**3)
    keys = rated(region="r < 20", curve="200*(t < 30)") | {"coordinates": "spherical"}
    solution = heatmix.solve(part(**FIELD | keys, box=[[0, 50]], horizon=600, target=20))
    assert solution.free_final_norm == pytest.approx(rise * (4 / 3 * pi * 0.05**3) ** 0.5, 1e-6)


def test_null_control_of_a_round_body_lowers_epsilon():
    keys = {"box": [[0, 1]], "horizon": 0.5, "diffusion": 0.1, "initial": "1 - r^2"}
    problem = heatmix.Problem(**keys, coordinates="spherical", region="r > 0.5", epsilon=0)
    with pytest.warns(heatmix.HeatmixWarning, match="lowering ε"):
        solution = heatmix.solve(problem, tolerance=1e-3)
    assert solution.simulated_final_norm < 1e-3 * (32 * pi / 105) ** 0.5
