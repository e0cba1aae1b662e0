import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lattices import DIMENSION, MIRROR, fused, lattice, padded, side_by_side, through_file
from support import DATA, on_mesh

import heatmix
from heatmix.meshes.contact import BoxTree
from heatmix.meshes.geometry_check import check_geometry
from heatmix.meshes.mesh import Mesh
from heatmix.meshes.mesh_file import read_mesh
from heatmix.meshes.numbering import _PLACES, in_basix_order
from heatmix.runtime.fenics import dolfinx

SHAPES = dict(
    zip(
        DIMENSION,
        ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"),
        strict=True,
    )
)
every_kind = pytest.mark.parametrize("kind", DIMENSION)
seeded = settings(derandomize=True, deadline=None, max_examples=60)


def checked(kind, points, cells):
    return check_geometry(Mesh("m", SHAPES[kind], points, cells, "vtk"))


def place(message):
    return np.array(re.search(r"near \((.*?)\)", str(message))[1].split(","), float)


def along_x(kind, distance):
    return distance * np.eye(DIMENSION[kind])[0]


def test_nodes_are_ordered_as_dolfinx_orders_them():
    for numbering, table in _PLACES.items():
        for shape, count in table:
            expected = getattr(dolfinx.io.utils, f"cell_perm_{numbering}")(
                dolfinx.mesh.CellType[shape], count
            )
            assert in_basix_order(np.arange(count)[None], shape, numbering)[0].tolist() == list(
                expected
            )


@seeded
@given(st.integers(1, 70), st.integers(1, 3), st.integers(0, 999))
def test_tree_finds_the_boxes_that_a_search_of_all_pairs_finds(count, dimension, seed):
    random = np.random.default_rng(seed)
    low, other = random.random((2, count, dimension))
    high, end = (x + random.random((count, dimension)) ** 4 for x in (low, other))
    expected = np.argwhere(((other[:, None] <= high) & (low <= end[:, None])).all(axis=2))
    assert (
        sorted(np.transpose(BoxTree(low, high).meeting(other, end)).tolist()) == expected.tolist()
    )


@seeded
@given(st.sampled_from(list(DIMENSION)), st.integers(0, 999))
def test_sound_mesh_passes_however_it_is_bent_stretched_mirrored_and_numbered(kind, seed):
    random, d = np.random.default_rng(seed), DIMENSION[kind]
    points, cells = lattice(kind, 4)
    cells = cells[(points[cells].mean(axis=1) < 0.5).any(axis=1)]  # a re-entrant corner
    points = (points + random.uniform(-0.03, 0.03, points.shape)) * 10 ** random.uniform(-4, 0, d)
    points = (points @ np.linalg.qr(random.normal(size=(d, d)))[0] + 5) * 10 ** random.uniform(
        -6, 6
    )
    cells = np.where(random.random((len(cells), 1)) < 0.5, cells, cells[:, MIRROR[kind]])
    order = random.permutation(len(points))
    assert checked(kind, points[order], np.argsort(order)[cells]) == []


@seeded
@given(st.sampled_from(list(DIMENSION)), st.integers(1, 3), st.integers(0, 999))
def test_two_boxes_overlap_touch_or_stand_apart_as_their_corners_say(kind, count, seed):
    random, d = np.random.default_rng(seed), DIMENSION[kind]
    turn, size = np.linalg.qr(random.normal(size=(d, d)))[0], random.uniform(0.2, 2, d)
    low = random.uniform(0.1 - size, 0.9)

    def placed_at(x):
        low[0] = x
        points, cells = side_by_side(lattice(kind, 2), lattice(kind, count, low, size))
        return checked(kind, points @ turn, cells)

    assert placed_at(1.001) == []
    (warning,) = placed_at(1)
    assert "touch without sharing nodes" in warning
    assert (place(warning) @ turn.T)[0] == pytest.approx(1, abs=2e-3)
    with pytest.raises(heatmix.InputError, match="overlap.*BooleanFragments"):
        placed_at(random.uniform(0.1, 0.95))


@every_kind
@pytest.mark.parametrize(("low", "size"), [(0, 1), (0.3, 0.1), (0.5, 1)])
def test_copy_inclusion_and_aligned_overlap_are_refused(kind, low, size):
    with pytest.raises(heatmix.InputError, match="overlap") as refusal:
        checked(kind, *side_by_side(lattice(kind), lattice(kind, 2, low, size)))
    assert ((low - 1e-3 <= place(refusal.value)) & (place(refusal.value) <= 1.001)).all()


@pytest.mark.parametrize("kind", list(DIMENSION)[1:])
def test_thin_bars_that_cross_away_from_their_nodes_and_centres_are_refused(kind):
    thin, across = np.full(DIMENSION[kind], 0.01), np.zeros(DIMENSION[kind])
    across[:2] = 0.23, -0.31
    bars = (
        lattice(kind, 1, low, thin + np.eye(len(thin))[axis]) for axis, low in ((0, 0), (1, across))
    )
    with pytest.raises(heatmix.InputError, match="overlap"):
        checked(kind, *side_by_side(*bars))


