"""What may be asked of a plan, and the errors for what may not."""

import pytest
from support import fixed, rod

import heatmix

PAD = {"region": [[0.2, 0.5]], "lower": 0}
PLAN = {"region": None, "epsilon": None, "heaters": {"pad": PAD}, "reach_max": 0.1}


def limit(**keys):
    return {"limits": {"a": keys}}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"limits": {"upper": 3}}, "limits.upper = 3: each limit has a section"),
        (limit(region=[[0, 1]]), "limits.a.upper is missing"),
        (limit(uper=3), "did you mean upper"),
        (limit(upper=1, region=[[0, 1]], boundary=["x_min"]), "are both given"),
        (limit(upper="t", lower=0.2), "limits.a.lower = 0.2: it is above upper near t = 0"),
        (limit(upper="1/(t - 0.25)"), "limits.a.upper .* NaN or infinite"),
        (limit(upper=1, region=[[2, 3]]), "limits.a.region .* never meets the domain"),
        (limit(upper=1, region=[["t", 1]]), "limits.a.region .* cannot depend on t"),
        (limit(upper=1, boundary=["top"]), "limits.a.boundary"),
        (limit(upper=1, between=[[0.5]]), "give two different points"),
        (limit(upper=1, between=[[0.5], [2]]), "limits.a.between .* a point is outside the body"),
        (limit(upper="x", between=[[0.5], [0]]), "limits.a.upper"),
        (limit(upper=1) | {"reach_max": None, "target": 1}, "target .* nothing asks for it"),
        (limit(upper=1) | {"reach_max": None, "epsilon": 0}, "cannot be met exactly"),
        ({"reach_rms": 1}, "keep one of the two"),
        ({"hold": 0.6}, "control.hold = 0.6: it does not fit"),
        ({"hold": -1}, "cannot be negative"),
        ({"hold": 0.1, "reach_max": None, "reach": 1}, "give control.reach_max"),
        ({"reach_on": {}}, "control.reach_on.boundary is missing"),
        ({"minimise": "tme"}, "did you mean time"),
        ({"minimise": "time", "reach_max": None, "epsilon": 1}, "nothing tells when it is done"),
        ({"minimise": "time", "weight": "exponential"}, "it prices the effort, and not the time"),
        ({"minimise": "time", "region": [[0, 1]]}, "control.minimise .* for heaters alone"),
        (
            {"minimise": "energy", "heaters": {"pad": {"region": [[0, 1]]}}},
            "give heaters.pad.lower",
        ),
        ({"minimise": "energy", "heaters": {"end": {"boundary": ["x_min"]}}}, "not proportional"),
        ({"segments": 2.5}, "a whole number from 1 to 50"),
        ({"segments": 3, "weight": "exponential"}, "would silence the last"),
        ({"supply": 1, "heaters": {"pad": PAD | {"lower": 2}}}, "take 2 at the least"),
        ({"heaters": {"pad": PAD | {"start": 0}}}, "heaters.pad.start = 0.0: it needs a rate"),
        ({"heaters": {"pad": PAD | {"rate": 1, "start": -1}}}, "between lower and upper"),
        (
            {"supply": 1, "heaters": {"pad": PAD, "base": PAD | {"curve": "3*(t > 0.1)"}}},
            "heaters.base would take 3",
        ),
        ({"formulation": "I"}, "solved by formulation II"),
    ],
)
def test_bad_request_names_its_key_and_the_mend(keys, words):
    with pytest.raises(heatmix.InputError, match=words):
        rod(**PLAN | keys)


def test_weight_fades_by_default_only_where_it_did_without_limits():
    reach = PLAN | {"reach_max": None, "reach": 0.1}
    asked = limit(upper=1), {"minimise": "Time"}, {"segments": 3}, {"reach": None, "reach_max": 1}
    assert [rod(**reach | keys).weight for keys in asked] == ["exponential", *["uniform"] * 3]


def test_what_cannot_serve_a_plan_says_so():
    with pytest.raises(heatmix.InputError, match="only the check tells whether limits hold"):
        heatmix.solve(rod(**PLAN, **fixed(4)), check=False)
    with pytest.raises(heatmix.InputError, match="limits = .*the series needs"):
        heatmix.exact(rod(**limit(upper=1)))
    with pytest.raises(heatmix.InputError, match="takes no time at all"):
        heatmix.solve(rod(**PLAN | {"reach_max": 2, "minimise": "time"}))
