"""Walls and materials, from keys to the model."""

import dataclasses
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CUBE, DATA, ROD, SQUARE, on_mesh, rod, square

import heatmix
from heatmix.expressions.expression import ONE
from heatmix.meshes.mesh import Group
from heatmix.meshes.mesh_file import read_mesh
from heatmix.model.breakpoints import longest_step
from heatmix.model.equation import Advection
from heatmix.problem.problem import model_of

LID = {"where": "y > 0.99 and x < 0.5", "transfer": 5, "ambient": 20}
ON_WALL = {"region": None}


def walls_of(problem):
    return {wall.name: wall for wall in model_of(problem).boundary.walls}


def faces(supports):
    """Each as its axis, its position, and whether it is whole."""
    return [(s.normal, s.position, s.indicator is ONE) for s in supports]


def owners(problem, point):
    model, x = model_of(problem), list(np.array(point, dtype=float))
    return [
        w.name for w in model.boundary.walls for s in w.supports if model.domain.contains(s, x, 0.0)
    ]


@pytest.fixture(scope="module")
def plate():
    """The unit square with 7 facets to a side, and its left and top sides named."""
    mesh = read_mesh(DATA / "square-4.1.msh")
    x, y = mesh.facet_centres.T
    groups = Group("Left", 1, np.flatnonzero(x < 1e-9)), Group("top", 2, np.flatnonzero(y > 0.999))
    return dataclasses.replace(mesh, facet_groups=groups)


def test_boundary_is_held_at_zero_by_default():
    (rest,) = model_of(square()).boundary.walls
    assert faces(rest.supports) == [(0, 0, True), (0, 1, True), (1, 0, True), (1, 1, True)]
    assert all(s.held for s in rest.supports)
    assert rest.temperature.is_zero


def test_each_kind_of_wall_gets_its_faces_and_data():
    problem = square(
        walls={
            "X_Min": "Insulated",
            "x_max": {"Transfer": "80", "ambient": lambda x, t: x[:, 1] + t, "flux": 3},
            "y_min": {"temperature": "20 + 5*t"},
            "Lid": LID,
            "REST": "insulated",
        }
    )
    walls = walls_of(problem)
    assert {name: faces(wall.supports) for name, wall in walls.items()} == {
        "x_min": [(0, 0, True)],
        "x_max": [(0, 1, True)],
        "y_min": [(1, 0, True)],
        "Lid": [(1, 1, False)],
        "rest": [(1, 1, False)],
    }
    assert [name for name, wall in walls.items() if wall.supports[0].held] == ["y_min"]
    assert walls["Lid"].supports[0].indicator.variables == {"x"}
    assert sum(f(np.array([1, 0.25]), 0.5) for f in walls["x_max"].data) == 80 * 0.75 + 3
    assert walls["y_min"].temperature([], 2.0) == 30
    assert (owners(problem, [0.49, 1]), owners(problem, [0.51, 1])) == (["Lid"], ["rest"])


@pytest.mark.parametrize(
    ("base", "where", "expected"),
    [
        (ROD, "x > 0.5", [(0, 1, True)]),
        (ROD, lambda x: x < 0.5, [(0, 0, True)]),
        (SQUARE, "y == 1", [(1, 1, True)]),
        (SQUARE, "y > 0.95", [(1, 1, True)]),
        (SQUARE, "y > 0.9", [(0, 0, False), (0, 1, False), (1, 1, True)]),
        (SQUARE, "x^2 + y^2 < 9", [(0, 0, True), (0, 1, True), (1, 0, True), (1, 1, True)]),
        (SQUARE, "x > 0.99 and y > 0.99", [(0, 1, False), (1, 1, False)]),
        (SQUARE, "x < 0.01 and abs(y - 0.3771) < 1e-6", [(0, 0, False)]),
        (SQUARE, lambda p: (p[:, 1] > 0.99) & (p[:, 0] < 0.5), [(1, 1, False)]),
        (CUBE, "z > 0.99 or x > 0.99", [(0, 1, True), (2, 1, True)]),
        (CUBE, "z > 0.99 and x + y < 0.5", [(2, 1, False)]),
        (CUBE, "z > 0.99 and hypot(x - 0.5, y - 0.5) < 0.6", [(2, 1, False)]),
        (CUBE, "z < 0.01 and hypot(x - 0.3, y - 0.4) < 1e-3", [(2, 0, False)]),
    ],
)
def test_condition_picks_faces_but_not_the_slivers_beside_them(base, where, expected):
    walls = {"part": {"where": where, "flux": 1}, "rest": "insulated"}
    assert faces(walls_of(heatmix.Problem(**base, walls=walls))["part"].supports) == expected


