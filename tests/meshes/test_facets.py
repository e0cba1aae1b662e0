import pickle

import basix
import meshio
import numpy as np
import pytest
from lattices import DIMENSION, MIRROR, lattice, padded, through_file
from support import DATA, on_mesh

import heatmix
from heatmix.elements.meshing import grid_mesh
from heatmix.meshes.mesh_file import read_mesh
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.libraries import WORLD

FORMATS = ["2.2", "2.2-binary", "4.1", "4.1-binary"]


def at(mesh, axis, value):
    return np.flatnonzero(np.isclose(mesh.facet_centres[:, axis], value)).tolist()


@pytest.mark.parametrize(("kind", "count"), list(zip(DIMENSION, (2, 12, 12, 108, 54), strict=True)))
def test_boundary_of_a_box_is_its_faces_in_the_numbering_of_basix(tmp_path, kind, count):
    points, cells = lattice(kind, 3)
    cells[::2] = cells[::2, MIRROR[kind]]
    mesh = through_file(tmp_path / "m.vtu", kind, points, cells)
    assert mesh.boundary.tolist() == sorted(mesh.boundary.tolist())
    assert mesh.boundary.shape == (count, 2)
    assert np.abs(mesh.facet_centres - 0.5).max(axis=1) == pytest.approx(0.5)
    assert mesh.facet_corners.mean(axis=1) == pytest.approx(mesh.facet_centres)
    local = np.array(basix.topology(basix.CellType[mesh.shape])[-2])[mesh.boundary[:, 1]]
    nodes = mesh.maps.nodes[mesh.boundary[:, :1], local]
    assert nodes.mean(axis=1) == pytest.approx(mesh.facet_centres)


def test_corners_of_a_square_facet_go_round_it():
    corners = grid_mesh([np.array([0.0, 1])] * 3).facet_corners
    assert np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).tolist() == [[1] * 4] * 6


def test_centres_of_curved_facets_lie_on_the_circle():
    mesh = read_mesh(DATA / "disk.msh")
    assert np.linalg.norm(mesh.facet_centres, axis=1) == pytest.approx(1, abs=1e-5)
    assert np.linalg.norm(mesh.facet_corners.mean(axis=1), axis=1).max() < 0.999


@pytest.mark.parametrize(
    "name",
    [f"{kind}-{form}.msh" for kind in ("parametric", "partitioned") for form in FORMATS]
    + ["halves.inp", "halves.med"],
)
def test_what_gmsh_saves_keeps_its_groups_of_facets(name):
    mesh = read_mesh(DATA / name)
    assert mesh.facets("wall").tolist() == list(range(len(mesh.boundary)))
    assert mesh.facets(" LID").tolist() == at(mesh, 1, 1)
    with pytest.raises(heatmix.InputError, match="joint.* are interior"):
        mesh.facets("joint")


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("roof", "no group of facets 'roof'"),
        (9, r"joint \(9\) are interior"),
        ("Left", "'Left' is a group of cells"),
    ],
)
def test_wrong_group_of_facets_lists_those_that_exist(key, message):
    with pytest.raises(heatmix.InputError, match=rf"{message}.*are wall \(7\), lid \(8\)$"):
        read_mesh(DATA / "parametric-4.1.msh").facets(key)


def test_group_of_facets_is_not_one_of_cells():
    with pytest.raises(heatmix.InputError, match="'lid' is a group of facets.*left"):
        read_mesh(DATA / "parametric-4.1.msh").group("lid")


def test_mesh_with_no_groups_of_facets_says_how_to_add_one():
    with pytest.raises(heatmix.InputError, match="Physical Surface"):
        read_mesh(DATA / "tetrahedra.msh").facets("wall")


