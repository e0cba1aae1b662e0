"""Functions of space and time as trees, which can be evaluated, differentiated and inspected."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from itertools import pairwise

import numpy as np

from heatmix.arrays import Array, Indices

SPACE = "xyz"
COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
CONDITIONS = {**COMPARISONS, "and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
STEPS = ("sign", "floor", "ceil")


def _special(name: str, a: Array) -> Array:
    """SciPy takes a while to import, so only a formula that needs it does so."""
    from scipy import special

    return np.asarray(getattr(special, name)(a))


SMOOTH_FUNCTIONS: dict[str, Callable[..., Array]] = {
    name: getattr(np, name)
    for name in (
        *("sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "log10", "log2", "sqrt"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
} | {name: partial(_special, name) for name in ("erf", "erfc")}

OPERATIONS: dict[str, Callable[..., Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "logaddexp": np.logaddexp,
    "logabs": lambda a: np.log(np.abs(a)),  # unlike log(abs(a)), it has no kink to search for
    **{name: getattr(np, name) for name in STEPS},
    **SMOOTH_FUNCTIONS,
    **CONDITIONS,
}

type Coordinates = Sequence[Array]
type Operand = Expression | float


@dataclass(frozen=True, eq=False)
class Opaque:
    """A leaf whose formula is unknown: a user's callable, or values given cell by cell."""

    evaluate: Callable[[Coordinates, Array, Indices | None], Array]
    variables: frozenset[str]
    planes: Mapping[str, Sequence[float] | Array] = field(default_factory=dict)
    """By axis, where it is declared to jump, kink or be narrow."""
    known_smooth: bool = False
    """Whether it is smooth between those planes, so that it need not be searched."""
    plateaus: tuple[float, ...] = ()
    """Values that it holds on whole patches. They only serve to tell the sides of a jump apart."""


@dataclass(frozen=True, eq=False)
class Knots:
    """A function that is linear between these points, and constant beyond them."""

    x: Array
    """They never fall. One that is given twice is a jump."""
    y: Array

    def __call__(self, at: Array) -> Array:
        return np.asarray(np.interp(at, self.x, self.y))

    def slope(self, at: Array) -> Array:
        return np.asarray(self._slopes[np.searchsorted(self.x, at)])

    @cached_property
    def _slopes(self) -> Array:
        widths = np.diff(self.x)
        return np.pad(np.diff(self.y) / np.where(widths > 0, widths, np.inf), 1)


def _operator(op: str, reflected: bool = False) -> "Callable[[Expression, Operand], Expression]":
    return (lambda a, b: apply(op, b, a)) if reflected else (lambda a, b: apply(op, a, b))


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """One node: an operation on `args`, or else a "number", a "variable" or an "opaque" leaf.

    A condition has the values 0 and 1.
    """

    op: str
    args: tuple["Expression", ...] = ()
    constant: float | None = None
    """The value, if it is a number."""
    name: str = ""
    """x, y, z, t or another name, if it is a variable."""
    leaf: Opaque | None = None
    curve: Callable[[Array], Array] | None = None
    """The function of an "interp", its "slope" or an "integral", of the first argument. That holds
    the temperature. The second argument of an integral is its integrand."""

    def __call__(
        self, x: Coordinates, t: Array | float = 0.0, cells: Indices | None = None
    ) -> Array:
        """Evaluate on arrays that broadcast. An axis that the value ignores is not expanded."""
        return Evaluator(x, t, cells)(self)

    @cached_property
    def variables(self) -> frozenset[str]:
        """The names of the variables that the value may depend on."""
        if self.leaf:
            return frozenset(self.leaf.variables)
        own = frozenset([self.name] if self.name else [])
        return own.union(*(a.variables for a in self.args))

    @cached_property
    def is_opaque(self) -> bool:
        """Whether part of it has no formula, and so no derivative."""
        return self.op == "opaque" or any(a.is_opaque for a in self.args)

    @property
    def is_zero(self) -> bool:
        return self.constant == 0

    def nodes(self) -> Iterator["Expression"]:
        """Yield each distinct node of the tree."""
        visited, stack = {self}, [self]
        while stack:
            node = stack.pop()
            yield node
            fresh = [a for a in dict.fromkeys(node.args) if a not in visited]
            visited.update(fresh)
            stack += fresh

    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __pow__ = _operator("^")

    def __neg__(self) -> "Expression":
        return apply("*", -1.0, self)


