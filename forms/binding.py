"""The one way that a coefficient reaches a UFL form: as its values at quadrature points.

The compiler sees only whether a coefficient is zero, is constant or varies, and never its formula.
So a callable serves as well as a formula, and a function that jumps inside a cell can be given as
the density that has its moments there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import basix.ufl
import ufl
from ufl.core.expr import Expr

from heatmix.arrays import Array, Indices
from heatmix.expressions.expression import Expression
from heatmix.runtime.fenics import dolfinx


@dataclass(frozen=True)
class Density:
    """A function on a part of the mesh, with its measure: `integrand * density` is a form."""

    values: Expr
    measure: ufl.Measure

    def __rmul__(self, integrand: Expr) -> ufl.Form:
        return self.values * integrand * self.measure


class CellMeasure:
    """One rule of the reference cell, in every cell: its measure `dx`, and coefficients on it."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, points: Array, weights: Array) -> None:
        self.mesh, self.points, self._weights = mesh, points, weights
        rule = {"quadrature_points": points, "quadrature_weights": weights}
        self.dx = ufl.Measure("dx", mesh, metadata={"quadrature_rule": "custom", **rule})

    @cached_property
    def space(self) -> dolfinx.fem.FunctionSpace:
        shape = self.mesh.basix_cell()
        element = basix.ufl.quadrature_element(shape, points=self.points, weights=self._weights)
        return dolfinx.fem.functionspace(self.mesh, element)

    def constant(self, value: float) -> Expr:
        """A number whose change causes no compilation."""
        return dolfinx.fem.Constant(self.mesh, float(value))

    def coefficient(self, function: Expression, values: Callable[[Expression], Array]) -> Expr:
        """`values` gives the function at (this rank's cell, point), and is asked if it varies."""
        if function.is_zero:
            return ufl.zero()
        if function.constant is not None:
            return self.constant(function.constant)
        return self.density(values(function)).values

    def density(self, values: Array, cells: Indices | None = None) -> Density:
        """From values (cell, point) in all of this rank's cells, or in these alone."""
        function = dolfinx.fem.Function(self.space)
        dofmap = self.space.dofmap.list
        if cells is None:
            function.x.array[dofmap[: len(values)]] = values
            return Density(function, self.dx)
        function.x.array[dofmap[cells]] = values
        return Density(function, self.over(cells))

    def over(self, cells: Indices) -> ufl.Measure:
        """`dx` on some of this rank's cells."""
        return self.dx(1, subdomain_data=[(1, cells.astype("int32"))])
