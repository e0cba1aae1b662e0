"""Every function of the formulas over its whole range: values, derivatives and bounds."""

import numpy as np
import pytest
from flint import arb, ctx
from scipy import special

from heatmix.expressions.calculus import derivative, log_magnitude
from heatmix.expressions.formula import _FUNCTIONS, parse
from heatmix.expressions.intervals import Enclosure

ELEMENTARY = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log sqrt"
# Each formula's function in NumPy or SciPy, and in Arb's arithmetic of any precision.
SMOOTH = {f"{name}(x)": (getattr(np, name), getattr(arb, name)) for name in ELEMENTARY.split()} | {
    "log10(x)": (np.log10, lambda x: x.log() / arb(10).log()),
    "log2(x)": (np.log2, lambda x: x.log() / arb(2).log()),
    "erf(x)": (special.erf, arb.erf),
    "erfc(x)": (special.erfc, arb.erfc),
    "abs(x)": (np.abs, abs),
    "hypot(x, y)": (np.hypot, lambda x, y: (x * x + y * y).sqrt()),
    "atan2(x, y)": (np.atan2, arb.atan2),
    "pow(x, y)": (np.power, pow),
    "min(x, y)": (np.minimum, arb.min),
    "max(x, y)": (np.maximum, arb.max),
    "x*y": (np.multiply, lambda x, y: x * y),
    "x/y": (np.divide, lambda x, y: x / y),
    "x - y": (np.subtract, lambda x, y: x - y),
}
FUNCTIONS = {text: pair[0] for text, pair in SMOOTH.items()} | {
    "sign(x)": np.sign,
    "floor(x)": np.floor,
    "ceil(x)": np.ceil,
    "where(x < y, x, 2)": lambda x, y: np.where(x < y, x, 2),
    "x^floor(y)": lambda x, y: x ** np.floor(y),
    "x^-3": lambda x: x**-3.0,
    "x^-2": lambda x: x**-2.0,
}


def arguments(text, count, seed=0):
    """Floats of every size and sign, with many of modest size, near 1 and whole."""
    random = np.random.default_rng(seed)
    shape = (1 + ("y" in text), count)
    kinds = [
        10 ** random.uniform(-300, 300, shape),
        10 ** random.uniform(-3, 3, shape),
        random.uniform(0, 30, shape),
        1 + random.choice([-1, 1], shape) * 10 ** random.uniform(-15, 0, shape),
        random.integers(1, 5, shape),
    ]
    return random.choice([-1, 1], shape) * np.choose(random.integers(len(kinds), size=shape), kinds)


def expected(text, x):
    with np.errstate(all="ignore"):
        return FUNCTIONS[text](*x)


def test_no_function_is_left_out():
    assert set(_FUNCTIONS) <= {text.partition("(")[0] for text in FUNCTIONS}


@pytest.mark.parametrize("text", FUNCTIONS)
def test_value_is_that_of_numpy_or_scipy(text):
    x = np.pad(arguments(text, 5000), ((0, 0), (0, 1)))
    np.testing.assert_allclose(parse(text, "xy", {})(x), expected(text, x), rtol=4e-16)


@pytest.mark.parametrize("text", FUNCTIONS)
def test_logarithm_is_that_of_the_value(text):
    x = arguments(text, 5000)
    size = np.abs(expected(text, x))
    normal = (size > 1e-300) & (size < 1e300)
    found = log_magnitude(parse(text, "xy", {}))(x)
    np.testing.assert_allclose(found[normal], np.log(size[normal]), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("text", SMOOTH)
def test_derivative_is_the_difference_quotient_in_a_thousand_digits(text):
    x = arguments(text, 150)
    size = np.abs(expected(text, x))
    x = x[:, (size > 1e-300) & (size < 1e300) & (np.abs(x) != 1).all(axis=0)]
    x = x[:, x[0] != x[1]] if len(x) > 1 else x
    function, step, compared = SMOOTH[text][1], arb(2) ** -1100, 0
    for axis, name in enumerate("xy"[: len(x)]):
        slopes = np.broadcast_to(derivative(parse(text, "xy", {}), name)(x), x.shape[1])
        for point, slope in zip(x.T.tolist(), slopes, strict=True):
            with ctx.workprec(3400):
                here = [arb(coordinate) for coordinate in point]
                ahead = [*here[:axis], here[axis] + step, *here[axis + 1 :]]
                quotient = float((function(*ahead) - function(*here)) / step)
            if abs(quotient) < 1e290:
                assert slope == pytest.approx(quotient, rel=1e-12, abs=1e-290), point
                compared += 1
    assert compared > 20


@pytest.mark.parametrize("text", FUNCTIONS)
def test_bounds_on_a_box_hold_the_values_in_it(text):
    random, start = np.random.default_rng(1), arguments(text, 3000)
    nearby = start * (1 + 10 ** random.uniform(-6, 0, start.shape))
    end = np.choose(random.integers(3, size=start.shape), [arguments(text, 3000, 2), nearby, 0])
    low, high = np.minimum(start, end), np.maximum(start, end)
    formula = parse(text, "xy", {})
    for expression in (formula, derivative(formula, "x"), log_magnitude(formula)):
        least, most = Enclosure(low, high)(expression)
        for share in (0, 1, *random.random((10, *low.shape))):
            x = np.clip(low + share * (high - low), low, high)
            values = expression(x)
            with np.errstate(all="ignore"):
                slack = 1e-12 * np.abs(values)
                inside = (least <= values + slack) & (values - slack <= most)
            assert (inside | ~np.isfinite(values) | ~np.isfinite(expected(text, x))).all()


@pytest.mark.parametrize("text", SMOOTH)
def test_bounds_on_a_point_are_its_value(text):
    x = arguments(text, 1000)
    x = x[:, np.isfinite(expected(text, x)) & (np.abs(x) < 1e6).all(axis=0)]
    for end in Enclosure(x, x)(parse(text, "xy", {})):
        np.testing.assert_allclose(end, expected(text, x), rtol=1e-15)


def test_second_derivative_of_a_steep_tanh_is_zero_far_from_its_step():
    slope = derivative(parse("tanh(1e4*x)", "x", {}), "x")
    assert derivative(slope, "x")([np.array([-1.0, 1.0])]).tolist() == [0, 0]
