"""The search of a formula for its jumps and narrow peaks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heatmix.expressions.expression import Opaque, opaque
from heatmix.expressions.formula import parse
from heatmix.expressions.interfaces import find_interfaces
from heatmix.expressions.intervals import Enclosure
from heatmix.expressions.sampling import Bounds, evaluate, scattered
from heatmix.spaces.quadrature.gauss import Gauss

LINE = Bounds(((0, 1), (0, 0.5)))

seeded = settings(max_examples=25, deadline=None, derandomize=True)


@seeded
@given(st.floats(0.1, 0.9), st.floats(0.1, 0.4), st.floats(-7, -2), st.sampled_from(range(3)))
def test_eight_points_between_the_lines_integrate_any_peak(x, t, exponent, shape):
    width = 10.0**exponent
    u = f"((t - {t})/{width:.17f})"
    formula, exact = [
        (f"exp(-{u}^2)", np.pi**0.5),
        (f"1/(1 + {u}^2)", np.arctan((0.5 - t) / width) + np.arctan(t / width)),
        (f"tanh(4*{u} + 9) - tanh(4*{u} - 9)", 9),
    ][shape]
    f = parse(f"({formula})*(1 + x - {x})", "xt", {})
    lines = np.union1d(np.linspace(0, 0.5, 9), find_interfaces(f, LINE).lines("t"))
    rule = Gauss(lines, 8)
    assert rule.weights @ f([np.array(x)], rule.points) == pytest.approx(exact * width, rel=1e-8)


@seeded
@given(
    st.sampled_from(
        [
            *("sin(7*x)*cos(9*t)", "tan(3*x)", "(x - t)^3/(0.3 - t)", "abs(x - 0.4)^t"),
            *("where(x < t or not t < 0.3, cosh(x - t), -x)", "atan2(x - 0.5, t - 0.2)"),
            *("acos(x)*log(t + 1)", "floor(5*x) + max(x, t)", "(x - 0.3)^-2", "x == t"),
        ]
    ),
    st.lists(st.floats(0.01, 0.99), min_size=4, max_size=4, unique=True),
)
def test_an_enclosure_holds_every_value(formula, ends):
    f, limits = parse(formula, "xt", {}), np.sort(np.reshape(ends, (2, 2)))
    low, high = Enclosure(limits[:, :1], limits[:, 1:])(f)
    values = evaluate(f, scattered(Bounds(tuple(map(tuple, limits))), 500))
    assert (low - 1e-12 * abs(low) <= values).all()
    assert (values <= high + 1e-12 * abs(high)).all()


def test_a_leaf_that_declares_its_planes_is_not_searched():
    knots = np.linspace(0, 0.5, 10_001)
    leaf = Opaque(
        lambda x, t, cells: np.interp(t, knots, np.cos(1e5 * knots)),
        frozenset("t"),
        {"t": knots},
        known_smooth=True,
    )
    interfaces = find_interfaces(opaque(leaf), LINE)
    assert interfaces.lines("t") == pytest.approx(knots[1:-1])
    assert not interfaces.unresolved
