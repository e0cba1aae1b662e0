"""Heaters, controlled walls and reconstructions in summaries, files and pictures."""

import json

import numpy as np
import pytest
from PIL import Image
from support import (
    CUBE,
    DATA,
    ROD,
    Log,
    command,
    on_mesh,
    python,
    rod,
    solve_quietly,
    square,
    write_problem,
)

import heatmix
from heatmix.io.scene import Scene
from heatmix.io.snapshots import Snapshots
from heatmix.io.wall_samples import chains
from heatmix.tables.file import read_table

T = np.linspace(0, 0.5, 1001)
HEATERS = {
    "mat, $1": {"region": [0.2, 0.5], "shape": "1 + x", "lower": -1.5, "upper": 0},
    "end": {"boundary": "x_max", "price": 2},
}
READINGS = "time,a,b\n0.1,0.1,0\n0.2,0.5,\n0.3,1.1,0.2\n0.4,1.3,0.4\n0.5,1.2,0.6\n"
MEASURED = ROD | {
    "region": None,
    "epsilon": None,
    "initial": 0,
    "walls": {"rest": "insulated"},
    "heaters": {"torch": {"boundary": "x_min"}},
    "measurements": {
        "table": "log.csv",
        "sensors": {"a": 0.1, "b": 0.4},
        "find": ["initial", "torch"],
        "noise": 0.1,
    },
    "tolerance": 5e-2,
}


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


@pytest.fixture(scope="module")
def heated(tmp_path_factory):
    """Heaters alone, that track a table. The table is gone once the solution is saved."""
    folder = tmp_path_factory.mktemp("heated")
    (table := folder / "oven.csv").write_text("t;air;set °C\n0;0;0,7\n0,2;0,5;0,2\n0,5;0;0,1\n")
    problem = rod(
        region=None,
        epsilon=None,
        walls={"x_max": {"transfer": 1, "ambient": {"table": table, "column": "air"}}},
        heaters=HEATERS,
        tracking={"profile": {"table": table, "column": "set °C"}, "epsilon": 1e-2},
    )
    solution = heatmix.solve(problem, tolerance=1e-2)
    solution.save(folder, animation=True)
    table.unlink()
    return solution, folder


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """What the command printed and saved of a reconstruction."""
    folder = tmp_path_factory.mktemp("found")
    (folder / "log.csv").write_text(READINGS)
    done = command("reconstruct", write_problem(folder, MEASURED), "--out", folder / "out")
    assert done.returncode == 0, done.stderr
    return done.stdout, heatmix.load_solution(folder / "out"), folder


@pytest.fixture(scope="module")
def rim():
    problem = on_mesh("rings.msh", initial="1 + x", region=None, boundary="wall")
    return heatmix.solve(problem, epsilon=1, degree=1, steps=1, check=False)


def test_heaters_reopen_to_the_same_values_without_their_table(heated):
    solution, folder = heated
    again, x = heatmix.load_solution(folder), np.linspace(0, 1, len(T))
    assert again.to_dict() == solution.to_dict()
    assert again.problem == solution.problem
    assert all(np.array_equal(again.heater(n, T), solution.heater(n, T)) for n in HEATERS)
    assert np.array_equal(again.control(x, T), solution.control(x, T))
    assert np.array_equal(again.state(x, T), solution.state(x, T))
    assert [name for name in np.load(folder / "solution.npz") if "table" in name] == ["table_0"]


@pytest.mark.parametrize("spoil", [lambda a: a[:1], lambda a: a[:, 1:]])
def test_archive_whose_curves_do_not_fit_is_refused(heated, spoil, tmp_path):
    arrays = dict(np.load(heated[1] / "solution.npz"))
    np.savez(tmp_path / "s.npz", **arrays | {"curves": spoil(arrays["curves"])})
    with pytest.raises(heatmix.InputError, match="damaged.*curves"):
        heatmix.load_solution(tmp_path / "s.npz")


def test_curves_read_back_as_a_table_and_keep_their_bounds(heated):
    solution, folder = heated
    table, t = Log(read_table(folder / "heaters.csv")), np.random.default_rng(0).random(2000) / 2
    assert table.times[[0, -1]].tolist() == [0, 0.5]
    assert read_table(folder / "heaters.csv").sheet.headings == ["time", *HEATERS]
    for name in HEATERS:
        miss = np.interp(t, table.times, table.column(name)) - solution.heater(name, t)
        assert np.abs(miss).max() < 3e-4 * solution.heaters[name]["peak"]
    assert table.column("mat, $1").min() == -1.5


