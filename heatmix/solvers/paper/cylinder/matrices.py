"""The matrices of a scheme on the cylinder, whatever its cells."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

from heatmix.arrays import Array
from heatmix.elements.field import AnyField
from heatmix.forms.cylinder import Terms
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.runtime.krylov import Owner


class Unknowns(Protocol):
    """Those of one function, of which each rank has some, and the DOLFINx space that shows them."""

    space: Any

    @property
    def local_size(self) -> int: ...

    def spread(self, mine: Array, function: Any) -> None:
        """Set a function of `space` from each rank's unknowns."""

    def collect(self, assembled: Array) -> Array:
        """The transpose of `spread`, for an assembled vector."""

    def field(self, mine: Array) -> AnyField: ...


class Assembled[U: Unknowns](ABC):
    """The spaces, the forms and the matrices A, B and S of one scheme."""

    phi: U
    lam: U

    def __init__(self, model: Model, scheme: Scheme, terms: Terms) -> None:
        self._own, self.terms = Owner(), terms
        self.forms = forms = scheme.formulation.forms(model, terms)
        self.a = self._own(self.matrix(forms.a, self.phi, self.phi))
        self.b = forms.b and self._own(self.matrix(forms.b, self.lam, self.phi))
        self.s = forms.s and self._own(self.matrix(forms.s, self.lam, self.lam))
        self.unknowns = (self.phi, self.lam) if forms.b else (self.phi,)
        """Those that the system is solved for."""

    @property
    @abstractmethod
    def dofs(self) -> int:
        """How many unknowns there are, boundary ones included."""

    @abstractmethod
    def matrix(self, bilinear: Any, rows: U, columns: U) -> Any:
        """That of a function of a trial function of `columns` and a test function of `rows`."""

    @abstractmethod
    def add_temperatures(self, state: Any) -> None:
        """Give the DOLFINx function of λ its values on the held walls."""

    @abstractmethod
    def state(self, mine: Array) -> AnyField:
        """λ from each rank's unknowns, with its values on the held walls."""

    def state_mass(self) -> Any:
        return self.matrix(lambda u, v: u * v * self.terms.on.cylinder, self.lam, self.lam)
