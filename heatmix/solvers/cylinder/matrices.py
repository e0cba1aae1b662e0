"""The matrices of a scheme on the cylinder."""

from typing import Any

import numpy as np
import ufl

from heatmix.formulations.discretisation import Discretisation
from heatmix.model.model import Model
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.krylov import Owner
from heatmix.solvers.cylinder.assembly import assemble_matrix
from heatmix.solvers.cylinder.mesh import Cylinder, DofMap
from heatmix.solvers.cylinder.terms import terms_of


class Assembled:
    """The spaces, the forms and the matrices A, B and S of one scheme."""

    def __init__(self, model: Model, epsilon: float, scheme: Discretisation) -> None:
        self._own = Owner()
        self.cylinder = cylinder = Cylinder([*scheme.grid, scheme.times])
        *space, time = scheme.adjoint_bases
        kept = [basis.vanishing(True, True) for basis in space]
        kept.append(time.vanishing(False, scheme.formulation.vanishes_at_end(model)))
        self.phi = self.lam = DofMap(cylinder, scheme.adjoint_bases, kept)
        if scheme.formulation.strong:
            everything = [np.arange(basis.size) for basis in scheme.state_bases]
            self.lam = DofMap(cylinder, scheme.state_bases, everything)
        self.data = [dolfinx.fem.Function(self.phi.space) for _ in range(3)]
        self.terms = terms_of(cylinder, model, epsilon, scheme, self.data)
        self.forms = forms = scheme.formulation.forms(model, self.terms)
        self.a = self._own(self._matrix(forms.a, self.phi, self.phi))
        self.b = self._own(self._matrix(forms.b, self.lam, self.phi))
        self.s = forms.s and self._own(self._matrix(forms.s, self.lam, self.lam))

    def _matrix(self, bilinear: Any, rows: DofMap, columns: DofMap) -> Any:
        form = bilinear(ufl.TrialFunction(columns.space), ufl.TestFunction(rows.space))
        return assemble_matrix(form, self.cylinder, rows, columns)

    def state_mass(self) -> Any:
        return self._matrix(lambda u, v: u * v * self.terms.on.cylinder, self.lam, self.lam)
