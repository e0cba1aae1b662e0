"""The matrices M and K on a mesh: the terms of `forms/heat.py`, assembled by DOLFINx.

The solver and the check each build their own, on their own elements and from their own rules. So
this module takes its quadrature as an argument, and imports none.
"""

from collections.abc import Callable, Iterable
from functools import cache, cached_property
from typing import Protocol

import basix
import numpy as np
import ufl
from scipy import sparse
from ufl.core.expr import Expr

from heatmix.arrays import Array, Indices
from heatmix.elements.mesh_basis import legendre
from heatmix.elements.mesh_dofs import CellTable, MeshDofs
from heatmix.elements.mesh_matrix import MeshMatrix
from heatmix.elements.points import CellPoints
from heatmix.elements.resolvent import Resolvent
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.forms.binding import CellMeasure
from heatmix.forms.heat import storage, wall_transfer
from heatmix.forms.linear import HeatForm
from heatmix.meshes.cell_maps import FacetMaps
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.factorisation import Factorisation, summed_over_ranks
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.spaces.space import START


class SupportRule(Protocol):
    """This rank's quadrature points over a support."""

    points: CellPoints

    def weights(self, function: Expression, times: Array) -> Array:
        """Weights that integrate against the function, shaped (time, cell, point)."""


class BodyRule(SupportRule, Protocol):
    """One with the same reference points in all of this rank's cells."""

    unit_weights: Array
    """Those of the reference cell."""
    volumes: Array
    """Those of each cell as it is drawn, without the body's measure."""


type WallRules = Callable[[Support, Expression], SupportRule]
"""Makes a rule that follows a function over a part of the boundary."""


class MeshOperator:
    """An `Operator`. It solves for real shifts only, as PETSc is real."""

    def __init__(self, model: Model, dofs: MeshDofs, body: BodyRule, walls: WallRules) -> None:
        self._dofs, self._walls, self._held = dofs, walls, model.boundary.held_supports
        self.free = dofs.off_walls(model.domain, self._held)
        self.symmetric = model.equation.symmetric
        terms = [(BODY, model.equation.potential), *model.boundary.transfers]
        self.remainder = [(support, g) for support, g in terms if "t" in g.variables]
        cells = CellMeasure(dofs.dolfinx_mesh, body.points.reference, body.unit_weights)

        @cache
        def coefficient(function: Expression) -> Expr:
            """The function times the measure's density, since `dx` is that of the mesh as drawn."""
            steady = ZERO if "t" in function.variables else function  # else it is in `remainder`
            weighted = steady * model.domain.measure.density
            return cells.coefficient(
                weighted, lambda _: body.weights(steady, START)[0] / body.volumes
            )

        heat = HeatForm(model.equation, coefficient)
        y, w = ufl.TrialFunction(dofs.functions), ufl.TestFunction(dofs.functions)
        stiffness = [heat.stiffness(y, w) * cells.dx]
        if transfers := [(s, h) for s, h in model.boundary.transfers if "t" not in h.variables]:
            boundary = WallMeasure(dofs)
            along, values = boundary.density([(walls(s, h), h) for s, h in transfers])
            transfer = boundary.cells.density(values, dofs.positions[along])
            stiffness.append(wall_transfer(transfer.values, 0, y, w) * transfer.measure)
        self._mass = _assembled([heat.mass(y, w) * cells.dx], MeshMatrix(dofs))
        self._stiffness = _assembled(stiffness, self._mass.zeros_like())
        self.matrices = self._mass, self._stiffness
        self._capacity = model.equation.capacity.constant
        self._plain_mass = storage(coefficient(ONE), y, w) * cells.dx

    def mass(self, u: Array) -> Array:
        return self._mass(u)

    def apply(self, u: Array, adjoint: bool = False) -> Array:
        return self._stiffness(u, adjoint and not self.symmetric)

    @cached_property
    def gram(self) -> tuple[MeshMatrix, float]:
        """The mass matrix with no capacity in it, as a matrix and a factor, to spare a copy."""
        if self._capacity is not None:
            return self._mass, 1 / self._capacity
        return _assembled([self._plain_mass], self._mass.zeros_like()), 1.0

    def resolvent(self, shift: float, name: str = "a time step") -> Resolvent:
        """The solver of K + shift × M. The name is for its messages."""
        return Resolvent(self._stiffness.plus(shift, self._mass), self.free, name, self.symmetric)

    def diagonal(self, shift: float) -> Array:
        """That of K + shift × M."""
        return self._stiffness.diagonal() + shift * self._mass.diagonal()

    def trace(self, load: Array) -> Array:
        """The function on the held walls that has this load there."""
        return self._wall_mass(~self.free * load)

    @cached_property
    def _wall_mass(self) -> Factorisation:
        """The factors of ∫u ū over the held walls, with the identity for the other unknowns."""
        dofs = self._dofs
        held = sparse.diags_array(dofs.with_ghosts(np.where(self.free, 0.0, 1.0))[0])
        free = np.pad(self.free[0].astype(float), (0, dofs.size_with_ghosts - dofs.size))
        mine = sparse.diags_array(free)
        for rule in (self._walls(support, ONE) for support in self._held):
            table = CellTable(dofs, rule.points).matrix() @ held
            mine = mine + (table.T * rule.weights(ONE, START).ravel()) @ table
        whole = summed_over_ranks(mine, dofs.numbers, dofs.size)
        return Factorisation(whole, "the mass matrix of the walls", dofs.is_small)


