"""Tetrahedra: the bound, the multigrid that large meshes take, and what long work tells."""

import json
import logging
import re
from functools import cache

import numpy as np
import pytest
from lattices import lattice
from support import CUBE, ROOT, fixed, gauss, python, rod, solve_quietly

import heatmix
from heatmix.elements import footprint, resolvent
from heatmix.meshes.mesh import Mesh
from heatmix.runtime import messages
from heatmix.solvers.product import projection

PART = {
    "capacity": "where(x < 0.5, 1, 3)",
    "diffusion": "where(x < 0.5, 0.1, 1)",
    "walls": {"base": {"where": "z < 1e-9", "temperature": "t"}, "rest": {"transfer": 1}},
    "heaters": {"pad": {"region": [[0.5, 1]] * 3, "lower": -3, "upper": 0}},
    "region": None,
    "weight": "uniform",
    "epsilon": 1e-2,
}
CENTRED = {"region": [[0.25, 0.75]] * 3, "epsilon": 1e-2}
KINDS = {"cube": CENTRED, "part": PART, "flow": CENTRED | {"velocity": [1, 0.5, 0]}}


def solid(points, cells, **keys):
    used, cells = np.unique(cells, return_inverse=True)
    mesh = Mesh("solid", "tetrahedron", points[used], cells.reshape(-1, 4), "basix")
    return heatmix.Problem(**CUBE | {"box": None, "mesh": mesh} | keys)


def control_error(solution, reference, edges):
    """‖ρ₀(v − v*)‖/‖ρ₀v*‖ over a region that is a cube, with the paper's weight."""
    (x, dx), (t, dt) = gauss(edges, 4), gauss([0, 0.2, 0.35, 0.49], 4)
    points = np.stack(np.meshgrid(x, x, x), -1).reshape(-1, 3)
    volumes, squares = np.einsum("i,j,k", dx, dx, dx).ravel(), np.zeros(2)
    for time, step in zip(t, dt * (0.5 - t) ** 3 * np.exp(1.5 / (0.5 - t)), strict=True):
        exact = reference.control(points, time)
        squares += step * np.array([solution.control(points, time) - exact, exact]) ** 2 @ volumes
    return np.sqrt(squares[0] / squares[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "degree", "epsilon"), [(10, 1, 1e-2), (5, 2, 1e-2), (5, 2, 1e-4), (5, 3, 1e-4)]
)
def test_bound_holds_against_the_series(count, degree, epsilon):
    problem = solid(*lattice("tetra", count), degree=[degree] * 3 + [4], steps=3, epsilon=epsilon)
    solution = solve_quietly(problem)
    series = heatmix.exact(heatmix.Problem(**CUBE), epsilon=epsilon)
    error = control_error(solution, series, [0.2, 0.4, 0.6])
    assert error <= solution.error_bound <= 10 * error


def notched(count, power=1):
    """The cube less a quarter. A power above 1 grades the cells toward the edge that is left."""
    points, cells = lattice("tetra", count)
    cells = cells[points[cells, :2].mean(axis=1).min(axis=1) < 0.5]
    across = 2 * points[:, :2] - 1
    points[:, :2] = 0.5 + across / 2 * np.abs(across).max(axis=1, keepdims=True) ** (power - 1)
    return points, cells


@pytest.mark.slow
def test_bound_holds_beside_a_re_entrant_edge():
    keys = {"initial": "sin(pi*z)", "region": [[0, 0.5]] * 3, "epsilon": 1e-2, "steps": 3}
    finer = heatmix.solve(solid(*notched(8, 2), degree=[3, 3, 3, 4], **keys), check=False)
    for degree in (2, 3):
        solution = solve_quietly(solid(*notched(4), degree=[degree] * 3 + [4], **keys))
        error = control_error(solution, finer, [0, 0.25, 0.5])
        assert error <= solution.error_bound <= 30 * error