def test_tip_of_a_slanted_part_is_no_sliver():
    walls = {"corner": {"where": "x + y + z < 0.5"}, "rest": "insulated"}
    assert owners(heatmix.Problem(**CUBE, walls=walls), [0, 0.48, 0.01]) == ["corner"]


def test_condition_under_the_name_of_a_face_stays_on_it():
    problem = square(walls={"x_min": {"where": "y < 0.5"}})
    assert faces(walls_of(problem)["x_min"].supports) == [(0, 0, False)]


spans = st.lists(st.integers(0, 5), min_size=2, max_size=2, unique=True).map(sorted)


@settings(max_examples=12)
@given(st.lists(st.tuples(spans, spans, st.booleans()), min_size=1, max_size=3))
def test_patches_cover_a_face_once_or_are_refused_for_overlapping(patches):
    walls, names = {}, np.full((5, 5), "rest", dtype=object)
    count = np.zeros((5, 5))
    for i, ((a, b), (c, d), held) in enumerate(patches):
        where = f"z == 1 and {a / 5} <= x <= {b / 5} and {c / 5} <= y <= {d / 5}"
        walls[f"p{i}"] = {"where": where, "temperature" if held else "flux": 1}
        names[a:b, c:d] = f"p{i}"
        count[a:b, c:d] += 1
    keys = CUBE | ON_WALL | {"initial": 1, "walls": walls, "boundary": "z_max"}
    if count.max() > 1:
        with pytest.raises(heatmix.InputError, match="both claim .*z_max"):
            heatmix.Problem(**keys)
        return
    model = model_of(problem := heatmix.Problem(**keys))
    for i, j in product(range(5), repeat=2):
        point = np.array([(i + 0.5) / 5, (j + 0.5) / 5, 1])
        assert owners(problem, point) == [names[i, j]]
        controls = [
            s.held for s in model.control_supports if model.domain.contains(s, list(point), 0.0)
        ]
        assert controls == ["flux" not in walls.get(names[i, j], {})]


def test_control_on_a_curved_and_a_held_part_of_one_face_is_split():
    walls = {
        "spot": {"where": "z == 1 and hypot(x - 0.7, y - 0.5) < 0.2"},
        "clamp": {"where": "z == 1 and x < 0.3", "temperature": 0},
        "rest": "insulated",
    }
    problem = heatmix.Problem(**CUBE | ON_WALL, walls=walls, boundary=["spot", "CLAMP"])
    x = [np.array([0.1, 0.4, 0.7]), np.array(0.5), np.array(1.0)]
    found = {s.held: s.indicator(x).tolist() for s in model_of(problem).control_supports}
    assert found == {True: [1, 0, 0], False: [0, 0, 1]}


def test_mesh_walls_are_groups_or_picked_facets(plate):
    walls = {"left": "insulated", "foot": {"where": "y == 0 and x < 0.45", "temperature": 1}}
    model = model_of(square(box=None, mesh=plate, walls=walls, boundary=[1, "top"], **ON_WALL))
    left, foot, rest = (wall.supports[0].facets for wall in model.boundary.walls)
    assert plate.facet_centres[left, 0] == pytest.approx([0] * 7)
    assert sorted(14 * plate.facet_centres[foot].sum(axis=1)) == pytest.approx([1, 3, 5])
    assert sorted([*left, *foot, *rest]) == list(range(28))
    controls = {s.held: s.facets.tolist() for s in model.control_supports}
    assert controls == {False: left.tolist(), True: plate.facets("top").tolist()}


def test_straight_facet_on_a_circle_is_picked_by_its_corners():
    mesh = read_mesh(DATA / "disk.msh")
    chords = dataclasses.replace(mesh, cells=mesh.cells[:, :3])
    problem = square(box=None, mesh=chords, walls={"rim": {"where": "hypot(x, y) > 0.9999"}})
    assert list(walls_of(problem)) == ["rim"]


