"""Turn the values of a problem's keys into expressions."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.expressions.expression import (
    Coordinates,
    Expression,
    Opaque,
    apply,
    combine,
    number,
    opaque,
    variable,
)
from heatmix.expressions.formula import parse, parse_condition
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.domain import Domain
from heatmix.problem.tables import TIME_KEYS
from heatmix.problem.values import bad, blaming
from heatmix.tables.function import interpolant
from heatmix.tables.timeline import Timeline, Timing, timeline

_MOST_PLATEAUS = 16


@dataclass(frozen=True)
class Computed:
    """A function of space that heatmix made. It is a callable f(x), and needs no probing."""

    expression: Expression
    lost: bool = False
    """Whether it only stands in for a callable that a saved solution could not keep."""
    cells_of: Callable[[Array], Indices] | None = None
    """Finds the cells of points, for an expression that holds groups of a mesh."""

    def __call__(self, x: Any) -> Array:
        if self.lost:
            raise InputError("this callable was not kept in the saved solution")
        points = np.asarray(x, dtype=float).reshape(-1, len(self.expression.variables))
        return self.expression(
            list(points.T), 0.0, self.cells_of(points) if self.cells_of else None
        )


class Translator:
    """Reads values for one domain, whose axes and groups they may name. Errors name the key."""

    def __init__(
        self, domain: Domain, breakpoints: Mapping[str, Sequence[float]] | None = None
    ) -> None:
        self.domain, self._breakpoints = domain, breakpoints or {}
        self._bounds = domain.bounds
        self._space = domain.bounds.names[:-1]
        self._constants = {"T": domain.horizon}
        self.notes: list[str] = []
        """What was assumed, moved or left out in reading the values."""

    def timeline(self, section: Mapping[str, Any]) -> Timeline:
        """The times of the table that a section names."""
        keys = {key: section[key] for key in TIME_KEYS if key in section}
        return timeline(section["table"], Timing(self.domain.horizon, self.domain.is_si, **keys))

    def function(self, key: str, value: Any, in_time: bool) -> Expression:
        """A number, a formula, a callable or a table."""
        with blaming(key, value):
            if isinstance(value, str):
                return parse(value, self._space + "t" * in_time, self._constants)
            if isinstance(value, Mapping):
                return self._of_time(value)
            if isinstance(value, Computed):
                return value.expression
            return self._callable(key, value, in_time) if callable(value) else number(value)

    def components(
        self, key: str, function: Callable[..., Any], shape: tuple[int, ...]
    ) -> list[Expression] | None:
        """Those of a callable f(x) whose values have this shape, or None if they are numbers."""
        if isinstance(function, Computed):
            return None
        _takes_time(function, False)
        found = _call(function, list(scattered(self._bounds, 5)[:-1]), None).shape
        if len(found) < 2:
            return None
        if found != (5, *shape):
            raise InputError(f"for 5 points it must return shape {(5, *shape)}, not {found}")
        return [self._callable(key, function, False, entry) for entry in np.ndindex(shape)]

    def by_group(
        self, groups: Mapping[str, Any], read: Callable[[Any], list[Expression]]
    ) -> list[Expression]:
        """The components that `read` makes of each group's value, each on the group's cells."""
        members = self.domain.partition(groups)
        values = list(map(read, groups.values()))
        return [
            combine("+", [apply("where", m, f, 0) for m, f in zip(members, each, strict=True)])
            for each in zip(*values, strict=True)
        ]

    def region(self, key: str, value: Any, in_time: bool = True) -> Expression:
        """The indicator of a region."""
        with blaming(key, value):
            if isinstance(value, Mapping):
                return self.domain.group(value["group"])
            if isinstance(value, str):
                return parse_condition(value, self._space + "t" * in_time, self._constants)
            if isinstance(value, Computed):
                return value.expression
            if callable(value):
                return self._callable(key, value, in_time, condition=True)
            return combine("or", [self._box(box) for box in value])

    def _of_time(self, value: Any) -> Expression:
        if isinstance(value, Mapping):
            line = self.timeline(value)
            function, notes = interpolant(line, value.get("column"), self.domain.horizon)
            self.notes += notes
            return function
        return parse(value, "t", self._constants) if isinstance(value, str) else number(value)

    def _box(self, box: tuple[tuple[Any, Any], ...]) -> Expression:
        sides = []
        times = np.linspace(*self._bounds["t"], 257)
        for name, pair in zip(self._space, box, strict=True):
            low, high = map(self._of_time, pair)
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
        function: Callable[..., Any],
        in_time: bool,
        entry: tuple[int, ...] = (),
        condition: bool = False,
    ) -> Expression:
        timed = _takes_time(function, in_time)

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
            return result != 0 if condition else result

        variables = frozenset(self._space + "t" * timed)
        seen = evaluate(opaque(Opaque(values, variables)), scattered(self._bounds, 4096))
        levels, counts = np.unique(seen, return_counts=True)
        plateaus = tuple(levels[counts > 1][np.argsort(-counts[counts > 1])[:_MOST_PLATEAUS]])
        planes = {name: at for name, at in self._breakpoints.items() if name in variables}
        return opaque(Opaque(values, variables, planes, plateaus=plateaus))


def _takes_time(function: Callable[..., Any], allowed: bool) -> bool:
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


def _call(function: Callable[..., Any], columns: list[Array], t: Array | None) -> Array:
    x = columns[0].copy() if len(columns) == 1 else np.stack(columns, axis=1)
    try:
        return np.asarray(function(x) if t is None else function(x, t.copy()), dtype=float)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"it raised {error!r} for x of shape {x.shape}; it must work on NumPy arrays"
        ) from error
