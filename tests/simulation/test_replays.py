"""A saved plan is simulated again, on its own body or on another."""

from dataclasses import replace

import pytest
from support import ROD, command, figures, on_mesh, rod, square, write_problem

import heatmix

PADS = {"pad": {"region": [[0.2, 0.5]], "lower": -2, "upper": 0}}
AIR = {"x_max": {"transfer": 1}}
OVEN = {"oven": {"boundary": ["x_max"], "acts_on": "ambient", "lower": -3}}


@pytest.mark.parametrize(
    "problem",
    [
        lambda: rod(lower=-3),
        lambda: rod(region=None, boundary=["x_max"]),
        lambda: rod(region=None, heaters=PADS),
        lambda: rod(region=None, heaters=OVEN, walls=AIR),
        lambda: rod(source="-3*temp^3", epsilon=1e-2),
        pytest.param(square, marks=pytest.mark.slow),
        pytest.param(lambda: on_mesh("square-4.1.msh", epsilon=1e-2), marks=pytest.mark.slow),
    ],
)
def test_saved_plan_gives_its_simulated_final_norm_again(problem):
    problem = replace(problem(), tolerance=1e-3)
    plan = heatmix.solve(problem)
    again = heatmix.simulate(problem, plan=plan)
    assert again.final_norm == pytest.approx(plan.simulated_final_norm, rel=1e-3)
    if problem.boundary is None:  # else its heat is that of the held wall
        assert again.energy == pytest.approx(plan.energy, rel=1e-3)


def test_plan_on_another_body_scales_as_its_heat():
    """An insulated body with twice the capacity warms half as much."""
    heaters, walls = {"all": {"region": [[0, 1]]}}, {"rest": "insulated"}
    problem = rod(region=None, heaters=heaters, walls=walls, initial=0, target=1, epsilon=1e-9)
    heavier = heatmix.simulate(replace(problem, capacity=2), plan=heatmix.solve(problem))
    assert heavier.state(0.3, 0.5) == pytest.approx([0.5], rel=1e-4)


@pytest.mark.slow
def test_table_of_a_plan_is_a_known_curve_and_two_ranks_replay_its_folder(tmp_path):
    keys = ROD | {"region": None, "heaters": PADS, "source": "-temp^3", "epsilon": 1e-2}
    keys |= {"tolerance": 1e-3}
    file = write_problem(tmp_path, keys)
    plan = figures("solve", file, "--out", tmp_path / "plan")
    again = figures("simulate", file, "--plan", tmp_path / "plan", ranks=2)
    assert again["final_norm"] == pytest.approx(plan["simulated_final_norm"], rel=1e-3)
    curve = {"table": "plan/heaters.csv", "column": "pad"}
    known = {"heaters": {"pad": {"region": [[0.2, 0.5]], "curve": curve}}, "epsilon": None}
    again = figures("simulate", write_problem(tmp_path, keys | known))
    assert again["energy"] == pytest.approx(plan["energy"], rel=1e-3)


def test_plan_that_does_not_fit_is_refused(tmp_path):
    plan = heatmix.solve(rod(region=None, heaters=PADS, tolerance=1e-2))
    with pytest.raises(heatmix.InputError, match="drives a heater pad"):
        heatmix.simulate(rod(), plan=plan)
    with pytest.raises(heatmix.InputError, match="power differs"):
        heatmix.simulate(
            rod(region=None, heaters={"pad": PADS["pad"] | {"power": True}}), plan=plan
        )
    done = command("simulate", write_problem(tmp_path), "--plan", tmp_path / "none")
    assert (done.returncode, "none" in done.stderr) == (2, True)


def test_shortest_plan_is_replayed_with_the_horizon_of_its_formulas(tmp_path):
    """y = t + t²/(2T) reaches 0.625 at t = 0.5, for T = 1."""
    heaters = {"all": {"region": [[0, 1]], "lower": 0, "upper": 1}}
    keys = {"region": None, "epsilon": None, "walls": {"rest": "insulated"}, "initial": 0}
    aim = {"horizon": 1, "target": 0.635, "reach_max": 0.01, "minimise": "time"}
    problem = rod(**keys | aim, heaters=heaters, source="t/T")
    heatmix.simulate(problem, plan=heatmix.solve(problem), steps=3).save(tmp_path)
    again = heatmix.load_solution(tmp_path)
    assert (again.horizon, again.peak_temperature) == pytest.approx((0.5, 0.625), rel=3e-3)