@pytest.mark.parametrize(
    ("walls", "message"),
    [
        ({"z_max": "insulated"}, "walls.z_max.*x_min, x_max, y_min, y_max.*where"),
        ({"x_max": "adiabatic"}, 'walls.x_max.*"insulated"'),
        ({"x_max": 20}, "walls.x_max.*temperature = 20"),
        ("insulated", "walls.*by its name"),
        ({"x_max": "insulated", "X_MAX": "insulated"}, "twice"),
        ({"x_max": {"tranfer": 1}}, "did you mean transfer"),
        ({"x_max": {"transfer": -1}}, "walls.x_max.transfer.*negative"),
        ({"x_max": {"transfer": "abs(y - 0.3771) - 1e-5"}}, "negative near y = 0.377"),
        ({"x_max": {"transfer": "0.25 - t"}}, "negative near t = 0.5"),
        ({"x_min": {"flux": "1/x"}}, "walls.x_min.flux.*infinite"),
        ({"x_max": {"flux": lambda x, t: 1 / 0}}, "^walls.x_max.flux = a callable: it raised"),
        ({"x_max": {"ambient": 20}}, "without transfer"),
        ({"x_max": {"temperature": 1, "flux": 2}}, "held.*no flux"),
        ({"y_max": "insulated", "lid": LID}, "walls.lid.*walls.y_max both claim a part of y_max"),
        ({"lid": {"where": "y > 1"}}, "walls.lid.where.*picks no part"),
        ({"lid": {"where": "y > t"}}, "walls.lid.where.*time"),
        ({"lid": {"where": lambda x, t: t > 0}}, "walls.lid.where.*time"),
        ({"lid": {"where": "y"}}, "not a condition"),
        ({"rest": {"where": "y > 0.5"}}, "another name"),
    ],
)
def test_wrong_wall_is_refused_by_name(walls, message):
    with pytest.raises(heatmix.InputError, match=message):
        square(walls=walls)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"walls": {"x_max": "insulated"}}, r"walls.x_max.*Left \(1\), top \(2\)"),
        (
            {"walls": {"top": "insulated", "lid": LID}},
            r"both claim the facet at \(.*, 1\) and . more",
        ),
        ({"walls": {"top": {"transfer": "x - 0.5"}}}, "negative near x = 0"),
        ({"walls": {"top": {"flux": "sqrt(x - 0.5)"}}}, "NaN"),
        (ON_WALL | {"boundary": "lids", "walls": {"lid": LID}}, "Left.*has lid, rest"),
        (ON_WALL | {"boundary": "rest", "walls": {"all": {"where": "x < 2"}}}, "leave nothing"),
        ({"capacity": {"groups": {"heater": 1}}}, "equation.capacity.*no value"),
        ({"capacity": {"groups": {"heater": 1, "rest": 0}}}, "equation.capacity.*not positive"),
    ],
)
def test_wrong_wall_or_material_of_a_mesh_is_refused_by_name(plate, keys, message):
    with pytest.raises(heatmix.InputError, match=message):
        square(box=None, mesh=plate, **keys)


def test_wall_data_need_be_sound_on_the_wall_only(plate):
    lid = {"where": "y > 0.99 and x < 0.5", "transfer": "y - 0.5 - x", "flux": "1/y"}
    for domain in ({}, {"box": None, "mesh": plate}):
        assert "lid" in walls_of(square(walls={"lid": lid}, **domain))


def test_held_part_with_a_curved_edge_needs_a_mesh():
    with pytest.raises(heatmix.InputError, match="walls.rest.*z_max.*mesh"):
        heatmix.Problem(**CUBE, walls={"spot": {"where": "hypot(x - 0.5, y - 0.5) < 0.2*z"}})


@pytest.mark.parametrize(
    "velocity",
    [
        ["4*y", 0.5],
        [lambda p: 4 * p[:, 1], "1/2"],
        lambda p: np.stack([4 * p[:, 1], 0.5 + 0 * p[:, 0]], axis=1),
    ],
)
def test_flow_carries_the_capacity(velocity):
    problem = square(diffusion=None, conductivity=45, capacity="2 + x", velocity=velocity)
    equation, x = model_of(problem).equation, np.array([0.5, 0.25])
    assert [b(x) for b in equation.advection] == [2.5, 1.25]
    assert (equation.capacity(x), equation.diffusion[1][1](x)) == (2.5, 45)
    assert (problem.diffusion, problem.conductivity) == (None, 45)


