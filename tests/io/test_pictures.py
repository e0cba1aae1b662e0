"""What pictures say, in which units, and that no text is over another."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.text import Text
from support import DATA

import heatmix
from heatmix.io.labels import Quantity
from heatmix.io.layout import Panel, arrange
from heatmix.io.lettering import Mark, label_panel, write_names
from heatmix.io.panels import about_zero, colour_bar
from heatmix.io.pictures import new_figure
from heatmix.io.scene import Scene

STEEL = {"capacity": 4e6, "conductivity": 40, "initial": 20, "horizon": 600, "length_unit": "mm"}
STEEL |= {"walls": {"rest": "insulated"}, "degree": 1, "cells": 2, "steps": 2}
LONG = "the cartridge behind the upper insert, number "


def simulated(**keys):
    return heatmix.simulate(heatmix.Problem(**STEEL | keys), check=False)


def panels(solution, folder):
    return {axes.get_title(): axes for axes in solution.plot(folder / "p.png").axes}


def ticks(axis):
    """Those in view, as their places and their texts."""
    low, high = axis.get_view_interval()
    labels = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
    return {x: text for x, text in labels if abs((x - low) / (high - low) - 0.5) < 0.5 + 1e-9}


def assert_texts_are_clear(figure):
    """Of each other, and of the figure's edges."""
    texts = []
    for axes in (each for main in figure.axes for each in (main, *main.child_axes)):
        texts += [axes.title, *axes.texts]
        texts += axes.get_legend().findobj(Text) if axes.get_legend() else []
        for axis in (axes.xaxis, axes.yaxis):
            texts += [axis.label, axis.offsetText, *ticks(axis).values()]
    boxes = [(text.get_text(), text.get_window_extent()) for text in texts if text.get_text()]
    assert len(boxes) > 3
    assert [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)] == []
    inside = figure.bbox.contains
    assert [name for name, box in boxes if not (inside(*box.min) and inside(*box.max))] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "heaters", "probes"),
    [([300], 30, 20), ([300, 2], 30, 20), ([0.03, 2], 1, 1), ([10, 10, 400], 2, 20)],
)
def test_no_text_is_over_another(sizes, heaters, probes, tmp_path):
    edges, random = np.linspace(0, sizes[0], heaters + 1), np.random.default_rng(0)
    regions = {
        (LONG if i % 7 == 0 else "h") + str(i): [edges[i : i + 2], *([0, s / 2] for s in sizes[1:])]
        for i in range(heaters)
    }
    figure = simulated(
        box=[[0, size] for size in sizes],
        heaters={name: {"region": region, "curve": 2e6} for name, region in regions.items()},
        probes={f"thermocouple {i}": random.random(len(sizes)) * sizes for i in range(probes)},
        target=200,
    ).plot(tmp_path / "p.png")
    assert_texts_are_clear(figure)
    named = [text.get_text().replace("\n", " ") for axes in figure.axes for text in axes.texts]
    assert {*regions, f"thermocouple {probes - 1}"} <= set(named)


@pytest.mark.slow
@settings(max_examples=10)
@given(
    st.tuples(st.floats(0.5, 5), st.floats(0.4, 5)),
    st.tuples(st.sampled_from([-1e3, -1, 0, 30, 1e4]), st.integers(-9, 9)),
    st.lists(st.tuples(st.integers(1, 60), st.floats(0, 1), st.floats(0, 1)), max_size=12),
)
def test_texts_of_any_panel_are_clear(inches, numbers, names):
    start, size = numbers[0] * 10.0 ** numbers[1], 1.3 * 10.0 ** numbers[1]

    def draw(axes):
        axes.axis((start, start + size) * 2)
        label_panel(axes, Quantity("x", "mm"), Quantity("y", "W"), "t = 5 s")
        colour_bar(axes, about_zero(size), Quantity("miss", "K"))
        write_names(axes, [Mark("W" * n, start + size * np.array(x), "k") for n, *x in names])

    arrange(figure := new_figure(on_screen=False), [[[Panel(draw, inches)] * 2]])
    figure.draw_without_rendering()
    assert_texts_are_clear(figure)


@pytest.mark.slow
def test_each_heater_has_its_unit_and_each_tick_tells_the_truth(tmp_path):
    heaters = {
        "rated": {"region": [[0, 5], [0, 9]], "power": True, "curve": 50},
        "core": {"region": [[0, 5], [0, 9]], "curve": 2e6},
        "shaped": {"region": [[0, 5], [0, 9]], "shape": "r", "curve": 7},
        "torch": {"boundary": "y_max", "curve": 3e4},
        "oven": {"boundary": "x_max", "acts_on": "ambient", "curve": 80},
        "clamp": {"boundary": "y_min", "curve": 9},
    }
    walls = {"y_min": {"temperature": 293}, "rest": {"transfer": 9, "ambient": 293}}
    body = {"box": [[0, 10], [0, 20]], "coordinates": "cylindrical", "temperature_unit": "K"}
    drawn = panels(simulated(**body, walls=walls, heaters=heaters, horizon=7200), tmp_path)
    assert [drawn[f"heater {name}"].get_ylabel() for name in heaters] == [
        "power (W)",
        "source (MW/m³)",
        "source ÷ shape (W/m³)",
        "flux (kW/m²)",
        "rise of the ambient (K)",
        "rise of the wall (K)",
    ]
    torch, last = drawn["heater torch"], drawn["t = 120 min"]
    assert torch.get_xlabel() == "time (min)"
    assert (ticks(torch.xaxis)[3600].get_text(), ticks(torch.yaxis)[3e4].get_text()) == ("60", "30")
    assert (last.get_xlabel(), last.get_ylabel()) == ("r (mm)", "z (mm)")
    assert last.child_axes[0].get_ylabel() == "temperature (K)"