def test_projection_stops_where_rounding_is_all_that_is_left(monkeypatch):
    """An insulated body that starts at 1 stays uniform, so its cost is √T/(T + ε)."""
    monkeypatch.setattr(projection, "_MOST_ROUNDS", 10)
    keys = {"diffusion": 1e4, "initial": 1, "walls": {"rest": {"flux": 0}}, "weight": "uniform"}
    keys |= {"region": [[0, 1]] * 3, "epsilon": 1e-2, "degree": [2, 2, 2, 3], "steps": 3}
    solution = heatmix.solve(solid(*lattice("tetra", 5), **keys), check=False)
    assert solution.cost == pytest.approx(np.sqrt(0.5) / 0.51, rel=1e-8)


def figures_of(kind):
    found = solve_quietly(solid(*lattice("tetra", 4), degree=2, steps=2, **KINDS[kind]))
    return [found.cost, found.simulated_final_norm, found.error_bound]


factorised_figures_of = cache(figures_of)  # to be called before anything is patched


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_multigrid_gives_what_the_factors_give(kind, monkeypatch):
    factorised = factorised_figures_of(kind)
    monkeypatch.setitem(footprint._MOST_FACTORISED, 3, 0)
    monkeypatch.delattr(resolvent, "Factorisation")
    assert figures_of(kind) == pytest.approx(factorised, rel=1e-5)


@pytest.mark.slow
def test_multigrid_that_stalls_gives_way_to_the_factors(monkeypatch, caplog):
    factorised = factorised_figures_of("cube")
    monkeypatch.setitem(footprint._MOST_FACTORISED, 3, 0)
    monkeypatch.setattr(resolvent, "_PATIENCE", 1)
    with caplog.at_level(logging.INFO, "heatmix"):
        assert figures_of("cube") == pytest.approx(factorised, rel=1e-5)
    assert "multigrid is slow" in caplog.text


@pytest.mark.slow
def test_multigrid_on_two_ranks_gives_what_the_factors_give_on_one():
    script = "from solvers.test_solids import *; footprint._MOST_FACTORISED[3] = 0;"
    script += "from heatmix.runtime.ranks import is_root; found = figures_of('part');"
    done = python(
        "-c", script + "is_root() and print(json.dumps(found))", ranks=2, cwd=ROOT / "tests"
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(factorised_figures_of("part"), rel=1e-5)


WRITE = """
import sys
from solvers.test_solids import *
from heatmix.io import fields

fields._FRAMES[3], (points, cells) = 3, lattice("tetra", 1)
problem = solid(points, cells[:2], region=[[0, 1]] * 3, walls={"rest": "insulated"}, epsilon=1)
solution = solve_quietly(problem, degree=2, steps=1, check=False)
fields.write_fields(solution._answer, ROOT / sys.argv[1])
"""


@pytest.mark.slow
def test_fields_that_three_ranks_write_from_two_cells_are_those_of_one(tmp_path):
    import pyvista

    for ranks in (1, 3):
        (folder := tmp_path / str(ranks)).mkdir()
        done = python("-c", WRITE, folder, ranks=ranks, cwd=ROOT / "tests")
        assert done.returncode == 0, done.stderr
    one, three = (pyvista.read(tmp_path / ranks / "fields_001.vtu") for ranks in "13")
    assert (tmp_path / "3" / "fields_001.vtu").read_bytes().count(b"<Piece") == 2
    assert np.array_equal(one.cells, three.cells)
    assert three.points == pytest.approx(one.points)
    for name in ("state", "control", "region"):
        assert np.abs(three[name] - one[name]).max() <= 1e-6 * np.abs(one[name]).max() > 0


def test_long_work_tells_what_is_left(monkeypatch, caplog):
    with caplog.at_level(logging.INFO, "heatmix"):
        monkeypatch.setattr(messages, "_SILENCE", np.inf)
        solve_quietly(rod(**fixed(4)))
        assert len(caplog.messages) == 1
        monkeypatch.setattr(messages, "_SILENCE", 0)
        solve_quietly(rod(**fixed(4)))
        solve_quietly(solid(*lattice("tetra", 2), degree=2, steps=1))
    for line in (
        r"iteration 1, residual \S+, to be \de-\d+",
        r"the solve: \d+ functions, residual \S+, to be \de-\d+",
        r"the check, forward \(then backward\): 1 of \d+ steps, \d+ s left",
        r"the check, backward: 2 of \d+ steps, \d+ s left",
    ):
        assert re.search(line, caplog.text)
