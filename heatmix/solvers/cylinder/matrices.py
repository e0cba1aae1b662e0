"""The matrices of a scheme on the cylinder."""

from math import prod
from typing import Any

import numpy as np
import ufl

from heatmix.formulations.discretisation import Discretisation
from heatmix.model.model import Model
from heatmix.runtime.krylov import Owner
from heatmix.solvers.cylinder.assembly import assemble_matrix
from heatmix.solvers.cylinder.data import ProjectedData
from heatmix.solvers.cylinder.held_walls import on_faces
from heatmix.solvers.cylinder.mesh import Cylinder, DofMap
from heatmix.solvers.cylinder.terms import terms_of
from heatmix.spaces.hermite_modes import admissible


class Assembled:
    """The spaces, the forms and the matrices A, B and S of one scheme."""

    def __init__(self, model: Model, epsilon: float, scheme: Discretisation) -> None:
        self._own = Owner()
        self.cylinder = cylinder = Cylinder([*scheme.grid, scheme.times])
        formulation, bases = scheme.formulation, scheme.adjoint_bases
        if formulation.strong:
            *space, time = bases
            spans = [admissible(model, axis, basis) for axis, basis in enumerate(space)]
            kept = time.vanishing(False, formulation.vanishes_at_end(model))
            self.phi = DofMap(cylinder, bases, [*spans, np.eye(time.size)[:, kept]])
        else:
            self.phi = DofMap(cylinder, bases, allowed=~on_faces(model.held_supports, bases))
        self.lam = self.phi if formulation.equal_spaces else DofMap(cylinder, scheme.state_bases)
        self.data = ProjectedData(cylinder, self.phi, model, scheme)
        self.terms = terms_of(cylinder, model, epsilon, scheme, self.data.data)
        self.forms = forms = scheme.formulation.forms(model, self.terms)
        self.a = self._own(self._matrix(forms.a, self.phi, self.phi))
        self.b = forms.b and self._own(self._matrix(forms.b, self.lam, self.phi))
        self.s = forms.s and self._own(self._matrix(forms.s, self.lam, self.lam))
        self.unknowns = (self.phi, self.lam) if forms.b else (self.phi,)
        """Those that the system is solved for."""
        self.dofs = sum(prod(basis.size for basis in each.bases) for each in self.unknowns)

    def _matrix(self, bilinear: Any, rows: DofMap, columns: DofMap) -> Any:
        form = bilinear(ufl.TrialFunction(columns.space), ufl.TestFunction(rows.space))
        return assemble_matrix(form, self.cylinder, rows, columns)

    def state_mass(self) -> Any:
        return self._matrix(lambda u, v: u * v * self.terms.on.cylinder, self.lam, self.lam)