@pytest.mark.parametrize("kind", list(DIMENSION)[1:])
def test_hanging_nodes_are_warned_of(kind):
    (warning,) = checked(
        kind, *fused(*side_by_side(lattice(kind, 1), lattice(kind, 2, along_x(kind, 1))))
    )
    assert "hanging nodes" in warning
    assert place(warning)[0] == pytest.approx(1, abs=1e-3)


@every_kind
def test_node_pushed_through_its_neighbours_is_refused_with_its_place(kind):
    points, cells = lattice(kind, 6)
    points[np.isclose(points, 0.5).all(axis=1)] += along_x(kind, 0.25)
    with pytest.raises(heatmix.InputError, match="inverted|folded") as refusal:
        checked(kind, points, cells)
    assert np.abs(place(refusal.value) - 0.5).max() < 0.3


@every_kind
def test_flat_cells_are_refused(kind):
    points, cells = lattice(kind, 3)
    points[:, 0] = np.minimum(points[:, 0], 2 / 3 + 1e-15)
    with pytest.raises(heatmix.InputError, match="flat") as refusal:
        checked(kind, points, cells)
    assert place(refusal.value)[0] == pytest.approx(2 / 3, abs=1e-3)


def test_third_cell_on_a_facet_is_refused():
    points = np.array([[0, 0], [1, 0], [0, 1], [0, -1], [1, 1.0]])
    with pytest.raises(heatmix.InputError, match=r"more than two share the facet at \(0.5, 0\)"):
        checked("triangle", points, np.array([[0, 1, 2], [0, 1, 3], [0, 1, 4]]))


def test_quadrilateral_is_sound_with_a_straight_angle_and_folded_beyond_it():
    def with_corner_at(x):
        return checked("quad", np.array([[0, 0], [1, 0], [x, x], [0, 1]]), np.arange(4)[None])

    assert with_corner_at(0.5) == []
    assert "slightly folded at a corner, near (0.49, 0.49)" in with_corner_at(0.49)[0]
    with pytest.raises(heatmix.InputError, match="folded over"):
        with_corner_at(0.3)


def test_curved_cell_whose_edge_crosses_it_is_refused():
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.7], [0.5, 0.5], [0, 0.5]])
    with pytest.raises(heatmix.InputError, match="folded over.*HighOrderOptimize"):
        checked("triangle", points, np.arange(6)[None])


def test_curved_parts_that_are_not_fused_touch_along_their_circles():
    disk = read_mesh(DATA / "disk.msh")
    cells = disk.cells.copy()
    cells[disk.group("heater")] += len(disk.points)
    (warning,) = check_geometry(Mesh("m", "triangle", np.vstack([disk.points] * 2), cells, "gmsh"))
    assert np.abs(np.linalg.norm(place(warning)) - [0.5, 0.8]).min() < 1e-3


@every_kind
def test_cell_listed_twice_in_another_order_counts_once_in_both_groups(tmp_path, kind):
    points, cells = lattice(kind)
    twice, tags = np.vstack([cells, cells[:1, MIRROR[kind]]]), [[1] * len(cells) + [2]]
    mesh = through_file(tmp_path / "m.vtu", kind, points, twice, cell_data={"tag": tags})
    assert (mesh.cells == cells).all()
    assert (len(mesh.group(1)), mesh.group(2).tolist()) == (len(cells), [0])


@pytest.mark.parametrize(
    ("kind", "turn", "message"),
    [
        ("triangle", [[1, 0, 0], [0, 0, 1], [0, 1, 0]], "lies in the xz plane.*Rotate"),
        ("quad", [[1, 0, 1], [0, 1, 1], [0, 0, 1]], "lies in a tilted plane"),
        ("line", [[0, 1, 0], [1, 0, 0], [0, 0, 1]], "lies along the y axis"),
    ],
)
def test_mesh_in_another_plane_is_told_so(tmp_path, kind, turn, message):
    points, cells = lattice(kind)
    with pytest.raises(heatmix.InputError, match=message):
        through_file(tmp_path / "m.vtu", kind, padded(points) @ turn, cells)


def test_skin_of_a_solid_is_told_to_mesh_its_volume(tmp_path):
    faces = np.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]])
    with pytest.raises(heatmix.InputError, match="Physical Volume"):
        through_file(tmp_path / "m.vtu", "triangle", np.eye(4, 3), faces)


@pytest.mark.slow
def test_warning_is_given_once_and_stays_with_the_solution(tmp_path):
    with pytest.warns(heatmix.HeatmixWarning, match="part of the body") as caught:  # noqa: PT031
        problem = on_mesh("half-saved-4.1.msh", region={"group": "left"}, degree=2, steps=2)
        solution = heatmix.solve(problem, check=False)
    assert solution.warnings == [str(warning.message) for warning in caught]
    solution.save(tmp_path)
    reopened = heatmix.load_solution(tmp_path)
    assert reopened.warnings == list(reopened.problem.mesh.warnings) == solution.warnings
