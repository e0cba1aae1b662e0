"""What the optimiser is handed: an evolution, the inputs that drive it, and the outputs on it.

With S the evolution, B an input and O an output, it minimises ½‖v‖² + Σ ‖O S(f + Bv) − w‖²/(2ε).
States, adjoint states and loads are arrays of any one shape, divided among the ranks.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from heatmix.arrays import Array


@dataclass
class Loads:
    """What drives an evolution, as integrals against its test functions."""

    forcing: Array
    dirichlet: Array | None = None
    """Those of the values that the state is held to on the boundary, unless they are zero."""
    drives: Mapping[Hashable, Array] = field(default_factory=dict)
    """Those of each curve in time whose load only the evolution knows, as it is nonlinear."""

    def add(self, load: Array, dirichlet: bool = False) -> None:
        """The arrays are replaced and not changed, so copies of the loads may share them."""
        if dirichlet:
            self.dirichlet = load if self.dirichlet is None else self.dirichlet + load
        else:
            self.forcing = self.forcing + load


@dataclass(frozen=True)
class Adjoint:
    """The adjoint state φ, with a part for each part of `Loads`."""

    values: Array
    flux: Array | None = None
    """−c∇φ·n where the state is held, if an input acts there."""
    drives: Mapping[Hashable, Array] = field(default_factory=dict)

    def on(self, dirichlet: bool) -> Array:
        return self.flux if dirichlet and self.flux is not None else self.values


class Evolution(Protocol):
    """The linear map S from loads to the state at all times, and its exact transpose.

    A reduced model is linear too, but is accurate only for the loads that it was improved for.
    """

    shape: tuple[int, ...]
    is_exact: bool = True

    def state(self, loads: Loads) -> Array: ...

    def adjoint(self, load: Array) -> Adjoint: ...

    def improve_state(self, loads: Loads, rtol: float) -> bool:
        """Make `state` accurate for these loads, and tell whether that changed anything."""
        return False

    def improve_adjoint(self, load: Array, rtol: float) -> bool:
        return False


class Linearisation(Protocol):
    def add_derivative(self, direction: Array, loads: Loads) -> None:
        """Add the loads of the control's change, for this change of its signal."""


class Control(Linearisation, Protocol):
    """The best control for one signal: that signal, weighted and then held within the bounds."""

    @property
    def signal(self) -> Array: ...

    @property
    def squared_cost(self) -> float: ...

    def add_loads(self, loads: Loads) -> None: ...

    def pairing(self, direction: Array, length: float) -> float:
        """The integral of `direction` against the control for signal + length × direction."""


class Actuator(Protocol):
    """One input B."""

    bounds: tuple[float, float]

    def signal(self, adjoint: Adjoint) -> Array:
        """B*φ."""

    def control(self, signal: Array) -> Control: ...

    def unclipped(self) -> Linearisation:
        """The linearisation about a control that touches no bound."""


@runtime_checkable
class Floating(Actuator, Protocol):
    """An input whose constant part costs nothing, so that a signal alone does not fix its control.

    A spring ties the control's level to an anchor, and adds spring × (level − anchor)² to the cost
    that `control` minimises. The minimiser moves the anchor until the spring is slack.
    """

    spring: float
    anchor_signal: Array
    """What an anchor at 1 adds to the signal. Without bounds, its control is the constant 1."""

    def level(self, control: Control) -> float: ...


class Observer(Protocol):
    """One output O. Its values are a flat array on each rank."""

    size: int
    spans_time: bool
    """Whether it has values at all times and places, and so may have very many."""
    is_euclidean: bool
    """Whether `gram` is the identity on this rank."""

    def observe(self, state: Array) -> Array: ...

    def gram(self, values: Array) -> Array:
        """The matrix of the output's norm, applied. It is scaled to have 1 on its diagonal."""

    def load(self, values: Array) -> Array:
        """O*: the transpose of `observe`, after `gram`."""