def test_fields_hold_each_curve_times_its_shape(heated):
    solution, _ = heated
    snapshots = Snapshots(solution._answer)
    x, (mat, end) = snapshots.points[:, 0], (solution.heater(name, 0.1) for name in HEATERS)
    expected = mat * (1 + x) * (np.abs(x - 0.35) < 0.15) + end * (x == 1)
    assert snapshots.fields(0.1)["control"] == pytest.approx(expected)


def test_picture_has_each_curve_with_its_limits(heated):
    solution, folder = heated
    drawn = panels(solution.plot(folder / "mine.svg"))
    curve, *limits = drawn[r"heater mat, \$1"].lines
    assert curve.get_ydata() == pytest.approx(solution.heater("mat, $1", curve.get_xdata()))
    assert [line.get_ydata()[0] for line in limits] == [-1.5, 0]
    assert len(drawn["heater end"].lines) == 1
    assert drawn["state and profile"].lines[-1].get_ydata()[[0, -1]] == pytest.approx([0.7, 0.1])
    assert Image.open(folder / "solution.gif").n_frames > 10


def test_profile_that_was_not_saved_is_not_drawn(tmp_path):
    tracking = {"profile": lambda x, t: x * t, "epsilon": 1}
    solution = solve_quietly(rod(tracking=tracking, degree=3, cells=10, steps=2))
    solution.save(tmp_path)
    assert "state and profile" not in panels(
        heatmix.load_solution(tmp_path).plot(tmp_path / "a.svg")
    )


def test_summary_has_the_figures_that_apply(heated):
    solution, _ = heated
    text = repr(solution)
    assert f"{solution.tracking_norm:.6g}" in text
    assert f"peak 1.5, energy {solution.heaters['mat, $1']['energy']:.4g}" in text
    assert "meets the tolerance" in text
    assert "at T" not in text
    assert "None" not in text


@pytest.mark.parametrize(
    ("keys", "verdict"),
    [
        ({"reach": 1}, "No control is needed: the free state"),
        ({"epsilon": 1e-2, "lower": 0}, "No control is needed: none that is allowed"),
        ({"reach": 0.1, "lower": -0.1, "weight": "uniform"}, "What was asked is NOT MET"),
    ],
)
def test_verdict_tells_no_need_from_too_little(keys, verdict):
    assert repr(solve_quietly(rod(**{"epsilon": None} | keys), tolerance=1e-2)).startswith(verdict)


def test_reconstruction_says_what_its_bound_does_not_tell(found):
    printed, solution, _ = found
    assert "not how near the truth is" in printed
    assert f"{solution.misfit:.6g}, at a regularisation of {solution.regularisation:.6g}" in printed
    assert solution.misfit == pytest.approx(0.1 * 3, rel=1e-2)


def test_band_is_saved_and_written_beside_its_curve(found):
    _, solution, folder = found
    fresh = heatmix.reconstruct(solution.problem)
    table = Log(read_table(folder / "out" / "heaters.csv"))
    assert table.column("torch band") == pytest.approx(fresh.band("torch", table.times), rel=1e-3)
    assert solution.band("torch", T) == pytest.approx(fresh.band("torch", T), rel=1e-3)


def test_reconstruction_is_drawn_with_its_residuals_and_its_l_curve(found, tmp_path):
    drawn = panels((solution := found[1]).plot(tmp_path / "mine.svg"))
    residuals = np.array([line.get_ydata() for line in drawn["residuals"].lines[:2]])
    assert np.sqrt(np.nansum(residuals**2)) == pytest.approx(solution.misfit, rel=1e-3)
    assert drawn["readings (dots) and the fit"].lines[0].get_ydata()[2] == 1.1
    misfits, costs = drawn["L-curve"].lines[0].get_data()
    assert (np.diff(misfits) > 0).all()
    assert (np.diff(costs) < 0).all()
    assert len(drawn["heater torch"].collections) == 1
    x, start = drawn["initial state"].lines[0].get_data()
    assert start == pytest.approx(solution.state(x, 0))


def test_reconstruction_exports_its_state(found, tmp_path):
    found[1].export(tmp_path / "y.csv", 4, 3)
    rows = np.genfromtxt(tmp_path / "y.csv", delimiter=",", names=True)
    assert rows["state"] == pytest.approx(found[1].state(rows["x"], rows["t"]))


