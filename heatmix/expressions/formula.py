"""Turn the text of a formula into an expression. The text is parsed and never run.

The text is respelled as Python and given to Python's parser. Only arithmetic, conditions and known
functions are then copied from the syntax tree.
"""

import ast
import keyword
import math
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial, reduce
from itertools import batched, pairwise

import numpy as np

from heatmix.errors import InputError, suggestion
from heatmix.expressions.expression import (
    CONDITIONS,
    ONE,
    SMOOTH_FUNCTIONS,
    SPACE,
    STEPS,
    TEMPERATURE,
    Expression,
    Knots,
    apply,
    combine,
    interp,
    number,
    ramps,
    variable,
)

MAX_LENGTH = 10_000
MAX_DEPTH = 50

_SPELLINGS = str.maketrans(
    {"^": "**", "π": " pi ", "≤": "<=", "≥": ">=", "÷": "/"}
    | dict.fromkeys("−–", "-")
    | dict.fromkeys("×·⋅", "*")
)
_SUPERSCRIPTS = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")
_EXPONENT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_TOKEN = re.compile(r" ?(?:[\d.][\d._]*[eE][+-]\d+|[\w.]+|.)")
_LOOSER_THAN_A_SUM = (*",<>=!&|", "and", "or", "not")
_TERMS_IN_A_BRACKET = 100
_FACTORS_IN_A_RUN = 16
_ALIASES = {"ln": "log", "minimum": "min", "maximum": "max", "fabs": "abs", "power": "pow"} | {
    "arc" + name[1:]: name for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")
}
_FUNCTIONS: dict[str, tuple[int, Callable[..., Expression]]] = {
    **{name: (1, partial(apply, name)) for name in (*SMOOTH_FUNCTIONS, *STEPS, "abs")},
    "pow": (2, partial(apply, "^")),
    **{name: (2, partial(apply, name)) for name in ("hypot", "atan2", "min", "max")},
    "where": (3, partial(apply, "where")),
}
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.And: "and",
    ast.Or: "or",
    ast.BitAnd: "and",
    ast.BitOr: "or",
}
RESERVED = (*SPACE, "t", "T", "temp", "pi", "e", "and", "or", "not", "interp", *_FUNCTIONS)
"""The names that a constant cannot have."""
_INTERP = "write interp(temp, [20, 800], [54, 27.3]): two lists of one length, the first rising"
_COMMA = "write decimals with a point, as in 0.5, not with a comma"
_DEEP = f"it is nested more than {MAX_DEPTH} levels deep; simplify it"


def parse(text: str, names: Iterable[str], constants: Mapping[str, float]) -> Expression:
    """Parse `text`, which may use the variables in `names`, and constants in their own letter case.

    Raises InputError with the reason alone: the caller knows the key.
    """
    source = _in_python_spelling(text, constants)
    return _ExpressionBuilder(source, names, constants).build(_syntax_tree(source), 0)


def parse_condition(text: str, names: str, constants: Mapping[str, float]) -> Expression:
    """Parse `text`, which has to be true or false at each point."""
    source = _in_python_spelling(text, constants)
    return _ExpressionBuilder(source, names, constants).condition(_syntax_tree(source), 0)


def _identifier(name: str) -> str:
    """A conductivity may be called lambda."""
    return f"{name}_" if keyword.iskeyword(name) else name


def _in_python_spelling(text: str, constants: Collection[str]) -> str:
    def spelled(word: str) -> str:
        if word in constants:
            return _identifier(word)
        return word if word.lower() in constants else word.lower()

    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than {MAX_LENGTH} characters; shorten it")
    if re.search(_EXPONENT.pattern + r"(\s*(\^|\*\*|[⁺⁻])|\s+[⁰¹²³⁴⁵⁶⁷⁸⁹])", text):
        raise InputError("a power of a superscript has two readings; write (x^2)^3 or x^(2^3)")
    text = _EXPONENT.sub(lambda run: f"^({float(run[0].translate(_SUPERSCRIPTS)):.0f})", text)
    text = " ".join(text.translate(_SPELLINGS).split())
    text = re.sub(r"[A-Za-z_]\w*", lambda word: "T" if word[0] == "T" else spelled(word[0]), text)
    text = re.sub(r"\b(np|numpy|math)\.\s*(?=[a-z])", "", text)
    if stray := re.search(r"[^A-Za-z0-9_ .,+\-*/()<>=!&|\[\]]", text):
        raise InputError(f"{stray[0]!r} has no meaning in a formula; remove it")
    return _with_long_sums_bracketed(text)


