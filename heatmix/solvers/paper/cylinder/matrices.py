"""The matrices of a scheme on the cylinder, whatever its cells."""

from abc import ABC, abstractmethod
from typing import Protocol

from heatmix.arrays import Array
from heatmix.elements.field import AnyField
from heatmix.forms.cylinder import Terms
from heatmix.formulations.formulation import Bilinear
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.krylov import Owner
from heatmix.runtime.libraries import PETSc


class Unknowns(Protocol):
    """Those of one function, of which each rank has some, and the DOLFINx space that shows them."""

    space: dolfinx.fem.FunctionSpace

    @property
    def local_size(self) -> int: ...

    def spread(self, mine: Array, function: dolfinx.fem.Function) -> None:
        """Set a function of `space` from each rank's unknowns."""

    def collect(self, assembled: Array) -> Array:
        """The transpose of `spread`, for an assembled vector."""

    def field(self, mine: Array) -> AnyField: ...


class Assembled[U: Unknowns](ABC):
    """The spaces, the forms and the matrices A, B and S of one scheme."""

    phi: U
    lam: U

    def __init__(self, model: Model, scheme: Scheme, terms: Terms) -> None:
        self._own = Owner()
        self.terms = terms
        self.forms = forms = scheme.formulation.forms(model, terms)
        self.a = self._own(self.matrix(forms.a, self.phi, self.phi))
        self.b = self._own(self.matrix(forms.b, self.lam, self.phi)) if forms.b else None
        self.s = self._own(self.matrix(forms.s, self.lam, self.lam)) if forms.s else None
        self.unknowns = (self.phi, self.lam) if forms.b else (self.phi,)
        """Those that the system is solved for."""

    @property
    @abstractmethod
    def dofs(self) -> int:
        """How many unknowns there are, boundary ones included."""

    @abstractmethod
    def matrix(self, bilinear: Bilinear, rows: U, columns: U) -> PETSc.Mat:
        """That of a function of a trial function of `columns` and a test function of `rows`."""

    @abstractmethod
    def add_temperatures(self, state: dolfinx.fem.Function) -> None:
        """Give the DOLFINx function of λ its values on the held walls."""

    @abstractmethod
    def state(self, mine: Array) -> AnyField:
        """λ from each rank's unknowns, with its values on the held walls."""

    def state_mass(self) -> PETSc.Mat:
        return self.matrix(lambda u, v: u * v * self.terms.on.cylinder, self.lam, self.lam)
