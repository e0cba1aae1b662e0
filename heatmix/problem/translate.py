"""Turn the values of a problem's keys into expressions."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.expressions.bounds import Bounds
from heatmix.expressions.calculus import log_magnitude
from heatmix.expressions.expression import (
    GRADED_TIME,
    ZERO,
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
from heatmix.meshes.mesh import Mesh
from heatmix.model.equation import Matrix
from heatmix.problem.values import bad

_MOST_PLATEAUS = 16


@dataclass(frozen=True)
class Computed:
    """A function of space that heatmix made. It is a callable f(x), and needs no probing."""

    expression: Expression
    lost: bool = False
    """Whether it only stands in for a callable that a saved solution could not keep."""

    def __call__(self, x: Any) -> Array:
        if self.lost:
            raise InputError("this callable was not kept in the saved solution")
        points = np.asarray(x, dtype=float)
        return self.expression(list(points.reshape(-1, len(self.expression.variables)).T))


class Translator:
    """Reads values for one domain, whose axes and groups they may name."""

    def __init__(
        self,
        bounds: Bounds,
        mesh: Mesh | None,
        breakpoints: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        self._bounds, self._mesh, self._breakpoints = bounds, mesh, breakpoints or {}
        self._space = bounds.names[:-1]
        self._constants = {"T": bounds["t"][1]}

    def function(self, key: str, value: Any, in_time: bool) -> Expression:
        """A number, a formula or a callable."""
        if isinstance(value, str):
            return parse(value, self._space + "t" * in_time, self._constants)
        if isinstance(value, Computed):
            return value.expression
        return self._callable(key, value, in_time) if callable(value) else number(value)

    def diffusion(self, value: Any) -> Matrix:
        d = len(self._space)
        if isinstance(value, Mapping):
            return self._diffusion_by_group(value["groups"])
        if isinstance(value, tuple):
            if len(value) != d or any(len(row) != d for row in value):
                raise InputError(f"a matrix must have {d} rows of {d} entries, one for each axis")
            return tuple(tuple(self.function("diffusion", c, False) for c in row) for row in value)
        if callable(value) and not isinstance(value, Computed) and self._returns_matrices(value):
            return tuple(
                tuple(self._callable("diffusion", value, False, (i, j)) for j in range(d))
                for i in range(d)
            )
        c = self.function("diffusion", value, False)
        return tuple(tuple(c if i == j else ZERO for j in range(d)) for i in range(d))

    def region(self, value: Any) -> Expression:
        """The indicator of where the control acts."""
        if isinstance(value, Mapping):
            return self._group(value["group"])
        if isinstance(value, str):
            return parse_condition(value, self._space + "t", self._constants)
        if callable(value):
            return self._callable("region", value, True)
        return combine("or", [self._box(box) for box in value])

    def log_weights(self, weight: Any, decay: float) -> tuple[Expression, Expression]:
        """log ρ₀, and the log ρ that goes with it by default."""
        if weight == "uniform":
            return ZERO, ZERO
        if weight == "exponential":
            horizon = self._constants["T"]
            s = horizon - GRADED_TIME
            growth = decay * horizon / s
            return 1.5 * apply("log", s / (2 * horizon)) + growth, growth
        return log_magnitude(self.function("weight", weight, True)), ZERO

    def _box(self, box: tuple[tuple[Any, Any], ...]) -> Expression:
        sides = []
        times = np.linspace(*self._bounds["t"], 257)
        for name, pair in zip(self._space, box, strict=True):
            low, high = (
                parse(b, "t", self._constants) if isinstance(b, str) else number(b) for b in pair
            )
            width = (high - low)((), times)
            if not np.isfinite(width).all():
                raise InputError(f"a bound in {name} is not finite at some time")
            if (width <= 0).all():
                raise InputError(f"the interval in {name} is reversed or empty; write [low, high]")
            sides += [apply("<=", low, variable(name)), apply("<=", variable(name), high)]
        return combine("and", sides)

    def _group(self, key: str | int) -> Expression:
        if self._mesh is None:
            raise InputError("a box has no groups; give domain.mesh, or use a formula")
        member = np.zeros(len(self._mesh.cells))
        member[self._mesh.group(key)] = 1

        def by_cell(x: Coordinates, t: Array, cells: Indices | None) -> Array:
            # Searches for seams pass no cells, and need none: no group cuts a cell.
            return np.ones(()) if cells is None else member[cells]

        return opaque(Opaque(by_cell, frozenset(), known_smooth=True))

    def _diffusion_by_group(self, groups: Mapping[str, Any]) -> Matrix:
        parts = [(self._group(key), self.diffusion(c)) for key, c in groups.items()]
        assert self._mesh is not None
        cells = np.arange(len(self._mesh.cells))
        times_given = np.sum([member((), 0.0, cells) for member, _ in parts], axis=0)
        if (times_given != 1).any():
            fault = "no value" if (times_given == 0).any() else "two values"
            raise InputError(
                f"some cells of {self._mesh.name} get {fault}; give each cell one, knowing that "
                + self._mesh.list_groups()
            )
        axes = range(len(self._space))
        return tuple(
            tuple(combine("+", [apply("where", m, c[i][j], 0) for m, c in parts]) for j in axes)
            for i in axes
        )

    def _returns_matrices(self, function: Callable[..., Any]) -> bool:
        points = scattered(self._bounds, 5)
        return _call(function, list(points[:-1]), None).ndim == 3

    def _callable(
        self, key: str, function: Callable[..., Any], in_time: bool, entry: tuple[int, ...] = ()
    ) -> Expression:
        timed = _takes_time(function, in_time)

        def values(x: Coordinates, t: Array, cells: Indices | None) -> Array:
            *columns, times = np.broadcast_arrays(*x, t if timed else 0.0)
            try:
                result = _call(
                    function, [c.ravel() for c in columns], times.ravel() if timed else None
                )
                result = result[:, entry[0], entry[1]] if entry else result
                if result.shape not in ((), (times.size,)):
                    raise InputError(
                        f"it must return one value for each of n points, not shape {result.shape}"
                    )
            except InputError as error:
                raise bad(key, function, str(error)) from error.__cause__
            result = np.broadcast_to(result, (times.size,)).reshape(times.shape)
            return result != 0 if key == "region" else result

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