class Evaluator:
    """Evaluates nodes at some points, each only once, since derivatives share most of theirs."""

    def __init__(
        self,
        x: Coordinates,
        t: Array | float,
        cells: Indices | None = None,
        given: Mapping[Expression, Array] | None = None,
    ) -> None:
        """`given` has the values of other variables, such as the temperature."""
        self._x, self._cells = x, cells
        self._t = np.asarray(t, dtype=float)
        self._known = dict(given or {})

    def __call__(self, node: Expression) -> Array:
        if node not in self._known:
            with np.errstate(all="ignore"):
                self._known[node] = np.asarray(self._compute(node), dtype=float)
        return self._known[node]

    def _compute(self, node: Expression) -> Array | float:
        if node.constant is not None:
            return node.constant
        if node.name:
            return self._t if node.name == "t" else self._x[SPACE.index(node.name)]
        if node.leaf:
            return node.leaf.evaluate(self._x, self._t, self._cells)
        if node.curve:
            return node.curve(self(node.args[0]))
        return OPERATIONS[node.op](*[self(a) for a in node.args])


def number(value: float) -> Expression:
    return Expression("number", constant=float(value))


def variable(name: str) -> Expression:
    return Expression("variable", name=name)


def opaque(leaf: Opaque) -> Expression:
    return Expression("opaque", leaf=leaf)


ZERO, ONE = number(0), number(1)
TEMPERATURE = variable("temp")
GRADED_TIME = variable("t")
"""The t of the built-in weight. It is a node of its own so that the search for narrow features can
skip that weight's layer at T, for which the quadrature rules are graded already."""


def apply(op: str, *operands: Operand) -> Expression:
    """Build a node. Constants are folded in floating point, so no power can take long."""
    args = tuple(a if isinstance(a, Expression) else number(a) for a in operands)
    values = [a.constant for a in args]
    if None not in values:
        with np.errstate(all="ignore"):
            return number(float(OPERATIONS[op](*values)))
    match op, values:
        case ("+", [0, _]) | ("*", [1, _]):
            return args[1]
        case ("+" | "-", [_, 0]) | ("*" | "/" | "^", [_, 1]):
            return args[0]
        case ("*" | "/", [0, _]) | ("*", [_, 0]) | ("where", [_, 0, 0]):
            return ZERO
        case "where", [float(chosen), _, _]:
            return args[1] if chosen else args[2]
    return Expression(op, args)


def combine(op: str, parts: Sequence[Expression]) -> Expression:
    """Join parts with an associative operation, in a balanced tree so that it stays shallow."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return apply(op, combine(op, parts[:half]), combine(op, parts[half:]))


def substituted(expression: Expression, leaves: Mapping[Expression, Expression]) -> Expression:
    """With some leaves replaced. A node that holds none of them stays the same object."""

    @cache
    def visit(node: Expression) -> Expression:
        args = tuple(map(visit, node.args))
        if args == node.args:
            return leaves.get(node, node)
        if isinstance(node.curve, Knots):
            return interp(args[0], node.curve)
        return apply(node.op, *args)

    return visit(expression)


def interp(at: Expression, knots: Knots) -> Expression:
    """In the form whose kinks are the quickest to find."""
    if at.constant is not None:
        return number(np.interp(at.constant, knots.x, knots.y))
    if TEMPERATURE.name in at.variables:
        return Expression("interp", (at,), curve=knots)
    if not at.name:
        return ramps(at, knots.x.tolist(), list(map(number, knots.y)))

    def values(x: Coordinates, t: Array, cells: Indices | None) -> Array:
        return knots(at(x, t))

    return opaque(Opaque(values, at.variables, {at.name: knots.x}, known_smooth=True))


def ramps(at: Expression, x: Sequence[float], y: Sequence[Expression]) -> Expression:
    """The same as a sum, for values that may vary themselves."""
    parts = [y[0]]
    for (low, high), (first, last) in zip(pairwise(x), pairwise(y), strict=True):
        share = (apply("max", apply("min", at, high), low) - low) / (high - low)
        parts.append((last - first) * (share if high > low else apply(">=", at, low)))
    return combine("+", parts)


def exp(a: Operand) -> Expression:
    return apply("exp", a)