def _assembled(forms: Iterable[ufl.Form], matrix: MeshMatrix) -> MeshMatrix:
    """Each form is compiled apart, so that problems which differ in one share the others."""
    # A matrix that DOLFINx made would be on the mesh's communicator, and would keep that alive.
    for form in forms:
        dolfinx.fem.petsc.assemble_matrix(matrix.petsc, compile_form(form))
    matrix.petsc.assemble()
    return matrix


class WallMeasure:
    """The Gauss points of all facets of the reference cell, as one rule for cells along the walls.

    A function may jump or be narrow within a facet, so its rule differs from facet to facet, and a
    form can have only one. On each facet it is therefore replaced by the polynomial of twice the
    degree that has its moments, which the product of two of the elements' cannot tell from it.
    """

    def __init__(self, dofs: MeshDofs) -> None:
        self._maps = maps = dofs.mesh.maps
        self._degree = 2 * dofs.degree
        self._sides = sides = FacetMaps(maps, np.array([(0, i) for i in range(len(maps.facets))]))
        self._shape = basix.cell.subentity_types(maps.cell_type)[-2][0]
        if sides.dimension:
            self._gauss, weights = basix.make_quadrature(self._shape, 2 * self._degree)
        else:  # the end of a rod
            self._gauss, weights = np.zeros((1, 0)), np.ones(1)
        points = (sides.origins[:, None] + self._gauss @ sides.edges).reshape(
            -1, dofs.mesh.dimension
        )
        self.cells = CellMeasure(dofs.dolfinx_mesh, points, np.tile(weights, len(maps.facets)))

    def density(self, summands: Iterable[tuple[SupportRule, Expression]]) -> tuple[Indices, Array]:
        """Of a sum of functions on walls, each with its rule: some cells, and values in each."""
        maps, sides, count = self._maps, self._sides, len(self._maps.facets)
        parts = [
            (r.points.cells, r.points.reference[:, 0], r.weights(f, START)) for r, f in summands
        ]
        owners, reference = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
        masses = np.concatenate([part[2].ravel() for part in parts])
        cells, row = np.unique(owners, return_inverse=True)
        side = maps.nearest_facet(reference)
        on_facet = (reference - sides.origins[side])[:, None] @ np.linalg.pinv(sides.edges)[side]
        entries = masses, (row * count + side, np.arange(len(masses)))
        by_facet = sparse.csr_array(entries, (len(cells) * count, len(masses)))
        moments = by_facet @ legendre(self._shape, self._degree, on_facet[:, 0]).T
        values = moments @ legendre(self._shape, self._degree, self._gauss)
        scales = maps.scales(cells, self.cells.points)  # the measure of a cell brings these back
        return cells, values.reshape(len(cells), len(self.cells.points)) / scales
