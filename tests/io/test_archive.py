"""Saved solutions of earlier versions, and damaged ones."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, rod

import heatmix


@pytest.mark.parametrize(
    ("name", "x", "control", "state"),
    [
        ("rod", [0.3], -2.7983425803848703, 0.11234173983324962),
        ("mesh", [[0.3, 0.4]], -10.999896276282165, -0.3468298606645383),
        ("null", [0.3], 0.613594217407272, 0.027745513755634523),
        ("end", [1.0], -7.329089479042977, -8.002128903662506),
        ("weak", [0.3], -2.752561882064679, 0.11985512851551289),
        ("cube", [[0.3, 0.3, 0.3]], -11.10503926008064, -0.3389689841904699),
    ],
)
def test_file_of_format_version_one_opens(name, x, control, state):
    solution = heatmix.load_solution(DATA / f"version-1-{name}.npz")
    assert solution.problem.epsilon == solution.epsilon == (0 if name == "null" else 1e-4)
    assert solution.energy is solution.heaters is None
    assert "distance at T" in repr(solution)
    assert (*solution.control(x, 0.1), *solution.state(x, 0.1)) == pytest.approx(
        (control, state), rel=1e-10
    )


@settings(max_examples=150)
@given(st.data())
def test_damaged_byte_is_noticed_or_harmless(tmp_path_factory, data):
    raw = bytearray((DATA / "version-1-rod.npz").read_bytes())
    # Most bytes are numbers, so aim at the headers of the arrays and of the archive.
    start = data.draw(st.sampled_from([m.start() for m in re.finditer(rb"NUMPY|PK", raw)]))
    raw[min(start + data.draw(st.integers(0, 90)), len(raw) - 1)] ^= data.draw(st.integers(1, 255))
    (path := tmp_path_factory.getbasetemp() / "damaged.npz").write_bytes(raw)
    try:
        again = heatmix.load_solution(path)
        outcome = (*again.control([0.3], 0.1), again._history.times[-1])
    except heatmix.InputError as error:
        outcome = "it is damaged" in str(error)
    assert outcome is True or outcome == pytest.approx((-2.7983425803848703, 0.5))


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("adjoint", lambda a: a * np.nan),
        ("adjoint", np.transpose),
        ("multiplier", lambda a: a.astype(str)),
        ("dofmap", lambda a: a[:-1]),
        ("dofmap", lambda a: a - 1),
        ("mesh_cells", lambda a: a + 1),
        ("header", lambda a: str(a).replace('"cost": ', '"cost": [1], "was": ')),
        ("header", lambda a: str(a).replace('"times": [0.0', '"times": [0.4')),
        ("header", lambda a: "[]"),
    ],
)
def test_archive_whose_parts_do_not_fit_is_refused(name, spoil, tmp_path):
    arrays = dict(np.load(DATA / "version-1-mesh.npz"))
    np.savez(tmp_path / "s.npz", **arrays | {name: spoil(arrays[name])})
    with pytest.raises(heatmix.InputError, match="s.npz: "):
        heatmix.load_solution(tmp_path / "s.npz")


def test_solution_from_callables_reopens_but_is_not_solved_again(tmp_path):
    solution = heatmix.solve(rod(initial=np.sin, diffusion=lambda x: 0.1 + x))
    solution.save(tmp_path)
    again = heatmix.load_solution(tmp_path)
    assert again.control(0.3, 0.1) == solution.control(0.3, 0.1)
    with pytest.raises(heatmix.InputError, match="callable is not kept"):
        heatmix.solve(again.problem)


def test_files_of_format_version_two_give_what_they_gave_when_saved():
    end, sensor = (heatmix.load_solution(DATA / f"version-2-{n}.npz") for n in ("end", "sensor"))
    assert (*end.control(1, 0.2), *end.state(0.7, 0.3)) == pytest.approx(
        (-1.4773809077650915, 0.20191542098404947), rel=1e-10
    )
    curve, band = sensor.heater("torch", 0.1), sensor.band("torch", 0.1)
    # At t = 0 itself, the state is the recovered start, which the file holds as φ(0).
    assert (curve, band, *sensor.state(0.3, 1e-300)) == pytest.approx(
        (0.3240770541275945, 0.06782476681676536, 1.489172082478062), rel=1e-10
    )


def test_file_of_format_version_four_gives_what_it_gave_and_can_be_replayed():
    plan = heatmix.load_solution(DATA / "version-4-burner.npz")
    assert (plan.cost, plan.heater("burner", 1700), *plan.state(0.03, 900)) == pytest.approx(
        (2573377.7190533285, 29270.962999107098, 154.00852495668596), rel=1e-10
    )
    again = heatmix.simulate(plan.problem, plan=plan, degree=None, cells=None, steps=None)
    assert again.final_norm == pytest.approx(plan.simulated_final_norm, rel=1e-3)
