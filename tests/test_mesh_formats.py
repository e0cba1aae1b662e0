import meshio
import numpy as np
import pytest
from lattices import lattice, padded, through_file, volume
from support import DATA

import heatmix
from heatmix.meshes.mesh_file import read_mesh

FORMATS = ["2.2", "2.2-binary", "4.1", "4.1-binary"]


def assert_halves(mesh, left="left", right="right"):
    """The unit square or cube, cut at x = 1/2."""
    x = mesh.points[mesh.cells].mean(axis=1)[:, 0]
    assert volume(mesh) == pytest.approx(1)
    assert mesh.group(left).tolist() == np.flatnonzero(x < 0.5).tolist()
    assert mesh.group(right).tolist() == np.flatnonzero(x > 0.5).tolist()


def halves(kind):
    points, cells = lattice(kind)
    left = points[cells].mean(axis=1)[:, 0] < 0.5
    return points, cells[left], cells[~left]


@pytest.mark.parametrize(
    "name",
    [f"{kind}-{form}.msh" for kind in ("parametric", "partitioned") for form in FORMATS]
    + ["halves.inp", "halves.med"],
)
def test_what_gmsh_saves_is_read_with_its_groups(name):
    assert_halves(read_mesh(DATA / name))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (
            "half-saved-4.1.msh",
            r"no cells for surface 2, around \(0.75, 0.5, 0\).*Physical Surface",
        ),
        ("half-saved-2.2.msh", r"wall \(7\) has facets that lie on no cell"),
        ("split-4.1_1.msh", "1 of its 2 partitions.*PartitionSplitMeshFiles"),
        ("split-2.2_1.msh", "one partition.*PartitionSplitMeshFiles"),
    ],
)
def test_body_saved_in_part_is_warned_of(name, message):
    with pytest.warns(heatmix.HeatmixWarning, match=message):
        assert volume(read_mesh(DATA / name)) < 0.7


def test_groups_lost_to_save_all_name_that_option():
    with pytest.raises(heatmix.InputError, match="Mesh.SaveAll = 0"):
        read_mesh(DATA / "save-all.msh").group("left")


@pytest.mark.parametrize("suffix", ["xdmf", "vtu", "vtk", "mesh"])
@pytest.mark.parametrize("kind", ["line", "triangle", "tetra"])
def test_several_blocks_with_numbers_are_one_body(tmp_path, kind, suffix):
    points, left, right = halves(kind)
    blocks = [(kind, left), (kind, right)] + [("line", left[:1, :2])] * (kind != "line")
    tags = [np.full(len(cells), k) for k, (_, cells) in enumerate(blocks, 1)]
    meshio.write_points_cells(
        tmp_path / f"m.{suffix}", padded(points), blocks, cell_data={"medit:ref": tags}
    )
    assert_halves(read_mesh(tmp_path / f"m.{suffix}"), 1, 2)


def test_mixed_topology_of_curved_cells_is_the_mesh_that_it_was_made_from(tmp_path):
    original = meshio.read(DATA / "tetrahedra.msh")
    meshio.write_points_cells(tmp_path / "m.xdmf", original.points, original.cells)
    mesh = read_mesh(tmp_path / "m.xdmf")
    assert (mesh.cells.shape[1], volume(mesh)) == (10, pytest.approx(1))


def item(array):
    numbers = " ".join(map(str, np.ravel(array)))
    return f'<DataItem Dimensions="{" ".join(map(str, np.shape(array)))}">{numbers}</DataItem>'


def grid(name, points, cells, geometry="XY"):
    used, cells = np.unique(cells, return_inverse=True)
    items = item(points[used]) if geometry == "XY" else "".join(map(item, padded(points)[used].T))
    return (
        f'<Grid Name="{name}"><Topology TopologyType="Triangle">{item(cells.ravel())}</Topology>'
        f'<Geometry GeometryType="{geometry}">{items}</Geometry></Grid>'
    )


def read_grids(folder, grids, kind="Spatial"):
    collection = f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'
    (folder / "m.xdmf").write_text(f"<Xdmf><Domain>{collection}</Domain></Xdmf>")
    return read_mesh(folder / "m.xdmf")


@pytest.mark.parametrize("geometry", ["XY", "X_Y_Z"])
def test_grids_with_nodes_of_their_own_are_joined_and_named(tmp_path, geometry):
    points, left, right = halves("triangle")
    mesh = read_grids(
        tmp_path, [grid("left", points, left, geometry), grid("right", points, right)]
    )
    assert_halves(mesh)
    assert len(mesh.points) == len(points)