def _with_long_sums_bracketed(text: str) -> str:
    """Python nests a sum one level for each term, and gives up at about 3,000 levels."""
    tokens = _TOKEN.findall(text)
    words = [token.strip() for token in tokens]
    signs: list[list[int]] = [[]]  # for each open parenthesis, where the signs of its sum stand
    for i, (before, word) in enumerate(pairwise(["(", *words])):
        if word in ("(", "["):
            signs.append([])
        elif word in (")", "]") and len(signs) > 1:
            signs.pop()
        elif word in _LOOSER_THAN_A_SUM:
            signs[-1] = []
        elif word in ("+", "-") and before not in (*"([+-*/", *_LOOSER_THAN_A_SUM):
            signs[-1].append(i)
            if len(signs[-1]) > _TERMS_IN_A_BRACKET:
                tokens[signs[-1][0] - 1] += "+(0"
                tokens[i - 1] += ")"
                signs[-1] = [i]
    return "".join(tokens)


def _syntax_tree(text: str) -> ast.expr:
    try:
        with warnings.catch_warnings(action="error"):
            return ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(f"{_DEEP}, or put parentheses around parts of a long product") from None
    except (SyntaxError, ValueError) as error:
        raise InputError(_explain_syntax(text, error)) from None


def _explain_syntax(text: str, error: Exception) -> str:
    if "too many nested" in str(error):
        return _DEEP
    if text.count("(") != text.count(")"):
        return "its parentheses do not match; close each one that is opened"
    if re.search(r"\d,\d", text):
        return _COMMA
    number_or_bracket = r"((?<![\w.])(?>\d+\.?\d*(?:e[+-]?\d+)?)|\))"
    if found := re.search(number_or_bracket + r" ?(?!and\b|or\b)([a-zT]\w*)", text):
        return f"a product needs its sign: write {found[1]}*{found[2]}"
    return "it is not a formula; write one such as sin(pi*x), with * in every product"


