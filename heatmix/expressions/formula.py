"""Turn the text of a formula into an expression. The text is parsed and never run."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial

from heatmix.errors import InputError, suggestion
from heatmix.expressions.expression import (
    CONDITIONS,
    SMOOTH_FUNCTIONS,
    SPACE,
    STEPS,
    Expression,
    apply,
    combine,
    number,
    variable,
)

MAX_LENGTH = 10_000
MAX_DEPTH = 50

_SPELLINGS = str.maketrans(
    {"^": "**", "²": "**2", "³": "**3", "π": " pi ", "≤": "<=", "≥": ">=", "÷": "/"}
    | dict.fromkeys("−–", "-")
    | dict.fromkeys("×·⋅", "*")
)
_ALIASES = {"ln": "log", "minimum": "min", "maximum": "max", "fabs": "abs", "power": "pow"} | {
    "arc" + name[1:]: name for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")
}
_FUNCTIONS: dict[str, tuple[int, Callable[..., Expression]]] = {
    **{name: (1, partial(apply, name)) for name in (*SMOOTH_FUNCTIONS, *STEPS, "abs")},
    "pow": (2, partial(apply, "^")),
    "hypot": (2, partial(apply, "hypot")),
    "atan2": (2, partial(apply, "atan2")),
    "min": (2, partial(apply, "min")),
    "max": (2, partial(apply, "max")),
    "where": (3, partial(apply, "where")),
}
_OPERATORS: dict[type, str] = {
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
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
_COMMA = "write decimals with a point, as in 0.5, not with a comma"
_DEEP = f"it is nested more than {MAX_DEPTH} levels deep; simplify it"


def parse(text: str, names: str, constants: Mapping[str, float]) -> Expression:
    """Parse `text`, which may use the one-letter variables in `names` and the given constants.

    Raises InputError with the reason alone: the caller knows the key.
    """
    return _Builder(names, constants).build(_syntax_tree(text), 0)


def parse_condition(text: str, names: str, constants: Mapping[str, float]) -> Expression:
    """Parse `text`, which has to be true or false at each point."""
    return _Builder(names, constants).condition(_syntax_tree(text), 0)


def _syntax_tree(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than {MAX_LENGTH} characters; shorten it")
    text = " ".join(text.translate(_SPELLINGS).split())
    text = re.sub(r"[A-Za-z_]\w*", lambda word: "T" if word[0] == "T" else word[0].lower(), text)
    text = re.sub(r"\b(np|numpy|math)\.\s*(?=[a-z])", "", text)
    if stray := re.search(r"[^A-Za-z0-9_ .,+\-*/()<>=!&|]", text):
        raise InputError(f"{stray[0]!r} has no meaning in a formula; remove it")
    try:
        with warnings.catch_warnings(action="error"):
            return ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(_DEEP) from None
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


class _Builder:
    """Copies the allowed parts of a Python syntax tree, and refuses all else."""

    def __init__(self, names: str, constants: Mapping[str, float]) -> None:
        self._names = {name: variable(name) for name in names} | {
            name: number(value) for name, value in {"pi": math.pi, "e": math.e, **constants}.items()
        }

    def build(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise InputError(_DEEP)
        inner = partial(self.build, depth=depth + 1)
        condition = partial(self.condition, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return number(value if value < 1e308 else math.inf)
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=ast.USub()):
                return -inner(node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return inner(node.operand)
            case ast.UnaryOp(op=ast.Not()):
                return apply("not", condition(node.operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return combine("+", [sign * inner(term) for sign, term in _terms(node)])
            case ast.BinOp(op=ast.Mult() | ast.Div() | ast.Pow()):
                return apply(_OPERATORS[type(node.op)], inner(node.left), inner(node.right))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                return apply(_OPERATORS[type(node.op)], condition(node.left), condition(node.right))
            case ast.BoolOp():
                return combine(_OPERATORS[type(node.op)], [condition(v) for v in node.values])
            case ast.Compare() if all(type(op) in _OPERATORS for op in node.ops):
                sides = [inner(side) for side in (node.left, *node.comparators)]
                links = zip(node.ops, sides, sides[1:], strict=False)
                return combine("and", [apply(_OPERATORS[type(op)], a, b) for op, a, b in links])
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, node.args, depth + 1)
            case ast.Call(func=ast.Constant() | ast.BinOp() | ast.Call()):
                raise InputError("a product needs its sign: put * before the parenthesis")
            case ast.Tuple():
                raise InputError(_COMMA)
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
        if len(args) != count:
            if len(args) > count and _has_decimal_comma(args):
                raise InputError(_COMMA)
            if name in ("min", "max") and len(args) > count:
                return combine(name, [self.build(a, depth) for a in args])
            raise InputError(f"{name} takes {count} argument(s), and has {len(args)} here")
        first = self.condition if name == "where" else self.build
        return build(first(args[0], depth), *(self.build(a, depth) for a in args[1:]))


def _terms(node: ast.expr) -> list[tuple[int, ast.expr]]:
    """The signed terms of a sum, found without recursion so that a long sum is not deep."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((1 if isinstance(node.op, ast.Add) else -1, node.right))
        node = node.left
    return [(1, node), *reversed(terms)]


def _has_decimal_comma(args: list[ast.expr]) -> bool:
    """Whether two arguments meet as digit, comma, digit, like the halves of 0,5."""
    return any(
        a.end_col_offset == b.col_offset - 1
        and ast.unparse(a)[-1].isdigit()
        and ast.unparse(b)[0].isdigit()
        for a, b in zip(args, args[1:], strict=False)
    )
