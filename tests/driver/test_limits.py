"""Plans within limits, against closed forms, a cosine series and an independent spectral code."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013
from scipy.integrate import quad
from support import DATA, command, figures, gauss, solve_quietly, write_problem

import heatmix
from heatmix.io.curves import write_curves
from heatmix.solution.verification import Certificate
from heatmix.verify.limits import check_plan

pytestmark = pytest.mark.slow

BURNER = {"boundary": ["x_max"], "lower": 0, "upper": 1e5}
SLAB = {
    "box": [[0, 0.1]],
    "horizon": 3000,
    "capacity": 3.6e6,
    "conductivity": 45,
    "initial": 20,
    "target": 300,
    "walls": {"x_min": "insulated", "x_max": {"transfer": 20, "ambient": 20}},
    "heaters": {"burner": BURNER},
    "limits": {"surface": {"boundary": ["x_max"], "upper": 320}},
    "reach_rms": 3,
    "weight": "uniform",
}
HOLD = {"reach_rms": None, "reach_max": 3, "hold": 300, "minimise": "time"}
# It is heated all through and loses nothing, so y′ is the sum of the curves.
WHOLE = {"region": [[0, 1]]}
OFF = WHOLE | {"lower": 0, "upper": 0.1}
LUMP = {
    "box": [[0, 1]],
    "horizon": 1,
    "diffusion": 1,
    "initial": 0,
    "target": 1.1,
    "walls": {"rest": "insulated"},
    "heaters": {"u": WHOLE},
    "reach_max": 0.1,
}


def solved(base, **keys):
    return heatmix.solve(heatmix.Problem(**base | keys))


@pytest.mark.parametrize(
    ("keys", "figure", "exact"),
    [
        ({"horizon": 1500}, "cost", 2898559),
        ({"minimise": "energy"}, "energy", 105915300),
        ({"minimise": "time"}, "horizon", 1334.008),
        (HOLD, "horizon", 1667.95),
    ],
)
def test_slab_under_a_burner_has_the_figures_of_a_spectral_code(keys, figure, exact):
    plan = solved(SLAB, **keys)
    error = abs(getattr(plan, figure) / exact - 1)
    assert plan.converged
    assert error < min(1e-3, plan.error_bound or 2 * plan.error_estimate)
    assert plan.limits["surface"]["worst"] == approx(320, abs=0.05)
    assert (plan.hold_max or plan.final_rms) == approx(3, abs=0.05)


def taut_string_error(curve, corner, height):
    """The least ∫u² that gains 1, and at most `height` by `corner`, is constant on either side."""
    t, dt = gauss(np.union1d(np.linspace(0, 1, 400), [corner]), 3)
    best = np.where(t < corner, height / corner, (1 - height) / (1 - corner))
    return np.sqrt((curve(t) - best) ** 2 @ dt / (best**2 @ dt))


@settings(max_examples=4, phases=[Phase.generate])
@given(corner=st.floats(0.3, 0.8), share=st.floats(0.1, 0.9), steps=st.sampled_from([None, 7]))
def test_error_bound_holds_for_a_taut_string(corner, share, steps):
    limits = {"early": {"upper": f"where(t < {corner}, {share * corner}, 5)"}}
    plan = solve_quietly(heatmix.Problem(**LUMP, limits=limits, steps=steps, tolerance=0.05))
    error = taut_string_error(lambda t: plan.heater("u", t), corner, share * corner)
    assert error <= (plan.error_bound or np.inf)
    assert plan.converged or steps


def test_free_field_follows_the_taut_string():
    limits = {"early": {"upper": "where(t < 0.5, 0.2, 5)"}}
    keys = {"reach_max": None, "reach_rms": 0.1, "weight": "uniform"}
    field = solved(LUMP | keys, heaters=None, limits=limits, **WHOLE)
    assert field.converged
    assert taut_string_error(lambda t: field.control(0.3, t), 0.5, 0.2) <= field.error_bound
    assert field.limits["early"]["worst"] == approx(0.2, abs=1e-4)


def test_limit_that_does_not_bind_leaves_the_ordinary_answer():
    keys = {"reach_max": None, "epsilon": 0.1, "weight": "uniform", "tolerance": 1e-6}
    plan = solved(LUMP | keys, limits={"far": {"upper": 2}})
    assert plan.cost == approx(1.1 / (1 + 0.1), rel=1e-6)
    assert plan.limits["far"]["excess"] == approx(-1, rel=1e-5)


def test_weight_shapes_the_curve_up_to_the_limit():
    """With ρ₀² = 1/(t + 0.1) the curve is a multiple of t + 0.1, on either side of the corner."""
    limits = {"early": {"upper": "where(t < 0.5, 0.1, 5)"}}
    plan = solved(LUMP, limits=limits, weight="1/sqrt(t + 0.1)")
    first, second = 0.1 / 0.175, 0.9 / 0.425
    assert plan.cost == approx(np.sqrt(first * 0.1 + second * 0.9), rel=1e-4)
    assert plan.heater("u", [0.2, 0.8]) == approx([0.3 * first, 0.9 * second], rel=1e-2)


def test_exponential_weight_keeps_its_bound_where_it_silences_the_curve():
    """Before and after the corner the curve is a multiple of ρ₀⁻², which vanishes at T."""
    plan = solved(LUMP, limits={"early": {"upper": "where(t < 0.3, 0.2, 5)"}}, weight="exponential")
    before, after = (
        quad(lambda t: (2 / (1 - t)) ** 3 * np.exp(-3 / (1 - t)), *ends)[0]
        for ends in ((0, 0.3), (0.3, 1))
    )
    assert plan.converged
    assert plan.cost == approx(np.sqrt(0.2**2 / before + 0.8**2 / after), rel=1e-4)
    assert plan.heater("u", 0.99) == 0


def test_tracking_stops_at_a_limit_and_gives_its_miss_in_degrees():
    keys = {"reach_max": None, "target": None, "tracking": {"profile": "2*t", "epsilon": 1e-3}}
    plan = solved(LUMP | keys, limits={"top": {"upper": 1}}, tolerance=0.1)
    assert plan.converged
    assert plan.tracking_max == approx(1, abs=1e-3)
    assert plan.tracking_rms == approx(np.sqrt(1 / 6), rel=2e-3)


def test_rate_and_start_give_a_ramp():
    """It rises at the rate to its top at t = 0.5, by when it has given 0.25."""
    heaters = {"u": WHOLE | {"upper": 1, "rate": 2, "start": 0}}
    plan = solved(LUMP, heaters=heaters, minimise="time", horizon=3)
    assert plan.horizon == approx(1.25, rel=1e-3)
    assert plan.heater("u", [0, 0.25, 1]) == approx([0, 0.5, 1], abs=2e-3)


def test_effort_with_a_rate_has_its_bound():
    """From a start at 0 it ramps to a level h, where h − h²/8 = 1."""
    plan = solved(LUMP, heaters={"u": WHOLE | {"rate": 4, "start": 0}})
    t, dt = gauss(np.linspace(0, 1, 400), 3)
    best = np.minimum(4 * t, 4 - np.sqrt(8))
    error = np.sqrt((plan.heater("u", t) - best) ** 2 @ dt / (best**2 @ dt))
    assert error <= plan.error_bound <= 1e-2


def test_supply_is_shared_with_a_known_heater_and_the_cheap_one_goes_first():
    heaters = {
        "cheap": WHOLE | {"lower": 0, "upper": 0.5},
        "dear": WHOLE | {"lower": 0, "price": 3},
        "known": WHOLE | {"curve": 0.2},
    }
    least = solved(LUMP, heaters=heaters, minimise="energy")
    assert [least.heaters[name]["energy"] for name in heaters] == approx([0.5, 0.3, 0.2], rel=2e-3)
    soonest = solved(LUMP, heaters=heaters, minimise="time", supply=1.25)
    assert soonest.horizon == approx(1 / 1.25, rel=1e-3)


def test_supply_leaves_out_the_degrees_of_an_oven():
    oven = {"boundary": ["x_max"], "acts_on": "ambient", "curve": 50}
    walls = {"x_min": "insulated", "x_max": {"transfer": 1e-6, "ambient": 0}}
    keys = {"heaters": {"u": WHOLE | {"lower": 0}, "oven": oven}, "walls": walls, "supply": 2}
    assert solved(LUMP | keys, minimise="time").horizon == approx(0.5, rel=1e-3)


def test_loss_that_changes_in_time_sets_the_least_time():
    plan = solved(
        LUMP, heaters={"u": WHOLE | {"upper": 3}}, potential="4*t", minimise="time", tolerance=1e-2
    )
    end = plan.horizon
    assert 3 * quad(lambda t: np.exp(2 * (t**2 - end**2)), 0, end)[0] == approx(1, rel=2e-3)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"source": 10}, 1.09 / 10.1),
        ({"source": 10, "limits": {"top": {"upper": 1.5}}}, 1.09 / 10.1),
        ({"source": "where(t < 0.4, 10, -1)"}, 1.09 / 10.1),
        ({"source": "100*(t > 2.1)*(t < 2.12) - 100*(t > 2.12)*(t < 2.14)"}, 211.09 / 100.1),
    ],
)
def test_least_time_is_in_the_first_window_however_narrow(keys, exact):
    """A source carries the body through the target, long before the weak heater would."""
    plan = solved(LUMP | keys, heaters={"u": OFF}, reach_max=0.01, minimise="time", horizon=12)
    assert plan.converged
    assert plan.horizon == approx(exact, rel=1e-3)


def test_radiating_sheet_rides_the_limit_across_it_and_then_the_furnace():
    """A thin sheet is nearly even, and the difference across it is the flux × L/2k."""
    sheet = {"box": [[0, 1e-3]], "capacity": 4e6, "conductivity": 400, "temperature_unit": "K"}
    plan = heatmix.solve(
        heatmix.Problem(
            **sheet,
            horizon=150,
            initial=300,
            target=910,
            walls={"x_min": "insulated", "x_max": {"emissivity": 0.8, "ambient": 0}},
            heaters={
                "oven": {"boundary": ["x_max"], "acts_on": "ambient", "lower": 300, "upper": 1100}
            },
            limits={"across": {"between": [[1e-3], [0]], "upper": 0.0625}},
            reach_max=10,
            minimise="time",
            tolerance=1e-2,
        )
    )
    exact = quad(lambda y: 4e3 / min(5e4, 0.8 * 5.670374419e-8 * (1100**4 - y**4)), 300, 900)[0]
    assert plan.converged
    assert plan.horizon == approx(exact, rel=1e-2)


def by_series(rows, x, t):
    """The insulated slab's temperature under constant pieces of flux, shaped (time, place)."""
    n, (starts, levels) = np.arange(1, 4000), rows
    rates, found = 45 / 3.6e6 * (n * np.pi / 0.1) ** 2, 20.0
    shapes = 2 * (-1.0) ** n * np.cos(np.outer(x, n * np.pi / 0.1)) / rates
    for start, jump in zip(starts, np.diff(levels, prepend=0), strict=True):
        since = np.maximum(t - start, 0)[:, None]
        found = found + jump / 3.6e5 * (since - np.expm1(-since * rates) @ shapes.T)
    return found