class _ExpressionBuilder:
    """Copies the allowed parts of a Python syntax tree, and refuses all else."""

    def __init__(self, source: str, names: Iterable[str], constants: Mapping[str, float]) -> None:
        self._source = source
        self._names = {name: TEMPERATURE if name == "temp" else variable(name) for name in names}
        for name, value in {"pi": math.pi, "e": math.e, **constants}.items():
            self._names[_identifier(name)] = number(value)

    def build(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise InputError(_DEEP)
        inner = partial(self.build, depth=depth + 1)
        condition = partial(self.condition, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return number(value if value <= sys.float_info.max else math.inf)
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=ast.USub()):
                return -inner(node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return inner(node.operand)
            case ast.UnaryOp(op=ast.Not()):
                return apply("not", condition(node.operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = _chain(node, ("+", "-"))
                return combine("+", [inner(a) if op == "+" else -inner(a) for op, a in terms])
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return _product([(op, inner(a)) for op, a in _chain(node, ("*", "/"))])
            case ast.BinOp(op=ast.Pow()):
                return apply("^", inner(node.left), inner(node.right))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                op = _OPERATORS[type(node.op)]
                return combine(op, [condition(a) for _, a in _chain(node, (op,))])
            case ast.BoolOp():
                return combine(_OPERATORS[type(node.op)], [condition(v) for v in node.values])
            case ast.Compare() if all(type(op) in _OPERATORS for op in node.ops):
                sides = [inner(side) for side in (node.left, *node.comparators)]
                links = zip(node.ops, sides, sides[1:], strict=False)
                return combine("and", [apply(_OPERATORS[type(op)], a, b) for op, a, b in links])
            case ast.Call(func=ast.Name(id="interp"), keywords=[]):
                return self._interp(node.args, depth + 1)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, node.args, depth + 1)
            case ast.Call(func=ast.Constant() | ast.BinOp() | ast.Call()):
                raise InputError("a product needs its sign: put * before the parenthesis")
            case ast.Tuple():
                raise InputError(_COMMA)
            case ast.List() | ast.Subscript():
                raise InputError("'[' has no meaning outside interp; use round parentheses")
        raise InputError(
            "a formula is not code; use only numbers, variables, arithmetic, comparisons and "
            "functions such as sin or where"
        )

    def condition(self, node: ast.expr, depth: int) -> Expression:
        built = self.build(node, depth)
        if built.op not in CONDITIONS and not isinstance(node, ast.Compare | ast.BoolOp):
            raise InputError(
                f"{ast.unparse(node)[:40]} is not a condition; write a comparison such as x < 0.5, "
                "and join several with and, or"
            )
        return built

    def _name(self, name: str) -> Expression:
        if name in self._names:
            return self._names[name]
        allowed = ", ".join(self._names)
        if name == "t":
            raise InputError(f"it cannot depend on the time t; use only {allowed}")
        if name == "temp":
            raise InputError(
                "it cannot depend on the temperature; temp may stand in the capacity, the "
                "conductivity, the source, and a wall's transfer, emissivity and flux"
            )
        if name == "y" and "temp" in self._names:
            raise InputError("y is the second axis, which this body lacks; the temperature is temp")
        if name in tuple(SPACE):
            raise InputError(f"{name} is not a variable here; use only {allowed}")
        if _ALIASES.get(name, name) in _FUNCTIONS:
            raise InputError(f"{name} is a function; write {name}(...)")
        raise InputError(f"the name {name!r} is unknown; use only {allowed}")

    def _call(self, written: str, args: list[ast.expr], depth: int) -> Expression:
        name = _ALIASES.get(written, written)
        if name in self._names:
            raise InputError(f"a product needs its sign: write {name}*(...)")
        if name not in _FUNCTIONS:
            raise InputError(f"the function {name!r} is unknown; {suggestion(name, _FUNCTIONS)}")
        count, build = _FUNCTIONS[name]
        if len(args) > count and self._may_have_decimal_comma(args):
            raise InputError(f"{_COMMA}, and put a space after a comma between two arguments")
        if name in ("min", "max") and len(args) > count:
            return combine(name, [self.build(a, depth) for a in args])
        if len(args) != count:
            raise InputError(f"{name} takes {count} argument(s), and has {len(args)} here")
        first = self.condition if name == "where" else self.build
        return build(first(args[0], depth), *(self.build(a, depth) for a in args[1:]))

    def _interp(self, args: list[ast.expr], depth: int) -> Expression:
        lists = [each.elts for each in args[1:] if isinstance(each, ast.List)]
        if len(args) != 3 or len(lists) != 2 or not 2 <= len(lists[0]) == len(lists[1]):
            raise InputError(_INTERP)
        at = self.build(args[0], depth)
        knots, values = ([self.build(item, depth) for item in each] for each in lists)
        x, y = (np.array([item.constant for item in each], float) for each in (knots, values))
        if not (np.diff(x) >= 0).all():
            raise InputError(_INTERP)
        return ramps(at, x.tolist(), values) if np.isnan(y).any() else interp(at, Knots(x, y))

    def _may_have_decimal_comma(self, args: list[ast.expr]) -> bool:
        """Whether two arguments meet as whole number, comma, whole number, like the halves of 0,5.

        A formula that has decimal points, and no space after any of these commas, has none.
        """
        starts = [a.col_offset for a in args[1:]]
        if "." in self._source and all(self._source[start - 1] != " " for start in starts):
            return False
        halves = re.finditer(r"(?<![\w.])\d+,(?=\d+(?![\d.]))", self._source)
        return any(half.end() in starts for half in halves)


def _chain(node: ast.expr, ops: tuple[str, ...]) -> list[tuple[str, ast.expr]]:
    """The operands of a chain such as a - b + c, each with its operator. The first gets ops[0]."""
    links = []
    while isinstance(node, ast.BinOp) and (op := _OPERATORS.get(type(node.op), "")) in ops:
        links.append((op, node.right))
        node = node.left
    return [(ops[0], node), *reversed(links)]


def _product(factors: list[tuple[str, Expression]]) -> Expression:
    """Multiply and divide from left to right, in runs, so that a long product stays shallow."""
    runs = batched(factors, _FACTORS_IN_A_RUN)
    return combine("*", [reduce(lambda a, b: apply(b[0], a, b[1]), run, ONE) for run in runs])
