"""The matrices of a scheme on the cylinder."""

from typing import Any

import numpy as np
import ufl

from heatmix.forms import spatial
from heatmix.formulations.discretisation import Discretisation
from heatmix.formulations.strong import vanishes_at_end
from heatmix.model.model import Model
from heatmix.runtime.krylov import Owner
from heatmix.solvers.cylinder.assembly import assemble_matrix
from heatmix.solvers.cylinder.mesh import Cylinder, DofMap
from heatmix.solvers.cylinder.saddle import saddle


class Assembled:
    """The spaces, the forms and the matrices A, B and S of one scheme."""

    def __init__(self, model: Model, epsilon: float, scheme: Discretisation) -> None:
        self._own = Owner()
        self.cylinder = cylinder = Cylinder([*scheme.grid, scheme.times])
        *space, time = scheme.adjoint_bases
        kept = [basis.vanishing(True, True) for basis in space]
        kept.append(time.vanishing(False, vanishes_at_end(model, scheme.formulation)))
        self.phi = self.lam = DofMap(cylinder, scheme.adjoint_bases, kept)
        if scheme.formulation != "II":
            everything = [np.arange(basis.size) for basis in scheme.state_bases]
            self.lam = DofMap(cylinder, scheme.state_bases, everything)
        self.forms = forms = saddle(cylinder, model, epsilon, scheme)
        self.a = self._own(self._matrix(forms.a, self.phi, self.phi))
        self.b = self._own(self._matrix(forms.b, self.lam, self.phi))
        self.s = forms.s and self._own(self._matrix(forms.s, self.lam, self.lam))

    def _matrix(self, bilinear: Any, rows: DofMap, columns: DofMap) -> Any:
        form = bilinear(ufl.TrialFunction(columns.space), ufl.TestFunction(rows.space))
        return assemble_matrix(form, self.cylinder, rows, columns)

    def state_mass(self) -> Any:
        dx = self.forms.on.cylinder
        return self._matrix(lambda u, v: spatial.mass(u, v, dx), self.lam, self.lam)