def test_short_plan_is_written_with_round_times_and_does_what_it_says(tmp_path):
    limits = SLAB["limits"] | {"stress": {"between": [[0.1], [0]], "upper": 90}}
    keys = {"walls": {"rest": "insulated"}, "limits": limits, "probes": {"core": [0]}}
    path = write_problem(tmp_path, SLAB | HOLD | keys | {"segments": 4})
    found = figures("solve", path, "--out", tmp_path / "plan")
    with (tmp_path / "plan" / "heaters.csv").open() as file:
        header, *rows = csv.reader(file)
    times, levels, core = np.array(rows, float).T
    assert header == ["time", "burner", "core"]
    assert len(rows) <= 8
    assert not (times % 5).any()
    assert (
        list(levels[::2])
        == list(levels[1::2])
        == [p["heaters"]["burner"][0] for p in found["segments"]]
    )
    end, pieces = found["horizon"], (times[::2], levels[::2])
    t = np.union1d(np.linspace(0, end, 400), [*times, end - 300])
    y = by_series(pieces, np.linspace(0, 0.1, 21), t)
    assert found["limits"]["surface"]["worst"] == approx(y[:, -1].max(), abs=0.03)
    assert found["limits"]["stress"]["worst"] == approx((y[:, -1] - y[:, 0]).max(), abs=0.03)
    assert found["hold_max"] == approx(np.abs(y[t >= end - 300] - 300).max(), abs=0.03)
    assert max(y.max() - 320, (y[:, -1] - y[:, 0]).max() - 90, found["hold_max"] - 3) < 0.03
    assert core == approx(by_series(pieces, [0], times)[:, 0], abs=0.05)
    assert 0 < found["loss"] < 0.1

    again = heatmix.load_solution(tmp_path / "plan")
    assert again.heater("burner", [0, end]).tolist() == [levels[0], levels[-1]]
    assert repr(again).startswith(found["headline"])
    with pytest.raises(heatmix.InputError, match=f"the horizon, {end:g}"):
        again.state(0, end + 1)
    replay = figures("simulate", path, "--plan", tmp_path / "plan")
    assert replay["probes"]["core"]["final"] == approx(y[-1, 0], abs=0.05)
    assert replay["limits"]["surface"]["worst"] == approx(y[:, -1].max(), abs=0.05)