@pytest.mark.parametrize(
    ("keys", "label"),
    [
        ({"capacity": "7850*460"}, ("temperature", "°C")),
        ({"initial": 293}, ("temperature", "°C or K")),
        ({"capacity": 1}, ("state $y$", "")),
    ],
)
def test_units_that_are_not_stated_are_named_only_if_they_are_plain(keys, label):
    solution = simulated(box=[[0, 0.1]], length_unit=None, **keys)
    assert Scene(solution.problem, solution._answer).labels.state == label


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_miss_of_two_degrees_fills_a_scale_about_zero(dimension, tmp_path):
    """The body warms evenly by 0.25 °C a second, and so ends at 170 °C."""
    box, probes = [[0, 100]] * dimension, {"middle": [50] * dimension}
    drawn = panels(simulated(box=box, source=1e6, target="169 + 0.03*x", probes=probes), tmp_path)
    t, curve = drawn["probes"].lines[0].get_data()
    assert curve == pytest.approx(20 + t / 4)
    *_, miss = (axes for title, axes in drawn.items() if title.startswith("miss at the end"))
    if dimension == 1:
        x, values = miss.lines[1].get_data()
        assert values == pytest.approx(1 - 0.03 * x)
        assert miss.get_ylim() == pytest.approx((-2.2, 2.2))
        return
    assert miss.child_axes[0].get_ylim() == pytest.approx((-2, 2))
    assert miss.child_axes[0].get_ylabel() == "temperature − target (°C)"
    row = miss.images[0].get_array()[100]
    expected = about_zero(2).to_rgba(1 - 3 * np.linspace(0, 1, len(row)), bytes=True)
    assert np.abs(row[5:-5] - expected[5:-5].astype(int)).max() < 8


def test_steady_state_is_one_picture_with_no_time(tmp_path):
    """1 kW/m² crosses 100 mm of steel, which takes 2.5 °C."""
    keys = {"box": [[0, 100]], "initial": "steady", "probes": {"hot": [0]}}
    walls = {"x_min": "insulated", "x_max": {"temperature": 20}}
    mat = {"mat": {"boundary": "x_min", "curve": 1e3}}
    (axes,) = panels(simulated(**keys, walls=walls, heaters=mat), tmp_path).values()
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x (mm)", "temperature (°C)")
    assert {text.get_text() for text in axes.texts} == {"mat: 1000 W/m²", "hot: 22.5 °C"}


@pytest.mark.slow
def test_miss_on_a_plates_wall_is_drawn_along_it(tmp_path):
    tracking = {"boundary": "y_max", "profile": "20 + x/50", "epsilon": 1}
    keys = {"tracking": tracking, "heaters": {"off": {"boundary": "y_min", "curve": 0}}}
    drawn = panels(simulated(box=[[0, 100], [0, 40]], **keys), tmp_path)
    x, miss = drawn["miss at the end, at y = 40 mm"].lines[1].get_data()
    assert miss == pytest.approx(-x / 50, abs=1e-9)


@pytest.mark.parametrize(
    ("axis", "end", "asked"),
    [
        (0, 0, {"tracking": {"boundary": "x_min", "profile": 20, "epsilon": 1}}),
        (
            1,
            1,
            {
                "limits": {"all": {"upper": 99}, "back": {"boundary": "y_max", "upper": 50}},
                "reach": 1,
            },
        ),
        (2, 0, {"reach_on": {"boundary": "z_min"}, "reach_max": 1, "target": 30}),
    ],
)
def test_solid_is_turned_to_its_working_face_and_cut_through_its_heaters(axis, end, asked):
    # Only a plane near z = 70 meets all three.
    regions = [[[a, a + 10], [a, a + 10], [60, 80]] for a in (10, 40, 70)]
    heaters = {f"h{i}": {"region": region, "curve": 1} for i, region in enumerate(regions)}
    solution = simulated(box=[[0, 100]] * 3, heaters=heaters, **asked)
    front, back, cut = Scene(solution.problem, solution._answer).views
    centre = np.where(np.arange(3) == axis, 100 * end, 50)
    assert [view.place(centre)[1] for view in (front, back)] == [True, False]
    assert (front.caption, cut.caption) == ("working face", "cut at z = 70 mm")
    areas = [cut.mask(h.supports, 0).mean() for h in solution._answer.model.known_heaters]
    assert areas == pytest.approx([0.01] * 3, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tetrahedra.msh", "hexahedra.msh"])
def test_surface_of_a_mesh_is_closed_and_only_its_near_side_shows(name):
    solution = simulated(mesh=DATA / name, cells=None)
    scene = Scene(solution.problem, solution._answer)
    x = scene.snapshots.points
    assert np.linalg.det(x[scene.snapshots.surface]).sum() / 6 == pytest.approx(1, rel=1e-5)
    seen = np.array(
        [scene.views[0].image(values) for values in (1 - x[:, 0], x[:, 1], 1 - x[:, 2])]
    )
    assert np.nanmax(np.abs(seen.min(axis=0))) < 1e-4
