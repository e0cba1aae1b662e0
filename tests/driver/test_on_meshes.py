import meshio
import numpy as np
import pytest
from support import CUBE, DATA, SQUARE, on_mesh, rod, solve_quietly, square

import heatmix
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.libraries import WORLD

SQUARE_COST, CUBE_COST = 4.03347386, 1.71216508
QUICK = {"degree": 3, "steps": 4, "check": False}


@pytest.mark.parametrize("name", ["2.2", "2.2-binary", "4.1", "4.1-binary"])
def test_each_gmsh_format_gives_the_square(name):
    problem = on_mesh(f"square-{name}.msh", region={"group": 7}, diffusion={"groups": {"all": 0.1}})
    assert heatmix.solve(problem, **QUICK).cost == pytest.approx(SQUARE_COST, rel=2e-5)


def test_quadrilaterals_give_the_square():
    assert heatmix.solve(on_mesh("quadrilaterals.msh"), **QUICK).cost == pytest.approx(
        SQUARE_COST, rel=2e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tetrahedra.msh", "hexahedra.msh"])
def test_solid_meshes_give_the_cube(name):
    solution = solve_quietly(on_mesh(name, CUBE), degree=2, steps=3)
    assert abs(solution.cost / CUBE_COST - 1) < min(solution.error_bound, 2e-2)


def test_curved_disk_meets_its_bessel_series():
    solution = heatmix.solve(on_mesh("disk.msh", initial="1 - x^2 - y^2"), tolerance=1e-3)
    assert (solution.formulation, solution.cells, solution.grid, solution.converged) == (
        "II",
        None,
        None,
        True,
    )
    assert (solution.cost, solution.final_norm) == pytest.approx(
        (11.4340296, 0.0855627247), rel=1e-3
    )
    assert np.isnan(solution.state([[0.9, 0.9]], 0.1)).all()
    assert solution.control([[0, 0], [0.6, 0], [0.9, 0.9]], 0.1).astype(bool).tolist() == [
        False,
        True,
        False,
    ]


def test_curved_mesh_that_limits_the_accuracy_says_so():
    with pytest.warns(heatmix.HeatmixWarning, match="mesh limits the accuracy"):
        solution = heatmix.solve(on_mesh("disk.msh", initial="1 - x^2 - y^2"), degree=2)
    assert solution.converged is False


def test_mesh_of_intervals_is_refined_in_time_too(tmp_path):
    points, first = np.outer(np.linspace(0, 1, 11), [1, 0]), np.arange(10)
    cells = [("line", np.column_stack([first, first + 1]))]
    meshio.write_points_cells(tmp_path / "m.xdmf", points, cells, data_format="XML")
    solution = heatmix.solve(rod(box=None, mesh=tmp_path / "m.xdmf"), tolerance=1e-6)
    assert solution.cost == pytest.approx(4.9773461, rel=1e-6)


def test_straight_quadrilaterals_are_refined(tmp_path):
    x = np.array([0, 0.2, 0.5, 0.75, 1])
    points = np.stack(np.meshgrid(x, x), axis=-1).reshape(-1, 2)
    cells = np.array([[5 * j + i + k for k in (0, 1, 6, 5)] for i in range(4) for j in range(4)])
    meshio.write_points_cells(tmp_path / "m.xdmf", points, [("quad", cells)], data_format="XML")
    solution = heatmix.solve(
        square(box=None, mesh=tmp_path / "m.xdmf"), degree=[2, 2, 4], tolerance=1e-2
    )
    assert solution.converged
    assert solution.cost == pytest.approx(SQUARE_COST, rel=1e-3)


def test_turned_square_with_its_turned_diffusion_is_the_box():
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    turn, diagonal = np.array([[cos, -sin], [sin, cos]]), np.diag([0.15, 0.05])
    initial = f"sin(pi*({cos}*x + {sin}*y))*sin(pi*({cos}*y - {sin}*x))"
    turned = heatmix.solve(
        on_mesh("turned.msh", diffusion=turn @ diagonal @ turn.T, initial=initial), tolerance=1e-3
    )
    box = heatmix.solve(square(diffusion=diagonal))
    assert turned.cost == pytest.approx(box.cost, rel=1e-4)
    x = np.array([[0.3, 0.3], [0.45, 0.25]])
    assert turned.control(x @ turn.T, 0.1) == pytest.approx(box.control(x, 0.1), rel=2e-3)


def test_materials_by_group_are_those_by_formula_on_a_box():
    meshed = on_mesh("square-4.1.msh", diffusion={"groups": {"heater": 0.12, 8: 0.1}})
    box = square(diffusion="where(0.2 < x < 0.5 and 0.2 < y < 0.5, 0.12, 0.1)")
    assert heatmix.solve(meshed, **QUICK).cost == pytest.approx(
        heatmix.solve(box, tolerance=1e-2).cost, rel=2e-4
    )


@pytest.mark.slow
def test_condition_and_changing_potential_on_a_mesh_are_those_on_a_box():
    keys = {"region": "(x - 0.4)^2 + (y - 0.4)^2 < 0.04", "potential": "3*x*t"}
    meshed = heatmix.solve(on_mesh("square-4.1.msh", **keys), **QUICK)
    box = heatmix.solve(square(**keys), degree=5, cells=6, steps=4, check=False)
    assert meshed.cost == pytest.approx(box.cost, rel=1e-4)


def test_block_of_two_layers_is_its_rod():
    keys = {
        "diffusion": [["where(x < 0.6, 0.1, 0.02)", 0, 0], [0, "0.1 + 1e-12*x", 0], [0, 0, 0.1]],
        "region": [[0.2, 0.5], [0, 1], [0, 1]],
    }
    method = {
        "degree": 3,
        "grid": [[0, 0.2, 0.5, 0.6, 0.8, 1], [0, 0.5, 1], [0, 0.5, 1]],
        "steps": 4,
    }
    block = heatmix.solve(heatmix.Problem(**CUBE | keys), check=False, **method)
    line = heatmix.solve(rod(diffusion="where(x < 0.6, 0.1, 0.02)", potential=0.2 * np.pi**2))
    assert block.cost == pytest.approx(line.cost / 2, rel=5e-3)


@pytest.mark.parametrize("writer", ["meshio", "dolfinx"])
def test_xdmf_with_cell_tags(tmp_path, writer):
    mesh, path = dolfinx.mesh.create_unit_square(WORLD, 10, 10), tmp_path / "m.xdmf"
    cells = np.arange(200, dtype=np.int32)
    nodes = mesh.geometry.dofmaps[0]
    tags = 1 + (np.abs(mesh.geometry.x[nodes].mean(axis=1)[:, :2] - 0.35) < 0.15).all(
        axis=1
    ).astype(np.int32)
    if writer == "meshio":
        meshio.write_points_cells(
            path, mesh.geometry.x, [("triangle", nodes)], cell_data={"tag": [tags]}
        )
    else:
        with dolfinx.io.XDMFFile(WORLD, path, "w") as file:
            file.write_mesh(mesh)
            file.write_meshtags(dolfinx.mesh.meshtags(mesh, 2, cells, tags), mesh.geometry)
    problem = heatmix.Problem(**SQUARE | {"box": None, "mesh": path, "region": {"group": 2}})
    assert heatmix.solve(problem, **QUICK).cost == pytest.approx(SQUARE_COST, rel=2e-5)


GROUPS = r"heater \(7\), rest \(8\), all \(9\)"


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("square-4.1.msh", {"region": {"group": "oven"}}, f"no group of cells 'oven'.*{GROUPS}"),
        ("square-4.1.msh", {"diffusion": {"groups": {"rest": 1}}}, f"no value.*{GROUPS}"),
        ("square-4.1.msh", {"epsilon": 0, "formulation": "III"}, "C¹ elements do not apply"),
        ("square-4.1.msh", {"cells": 4}, "own cells"),
        ("mixed.msh", {}, f"mixed cell types.*{GROUPS}"),
        ("no-groups.msh", {}, "no physical groups"),
        ("absent.msh", {}, "domain.mesh.*cannot be read"),
    ],
)
def test_unusable_mesh_names_the_cause_and_its_groups(name, keys, message):
    with pytest.raises(heatmix.InputError, match=message):
        on_mesh(name, **keys)


@pytest.mark.parametrize("name", ["square-2.2.msh", "square-4.1-binary.msh"])
@pytest.mark.parametrize("kept", [0.3, 0.95])
def test_truncated_file_is_named_so(tmp_path, name, kept):
    raw = (DATA / name).read_bytes()
    (tmp_path / name).write_bytes(raw[: int(kept * len(raw))])
    with pytest.raises(heatmix.InputError, match=f"truncated.*{GROUPS}"):
        on_mesh(tmp_path / name)
