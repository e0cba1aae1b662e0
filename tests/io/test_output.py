"""Fields, pictures, exports and the folder that holds them."""

import json
import warnings

import basix
import numpy as np
import pytest
import pyvista
from PIL import Image
from support import CUBE, fixed, on_mesh, rod, solve_quietly, square

import heatmix
from heatmix.formulations.scheme import Scheme
from heatmix.io.folder import write_whole
from heatmix.io.snapshots import Snapshots
from heatmix.meshes.mesh import Mesh
from heatmix.solution.discrete import DiscreteSolution

PROBLEMS = {
    "rod": lambda: rod(epsilon=0, **fixed(6, 7)),
    "end": lambda: rod(region=None, boundary=["x_min"], **fixed(6, 7)),
    "plate": lambda: square(region="x + y < 0.7 + t", **fixed(3, 5), tolerance=0.1),
    "mesh": lambda: on_mesh("disk.msh", degree=3, steps=2, tolerance=0.1),
    "solid": lambda: on_mesh("tetrahedra.msh", CUBE, degree=2, steps=1),
}


@pytest.fixture(scope="module", params=PROBLEMS)
def saved(request, tmp_path_factory):
    solution, folder = solve_quietly(PROBLEMS[request.param]()), tmp_path_factory.mktemp("out")
    with warnings.catch_warnings(action="ignore", category=heatmix.HeatmixWarning):
        solution.save(folder)  # on these coarse grids the temperatures are rough
    return solution, folder


@pytest.fixture(scope="module")
def solution():
    return heatmix.solve(rod())


