"""Sets of points in space, each with a fast way to evaluate a basis on it.

Values are shaped (function or time, *points.shape).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.contraction import along, over_whole_space, spread
from heatmix.elements.field import AnyField, Field, GridBasis, Located, SpaceBasis
from heatmix.expressions.expression import Expression

type Evaluation = Callable[[Array], Array]


class Points:
    """Points anywhere. `x` holds their coordinates, and `labels` their cells in the user's mesh."""

    def __init__(self, x: Sequence[Array], labels: Indices | None = None) -> None:
        self.x, self.labels = list(x), labels
        self.shape = np.broadcast_shapes(*(coordinate.shape for coordinate in x))
        self._evaluations: dict[tuple[SpaceBasis, int | None], Evaluation] = {}
        self._located: dict[object, Located] = {}

    def evaluate(self, function: Expression, times: Array) -> Array:
        """An expression's values, with length 1 along what they do not depend on."""
        ndim = len(self.shape) + 1
        values = function(self.x, spread(times, 0, ndim), self.labels)
        return values.reshape((1,) * (ndim - values.ndim) + values.shape)

    def of(self, basis: SpaceBasis, coefficients: Array, derivative: int | None = None) -> Array:
        """The values of functions of a basis, or their derivatives along an axis."""
        if (basis, derivative) not in self._evaluations:
            self._evaluations[basis, derivative] = self._evaluation(basis, derivative)
        return self._evaluations[basis, derivative](coefficients)

    def of_field(self, field: AnyField, times: Array, derivative: int | None = None) -> Array:
        """A field at the times, through the few functions of time that live there."""
        if not isinstance(field, Field):
            if field.space not in self._located:
                self._located[field.space] = field.space.find(self.coordinates())
            return field.over(self._located[field.space], times).reshape(len(times), *self.shape)
        used, table = field.time.window(times)
        return along(table, self.of(field.space, field.coefficients[used], derivative), 0)

    def coordinates(self, index: tuple[Any, ...] = ()) -> Array:
        """Those of some points, or of all, shaped (n, d)."""
        return np.column_stack([np.broadcast_to(x, self.shape)[index].ravel() for x in self.x])

    def _evaluation(self, basis: SpaceBasis, derivative: int | None) -> Evaluation:
        from scipy.sparse import csr_array

        numbers, values = basis.local(basis.find(self.coordinates()), derivative)
        starts, shape = numbers.shape[1] * np.arange(len(numbers) + 1), self.shape
        entries = values.ravel(), numbers.ravel(), starts

        def evaluation(coefficients: Array) -> Array:
            flat = coefficients.reshape(len(coefficients), -1)
            table = csr_array(entries, (len(numbers), flat.shape[1]))
            return np.asarray((table @ flat.T).T.reshape(len(flat), *shape))

        return evaluation


class Lattice(Points):
    """Every combination of some coordinates on each axis of a box."""

    def __init__(self, axes: Sequence[Array]) -> None:
        super().__init__([spread(x, axis, len(axes)) for axis, x in enumerate(axes)])

    def _evaluation(self, basis: SpaceBasis, derivative: int | None) -> Evaluation:
        assert isinstance(basis, GridBasis)
        pairs = enumerate(zip(basis.axes, self.x, strict=True))
        tables = [b.table(x.ravel(), int(a == derivative)) for a, (b, x) in pairs]
        return partial(over_whole_space, tables)
