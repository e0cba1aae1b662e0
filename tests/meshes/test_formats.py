import basix.ufl
import meshio
import numpy as np
import pytest
import pyvista
from lattices import lattice, padded, through_file, volume
from support import DATA
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import heatmix
from heatmix.meshes.mesh_file import read_mesh
from heatmix.meshes.vtu_format import read_vtu
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.libraries import WORLD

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


def test_vtu_in_pieces_is_read_whole(tmp_path):
    points, *parts = halves("triangle")
    texts = []
    for tag, cells in enumerate(parts, 1):
        data = {"cell_data": {"tag": [np.full(len(cells), tag)]}}
        through_file(path := tmp_path / "m.vtu", "triangle", points, cells, **data)
        texts.append(path.read_text())
    second = texts[1][texts[1].index("<Piece") : texts[1].index("</UnstructuredGrid>")]
    path.write_text(texts[0].replace("</Piece>", "</Piece>" + second))
    assert_halves(read_mesh(path), 1, 2)


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "Raw"])
@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZMA"])
@pytest.mark.parametrize(("header", "order"), [(32, "Little"), (64, "Big")])
def test_vtu_is_read_in_each_encoding_that_vtk_writes(tmp_path, mode, compressor, header, order):
    points, cells = lattice("tetra")
    grid = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: cells}, points)
    grid.cell_data["tag"] = 1 + (points[cells].mean(axis=1)[:, 0] > 0.5)
    grid.cell_data["flux"] = points[cells[:, 0]]
    grid.field_data["title"] = ["a cube"]
    writer = vtkXMLUnstructuredGridWriter(file_name=str(tmp_path / "m.vtu"), block_size=256)
    getattr(writer, f"SetDataModeTo{mode.replace('Raw', 'Appended')}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    getattr(writer, f"SetHeaderTypeToUInt{header}")()
    getattr(writer, f"SetByteOrderTo{order}Endian")()
    writer.SetEncodeAppendedData(mode != "Raw")
    writer.SetInputData(grid)
    writer.Write()
    assert_halves(read_mesh(tmp_path / "m.vtu"), 1, 2)


def test_lagrange_hexahedron_of_an_old_version_is_read_as_vtk_reads_it(tmp_path):
    points = np.random.default_rng(0).random((27, 3))
    cell = [("VTK_LAGRANGE_HEXAHEDRON", np.arange(27)[None])]
    meshio.write_points_cells(path := tmp_path / "m.vtu", points, cell)
    assert read_vtu(path).blocks[0].nodes[0].tolist() == pyvista.read(path).cells[1:].tolist()


def test_pieces_of_a_parallel_run_are_joined_at_the_first_step(tmp_path):
    points, left, right = halves("tetra")
    with_ghost = np.vstack([left, right[:1]])
    for name, cells, tags in (("a", with_ghost, [1] * len(left) + [2]), ("b", right, 2)):
        used, cells = np.unique(cells, return_inverse=True)
        data = {"tag": np.full(len(cells), tags), "vtkGhostType": np.zeros(len(cells), np.uint8)}
        columns = {key: [values] for key, values in data.items()}
        through_file(tmp_path / f"{name}.vtu", "tetra", points[used], cells, cell_data=columns)
    pieces = '<Piece Source="a.vtu"/><Piece Source="b.vtu"/>'
    (tmp_path / "m.pvtu").write_text(f"<VTKFile><PGrid>{pieces}</PGrid></VTKFile>")
    steps = '<DataSet timestep="0" file="m.pvtu"/><DataSet timestep="1" file="absent.pvtu"/>'
    (tmp_path / "m.pvd").write_text(f"<VTKFile><Collection>{steps}</Collection></VTKFile>")
    assert_halves(mesh := read_mesh(tmp_path / "m.pvd"), 1, 2)
    assert len(mesh.points) == len(points)
    (tmp_path / "b.vtu").unlink()
    with pytest.raises(heatmix.InputError, match="b.vtu, which is not there"):
        read_mesh(tmp_path / "m.pvtu")


@pytest.mark.parametrize(
    ("shape", "order"),
    [(s, k) for s in ("interval", "triangle", "quadrilateral", "tetrahedron") for k in (1, 2, 3)]
    + [("hexahedron", 1), ("hexahedron", 2)],
)
def test_lagrange_cells_of_dolfinx_keep_every_node_in_its_place(tmp_path, shape, order):
    d = len(basix.topology(basix.CellType[shape])) - 1
    element = basix.ufl.element("P", shape, order, basix.LagrangeVariant.equispaced, shape=(d,))
    nodes = element.basix_element.points
    nodes = nodes + 0.1 * np.roll(nodes, 1, axis=1) ** 2
    mesh = dolfinx.mesh.create_mesh(WORLD, np.arange(len(nodes))[None], element, nodes)
    with dolfinx.io.VTKFile(WORLD, tmp_path / "m.pvd", "w") as file:
        file.write_mesh(mesh)
    for suffix in ("pvd", "pvtu", "vtu"):
        (path,) = tmp_path.glob(f"*.{suffix}")
        assert read_mesh(path).maps.nodes[0] == pytest.approx(nodes)


@pytest.mark.parametrize(("name", "count"), [("quad9", 9), ("tetra10", 10), ("hexa27", 27)])
def test_curved_cells_of_med_with_no_groups_keep_every_node_in_its_place(name, count):
    """The cells are affine, so each node is the image of its place in the reference cell."""
    maps = read_mesh(DATA / f"{name}.med").maps
    origin, jacobian = maps.mapped(np.arange(len(maps.nodes))[:, None], maps.centre)
    affine = origin + (maps.reference_nodes - maps.centre) @ jacobian[:, 0].swapaxes(1, 2)
    assert maps.nodes.shape[1] == count
    assert maps.nodes == pytest.approx(affine, abs=1e-9)
    assert maps.volumes().sum() == pytest.approx(1)


def gmsh_4_1(order, size, binary, node_count=3):
    """A triangle of area 3, as a machine with this byte order and size_t writes it."""

    def pack(*runs):
        if not binary:
            return " ".join(str(n) for _, numbers in runs for n in numbers).encode()
        return b"".join(np.array(numbers, order + kind).tobytes() for kind, numbers in runs)

    u = f"u{size}"
    nodes = pack(
        (u, [1, 3, 1, 3]),
        ("i4", [2, 1, 0]),
        (u, [node_count, 1, 2, 3]),
        ("f8", [0, 0, 0, 2, 0, 0, 0, 3, 0]),
    )
    elements = pack((u, [1, 1, 1, 1]), ("i4", [2, 1, 2]), (u, [1, 1, 1, 2, 3]))
    one = pack(("i4", [1])) + b"\n" if binary else b""
    return b"$MeshFormat\n4.1 %d %d\n%b$EndMeshFormat\n" % (
        binary,
        size,
        one,
    ) + b"$Nodes\n%b\n$EndNodes\n$Elements\n%b\n$EndElements\n" % (nodes, elements)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("size", [4, 8])
@pytest.mark.parametrize("binary", [0, 1])
def test_gmsh_of_any_machine_is_read(tmp_path, order, size, binary):
    (tmp_path / "m.msh").write_bytes(gmsh_4_1(order, size, binary))
    assert volume(read_mesh(tmp_path / "m.msh")) == pytest.approx(3)


@pytest.mark.parametrize("count", [2**31, 2**32 + 3, 2**63, 2**64 - 1])
@pytest.mark.parametrize("name", ["text.msh", "binary.msh", "m.vtu", "m.xdmf"])
def test_count_past_32_bits_is_refused(tmp_path, name, count):
    if (path := tmp_path / name).suffix == ".msh":
        path.write_bytes(gmsh_4_1("<", 8, name == "binary.msh", count))
    else:
        through_file(path, "triangle", *lattice("triangle"))
        path.write_text(path.read_text().replace('="9', f'="{count}'))
    with pytest.raises(heatmix.InputError, match=r"a count of \d{10,}"):
        read_mesh(path)


@pytest.mark.parametrize("form", FORMATS)
def test_mesh_that_gmsh_repeats_with_each_view_is_read_once(tmp_path, form):
    raw = (DATA / f"parametric-{form}.msh").read_bytes()
    (tmp_path / "m.msh").write_bytes(2 * (raw + b"$NodeData\n0\n$EndNodeData\n"))
    assert_halves(read_mesh(tmp_path / "m.msh"))
    (tmp_path / "m.msh").write_bytes(raw + (DATA / f"partitioned-{form}.msh").read_bytes())
    with pytest.raises(heatmix.InputError, match="several meshes"):
        read_mesh(tmp_path / "m.msh")


def test_valid_file_that_is_beyond_the_reader_is_not_blamed(tmp_path):
    (tmp_path / "m.vtk").write_text(
        "# vtk DataFile Version 3.0\na triangle\nASCII\nDATASET POLYDATA\n"
        "POINTS 3 float\n0 0 0 1 0 0 0 1 0\nPOLYGONS 1 4\n3 0 1 2\n"
    )
    with pytest.raises(heatmix.InputError, match="^heatmix could not read it") as caught:
        read_mesh(tmp_path / "m.vtk")
    assert "damaged" not in str(caught.value)


def test_geometry_in_place_of_a_mesh_lists_the_formats():
    with pytest.raises(heatmix.InputError, match=r"\.msh.*\.vtu.*Gmsh meshes a geometry"):
        read_mesh("part.step")