@pytest.mark.parametrize("velocity", [None, 0, [0, "0"]])
def test_no_flow_adds_no_term(velocity):
    terms = model_of(square(velocity=velocity)).equation.terms
    assert not any(isinstance(term, Advection) for term in terms)


def test_materials_follow_the_groups():
    problem = on_mesh(
        "square-4.1.msh",
        capacity={"Groups": {"heater": 2, 8: "3"}},
        velocity={"groups": {"heater": [1, "x"], "rest": 0}},
    )
    equation, x = model_of(problem).equation, np.array([0.5, 0.5])
    cells = np.array([problem.mesh.group(name)[0] for name in ("heater", "rest")])
    assert equation.capacity(x, 0.0, cells).tolist() == [2, 3]
    assert [b(x, 0.0, cells).tolist() for b in equation.advection] == [[2, 0], [1, 0]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"capacity": 0}, "equation.capacity.*not positive"),
        ({"capacity": "x - 0.3"}, "not positive near x = 0"),
        ({"capacity": "1 + t"}, "equation.capacity.*time"),
        ({"conductivity": 1}, "equation.conductivity.*equation.diffusion is given too"),
        ({"diffusion": None, "conductivity": -1}, "equation.conductivity.*positive"),
        ({"velocity": [1]}, "equation.velocity.*2 here"),
        ({"velocity": 1}, "equation.velocity.*2 here"),
        ({"velocity": ["t", 0]}, "equation.velocity.*time"),
        ({"velocity": ["1/x", 0]}, "equation.velocity.*infinite"),
        ({"velocity": lambda p: p[:, 0]}, r"equation.velocity.*\(n, 2\)"),
        ({"velocity": lambda p: p.T}, r"equation.velocity.*\(5, 2\), not \(2, 5\)"),
        ({"epsilon": 0, "walls": {"x_max": {"temperature": 20}}}, "walls.x_max.*die out"),
        ({"epsilon": 0, "walls": {"rest": {"transfer": 1, "ambient": "x"}}}, "walls.rest.*die out"),
    ],
)
def test_wrong_body_is_refused_by_name(keys, message):
    with pytest.raises(heatmix.InputError, match=message):
        square(**keys)


def test_null_control_takes_walls_whose_data_die_out():
    walls = {"x_min": {"temperature": "x"}, "x_max": {"transfer": 2, "flux": "exp(-1/(T - t))"}}
    assert list(walls_of(rod(epsilon=0, walls=walls))) == ["x_min", "x_max"]


def test_growth_is_judged_against_the_capacity():
    assert longest_step(model_of(rod(potential=-1e7, capacity=2e6))) == pytest.approx(0.3)
    capacity = {"groups": {"heater": 1e6, "rest": 2e6}}
    problem = on_mesh("square-4.1.msh", potential=-1e7, capacity=capacity)
    assert longest_step(model_of(problem)) == pytest.approx(0.15)


@pytest.mark.parametrize("body", [square, lambda **keys: on_mesh("square-4.1.msh", **keys)])
@pytest.mark.parametrize("wall", [{"where": "y > 0.999"}, {"where": "x > 0.999"}, {}])
@pytest.mark.parametrize("peak", ["exp(-((x-0.61)/0.01)^2)", "exp(-((x-0.85)/0.01)^2)"])
def test_wall_may_see_only_the_tail_of_a_peak(body, wall, peak):
    name = "side" if wall else "rest"
    assert name in walls_of(body(walls={name: wall | {"transfer": peak}}))
    for factor in ("1e-60", "1e300"):
        with pytest.raises(heatmix.InputError, match=r"1e-50 and 1e50"):
            body(walls={"rest": {"transfer": f"{factor}*{peak}"}})


@pytest.mark.parametrize("centre", [0.11, 0.61, 0.97])
def test_narrow_data_are_seen_between_the_corners_of_a_facet(centre):
    peak = f"exp(-((x-{centre})/0.001)^2)"
    lid = {"where": "y > 0.999", "transfer": 1}
    heaters = {"spot": {"boundary": ["lid"], "shape": peak}}
    problem = on_mesh("square-4.1.msh", walls={"lid": lid}, heaters=heaters)
    assert list(model_of(problem).heaters) == ["spot"]
    with pytest.raises(heatmix.InputError, match=r"walls.lid.transfer.*negative near x = 0\."):
        on_mesh("square-4.1.msh", walls={"lid": lid | {"transfer": f"1 - 2*{peak}"}})