def test_simulation_warns_of_a_limit_that_it_passes():
    keys = {"heaters": {"u": WHOLE | {"curve": 1}}, "reach_max": None, "target": None}
    with pytest.warns(heatmix.HeatmixWarning, match="limits.top is passed by 0.25, at t = 1$"):
        heatmix.simulate(heatmix.Problem(**LUMP | keys, limits={"top": {"upper": 0.75}}))


def test_limit_alone_keeps_a_body_from_freezing_and_the_picture_marks_where(tmp_path):
    """The body cools to its limit by t = ln 2, and is held there."""
    keys = {"initial": 1, "target": None, "reach_max": None, "potential": 1, "horizon": 2}
    heaters, limits = {"u": WHOLE | {"lower": 0}}, {"frost": {"lower": 0.5}}
    plan = solved(LUMP | keys, heaters=heaters, limits=limits, minimise="energy")
    assert plan.energy == approx(0.5 * (2 - np.log(2)), rel=1e-3)
    assert plan.final_norm is None
    (chart,) = (a for a in plan.plot(tmp_path / "p.png").axes if a.get_title() == "limit frost")
    (times, values) = next(x for x in chart.lines if x.get_label() == "at the limit").get_data()
    assert times[~np.isnan(values)][[0, -1]] == approx([np.log(2), 2], abs=0.03)


