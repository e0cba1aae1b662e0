"""The dual problem: εz + O y(z) = w.

z has a value for each value of the outputs. It drives the adjoint state φ = S*O*z, whose signal
B*φ gives the control, which gives the state y(z). So the control and the state are eliminated.
Without bounds the problem is linear: (ε + G)z = w − O y(0), with the Gramian G = O S B B*S*O*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from heatmix.arrays import Array
from heatmix.optimiser.interfaces import (
    Actuator,
    Adjoint,
    Control,
    Evolution,
    Floating,
    Linearisation,
    Loads,
    Observer,
)
from heatmix.runtime.ranks import allreduce, broadcast


@dataclass(frozen=True)
class DualData:
    """The right side of one problem. The two arrays have a value for each value of z."""

    loads: Loads
    targets: Array
    penalties: Array
    anchors: Array | float = 0.0
    """Of each floating input."""


@dataclass(frozen=True)
class Iterate:
    """A dual unknown, and all that follows from it."""

    z: Array
    adjoint: Adjoint
    controls: list[Control]
    loads: Loads
    state: Array
    observed: Array

    @property
    def cost(self) -> float:
        return cost_of(self.controls)


def cost_of(controls: Sequence[Control]) -> float:
    return float(np.sqrt(sum(control.squared_cost for control in controls)))


class Dual:
    """The maps between the outputs and the inputs. A subclass may know faster ways for some."""

    def __init__(
        self, evolution: Evolution, inputs: Sequence[Actuator], outputs: Sequence[Observer]
    ) -> None:
        self.evolution, self.inputs, self.outputs = evolution, inputs, outputs
        self._ends = np.cumsum([output.size for output in outputs])
        self.size = int(self._ends[-1])
        self.is_bounded = bool(np.isfinite([each.bounds for each in inputs]).any())
        self.floating = {i: each for i, each in enumerate(inputs) if isinstance(each, Floating)}

    def split(self, z: Array) -> list[Array]:
        return np.split(z, self._ends[:-1])

    def spread(self, values: Sequence[float]) -> Array:
        """One number for each output, as one for each of its values."""
        return np.repeat(values, [output.size for output in self.outputs])

    def _gram(self, z: Array) -> Array:
        parts = zip(self.outputs, self.split(z), strict=True)
        return np.concatenate([output.gram(part) for output, part in parts])

    def dot(self, a: Array, b: Array) -> float:
        return float(allreduce(np.vdot(self._gram(a), b)))

    def norm(self, residual: Array, penalties: Array) -> float:
        """‖residual‖/√ε, which is its share of the duality gap. No term may cancel another."""
        squares = np.abs(residual * self._gram(residual)) / penalties
        return broadcast(float(np.sqrt(allreduce(squares.sum()))))

    def load(self, z: Array) -> Array:
        """O*z."""
        parts = zip(self.outputs, self.split(z), strict=True)
        return np.asarray(reduce(add, (output.load(part) for output, part in parts)))

    def observe(self, state: Array) -> Array:
        return np.concatenate([output.observe(state) for output in self.outputs])

    def adjoint(self, z: Array) -> Adjoint:
        return self.evolution.adjoint(self.load(z))

    def response(self, loads: Loads) -> Array:
        """O S, applied to the loads."""
        return self.observe(self.evolution.state(loads))

    def signals(self, z: Array) -> list[Array]:
        adjoint = self.adjoint(z)
        return [each.signal(adjoint) for each in self.inputs]

    def controls(self, signals: Sequence[Array]) -> list[Control]:
        return [each.control(signal) for each, signal in zip(self.inputs, signals, strict=True)]

    def unclipped(self) -> list[Linearisation]:
        return [each.unclipped() for each in self.inputs]

    def linear_loads(self, z: Array, about: Sequence[Linearisation]) -> Loads:
        return self.loads_of(self.signals(z), about)

    def loads_of(self, signals: Sequence[Array], about: Sequence[Linearisation]) -> Loads:
        loads = Loads(np.zeros(self.evolution.shape))
        for each, signal in zip(about, signals, strict=True):
            each.add_derivative(signal, loads)
        return loads

    def gramian(self, z: Array, about: Sequence[Linearisation]) -> Array:
        """G z, with B held to where no bound is active."""
        return self.response(self.linear_loads(z, about))

    def inverse(
        self, residual: Array, penalties: Array, about: Sequence[Linearisation]
    ) -> Array | None:
        """(ε + G)⁻¹ times the residual, if that can be had with no iteration."""
        return None

    def iterate(self, z: Array, given: Loads, anchors: Array | float = 0.0) -> Iterate:
        adjoint, loads = self.evolution.adjoint(self.load(z)), replace(given)
        signals = [each.signal(adjoint) for each in self.inputs]
        for i, anchor in zip(self.floating, anchors + np.zeros(len(self.floating)), strict=True):
            signals[i] = signals[i] + anchor * self.floating[i].anchor_signal
        controls = self.controls(signals)
        for control in controls:
            control.add_loads(loads)
        state = self.evolution.state(loads)
        return Iterate(z, adjoint, controls, loads, state, self.observe(state))
