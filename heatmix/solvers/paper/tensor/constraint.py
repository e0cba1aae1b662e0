"""The terms in Pφ, sum-factorised: r∬Pφ Pφ̄ − ∬Pφ̄ λ, and −∬Pφ λ̄.

φ is held in the eigenbasis of each axis of space, and λ in an orthonormal basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import my_part
from heatmix.elements.subspace import orthonormaliser
from heatmix.expressions.expression import Expression
from heatmix.formulations.scheme import Scheme
from heatmix.runtime.ranks import broadcast
from heatmix.spaces.box_space import BoxSpace
from heatmix.spaces.quadrature.gauss import equation_rules
from heatmix.spaces.quadrature.grid_rule import GridRule


@dataclass(frozen=True)
class Spectrum:
    """A model of P for the preconditioner: on a mode of rate μ it is `at_zero` + μ × `per_rate`.

    Those two are tables in time, and `defects` is the square of what each mode's image has
    outside the mode. Where the data do not separate, the first `counts` modes of each axis give
    way to their combinations `rotation`, which are nearer to eigenfunctions.
    """

    rates: Array
    defects: Array
    per_rate: Array
    at_zero: Array
    unmodelled: Array
    counts: tuple[int, ...] = ()
    rotation: Array | None = None
    mixing: Array | None = None
    """What each combination's image has along the others, which is much if there is a flow."""


class Constraint(Protocol):
    spectrum: Spectrum

    def apply(self, u: Array, lam: Array) -> tuple[Array, Array]:
        """The two rows of the terms in Pφ."""

    def residual(self, u: Array) -> float:
        """‖Pφ‖."""

    def defects_among(self, counts: Sequence[int]) -> Array:
        """The defects, with their couplings, among the first modes of each axis."""


class Tables:
    """Both bases at the Gauss points, times the roots of the weights, so that sums integrate."""

    def __init__(self, space: BoxSpace, scheme: Scheme) -> None:
        *self.rules, self.time_rule = rules = equation_rules(scheme.adjoint_bases)
        self.roots = [np.sqrt(rule.weights)[:, None] for rule in rules]
        self.space = [
            [root * modes.table(rule.points, order) for order in range(3)]
            for modes, rule, root in zip(space.modes, self.rules, self.roots, strict=False)
        ]
        self.time, self.slope = (
            self.roots[-1] * scheme.adjoint_bases[-1].table(self.time_rule.points, order)
            for order in (0, 1)
        )
        raw = zip(scheme.state_bases, rules, self.roots, strict=True)
        tables = [root * basis.table(rule.points) for basis, rule, root in raw]
        self.state_changes = [orthonormaliser(table) for table in tables]
        self._overlaps = []
        for axis, (values, _, _) in enumerate(self.space):
            overlap = self.state_changes[axis].T @ tables[axis].T @ values
            squares, rotation = broadcast(np.linalg.eigh(overlap @ overlap.T))
            self.state_changes[axis] = self.state_changes[axis] @ rotation
            self._overlaps.append(np.clip(squares, 0, 1))
        self.state = [a @ b for a, b in zip(tables, self.state_changes, strict=True)]
        self._rule = GridRule(space.model.domain, tuple(self.rules))

    def reachable_shares(self) -> Array:
        """For each function of λ in space, about how much of it Pφ can reach.

        The Schur complement is near this over r. Along one axis P leads out of the space of φ,
        but not along two at once, so functions that sit on an edge of the box get little.
        """
        none_out, one_out = np.ones(1), np.zeros(1)
        for inside in self._overlaps:
            one_out = np.multiply.outer(one_out, inside) + np.multiply.outer(none_out, 1 - inside)
            none_out = np.multiply.outer(none_out, inside)
        return my_part(np.maximum(none_out + one_out, 1e-8))

    def coefficient(self, function: Expression) -> Array:
        return self._rule.coefficient(function, self.time_rule)

    def derivative(self, *axes: int) -> list[Array]:
        """The table for each axis of space, differentiated once for each time that it is named."""
        return [orders[axes.count(a)] for a, orders in enumerate(self.space)]