def test_straight_segments_find_the_corner_of_a_ramp():
    heaters = {"u": WHOLE | {"upper": 1, "rate": 2, "start": 0}}
    plan = solved(LUMP, heaters=heaters, minimise="time", horizon=3, segments=2)
    assert [piece["end"] for piece in plan.segments] == approx([0.5, 1.25], abs=0.011)


def test_short_plan_tries_a_corner_at_each_jump_of_a_known_heater(tmp_path):
    """With the corner at 0.3 it takes until 0.8. With that at 0.4, 0.35 + 2 (T − 0.4) = 1."""
    known = WHOLE | {"curve": "1.5*(t > 0.3)*(t < 0.4)"}
    keys = {"heaters": {"u": WHOLE | {"lower": 0}, "known": known}, "supply": 2, "segments": 2}
    plan = solved(LUMP | keys, minimise="time", horizon=1, tolerance=0.02)
    assert [piece["end"] for piece in plan.segments] == approx([0.4, 0.725], abs=0.005)
    assert "for these corners" in repr(plan)
    write_curves(plan._answer, None, tmp_path / "heaters.csv")
    times, _, known = np.loadtxt(tmp_path / "heaters.csv", delimiter=",", skiprows=1).T
    assert times == approx([0, 0.3, 0.3, 0.4, 0.4, plan.horizon])
    assert list(known) == [0, 0, 1.5, 1.5, 0, 0]


def test_short_plan_that_tracks_counts_the_grid_in_its_estimate():
    keys = {"reach_max": None, "target": None, "tracking": {"profile": "2*t", "epsilon": 1e-3}}
    plan = solved(LUMP | keys, heaters={"u": {"boundary": ["x_max"]}}, segments=1)
    assert 0 < plan.error_estimate < 1e-3


def test_tracking_ends_once_more_knots_only_serve_the_bound():
    keys = {"reach_max": None, "target": None, "tracking": {"profile": "2*t", "epsilon": 1e-10}}
    heaters = {name: {"boundary": ["x_max"], "rate": 10} for name in "abcd"}
    with pytest.warns(heatmix.HeatmixWarning, match=r"would need more than \d\d knots"):
        plan = solved(LUMP | keys, heaters=heaters, limits={"top": {"upper": 1}}, tolerance=0.1)
    assert plan.converged is False


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            {"heaters": {"u": WHOLE | {"upper": 0.4}}},
            r"reach_max = 0.1 cannot be met .* least miss is 0.7\b.* a horizon of about 2.5$",
        ),
        (
            {
                "limits": {"top": {"upper": 0.5}},
                "minimise": "time",
                "heaters": {"u": WHOLE | {"upper": 9}},
            },
            r"together with limits.top. The least miss is 0.(6|5999)\d*,.* would not help$",
        ),
        (
            {"limits": {"a": {"upper": "t"}, "idle": {"upper": 9}, "b": {"lower": "2*t"}}},
            r"^limits.a and limits.b cannot be met together.* least excess is 0.50",
        ),
        (
            {"limits": {"warm": {"lower": 0.5}}, "heaters": {"u": WHOLE | {"upper": 9}}},
            "starts outside",
        ),
        ({"limits": {"top": {"upper": -1}}, "heaters": {"u": OFF}, "minimise": "time"}, "outside"),
        (
            {"limits": {"early": {"upper": "where(t < 0.5, 0.2, 5)"}}, "segments": 1},
            r"plans that were tried.* least miss is 0.70.* allow more segments$",
        ),
        (
            {
                "limits": {"top": {"upper": 0.5}},
                "heaters": None,
                "tolerance": 0.1,
                **WHOLE,
            },
            r"^control.reach_max and limits.top cannot be met together",
        ),
    ],
)
def test_request_that_cannot_be_met_names_the_conflict_and_the_nearest(keys, words):
    with pytest.warns(heatmix.HeatmixWarning, match=words):
        nearest = solved(LUMP, **keys)
    assert nearest.converged is False
    assert repr(nearest).startswith("What was asked is NOT MET")


