"""Turn the normalised values of a problem's keys into expressions."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from heatmix.arrays import Array, Indices
from heatmix.elements.mesh_function import MeshFunction
from heatmix.errors import InputError
from heatmix.expressions.expression import (
    COMPARISONS,
    Coordinates,
    Expression,
    Opaque,
    apply,
    combine,
    number,
    opaque,
    substituted,
    variable,
)
from heatmix.expressions.formula import parse, parse_condition
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.domain import Domain
from heatmix.model.support import BODY, Support
from heatmix.problem.normalise import Callback, ColumnKeys, Region, TableKeys, table
from heatmix.problem.values import bad, blaming, real
from heatmix.tables.function import interpolant, over_temperature
from heatmix.tables.timeline import Timeline, Timing, timeline

# A value that a callable takes at several points is a plateau. So many of the commonest are noted.
_MOST_PLATEAUS = 16


@dataclass(frozen=True)
class Computed:
    """A function of space that heatmix made. It is a callable f(x), and needs no probing."""

    expression: Expression
    lost: bool = False
    """Whether it only stands in for a callable that a saved solution could not keep."""
    cells_of: Callable[[Array], Indices] | None = None
    """Finds the cells of points, for an expression that holds groups of a mesh."""

    def __call__(self, x: ArrayLike) -> Array:
        if self.lost:
            raise InputError("this callable was not kept in the saved solution")
        points = np.asarray(x, dtype=float).reshape(-1, len(self.expression.variables))
        return self.expression(
            list(points.T), 0.0, self.cells_of(points) if self.cells_of else None
        )


def lost_in(value: object) -> bool:
    """Whether a value holds a stand-in for a callable that was not saved."""
    if isinstance(value, Mapping):
        return any(map(lost_in, value.values()))
    return isinstance(value, Computed) and value.lost


@dataclass
class Translator:
    """Reads values for one domain, whose axes and groups they may name.

    `key` is always the full name of the key that holds the value, and errors start with it.
    """

    domain: Domain
    breakpoints: Mapping[str, Sequence[float]]
    parameters: Mapping[str, float]
    notes: list[str] = field(default_factory=list)
    """What was assumed, moved or left out in reading the values so far."""

    def of_space(self, key: str, value: object) -> Expression:
        """A number, a formula or a callable."""
        with blaming(key, value):
            return self._function(key, value, self.domain.axes)

    def of_space_and_time(self, key: str, value: object) -> Expression:
        """A number, a formula, a callable or a table's column."""
        with blaming(key, value):
            return self._function(key, value, self.domain.bounds.names)

    def of_temperature(self, key: str, value: object, timed: bool) -> Expression:
        """The same, but it may depend on the temperature too, and on time only if `timed`."""
        variables = self.domain.bounds.names if timed else self.domain.axes
        with blaming(key, value):
            if isinstance(value, str):
                function = self._parsed(parse, value, (*variables, "temp"))
                self.notes += self._mistaken(key, value, function)
                return function
            if isinstance(value, Mapping) and value.get("over") == "temp":
                if others := value.keys() - {"table", "column", "over"}:
                    raise InputError(f"{min(others)} belongs to a table over time; remove it")
                return over_temperature(table(value["table"]), value.get("column"))
            return self._function(key, value, variables)

    def _mistaken(self, key: str, text: str, function: Expression) -> Iterator[str]:
        """A caveat if y or T stands where the temperature is likely to have been meant."""
        words, domain = re.findall(r"[A-Za-z_]\w*", text), self.domain
        is_real = domain.states_units or domain.looks_si or key.endswith(("capacity", "ivity"))
        if "T" in words and is_real and not function.variables & {"t", "temp"}:
            yield f"{key} = {text!r}: T is the horizon, a constant; the temperature is temp"
        operations = {node.op for node in function.nodes()}
        is_power = "^" in operations or words.count("y") > 1
        is_shape = not operations.isdisjoint({"sin", "cos", "exp", *COMPARISONS})
        if function.variables == {"y"} and is_power and not is_shape:
            yield f"{key} = {text!r}: y is the second coordinate; for the temperature, write temp"

    def of_time(self, key: str, value: object) -> Expression:
        """A number, a formula in t, a callable f(t) or a table's column."""
        with blaming(key, value):
            if not callable(value) or isinstance(value, Computed):
                return self._function(key, value, "t")

        def values(x: Coordinates, t: Array, cells: Indices | None) -> Array:
            with blaming(key, value):
                return np.broadcast_to(_call(value, [t.ravel()], None), t.size).reshape(t.shape)

        return opaque(Opaque(values, frozenset("t"), {"t": self.breakpoints.get("t", ())}))

    def components(
        self, key: str, function: Callback, shape: tuple[int, ...]
    ) -> list[Expression] | None:
        """Those of a callable f(x) whose values have this shape, or None if they are numbers."""
        if isinstance(function, Computed):
            return None
        if isinstance(function, MeshFunction):
            if (given := function.values.shape[2:]) not in ((), shape):
                raise InputError(f"its values have shape {given}, and must have shape {shape}")
            entries = map(function.entry, np.ndindex(shape))
            return [self._mesh_function(key, entry) for entry in entries] if given else None
        _takes_time(function, allowed=False)  # refuses f(x, t) before it is called
        found = _call(function, list(scattered(self.domain.bounds, 5)[:-1]), None).shape
        if len(found) < 2:
            return None
        if found != (5, *shape):
            raise InputError(f"for 5 points it must return shape {(5, *shape)}, not {found}")
        return [self._callable(key, function, self.domain.axes, i) for i in np.ndindex(shape)]

    def support(self, key: str, region: Region | None) -> Support:
        """That of a region, which may move. With none, it is the whole body."""
        if region is None:
            return BODY
        if isinstance(region, str) or callable(region):
            return Support(self.condition(key, region, self.domain.bounds.names))
        with blaming(key, region):
            if isinstance(region, Mapping):
                return Support(self.domain.group(region["group"]))
            union = cast(Sequence[Sequence[Sequence[object]]], region)
            return Support(combine("or", [self._box(key, box) for box in union]))

    def condition(self, key: str, value: str | Callback, variables: str) -> Expression:
        """The indicator of where a formula or a callable in these variables holds."""
        with blaming(key, value):
            if isinstance(value, str):
                return self._parsed(parse_condition, value, variables)
            return self._callable(key, value, variables, is_condition=True)

    def timeline(self, keys: TableKeys) -> Timeline:
        """The times of the table that a section names."""
        timing = Timing(
            self.domain.horizon,
            self.domain.states_units,
            self.domain.looks_si,
            tuple(keys.get("time", ())),
            keys.get("start"),
            keys.get("time_unit"),
            keys.get("time_format"),
        )
        return timeline(table(keys["table"]), timing)

    def _parsed(
        self, parser: Callable[..., Expression], text: str, variables: Sequence[str]
    ) -> Expression:
        """In a round body, r is another name for x."""
        alias = "r" if self.domain.is_round and "x" in variables else ""
        parsed = parser(text, [*alias, *variables], {"T": self.domain.horizon, **self.parameters})
        radii = {node: variable("x") for node in parsed.nodes() if node.name == "r"}
        return substituted(parsed, radii) if radii else parsed

    def _function(self, key: str, value: object, variables: str) -> Expression:
        if isinstance(value, str):
            return self._parsed(parse, value, variables)
        if isinstance(value, Mapping):
            if (keys := cast(ColumnKeys, value)).get("over") == "temp":
                raise InputError('it cannot depend on the temperature; remove over = "temp"')
            column, notes = interpolant(
                self.timeline(keys), keys.get("column"), self.domain.horizon
            )
            self.notes += notes
            return column
        return self._callable(key, value, variables) if callable(value) else number(real(value))

    def _box(self, key: str, box: Sequence[Sequence[object]]) -> Expression:
        sides = []
        times = np.linspace(0, self.domain.horizon, 257)
        for name, pair in zip(self.domain.axes, box, strict=True):
            low, high = (self._function(key, bound, "t") for bound in pair)
            width = (high - low)((), times)
            if not np.isfinite(width).all():
                raise InputError(f"a bound in {name} is not finite at some time")
            if (width <= 0).all():
                raise InputError(f"the interval in {name} is reversed or empty; write [low, high]")
            sides += [apply("<=", low, variable(name)), apply("<=", variable(name), high)]
        return combine("and", sides)

    def _callable(
        self,
        key: str,
        function: Callback,
        variables: str,
        entry: tuple[int, ...] = (),
        is_condition: bool = False,
    ) -> Expression:
        """A leaf that calls a user's function, or takes one entry of its vectors or matrices."""
        if isinstance(function, Computed):
            return function.expression
        if isinstance(function, MeshFunction):
            return self._mesh_function(key, function, is_condition)
        timed = _takes_time(function, allowed="t" in variables)

        def values(x: Coordinates, t: Array, cells: Indices | None) -> Array:
            *columns, times = np.broadcast_arrays(*x, t if timed else 0.0)
            try:
                result = _call(
                    function, [c.ravel() for c in columns], times.ravel() if timed else None
                )
                result = np.moveaxis(result, 0, -1)[entry] if entry else result
                if result.shape not in ((), (times.size,)):
                    raise InputError(
                        f"it must return one value for each of n points, not shape {result.shape}"
                    )
            except InputError as error:
                raise bad(key, function, str(error)) from error.__cause__
            result = np.broadcast_to(result, (times.size,)).reshape(times.shape)
            return result != 0 if is_condition else result

        used = frozenset(variables if timed else self.domain.axes)
        sampled = evaluate(opaque(Opaque(values, used)), scattered(self.domain.bounds, 4096))
        levels, counts = np.unique(sampled, return_counts=True)
        plateaus = tuple(levels[counts > 1][np.argsort(-counts[counts > 1])[:_MOST_PLATEAUS]])
        planes = {name: at for name, at in self.breakpoints.items() if name in used}
        return opaque(Opaque(values, used, planes, plateaus=plateaus))

    def _mesh_function(
        self, key: str, function: MeshFunction, is_condition: bool = False
    ) -> Expression:
        """A leaf that knows where a function of a mesh is rough, as far as the rules can follow."""
        domain, d = self.domain, self.domain.dimension
        if function.mesh.dimension != d:
            raise InputError(f"its mesh has {function.mesh.dimension} axes, and the body has {d}")
        if shape := function.values.shape[2:]:
            raise InputError(f"its values have shape {shape}; give a scalar function")
        around = function.cells_around(domain.mesh) if domain.mesh else None

        def values(x: Coordinates, t: Array, cells: Indices | None) -> Array:
            *columns, labels = np.broadcast_arrays(*x, 0 if cells is None else cells)
            points = np.stack(columns, axis=-1).reshape(-1, d)
            if around is None or cells is None:
                with blaming(key, function):
                    result = function.in_body(domain, points)
            else:
                result = function.at(points, around[labels.ravel()])
            return (result != 0 if is_condition else result).reshape(labels.shape)

        leaf = Opaque(values, frozenset(domain.axes), known_smooth=True)
        if around is not None:  # it is a polynomial on each cell of the body
            return opaque(leaf)
        levels = np.unique(function.values != 0 if is_condition else function.values)
        has_plateaus = not function.degree and len(levels) <= _MOST_PLATEAUS
        leaf = replace(leaf, plateaus=tuple(map(float, levels)) if has_plateaus else ())
        # A box's rules follow any plane, and a mesh's only one between plateaus.
        if (has_plateaus or not domain.mesh) and (planes := function.planes()) is not None:
            return opaque(replace(leaf, planes=dict(zip(domain.axes, planes, strict=True))))
        if is_condition or not function.is_continuous:
            return opaque(replace(leaf, known_smooth=False))
        self.notes.append(
            f"{key} is a function on other cells than the body's, so the error bound leaves out "
            "the error of integrating its kinks; to avoid that, give its mesh as mesh"
        )
        return opaque(leaf)


def _takes_time(function: Callback, allowed: bool) -> bool:
    """Whether to call it as f(x, t). One that needs t where that is not allowed is refused."""
    if isinstance(function, np.ufunc):
        return allowed and function.nin == 2
    try:
        signature = inspect.signature(function)
    except ValueError:
        return False
    try:
        signature.bind(None)
    except TypeError:
        if not allowed:
            raise InputError("it cannot depend on the time t; write it as f(x)") from None
        return True
    return allowed and "t" in signature.parameters


def _call(function: Callback, columns: list[Array], t: Array | None) -> Array:
    x = columns[0].copy() if len(columns) == 1 else np.stack(columns, axis=1)
    try:
        return np.asarray(function(x) if t is None else function(x, t.copy()), dtype=float)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"it raised {error!r} for x of shape {x.shape}; it must work on NumPy arrays"
        ) from error
