"""What the formulations write their forms with, on a mesh of the space-time cylinder."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ufl import Form, Measure
from ufl.core.expr import Expr

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import Expression
from heatmix.forms.binding import CellMeasure, Density
from heatmix.forms.heat import source, wall_transfer
from heatmix.forms.linear import HeatForm
from heatmix.model.model import Model
from heatmix.model.support import Support

type Summands = Iterable[tuple[Support, Expression]]
"""Functions to be summed, each on its support."""


@dataclass(frozen=True)
class Measures:
    cylinder: Measure
    """Q = Ω × (0, T)."""
    start: Measure
    """Ω × {0}."""
    end: Measure
    """Ω × {T}."""


@dataclass(frozen=True)
class Data:
    """The right side, each part with the factors that its formulation gives it.

    They are polynomials in each cell, whose values can be changed with no new form.
    """

    initial: Expr
    """C y₀."""
    source: Expr
    """f, and the heat that flux walls give, as a density."""
    target: Expr
    temperatures: Mapping[int, Expr]
    """In I and III, by axis: the density that gives −g c∇φ·n on the held walls across it."""


class Terms(ABC):
    """A problem's operator and data in UFL. A subclass integrates them on its kind of cell.

    A function on a wall lives in the cells beside it, as the density that has its moments.
    """

    data: Data

    def __init__(
        self,
        model: Model,
        cells: CellMeasure,
        ends: Sequence[Indices],
        end_degree: int,
        *,
        weight: Expression,
        epsilon: float,
        r: float,
    ) -> None:
        """`ends` has rows of this rank's cell and its facet, at 0 and at T. `weight` is on q."""
        self._model, self._cells, self._weight = model, cells, weight
        facets = [(number, end.astype("int32").ravel()) for number, end in enumerate(ends, start=1)]
        ds = Measure("ds", cells.mesh, subdomain_data=facets)(degree=end_degree)
        self.on = Measures(cells.dx, ds(1), ds(2))
        self.constant = cells.constant
        self.epsilon, self.r = self.constant(epsilon), self.constant(r)
        self._coefficients: dict[Expression, Expr] = {}

    @abstractmethod
    def set_data(self, model: Model) -> float:
        """Take a model's right side. Return the squared norm of what is left out of the target."""

    @abstractmethod
    def _values(self, function: Expression) -> Array:
        """A coefficient of the equation at the points of `on.cylinder`."""

    @abstractmethod
    def _density(self, summands: Summands) -> Density:
        """One that integrates the product of two functions of the space as their sum does."""

    @abstractmethod
    def _density_on_end(self, function: Expression, end: int) -> Density:
        """The same, for a function that varies over Ω × {0} or Ω × {T}."""

    def on_end(self, function: Expression, end: int) -> Density:
        """A function on Ω × {0} if `end` is 0, and on Ω × {T} if it is 1."""
        if function.constant is None:
            return self._density_on_end(function, end)
        return Density(self.constant(function.constant), self.on.end if end else self.on.start)

    def coefficient(self, function: Expression) -> Expr:
        if function not in self._coefficients:
            self._coefficients[function] = self._cells.coefficient(function, self._values)
        return self._coefficients[function]

    @property
    def heat(self) -> HeatForm:
        return HeatForm(self._model.equation, self.coefficient)

    @cached_property
    def _observed(self) -> dict[int | None, Density]:
        """The weight on q, by the axis along which φ is differentiated there, if there is one."""
        model = self._model
        by_axis: dict[int | None, list[tuple[Support, Expression]]] = {}
        for support in model.control_supports:
            weight = self._weight * model.conormal(support) ** 2
            by_axis.setdefault(support.observed_axis, []).append((support, weight))
        return {axis: self._density(summands) for axis, summands in by_axis.items()}

    def observation(self, phi: Expr, phi_bar: Expr) -> Form:
        """∬_q ρ₀⁻²φφ̄, in a of the paper's (16), (26) and (43). On a held wall, c∇φ·n is for φ."""
        return sum(
            (phi * phi_bar if axis is None else phi.dx(axis) * phi_bar.dx(axis)) * density
            for axis, density in self._observed.items()
        )

    @cached_property
    def _transfer(self) -> Density:
        return self._density(self._model.boundary.transfers)

    def transfer(self, y: Expr, phi: Expr) -> Form:
        """∬h yφ, over the walls. The ambient temperature's part is in `load`."""
        if not self._model.boundary.transfers:
            return Form([])
        return wall_transfer(self._transfer.values, 0, y, phi) * self._transfer.measure

    def load(self, phi: Expr) -> Form:
        """l(φ) = −(Cy₀, φ(0)) − ∬fφ: that of the paper's (16), with a source and the walls."""
        given = source(self.data.source, phi)
        given -= sum(g * phi.dx(axis) for axis, g in self.data.temperatures.items())
        return -self.data.initial * phi * self.on.start + given * self.on.cylinder