def test_request_that_cannot_be_met_exits_with_3(tmp_path):
    path = write_problem(tmp_path, SLAB | {"horizon": 1000})
    done = command("solve", path)
    assert done.returncode == 3
    assert "together with limits.surface" in done.stderr
    assert "a horizon of about 13" in done.stderr  # the spectral code has 1334


def test_body_that_starts_on_its_limit_is_not_held_back_by_the_grid():
    plan = solved(SLAB, limits={"all": {"lower": 20, "upper": 320}}, minimise="time")
    assert plan.horizon == approx(1334.008, rel=1e-3)


def test_check_sees_a_plan_that_is_not_the_one_solved_for():
    answer = solved(LUMP, limits={"early": {"upper": "where(t < 0.5, 0.2, 5)"}})._answer
    plan = replace(answer.result.plan, values=1.1 * answer.result.plan.values)
    found = check_plan(
        replace(answer, result=replace(answer.result, plan=plan)), Certificate(), 1e-4
    )
    assert found.extremes["limits.early", 1].excess == approx(0.02, abs=1e-4)


@pytest.mark.parametrize("body", [{"box": [[0, 1]] * 2}, {"mesh": DATA / "square-4.1.msh"}])
def test_limits_are_looked_at_up_to_the_edges_of_their_regions(body):
    places = {
        "disk": {"region": "(x - 0.5)^2 + (y - 0.5)^2 < 0.09"},
        "corner": {"region": [[0.1, 0.613], [0.2, 0.777]]},
        "speck": {"region": [[0.9, 0.901], [0.05, 0.051]]},
        "wall": {"boundary": ["low"]},
    }
    held = {"temperature": "x + 2*y"}
    idle = heatmix.solve(
        heatmix.Problem(
            **body,
            horizon=1,
            diffusion=1,
            initial="x + 2*y",
            walls={"low": {"where": "y < 1e-9"} | held, "rest": held},
            heaters={"u": {"region": [[0, 1]] * 2}},
            limits={name: place | {"upper": 5} for name, place in places.items()},
        )
    )
    exact = [1.5 + 0.3 * 5**0.5, 0.613 + 2 * 0.777, 1.003, 1]
    assert [idle.limits[name]["worst"] for name in places] == approx(exact, abs=1e-4)
    assert idle.cost == 0


def test_slab_as_a_mesh_takes_the_same_time_on_two_ranks(tmp_path):
    """The unit square, with the slab's heat capacity and resistance."""
    walls = {"hot": {"where": "x > 0.999", "transfer": 20, "ambient": 20}, "rest": "insulated"}
    keys = {"box": None, "mesh": DATA / "square-4.1.msh", "capacity": 3.6e5, "conductivity": 450}
    keys |= {"walls": walls, "heaters": {"burner": BURNER | {"boundary": ["hot"]}}}
    keys |= {"limits": {"all": {"upper": 320}}, "reach_on": {"region": "x < 2"}, "tolerance": 5e-3}
    found = figures("solve", write_problem(tmp_path, SLAB | HOLD | keys), ranks=2)
    assert found["horizon"] == approx(1667.95, rel=5e-3)


def test_reach_on_a_wall_counts_the_miss_there_alone():
    """Under a constant flux of 1, the heated end is at t + 1/3 once the start has died away."""
    keys = {"heaters": {"u": {"boundary": ["x_max"], "upper": 1}}, "target": 2, "horizon": 4}
    reach = {"reach_max": None, "reach_rms": 0.1, "reach_on": {"boundary": ["x_max"]}}
    plan = solved(LUMP | keys | reach, minimise="time")
    assert plan.horizon == approx(1.9 - 1 / 3, rel=1e-3)
    assert plan.final_max == approx(0.1, abs=1e-3)