@pytest.mark.parametrize(
    "shape", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_meshtags_of_dolfinx_are_groups(tmp_path, shape):
    cell = dolfinx.mesh.CellType[shape]
    d = len(basix.topology(basix.CellType[shape])) - 1
    make = [
        dolfinx.mesh.create_unit_interval,
        dolfinx.mesh.create_unit_square,
        dolfinx.mesh.create_unit_cube,
    ][d - 1]
    mesh = make(WORLD, *[2] * d, *[cell] * (d > 1))
    mesh.topology.create_entities(d - 1)
    mesh.topology.create_connectivity(d - 1, d)
    facets = np.arange(mesh.topology.index_map(d - 1).size_local, dtype=np.int32)
    x = dolfinx.mesh.compute_midpoints(mesh, d - 1, facets)[:, 0]
    tags = (np.isclose(x, 0) + 2 * np.isclose(x, 1)).astype(np.int32)
    with dolfinx.io.XDMFFile(WORLD, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, d - 1, facets, tags), mesh.geometry)
    read = read_mesh(tmp_path / "m.xdmf")
    assert [read.facets(k).tolist() for k in (1, 2)] == [at(read, 0, 0), at(read, 0, 1)]
    with pytest.raises(
        heatmix.InputError, match="are partly interior" if d > 1 else "are interior"
    ):
        read.facets(0)


@pytest.mark.parametrize("suffix", ["xdmf", "vtu", "mesh"])
def test_facets_among_the_blocks_of_meshio_are_groups(tmp_path, suffix):
    points, cells = lattice("triangle")
    blocks = [("line", [[1, 0], [1, 2]]), ("triangle", cells), ("line", [[6, 7], [8, 7]])]
    tags = [np.full(len(block), k) for k, (_, block) in zip((1, 1, 2), blocks, strict=True)]
    meshio.write_points_cells(
        path := tmp_path / f"m.{suffix}", padded(points), blocks, cell_data={"medit:ref": tags}
    )
    mesh = read_mesh(path)
    assert [mesh.facets(k).tolist() for k in (1, 2)] == [at(mesh, 0, 0), at(mesh, 0, 1)]
    assert len(mesh.group(1)) == len(cells)


CUBE = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]


@pytest.mark.parametrize(
    ("element", "nodes", "centres"),
    [
        ("DC1D2", [(0,), (1,)], [[0], [1]]),
        ("DC2D3", [(0, 0), (2, 0), (0, 2)], [[1, 0], [1, 1], [0, 1]]),
        ("DC2D4", CUBE[:4], [[0.5, 0], [1, 0.5], [0.5, 1], [0, 0.5]]),
        ("DC3D4", 3 * np.eye(4, 3, -1), [[1, 1, 0], [1, 0, 1], [1, 1, 1], [0, 1, 1]]),
        (
            "DC3D8",
            2 * np.array(CUBE),
            [[1, 1, 0], [1, 1, 2], [1, 0, 1], [2, 1, 1], [1, 2, 1], [0, 1, 1]],
        ),
    ],
)
def test_abaqus_surfaces_and_node_sets_are_groups(tmp_path, element, nodes, centres):
    lines = ["*Node", *(", ".join(map(str, (k, *x))) for k, x in enumerate(nodes, 1))]
    lines += [
        f"*Element, type={element}, elset=E",
        ", ".join(map(str, [5, *range(1, len(nodes) + 1)])),
    ]
    for k in range(1, len(centres) + 1):
        lines += [f"*Surface, type=ELEMENT, name=Face{k}", f"{'E' if k % 2 else 5}, S{k}"]
    lines += ["*Nset, nset=Start", ", ".join(str(k) for k, x in enumerate(nodes, 1) if x[0] == 0)]
    (tmp_path / "m.inp").write_text("\n".join(lines))
    mesh = read_mesh(tmp_path / "m.inp")
    found = [mesh.facet_centres[mesh.facets(f"face{k + 1}")] for k in range(len(centres))]
    assert np.concatenate(found) == pytest.approx(np.array(centres))
    assert mesh.facets("start").tolist() == at(mesh, 0, 0)


def test_groups_of_facets_survive_saving_and_pickling(tmp_path):
    problem = on_mesh("parametric-4.1.msh", region={"group": "left"}, degree=2, steps=2)
    heatmix.solve(problem, check=False).save(tmp_path)
    for mesh in (
        heatmix.load_solution(tmp_path).problem.mesh,
        pickle.loads(pickle.dumps(problem.mesh)),
    ):
        assert mesh.facets("lid").tolist() == mesh.facets(8).tolist() == at(mesh, 1, 1)
        with pytest.raises(heatmix.InputError, match="interior"):
            mesh.facets("joint")


def test_solution_saved_without_groups_of_facets_has_a_boundary():
    mesh = heatmix.load_solution(DATA / "version-1-mesh.npz").problem.mesh
    assert mesh.facet_groups == ()
    assert np.abs(mesh.facet_centres - 0.5).max(axis=1) == pytest.approx(0.5)
