import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import rod

import heatmix
from heatmix import InputError
from heatmix.expressions.calculus import derivative, log_magnitude
from heatmix.expressions.formula import parse


def value(text, x=0.3, t=0.2):
    return float(parse(text, "xt", {"T": 0.5})([np.array(x)], t))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -0.09),
        ("2^3^2", 512),
        ("2*x^2 + 1", 1.18),
        ("T - t", 0.3),
        ("Sin(π*X) − 1", math.sin(0.3 * math.pi) - 1),
        ("np.sin(np.pi*x) + math.e", math.sin(0.3 * math.pi) + math.e),
        ("where(0.2 < x < 0.4 and not t > 0.3, 2, 3)", 2),
        ("where((x > 0.5) | (t < 0.1), 2, 3)", 3),
        ("max(x, t, 0.25) + min(x, t) + abs(-2)", 2.5),
        ("3*(x > 0.1)", 3),
        ("1E-1*x²", 0.009),
        ("x²³*(1-x)", 0.3**23 * 0.7),
        ("10⁻³*x⁻¹ - x⁺⁴/t¹⁰", 1e-3 / 0.3 - 0.3**4 / 0.2**10),
        ("-x² + 2^x²", 2**0.09 - 0.09),
        ("min(x/0.2,1,(1-x)/0.2)", 1),
        ("max(0,1,x/0.1)", 3),
        ("max(1, 2, x, 7, 5) + min(t,x,1)", 7.2),
        pytest.param("+".join(["x"] * 4999), 0.3 * 4999, id="long sum"),
        pytest.param("max(t, 1" + "-x+-1e-1*t" * 900 + " < -286)", 1, id="long inner sum"),
        pytest.param("x" + "*t/x*1.5" * 300, 0.3, id="long product"),
        pytest.param("|".join(f"(x > {k})" for k in range(99, -1, -1)), 1, id="long union"),
    ],
)
def test_formula_has_its_mathematical_value(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "mend"),
    [
        ("2x", r"2\*x"),
        ("2(x + 1)", "product"),
        ("0,5*x", "point"),
        ("sin(0,5*x)", "point"),
        ("max(x, 0,5)", "point"),
        ("max(x,0,5)", "point.*space after a comma"),
        ("max(0.1*x, 0,5)", "point"),
        ("min(x)", "takes 2"),
        ("x²^3", "two readings"),
        ("x²3", "not a formula"),
        ("sin⁻¹(x)", "product|function"),
        ("sinn(x)", "did you mean sin"),
        ("k*x", "unknown"),
        ("z", "not a variable"),
        ("sin(x", "parentheses"),
        ("where(x, 1, 0)", "not a condition"),
        ("x.real", "not code"),
        ("x if x > 0 else 1", "not code"),
        ("__import__('os').system('true')", "no meaning"),
        ("lambda: 1", "no meaning"),
        ("[x][0]", "no meaning"),
        ("(" * 300 + "x" + ")" * 300, "nested"),
        ("-" * 5000 + "x", "nested"),
        ("x+" * 6000 + "x", "longer"),
    ],
)
def test_what_is_not_a_formula_is_refused_with_a_mend(text, mend):
    with pytest.raises(InputError, match=mend):
        value(text)


@given(st.integers(0, 999))
@settings(max_examples=20)
def test_long_sums_have_the_value_that_python_gives_them(seed):
    random = np.random.default_rng(seed)
    terms = ["x", "-t", "2e-1*x", "x*-t", "(x-t)", "x**-2", "(not -x<t)", "max(x,-t)", "1."]
    a, b = (
        "".join(random.choice(["+", " - "]) + term for term in random.choice(terms, 330))
        for _ in range(2)
    )
    text = f"{a} + 2*({b})"
    assert value(text) == pytest.approx(eval(text, {"x": 0.3, "t": 0.2}), abs=1e-9)


@pytest.mark.parametrize(
    ("initial", "keys", "cost"),
    [
        ("exp((x + 6)^2)*erfc(x + 6)", {"walls": {"rest": "insulated"}}, 1.4635372),
        ("x²³*(1-x)", {}, 0.0083957),
        ("min(x/0.2,1,(1-x)/0.2)", {}, 5.94212),
    ],
)
def test_formula_gives_its_cost(initial, keys, cost):
    found = heatmix.solve(rod(initial=initial, epsilon=1e-4, **keys)).cost
    assert found == pytest.approx(cost, rel=1e-4)


def test_sum_of_thousands_of_terms_is_solved_as_its_total():
    total = "(" + "+".join(["x"] * 3100) + ")*(1 - x)"
    long, short = (heatmix.solve(rod(initial=text)).cost for text in (total, "3100*x*(1 - x)"))
    assert long == pytest.approx(short, rel=1e-9)


def test_tower_of_powers_overflows_at_once():
    assert value("9^9^9^9") == math.inf


@settings(max_examples=500)
@given(
    st.text(max_size=40)
    | st.lists(st.sampled_from([*"xtT()+-*/^,.<=&1e9 ", "sin", "where", "and", "not"])).map("".join)
)
def test_any_text_is_parsed_or_refused(text):
    try:
        assert isinstance(value(text), float)
    except InputError as error:
        assert str(error)  # noqa: PT017


# Each is a formula, with the same function written in Python.
smooth = st.recursive(
    st.just(("x", lambda x: x)) | st.integers(1, 9).map(lambda n: (f"0.{n}", lambda x: n / 10)),
    lambda inner: (
        st.tuples(inner, inner).map(
            lambda p: (f"({p[0][0]} - {p[1][0]})", lambda x: p[0][1](x) - p[1][1](x))
        )
        | st.tuples(inner, inner).map(
            lambda p: (f"{p[0][0]}*{p[1][0]}", lambda x: p[0][1](x) * p[1][1](x))
        )
        | inner.map(lambda a: (f"(1/(2 + ({a[0]})^2))", lambda x: 1 / (2 + a[1](x) ** 2)))
        | st.tuples(st.sampled_from(["sin", "cos", "atan", "tanh", "asinh"]), inner).map(
            lambda p: (f"{p[0]}({p[1][0]})", lambda x: getattr(np, p[0])(p[1][1](x)))
        )
    ),
    max_leaves=10,
)


@given(smooth, st.floats(0.1, 0.9))
def test_value_and_derivative_agree_with_the_complex_step(pair, x):
    text, function = pair
    expression, stepped = parse(text, "x", {}), complex(function(x + 1e-30j))
    assert expression([np.array(x)]) == pytest.approx(stepped.real, abs=1e-12)
    assert derivative(expression, "x")([np.array(x)]) == pytest.approx(
        stepped.imag * 1e30, abs=1e-10
    )


def test_logarithm_of_a_weight_outlives_its_overflow():
    weight = parse("1 + (T - t)^1.5*exp(0.75/(T - t))", "t", {"T": 0.5})
    assert weight((), 0.4999) == np.inf
    assert log_magnitude(weight)((), 0.4999) == pytest.approx(7500 + 1.5 * math.log(1e-4))
