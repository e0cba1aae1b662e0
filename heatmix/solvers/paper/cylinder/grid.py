"""The matrices of a scheme on the rectangles or hexahedra of a tensor grid."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import ufl

from heatmix.arrays import Array
from heatmix.elements.field import Field
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.runtime.fenics import dolfinx
from heatmix.solvers.paper.cylinder.assembly import assemble_matrix
from heatmix.solvers.paper.cylinder.held_walls import lifting, on_faces
from heatmix.solvers.paper.cylinder.matrices import Assembled
from heatmix.solvers.paper.cylinder.mesh import Cylinder, DofMap
from heatmix.solvers.paper.cylinder.terms import GridTerms
from heatmix.spaces.hermite_modes import admissible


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
            self.phi = DofMap(
                cylinder, bases, allowed=~on_faces(model.boundary.held_supports, bases)
            )
        self.lam = self.phi if formulation.equal_spaces else DofMap(cylinder, scheme.state_bases)
        self._lift = None if formulation.strong else lifting(cylinder, model, scheme)
        super().__init__(model, scheme, GridTerms(cylinder, self.phi, model, epsilon, scheme))

    @property
    def dofs(self) -> int:
        return sum(prod(basis.size for basis in each.bases) for each in self.unknowns)

    def matrix(self, bilinear: Any, rows: DofMap, columns: DofMap) -> Any:
        form = bilinear(ufl.TrialFunction(columns.space), ufl.TestFunction(rows.space))
        return assemble_matrix(form, self._cylinder, rows, columns)

    def add_temperatures(self, state: Any) -> None:
        if self._lift:
            unknowns, values = self._lift
            unknowns.spread(values, on_walls := dolfinx.fem.Function(unknowns.space))
            state.x.array[self.lam.dofs] += on_walls.x.array[unknowns.dofs]

    def state(self, mine: Array) -> Field:
        inside = self.lam.field(mine)
        on_walls = self._lift[0].field(self._lift[1]).coefficients if self._lift else 0.0
        return replace(inside, coefficients=inside.coefficients + on_walls)