def test_fields_read_back_with_the_values_of_the_solution(saved):
    solution, folder = saved
    reader = pyvista.get_reader(folder / "fields.pvd")
    reader.set_active_time_point(3)
    grid, t = reader.read()[0], reader.active_time_value
    d = len(solution.problem.box or solution.problem.mesh.points.T)
    chosen = np.arange(0, grid.n_points, 1 + grid.n_points // 2000)
    assert reader.time_values[-1] == 0.5
    for name in ("state", "control"):
        assert grid[name][chosen] == pytest.approx(
            getattr(solution, name)(grid.points[chosen, :d], t), abs=1e-6
        )
    some = grid.extract_cells(np.arange(0, grid.n_cells, 1 + grid.n_cells // 2000))
    centres = solution.state(some.cell_centers().points[:, :d], t)
    misses = np.abs(some.point_data_to_cell_data()["state"] - centres)
    assert misses.mean() < 0.03 * np.abs(grid["state"]).max()


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(
    "shape", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_no_written_cell_is_inside_out(shape, mirrored):
    corners = basix.geometry(basix.CellType[shape])
    d, cells = corners.shape[1], np.arange(len(corners))[None]
    mesh = Mesh("one cell", shape, corners * [-1 if mirrored else 1, 1, 1][:d], cells, "basix")
    scheme = Scheme("II", "tensor", (2,) * (d + 1), (), mesh, np.array([0, 1.0]), None)
    snapshots = Snapshots(DiscreteSolution(None, 1, scheme, None))
    points, cells = snapshots.points, snapshots.cells
    if d == 3:
        kind = pyvista.CellType.TETRA if shape == "tetrahedron" else pyvista.CellType.HEXAHEDRON
        sizes = pyvista.UnstructuredGrid({kind: cells}, points).compute_cell_sizes()["Volume"]
    elif d == 2:
        x, y = points[cells].T
        sizes = (x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum(axis=0) / 2
    else:
        sizes = np.diff(points[cells, 0])
    assert sizes.min() > 0
    assert sizes.sum() == pytest.approx(basix.cell.volume(basix.CellType[shape]))


def test_fields_of_the_unit_cube_have_its_volume():
    for problem in (heatmix.Problem(**CUBE | fixed(1)), PROBLEMS["solid"]()):
        snapshots = Snapshots(heatmix.solve(problem, check=False)._answer)
        grid = snapshots.grid(snapshots.fields(0.0))
        assert grid.integrate_data()["Volume"] == pytest.approx(1)


def test_saved_solution_reopens_to_the_same_values(saved):
    solution, folder = saved
    again = heatmix.load_solution(folder)
    x = np.random.default_rng(0).random((200, solution._answer.model.dimension)) * 0.7
    assert (
        again.to_dict() == solution.to_dict() == json.loads((folder / "solution.json").read_text())
    )
    assert np.array_equal(again.control(x, 0.2), solution.control(x, 0.2))
    assert np.array_equal(again.state(x, 0.2), solution.state(x, 0.2))
    assert solve_quietly(again.problem, check=False).cost == pytest.approx(solution.cost, rel=1e-9)


def test_picture_has_labels_and_scales_centred_on_zero(saved):
    solution, folder = saved
    figure = solution.plot(folder / "mine.pdf")
    maps = [axes for axes in figure.axes if axes.child_axes]
    bars = [axes.child_axes[0] for axes in maps]
    assert "state $y$" in {bar.get_ylabel() for bar in bars}
    assert all(sum(bar.get_ylim()) == 0 for bar in bars)
    assert all(axes.get_xlabel() == "$x$" and axes.get_ylabel() for axes in maps)
    assert (folder / "mine.pdf").read_bytes().startswith(b"%PDF")
    assert np.array(Image.open(folder / "solution.png").convert("L")).std() > 10


def test_saved_file_holds_its_version_and_the_libraries(solution, tmp_path):
    solution.save(tmp_path)
    arrays = dict(np.load(tmp_path / "solution.npz", allow_pickle=False))
    header = json.loads(str(arrays["header"]))
    assert header["versions"]["numpy"] == np.__version__
    np.savez(
        tmp_path / "later.npz", **arrays | {"header": json.dumps(header | {"format_version": 6})}
    )
    with pytest.raises(heatmix.InputError, match="version 6.*upgrade"):
        heatmix.load_solution(tmp_path / "later.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "solution.npz").read_bytes()[:5000])
    with pytest.raises(heatmix.InputError, match="damaged"):
        heatmix.load_solution(tmp_path / "cut.npz")


def test_saving_again_replaces_only_what_heatmix_wrote(solution, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    solution.save(tmp_path, animation=True)
    assert Image.open(tmp_path / "solution.gif").n_frames > 10
    solution.save(tmp_path, picture="pdf")
    assert {p.suffix for p in tmp_path.glob("solution.*")} == {".npz", ".json", ".pdf"}
    assert (tmp_path / "notes.txt").read_text() == "mine"
    (tmp_path / "solution.json").write_text("my edits")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(heatmix.InputError, match="solution.json.*changed since"):
        solution.save(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_failed_write_leaves_the_old_file(tmp_path):
    def half(path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "a.csv").write_text("whole")
    with pytest.raises(heatmix.InputError, match="No space"):
        write_whole(tmp_path / "a.csv", half)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("a.csv", "whole")]


def test_export_holds_the_control_on_the_chosen_grid(solution, tmp_path):
    solution.export(tmp_path / "v.csv", points=[0.1, 0.3, 0.45], times=5)
    solution.export(tmp_path / "v.npz", points=11, times=[0.1, 0.2])
    x, t, v = np.loadtxt(tmp_path / "v.csv", delimiter=",", skiprows=1).T
    assert len(v) == 15
    assert v == pytest.approx(solution.control(x, t), rel=1e-12)
    arrays = np.load(tmp_path / "v.npz")
    assert arrays["control"][1] == pytest.approx(solution.control(np.linspace(0, 1, 11), 0.2))


@pytest.mark.slow
def test_plate_is_animated(tmp_path):
    solve_quietly(square(), **fixed(2)).animate(tmp_path / "plate.gif")
    assert Image.open(tmp_path / "plate.gif").n_frames > 10


@pytest.mark.parametrize(
    ("x", "t"), [([[0.1, 0.2]], 0), ([0.1, 0.2], [0, 0.1, 0.2]), (0.1, 0.6), (np.nan, 0)]
)
def test_points_of_the_wrong_shape_or_time_are_refused(solution, x, t):
    with pytest.raises(heatmix.InputError):
        solution.control(x, t)


def test_notebook_shows_the_verdict(solution):
    assert "meets the tolerance" in solution._repr_html_()