@pytest.mark.parametrize(
    ("old", "new", "message"), [(">0 ", ">nan ", "damaged"), (">0.0 ", ">1e300 ", "over 1e50")]
)
def test_number_out_of_range_is_refused(tmp_path, old, new, message):
    with pytest.raises(heatmix.InputError, match=message):
        read_grids(tmp_path, [grid("m", *lattice("triangle")).replace(old, new)])


def test_series_in_time_is_read_at_its_first_step(tmp_path):
    points, cells = lattice("triangle")
    mesh = read_grids(tmp_path, [grid("m", k * points, cells) for k in (1, 2)], "Temporal")
    assert volume(mesh) == pytest.approx(1)


def test_second_mesh_of_the_same_body_is_refused(tmp_path):
    with pytest.raises(heatmix.InputError, match="overlap"):
        read_grids(tmp_path, [grid(f"m{n}", *lattice("triangle", n)) for n in (2, 3)])


ABAQUS = """*Heading
** A comment
*Part, name=Plate
*Node
 10, 0., 0.
 20, 0.5, 0.
 30, 1., 0.
*Include, input=more.inp
*Element, type=DC2D3, elset=Left
 1, 10, 20, 50
*Element, type=DC2D3
 3, 20, 30, 60
 4, 20, 60,
 50
*ELEMENT, TYPE=dc2d3, ELSET=LEFT
 2, 10, 50, 40
*Elset, elset=_Picked, internal, generate
 3, 4, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
{placement}
*End Instance
*Node
 10, 9., 9., 9.
*Elset, elset=Right, instance=Plate-1
 _Picked,
*End Assembly
"""


def read_abaqus(folder, text=ABAQUS, placement=""):
    (folder / "more.inp").write_text("*Node\n40, 0, 1\n50, .5, 1\n60, 1, 1\n")
    (folder / "m.inp").write_text(text.format(placement=placement))
    return read_mesh(folder / "m.inp")


def test_abaqus_heat_transfer_model_is_read_with_its_sets(tmp_path):
    mesh = read_abaqus(tmp_path)
    assert_halves(mesh)
    assert [group.name for group in mesh.groups] == ["Left", "Right"]


def test_abaqus_assembly_may_use_a_name_of_the_part_again(tmp_path):
    text = ABAQUS.replace("elset=Right", "elset=Left")
    assert_halves(read_abaqus(tmp_path, text), "Plate-1.Left", "Left")


def test_abaqus_instance_is_moved_and_then_turned(tmp_path):
    mesh = read_abaqus(tmp_path, placement="2., 0., 0.\n0., 0., 0., 0., 0., 1., 90.")
    assert mesh.points[:3] == pytest.approx(np.array([[0, 2], [0, 2.5], [0, 3]]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("DC2D3", "DCAX3", "axisymmetric"),
        ("DC2D3", "SPRING2", "type SPRING2"),
        ("*End Assembly", "*Instance, name=B, part=Plate", "several parts"),
        ("*End Part", "*Ngen\n1, 9", "NGEN"),
        ("more.inp", "absent.inp", "absent.inp, which is not there"),
        ("more.inp", "m.inp", "includes itself"),
        ("10, 50, 40", "10, 50, 41", "node that is not there"),
    ],
)
def test_abaqus_file_that_would_be_misread_is_refused(tmp_path, old, new, message):
    with pytest.raises(heatmix.InputError, match=message):
        read_abaqus(tmp_path, ABAQUS.replace(old, new))


def test_abaqus_file_that_ends_among_its_elements_is_warned_of(tmp_path):
    with pytest.warns(heatmix.HeatmixWarning, match="may be truncated"):
        read_abaqus(
            tmp_path, ABAQUS.partition(" 4, 20")[0].replace("3, 20, 30, 60", "3, 10, 50, 40")
        )


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "med", "mesh", "bdf", "xdmf"])
def test_truncated_file_is_refused_quietly(tmp_path, capsys, suffix):
    path = tmp_path / f"m.{suffix}"
    assert volume(through_file(path, "tetra", *lattice("tetra"))) == pytest.approx(1)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    capsys.readouterr()
    with pytest.raises(heatmix.InputError, match="truncated or damaged"):
        read_mesh(path)
    assert capsys.readouterr() == ("", "")


def test_vtu_in_pieces_is_not_read_in_part(tmp_path):
    through_file(path := tmp_path / "m.vtu", "triangle", *lattice("triangle"))
    text = path.read_text()
    piece = text[text.index("<Piece") : text.index("</UnstructuredGrid>")]
    path.write_text(text.replace(piece, 2 * piece))
    with pytest.raises(heatmix.InputError, match="several pieces"):
        read_mesh(path)


def test_geometry_in_place_of_a_mesh_lists_the_formats():
    with pytest.raises(heatmix.InputError, match=r"\.msh.*\.vtu.*Gmsh meshes a geometry"):
        read_mesh("part.step")
