"""DOLFINx's meshes, tags and functions go in, and its functions come out."""

import dataclasses
import pickle

import numpy as np
import pytest
import ufl
from support import DATA, ROD, SQUARE, fixed, python, rod, solve_quietly

import heatmix
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.runtime.libraries import MPI

fem, meshes = dolfinx.fem, dolfinx.mesh
COARSE = {"degree": 2, "steps": 3, "check": False}
BODIES = {
    "interval": lambda: meshes.create_unit_interval(MPI.COMM_WORLD, 4),
    "triangle": lambda: unit_square(4),
    "quadrilateral": lambda: unit_square(4, meshes.CellType.quadrilateral),
    "tetrahedron": lambda: meshes.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2),
    "hexahedron": lambda: meshes.create_unit_cube(
        MPI.COMM_SELF, 2, 2, 2, meshes.CellType.hexahedron
    ),
}


def unit_square(n, *kind):
    return meshes.create_unit_square(MPI.COMM_WORLD, n, n, *kind)


def function(mesh, element, values):
    result = fem.Function(fem.functionspace(mesh, element))
    result.interpolate(values)
    return result


def tags(mesh, dimension, values):
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    entities = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    x = meshes.compute_midpoints(mesh, dimension, entities).T
    return meshes.meshtags(mesh, dimension, entities, values(x).astype(np.int32))


def on(mesh, **keys):
    return heatmix.Problem(**ROD | {"box": None, "mesh": mesh, "region": "x < 0.5"} | keys)


def inside_cells(result):
    """A point off the centre of each cell, and DOLFINx's value of a function there."""
    mesh = result.function_space.mesh
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    x = np.average(nodes, axis=1, weights=1 + np.arange(nodes.shape[1]))
    values = result.eval(x, np.arange(len(x), dtype=np.int32))
    return x[:, : mesh.topology.dim], values.ravel()


