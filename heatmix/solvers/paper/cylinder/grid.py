"""The matrices of a scheme on the rectangles or hexahedra of a tensor grid.

In I and III, the walls' conditions are built into the space of φ. In II, φ is zero on the held
walls, and λ there is the projection of their temperatures.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import prod

import numpy as np
import ufl

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along, spread
from heatmix.elements.field import Field
from heatmix.expressions.expression import ONE
from heatmix.formulations.formulation import Bilinear
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.runtime.factorisation import Factorisation
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.runtime.libraries import PETSc
from heatmix.solvers.paper.cylinder.assembly import assemble_matrix
from heatmix.solvers.paper.cylinder.matrices import Assembled
from heatmix.solvers.paper.cylinder.mesh import Cylinder, DofMap
from heatmix.solvers.paper.cylinder.terms import GridTerms, fitted
from heatmix.spaces.build import is_sparse
from heatmix.spaces.modes import admissible
from heatmix.spaces.quadrature.gauss import product_rule


class OnGrid(Assembled[DofMap]):
    def __init__(self, model: Model, epsilon: float, scheme: Scheme) -> None:
        self._cylinder = cylinder = Cylinder([*scheme.grid, scheme.times])
        formulation, bases = scheme.formulation, scheme.adjoint_bases
        if formulation.strong:
            *space, time = bases
            spans = [admissible(model, axis, basis) for axis, basis in enumerate(space)]
            kept = time.vanishing(False, formulation.vanishes_at_end(model))
            self.phi = DofMap(cylinder, bases, [*spans, np.eye(time.size)[:, kept]])
        else:
            on_walls = _on_faces(model.boundary.held_supports, bases)
            self.phi = DofMap(cylinder, bases, allowed=~on_walls)
        self.lam = self.phi if formulation.equal_spaces else DofMap(cylinder, scheme.state_bases)
        self._lift = None if formulation.strong else _lifting(cylinder, model, scheme)
        super().__init__(model, scheme, GridTerms(cylinder, self.phi, model, epsilon, scheme))

    @property
    def dofs(self) -> int:
        return sum(prod(basis.size for basis in each.bases) for each in self.unknowns)

    def matrix(self, bilinear: Bilinear, rows: DofMap, columns: DofMap) -> PETSc.Mat:
        form = bilinear(ufl.TrialFunction(columns.space), ufl.TestFunction(rows.space))
        return assemble_matrix(form, self._cylinder, rows, columns)

    def add_temperatures(self, state: dolfinx.fem.Function) -> None:
        if self._lift:
            unknowns, values = self._lift
            unknowns.spread(values, on_walls := dolfinx.fem.Function(unknowns.space))
            state.x.array[self.lam.dofs] += on_walls.x.array[unknowns.dofs]

    def state(self, mine: Array) -> Field:
        inside = self.lam.field(mine)
        on_walls = self._lift[0].field(self._lift[1]).coefficients if self._lift else 0.0
        return replace(inside, coefficients=inside.coefficients + on_walls)


def _on_faces(supports: Iterable[Support], bases: Sequence[Basis]) -> Array:
    """Which products of Lagrange functions live on a facet whose middle is in one of the supports.

    The last basis is that of time, along which the result has length 1.
    """
    *space, _ = bases
    found = np.zeros([basis.size for basis in space], bool)
    for support in supports:
        middles, touching = [], []
        for axis, basis in enumerate(space):
            if axis == support.normal:
                middles.append(np.array([support.position]))
                touching.append(np.abs(basis.table(middles[-1]).T) > 0.5)
            else:
                middles.append(basis.nodes[:-1] + basis.widths / 2)
                touching.append(np.zeros((basis.size, basis.cells), bool))
                touching[-1][basis.dofmap.T, np.arange(basis.cells)] = True
        inside = support.indicator([spread(x, a, len(space)) for a, x in enumerate(middles)])
        inside = np.broadcast_to(inside, [len(x) for x in middles])
        for axis, matrix in enumerate(touching):
            inside = along(matrix.astype(float), inside, axis)
        found |= inside > 0
    return found[..., None]


def _lifting(cylinder: Cylinder, model: Model, scheme: Scheme) -> tuple[DofMap, Array] | None:
    """The unknowns of λ on the held walls, and the L² projection of the temperatures on them."""
    bases = scheme.state_bases
    given = [(s, g) for s, g in model.loads if s.held]
    if not given:
        return None
    allowed = _on_faces(model.boundary.held_supports, bases)
    # As on the modes of a box, a face that is held at zero keeps its edges.
    if not is_sparse(model, scheme):
        allowed &= ~_on_faces(set(model.boundary.held_supports) - {s for s, _ in given}, bases)
    unknowns = DofMap(cylinder, bases, allowed=allowed)
    rules = list(map(product_rule, bases))
    walls, temperatures = (
        cylinder.density(fitted(model.domain, parts, rules), rules)
        for parts in ([(s, ONE) for s in model.boundary.held_supports], given)
    )
    u, v = ufl.TrialFunction(unknowns.space), ufl.TestFunction(unknowns.space)
    mass = assemble_matrix(u * v * walls, cylinder, unknowns, unknowns)
    load = unknowns.collect(dolfinx.fem.assemble_vector(compile_form(v * temperatures)).array)
    return unknowns, Factorisation(mass, "the mass matrix of the walls", small=True)(load[None])[0]
