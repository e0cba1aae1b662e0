"""What a simulation writes, and that it opens again."""

import numpy as np
import pytest
import pyvista
from support import command, on_mesh, solve_quietly, write_problem

import heatmix

# 50 W leave a slab of 1 m² through one face: y = 20 + 50/10 + 50 (0.1 − x)/2.
SLAB = {
    "box": [[0, 0.1]],
    "horizon": 1,
    "capacity": 2e6,
    "conductivity": 2,
    "initial": "steady",
    "walls": {"x_min": "insulated", "x_max": {"transfer": 10, "ambient": 20}},
    "heaters": {"mat": {"boundary": ["x_min"], "curve": 50}},
    "probes": {"back": [0.0]},
}


@pytest.mark.slow
def test_steady_state_is_saved_by_two_ranks_and_reopened_by_one(tmp_path):
    out = tmp_path / "out"
    done = command("simulate", write_problem(tmp_path, SLAB), "--out", out, "--animate", ranks=2)
    assert done.returncode == 0, done.stderr
    (grid,) = map(pyvista.read, out.glob("*.vtu"))
    assert grid["state"] == pytest.approx(27.5 - 25 * grid.points[:, 0])
    assert np.loadtxt(out / "probes.csv", delimiter=",", skiprows=1)[:, 1] == pytest.approx(27.5)
    again = heatmix.load_solution(out)
    again.export(tmp_path / "y.npz", 3, 1)
    assert np.load(tmp_path / "y.npz")["state"][0] == pytest.approx([27.5, 26.25, 25])
    assert again.state_at(1).x.array.max() == pytest.approx(27.5)
    with pytest.raises(heatmix.InputError, match="walls alone"):
        again.control_at(0)
    with pytest.raises(heatmix.InputError, match="no adjoint"):
        again.adjoint_at(0)


@pytest.mark.slow
def test_replay_on_another_copy_of_the_mesh_reopens_with_its_plan(tmp_path):
    keys = {"region": None, "degree": 1, "steps": 1}
    plan = solve_quietly(on_mesh("rings.msh", boundary="wall", epsilon=1, **keys), check=False)
    replay = heatmix.simulate(on_mesh("rings.msh", epsilon=None, **keys), plan=plan, check=False)
    replay.save(tmp_path)
    again, x = heatmix.load_solution(tmp_path), [[1, 0], [0.3, 0.2]]
    assert again.control(x, 0.1) == pytest.approx(plan.control(x, 0.1))
    assert again.control(x, 0.1)[0] != 0
    assert again.state(x, 0.1) == pytest.approx(replay.state(x, 0.1))