def assert_functions_match_points(solution, t):
    for result, at_points in (
        (solution.state_at(t), solution.state),
        (solution.control_at(t), solution.control),
    ):
        x, values = inside_cells(result)
        assert np.abs(values).max() > 1e-3
        assert values == pytest.approx(at_points(x, t), rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("shape", BODIES)
def test_objects_give_what_formulas_give_and_come_back_on_the_same_mesh(shape):
    mesh = BODIES[shape]()
    d = mesh.topology.dim
    formulas = on(
        mesh,
        initial="x^3 - x",
        diffusion="where(x < 0.5, 0.1, 0.4)",
        velocity=["x"] + [0] * (d - 1),
        source=0.3,
        walls={"end": {"where": "x > 0.99", "flux": "2*x"}},
    )
    objects = on(
        mesh,
        cell_tags=tags(mesh, d, lambda x: x[0] < 0.5),
        facet_tags=tags(mesh, d - 1, lambda x: 7 * (x[0] > 0.99)),
        region={"group": 1},
        initial=function(mesh, ("P", 3), lambda x: x[0] ** 3 - x[0]),
        diffusion=function(mesh, ("DG", 0), lambda x: np.where(x[0] < 0.5, 0.1, 0.4)),
        velocity=function(mesh, ("P", 1, (d,)), lambda x: np.outer(np.eye(d)[0], x[0])),
        source=fem.Constant(mesh, 0.3),
        walls={7: {"flux": function(mesh, ("P", 1), lambda x: 2 * x[0])}},
    )
    keys = COARSE | {"degree": 3 if d < 3 else 2}
    solution = solve_quietly(objects, **keys)
    assert solution.cost == pytest.approx(solve_quietly(formulas, **keys).cost, rel=1e-6)
    assert solution.state_at(0.1).function_space.mesh is mesh
    assert solution.adjoint_at(0.2).function_space is solution.state_at(0.3).function_space
    assert_functions_match_points(solution, 0.1)


def test_benchmark_on_a_mesh_meets_the_series():
    mesh = meshes.create_unit_interval(MPI.COMM_WORLD, 20)
    initial = function(mesh, ("P", 5), lambda x: np.sin(np.pi * x[0]))
    region = function(mesh, ("DG", 0), lambda x: (x[0] > 0.2) & (x[0] < 0.5))
    solution = heatmix.solve(on(mesh, initial=initial, region=region))
    assert solution.converged
    assert solution.cost == pytest.approx(4.9773461, rel=1e-4)


@pytest.mark.parametrize("body", [{}, {"box": None, "mesh": unit_square(3)}], ids=["box", "mesh"])
def test_jump_on_another_mesh_is_followed(body):
    material = function(unit_square(5), ("DG", 0), lambda x: np.where(x[0] < 0.4, 1.0, 3.0))
    found, expected = (
        solve_quietly(heatmix.Problem(**SQUARE | body | {"initial": each}), **COARSE, **grid)
        for grid in [{} if body else {"cells": 3}]
        for each in (material, "where(x < 0.4, 1, 3)")
    )
    assert found.cost == pytest.approx(expected.cost, rel=1e-8)


def test_kinks_on_another_mesh_get_a_warning():
    initial = function(unit_square(3), ("P", 2), lambda x: x[0] * x[1])
    with pytest.warns(heatmix.HeatmixWarning, match="equation.initial is a function on other"):
        found = heatmix.solve(heatmix.Problem(**SQUARE | {"initial": initial}), cells=3, **COARSE)
    expected = solve_quietly(heatmix.Problem(**SQUARE | {"initial": "x*y"}), cells=3, **COARSE)
    assert found.cost == pytest.approx(expected.cost, rel=1e-8)


def test_problem_keeps_copies_which_are_saved_with_its_solution(tmp_path):
    mesh = BODIES["interval"]()
    shape, source = function(mesh, ("P", 1), lambda x: 1 + x[0]), fem.Constant(mesh, 0.3)
    problem = on(
        mesh,
        cell_tags=tags(mesh, 1, lambda x: x[0] < 0.5),
        region=None,
        source=source,
        heaters={"pad": {"region": {"group": 1}, "shape": shape}},
    )
    shape.x.array[:], source.value = 0, 0
    solution = solve_quietly(dataclasses.replace(problem, horizon=0.4), **COARSE)
    assert solution.problem.source == 0.3
    assert solution.control([0.2], 0.1) == pytest.approx(1.2 * solution.heater("pad", 0.1))
    solution.save(tmp_path)
    reopened = heatmix.load_solution(tmp_path)
    assert_functions_match_points(reopened, 0.1)
    for again in (reopened.problem, pickle.loads(pickle.dumps(solution.problem))):
        assert solve_quietly(again, check=False).cost == pytest.approx(solution.cost)


@pytest.mark.parametrize(
    "keys",
    [{}, {"epsilon": 0}, {"formulation": "II"}, {"elements": "simplices", "degree": 2}],
    ids=str,
)
def test_box_gives_functions_and_the_control_is_the_weighted_adjoint(keys):
    solution = solve_quietly(rod(**fixed(10) | keys), check=False)
    t = 0.1  # a node in time, where the function on simplices is one polynomial in each cell
    assert_functions_match_points(solution, t)
    x, adjoint = inside_cells(solution.adjoint_at(t))
    weight = 0.4**1.5 * np.exp(1.5 * 0.5 / 0.4)
    expected = np.where((x[:, 0] > 0.2) & (x[:, 0] < 0.5), adjoint / weight**2, 0)
    assert solution.control(x, t) == pytest.approx(expected)
    with pytest.raises(heatmix.InputError, match="between 0 and the horizon"):
        solution.state_at(0.6)


@pytest.mark.parametrize("is_box", [False, True])
def test_heat_is_kept_in_cells_that_a_heater_cuts_and_the_start_is_the_given_one(is_box):
    body = {} if is_box else {"box": None, "mesh": unit_square(4)}
    heaters = {"disc": {"region": "(x - 0.47)^2 + (y - 0.41)^2 < 0.01"}}
    keys = SQUARE | body | {"region": None, "heaters": heaters, "initial": "1 + x*y"}
    solution = solve_quietly(heatmix.Problem(**keys), **COARSE | {"cells": 4} if is_box else COARSE)
    heat = fem.assemble_scalar(compile_form(solution.control_at(0.1) * ufl.dx))
    assert heat == pytest.approx(solution.heater("disc", 0.1) * np.pi * 0.01, rel=1e-3)
    start = solution.state_at(0)
    x, y, _ = start.function_space.tabulate_dof_coordinates().T
    assert start.x.array == pytest.approx(1 + x * y)


@pytest.mark.parametrize("shape", ["interval", "quadrilateral"])
def test_check_integrates_a_layer_that_is_narrower_than_a_cell(shape):
    mesh = BODIES[shape]()
    keys = {"horizon": 1, "diffusion": 10, "initial": 0, "target": 1, "epsilon": 1e-12}
    heaters = {"thin": {"region": "abs(x - 0.3175) < 0.0125"}}
    problem = heatmix.Problem(mesh=mesh, walls={"rest": "insulated"}, heaters=heaters, **keys)
    # The heat that makes a mean of 1 leaves no trace but that mean, long after it went in.
    assert solve_quietly(problem, degree=2, steps=8).simulated_final_norm < 1e-4


def test_control_on_walls_alone_points_to_its_method():
    solution = solve_quietly(rod(region=None, boundary=["x_max"], **fixed(4)), check=False)
    with pytest.raises(heatmix.InputError, match=r"control\(x, t\)"):
        solution.control_at(0.1)


def test_objective_sums_the_cost_and_each_miss():
    tracking = {"profile": "t", "epsilon": 0.1}
    both = solve_quietly(rod(tracking=tracking, **fixed(4)), check=False)
    expected = both.cost**2 + both.final_norm**2 / 1e-4 + both.tracking_norm**2 / 0.1
    assert both.to_dict()["objective"] == pytest.approx(expected / 2)
    old = heatmix.load_solution(DATA / "version-1-rod.npz")
    assert old.objective == pytest.approx((old.cost**2 + old.final_norm**2 / old.epsilon) / 2)
    assert heatmix.load_solution(DATA / "version-1-null.npz").objective is None


def test_unfit_objects_are_refused_with_the_cause():
    mesh, other = unit_square(2), unit_square(2)
    scalar = function(mesh, ("P", 1), lambda x: x[0])
    cells = tags(mesh, 2, lambda x: x[0] < 0.5)
    for keys, cause in (
        ({"initial": 2 * scalar}, "initial = a UFL Product: .* interpolate"),
        ({"initial": function(mesh, ("P", 1, (2,)), lambda x: x[:2])}, "give a scalar"),
        ({"velocity": scalar}, "it is a scalar"),
        ({"facet_tags": cells}, "dimension 2; give those of 1"),
        ({"mesh": other, "cell_tags": cells}, "another mesh"),
        ({"region": {"group": 1}}, "give cell_tags"),
        ({"mesh": None, "box": [[0, 1]], "initial": scalar}, "its mesh has 2 axes"),
        ({"mesh": None, "box": [[0, 2], [0, 1]], "initial": scalar}, "outside the function's"),
    ):
        with pytest.raises(heatmix.InputError, match=cause):
            on(**{"mesh": mesh} | keys)


SCRIPT = """
import heatmix, numpy as np
from heatmix.runtime.fenics import dolfinx
from mpi4py import MPI
fem, meshes = dolfinx.fem, dolfinx.mesh
mesh = meshes.create_unit_square(MPI.COMM_WORLD, 4, 4)
initial = fem.Function(fem.functionspace(mesh, ("P", 3)))
initial.interpolate(lambda x: x[0] ** 2 * x[1])
cells = meshes.locate_entities(mesh, 2, lambda x: x[0] < 0.51)
facets = meshes.locate_entities_boundary(mesh, 1, lambda x: x[1] > 0.99)
keys = dict(horizon=0.5, diffusion=0.1, epsilon=1e-2, degree=3, steps=3, initial=initial)
solution = heatmix.solve(heatmix.Problem(
    mesh=mesh, cell_tags=meshes.meshtags(mesh, 2, cells, 1), region={"group": 1},
    facet_tags=meshes.meshtags(mesh, 1, facets, 2), walls={2: "insulated"}, **keys), check=False)
lone = heatmix.solve(heatmix.Problem(
    box=[[0, 1]], cells=1, region=[0, 1], **keys | {"initial": 1}), check=False)
norms = [f.x.petsc_vec.norm() for s in (solution, lone)
    for f in (s.state_at(0.2), s.control_at(0.2))]
if not MPI.COMM_WORLD.rank:
    print(solution.cost, *norms)
"""


@pytest.mark.slow
def test_two_ranks_give_what_one_gives():
    one, two = (python("-c", SCRIPT, ranks=ranks) for ranks in (1, 2))
    assert one.returncode == two.returncode == 0, one.stderr + two.stderr
    assert np.fromstring(two.stdout, sep=" ") == pytest.approx(np.fromstring(one.stdout, sep=" "))