def test_each_command_points_to_the_other(found, tmp_path):
    measured, controlled = found[2] / "problem.toml", write_problem(tmp_path)
    for wrong, right, path in (
        ("solve", "reconstruct", measured),
        ("reconstruct", "solve", controlled),
    ):
        done = command(wrong, path)
        assert (done.returncode, done.stdout) == (2, "")
        assert f"run heatmix {right} {path}" in done.stderr


def test_reconstruction_with_no_picture_loads_no_graphics(found):
    path = found[2] / "problem.toml"
    done = python("-X", "importtime", "-m", "heatmix", "reconstruct", path, "--json")
    assert json.loads(done.stdout)["final_norm"] is None
    assert not any(name in done.stderr for name in ("matplotlib", "vtk", "PIL"))


def test_control_on_the_wall_of_a_mesh_reopens_and_is_exported_there(rim, tmp_path):
    rim.save(tmp_path)
    heatmix.load_solution(tmp_path).export(tmp_path / "v.npz", 3, [0.1])
    x, (control,) = (np.load(tmp_path / "v.npz")[f"wall_{name}"] for name in ("points", "control"))
    assert np.hypot(*x.T) == pytest.approx(1)
    assert np.array_equal(control, rim.control(x, 0.1))
    assert np.abs(control).min() > 0


def test_wall_of_a_disk_is_unrolled(rim):
    ((_, (label, _), s, (control,)),) = Scene(rim.problem, rim._answer).along_walls(np.array([0.1]))
    assert s[-1] == pytest.approx(2 * np.pi, rel=1e-4)
    assert "from (-1, 0)" in label
    turn = 1 if label.endswith(", 1)") or ", 0.99" in label else -1
    x = np.column_stack([-np.cos(s), turn * np.sin(s)])
    assert control == pytest.approx(rim.control(x, 0.1), abs=5e-3 * np.abs(control).max())


def test_lines_are_joined_whatever_their_order_and_direction():
    ends = [[2, 1], [5, 6], [0, 1], [2, 3]]
    lines = np.array([[(x, 0.0) for x in pair] for pair in ends])
    joined = [np.ravel(ends)[chain].tolist() for chain in chains(lines)]
    assert joined == [[0, 1, 1, 2, 2, 3], [5, 6]]


def test_face_with_a_held_part_and_another_is_one_panel(tmp_path):
    walls = {"x_max": {"where": "y < 0.5"}}
    problem = square(region=None, boundary="x_max", walls=walls, degree=2, cells=2, steps=2)
    solution = heatmix.solve(problem, check=False)
    ((_, _, y, (control,)),) = Scene(problem, solution._answer).along_walls(np.array([0.1]))
    assert control == pytest.approx(solution.control(np.column_stack([1 + 0 * y, y]), 0.1))
    solution.animate(tmp_path / "wall.gif")
    (film := Image.open(tmp_path / "wall.gif")).seek(5)
    right = np.array(film.convert("RGB"), dtype=int)[:, film.width * 5 // 8 :]
    assert (np.abs(right - [31, 119, 180]).max(axis=2) < 30).sum() > 200  # the curve is in view


@pytest.mark.parametrize(
    "body", [{"cells": 2}, {"box": None, "mesh": DATA / "tetrahedra.msh"}], ids=["box", "mesh"]
)
def test_control_on_the_walls_of_a_solid_is_seen_from_two_sides(body):
    walls = {"a": {"where": "z > 0.999"}, "b": {"where": "x < 0.001"}}
    keys = {"region": None, "boundary": ["a", "b"], "walls": walls, "degree": 1, "steps": 1}
    solution = heatmix.solve(heatmix.Problem(**CUBE | keys | body), epsilon=1, check=False)
    scene = Scene(solution.problem, solution._answer)
    for view, axis, position in zip(scene.views, (2, 0), (1, 0), strict=False):
        on_wall = view.mask(scene.model.field.supports, 0.1)
        x = np.column_stack([view.image(x)[on_wall][::501] for x in scene.snapshots.points.T])
        assert np.median(x[:, axis]) == pytest.approx(position, abs=1e-6)
        is_on = np.abs(x[:, axis] - position) < 1e-6
        drawn = view.image(scene.control(0.1))[on_wall][::501][is_on]
        x = np.where(np.arange(3) == axis, position, x[is_on].clip(0, 1))
        assert drawn == pytest.approx(solution.control(x, 0.1), abs=0.02 * np.abs(drawn).max())
