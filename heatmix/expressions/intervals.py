"""Interval arithmetic: bounds on every node of an expression over boxes.

The bounds hold up to rounding, wherever the node is defined. Those of an opaque leaf are only the
hull of a few samples.
"""

from functools import reduce

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.expression import CONDITIONS, OPERATIONS, SPACE, Expression
from heatmix.expressions.sampling import evaluate

type Interval = tuple[Array, Array]

_DOMAINS = {
    **dict.fromkeys(("log", "log10", "log2", "sqrt"), (0, np.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1, 1)),
    "acosh": (1, np.inf),
}


class Enclosure:
    """Call it on a node for its bounds on each box. The corners are shaped (variable, ...)."""

    def __init__(self, low: Array, high: Array) -> None:
        self._low, self._high = low, high
        self._known: dict[Expression, Interval] = {}

    def __call__(self, node: Expression) -> Interval:
        if node not in self._known:
            with np.errstate(all="ignore"):
                low, high = self._compute(node)
            self._known[node] = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
        return self._known[node]

    def undecided(self, condition: Expression) -> Array:
        """The boxes in which a condition may be both true and false."""
        low, high = self(condition)
        return np.broadcast_to(low < high, self._low.shape[1:])

    def _compute(self, node: Expression) -> Interval:
        low, high = self._low, self._high
        if node.constant is not None:
            return np.array(node.constant), np.array(node.constant)
        if node.name:
            axis = -1 if node.name == "t" else SPACE.index(node.name)
            return low[axis], high[axis]
        if node.leaf:
            return _hull(*(evaluate(node, low + s * (high - low)) for s in (0, 0.5, 1)))
        args = [self(a) for a in node.args]
        if node.op == "*" and node.args[0] is node.args[1]:
            return _power(args[0], (np.array(2.0), np.array(2.0)))
        return _condition(node.op, *args) if node.op in CONDITIONS else _operation(node.op, *args)


def _hull(*values: Array) -> Interval:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _widened(where: Array, bounds: Interval, limit: Array | float = np.inf) -> Interval:
    """The bounds, but ±limit on some boxes, such as those that hold a pole."""
    return np.where(where, -limit, bounds[0]), np.where(where, limit, bounds[1])


def _holds_zero(a: Interval) -> Array:
    return np.asarray((a[0] <= 0) & (a[1] >= 0))


def _reaches(a: Interval, phase: float, period: float) -> Array:
    """Whether the interval holds phase + k·period for a whole k."""
    return np.asarray(np.floor((a[1] - phase) / period) >= (a[0] - phase) / period)


def _condition(op: str, a: Interval, b: Interval | None = None) -> Interval:
    """Whether it holds throughout each box, and whether it may hold somewhere in it."""
    test = OPERATIONS[op]
    if b is None:
        return test(a[1]), test(a[0])
    if op in ("and", "or"):
        return test(a[0], b[0]), test(a[1], b[1])
    if op in ("==", "!="):
        surely, maybe = (a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (b[0] <= a[1])
        return (surely, maybe) if op == "==" else (~maybe, ~surely)
    one, other = test(a[0], b[1]), test(a[1], b[0])
    return one & other, one | other


def _power(a: Interval, b: Interval) -> Interval:
    whole = (b[0] == b[1]) & (b[0] % 1 == 0)
    bases = [np.where(whole, end, np.maximum(end, 0)) for end in a]
    nearest = np.clip(0.0, *bases)
    bounds = _hull(*(base**power for base in (*bases, nearest) for power in b))
    # A negative base has a power of either sign at the whole exponents, as in (-1)^floor(t).
    alternates = ~whole & (a[0] < 0) & (np.floor(b[1]) >= b[0])
    largest = _hull(*(base**power for base in _operation("abs", a) for power in b))[1]
    bounds = _widened(alternates, bounds, largest)
    return _widened(whole & (b[0] < 0) & (b[0] % 2 == 1) & _holds_zero(a), bounds)


def _operation(op: str, *args: Interval) -> Interval:
    function = OPERATIONS[op]
    a, b = args[0], args[-1]
    match op:
        case "+" | "min" | "max" | "logaddexp":
            return function(a[0], b[0]), function(a[1], b[1])
        case "-":
            return a[0] - b[1], a[1] - b[0]
        case "*":
            products = (p * q for p in a for q in b)  # NaN where an end at 0 meets an infinite one
            return _hull(*(np.where(np.isnan(product), 0, product) for product in products))
        case "/":
            return _widened(_holds_zero(b), _hull(*(p / q for p in a for q in b)))
        case "atan2":
            bounds = _hull(*(function(p, q) for p in a for q in b))
            return _widened(_holds_zero(a) & (b[0] <= 0), bounds, np.pi)
        case "^":
            return _power(a, b)
        case "where":
            ends = zip(args[1], b, _hull(*args[1], *b), strict=True)
            low, high = (np.where(a[0], p, np.where(a[1], both, q)) for p, q, both in ends)
            return low, high
        case "hypot":
            (a_least, a_most), (b_least, b_most) = _operation("abs", a), _operation("abs", b)
            return function(a_least, b_least), function(a_most, b_most)
        case "abs" | "cosh" | "logabs":
            return _hull(*map(function, (*a, np.clip(0.0, *a))))
        case "sin" | "cos":
            crest = np.pi / 2 if op == "sin" else 0.0
            low, high = _hull(*map(function, a))
            top, bottom = (_reaches(a, phase, 2 * np.pi) for phase in (crest, crest + np.pi))
            return np.where(bottom, -1, low), np.where(top, 1, high)
        case "tan":
            return _widened(_reaches(a, np.pi / 2, np.pi), _hull(*map(function, a)))
    # All other functions are monotone on their domains.
    return _hull(*(function(np.clip(end, *_DOMAINS.get(op, (-np.inf, np.inf)))) for end in a))
