"""Functions on a box, in the eigenbasis of each axis: M is the identity, and K often diagonal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod

import numpy as np
from scipy.linalg import solve_triangular

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along, my_part, over_space, transposed
from heatmix.elements.field import GridBasis, SpaceBasis
from heatmix.elements.nodes import merged
from heatmix.expressions.calculus import derivative
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.model import ControlSupport, Model
from heatmix.runtime.ranks import allgather, broadcast, share
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import GridRule, finite
from heatmix.spaces.space import START


def orthonormaliser(weighted_table: Array) -> Array:
    """The change of basis that makes a table, which holds the roots of its weights, orthonormal."""
    triangle = np.linalg.qr(weighted_table, mode="r")
    return np.asarray(solve_triangular(triangle, np.eye(len(triangle)), check_finite=False))


@dataclass(frozen=True, eq=False)
class Modes:
    """Orthonormal modes of 𝒜u = −(c u′)′ on one axis, the slowest first, and their rates (𝒜u, u).

    Those of a Lagrange basis diagonalise (𝒜u, ū). Those of a Hermite basis diagonalise (𝒜u, 𝒜ū),
    which is the form that I and III have. The slow ones are the same either way.
    """

    basis: Basis
    vectors: Array
    rates: Array

    @classmethod
    def of(cls, basis: Basis, rule: Gauss, diffusion: Array, slope: Array) -> "Modes":
        """`diffusion` and `slope` are columns of c and c′ at the rule's points."""
        kept, root = basis.vanishing(True, True), np.sqrt(rule.weights)[:, None]

        def table(order: int) -> Array:
            return np.asarray(root * basis.table(rule.points, order)[:, kept])

        change, gradient = orthonormaliser(table(0)), table(1)
        factor = stiffness = np.sqrt(diffusion) * gradient
        if basis.family.kind == "hermite":
            factor = diffusion * table(2) + slope * gradient
        # On a graded grid the eigenvalues of the matrix would lose the slow modes to rounding.
        # The singular values of its factor keep them.
        _, _, turn = np.linalg.svd(np.linalg.qr(factor @ change, mode="r"))
        vectors = np.zeros((basis.size, len(kept)))
        vectors[kept] = broadcast(change @ turn[::-1].T)
        return cls(basis, vectors, ((stiffness @ vectors[kept]) ** 2).sum(axis=0))

    def table(self, x: Array, order: int = 0) -> Array:
        return np.asarray(self.basis.table(x, order) @ self.vectors)


def summed_over_axes(per_axis: Sequence[Array]) -> Array:
    """a[i] + b[j] + ..., shaped as this rank's part of one function."""
    return my_part(reduce(np.add.outer, per_axis, np.zeros(1)))


class BoxSpace:
    """A `Space` on a tensor grid."""

    def __init__(self, model: Model, bases: Sequence[Basis]) -> None:
        self.model, self.basis = model, GridBasis(tuple(bases))
        self._lines = [basis.nodes for basis in bases]
        self.modes = [self._modes(axis) for axis in range(len(bases))]
        self.unknowns = prod(basis.size for basis in bases)
        rates = summed_over_axes([modes.rates for modes in self.modes])
        self.shape = rates.shape[1:]
        self._mean_potential = float(evaluate(model.potential, scattered(model.bounds, 64)).mean())
        if model.potential.constant is not None:
            self._mean_potential = model.potential.constant
        self.other_potential = model.potential - self._mean_potential
        self.rates = rates + self._mean_potential
        self.exact = separates(model)

    def _modes(self, axis: int) -> Modes:
        """The modes of the diffusion along an axis, averaged over the other axes."""
        basis, name = self.basis.axes[axis], self.model.space[axis]
        diffusion = self.model.diffusion[axis][axis]
        nodes = merged(basis.nodes, self.model.interfaces(diffusion).planes[name])
        rule = Gauss(nodes, basis.degree + (2 if diffusion.variables else 1))
        across = [Gauss(np.linspace(*ends, 5), 3) for ends in self.model.bounds.limits[:-1]]
        line = GridRule(self.model, (*across[:axis], rule, *across[axis + 1 :]))

        def mean(function: Expression) -> Array:
            values = np.moveaxis(finite(line.at_points(function, START)), axis + 1, 0)
            return np.asarray(values.reshape(len(values), -1).mean(axis=1, keepdims=True))

        slope = derivative(diffusion, name) if basis.family.kind == "hermite" else ZERO
        return Modes.of(basis, rule, mean(diffusion), mean(slope))

    @cached_property
    def whole(self) -> "BoxSampling":
        axes = zip(self._lines, self.basis.axes, strict=True)
        return BoxSampling(
            self, ControlSupport(), [Gauss(nodes, b.degree + 1) for nodes, b in axes]
        )

    def sampling(self, window: ControlSupport, function: Expression) -> "BoxSampling":
        model, rules = self.model, []
        interfaces = model.interfaces(window.support)
        varying = function.variables | window.factor.variables | interfaces.curved
        for axis, (name, basis) in enumerate(zip(model.space, self.basis.axes, strict=True)):
            if axis == window.normal:
                rules.append(Gauss(np.array([window.position]), 1))
            elif name in varying:
                rules.append(Gauss(self._lines[axis], 2 * basis.degree + 1))
            else:
                rules.append(
                    Gauss(merged(self._lines[axis], interfaces.planes[name]), basis.degree + 1)
                )
        return BoxSampling(self, window, rules)

    def mass(self, u: Array) -> Array:
        return u

    def project(self, load: Array) -> Array:
        return load

    def shifted(self, z: complex) -> Callable[[Array], Array]:
        return lambda load: load / (self.rates + z)

    def stiffness(self, u: Array) -> Array:
        if self.exact:
            return np.asarray(self.rates * u)
        slopes, diffusion = self._gradient
        gradient = [over_space(tables, u) for tables in slopes]
        load = self._mean_potential * u
        for tables, row in zip(slopes, diffusion, strict=True):
            flux = sum(c * g for c, g in zip(row, gradient, strict=True) if c is not None)
            load += over_space(transposed(tables), np.asarray(flux))
        return load

    @cached_property
    def _gradient(self) -> tuple[list[list[Array]], list[list[Array | None]]]:
        """The tables of each component of the gradient, and the weights of each entry of c."""
        model, rules = self.model, []
        interfaces = [model.interfaces(entry) for entry in model.diffusion_entries]
        for name, basis in zip(model.space, self.basis.axes, strict=True):
            nodes = merged(basis.nodes, np.concatenate([s.planes[name] for s in interfaces]))
            cut = any(name in s.curved for s in interfaces)
            rules.append(Gauss(nodes, 2 * basis.degree + 1 if cut else basis.degree + 2))
        rule = GridRule(model, tuple(rules))
        weights = {
            c: my_part(rule.weights * rule.coefficient(c, Gauss(START, 1)))
            for c in model.diffusion_entries
            if not c.is_zero
        }
        tables = [
            [m.table(r.points, n) for n in (0, 1)] for m, r in zip(self.modes, rules, strict=True)
        ]
        slopes = [[pair[a == i] for a, pair in enumerate(tables)] for i in range(len(tables))]
        return slopes, [[weights.get(c) for c in row] for row in model.diffusion]

    def coefficients(self, u: Array) -> Array:
        return allgather(over_space([modes.vectors for modes in self.modes], u), axis=1)


def separates(model: Model) -> bool:
    """Whether the diffusion is a sum of operators that each act on one axis."""
    return all(
        c.variables <= {name} if i == j else c.is_zero
        for i, (name, row) in enumerate(zip(model.space, model.diffusion, strict=True))
        for j, c in enumerate(row)
    )


class BoxSampling:
    """A `Sampling` on a lattice of points, cropped to the window if that stands still."""

    def __init__(self, space: BoxSpace, window: ControlSupport, rules: Sequence[Gauss]) -> None:
        self._window = window
        self._rule = GridRule(space.model, tuple(rules))
        self._crop = [slice(None)] * len(rules)
        self._steady: Array | None = None
        if "t" not in window.support.variables:
            density = self._density(ONE, START)
            if window.support is not ONE and density.any():
                present = np.nonzero(density[0])
                self._crop = [slice(index.min(), index.max() + 1) for index in present]
            self._steady = self._cropped(density)
        self._points = [rule.points[crop] for rule, crop in zip(rules, self._crop, strict=True)]
        self._orders = [int(axis == window.normal) for axis in range(len(rules))]
        self.tables = [
            modes.table(x, order)
            for modes, x, order in zip(space.modes, self._points, self._orders, strict=True)
        ]
        self._foreign: dict[SpaceBasis, list[Array]] = {}

    def _density(self, function: Expression, times: Array) -> Array:
        # On a face the factor enters twice: in the control, and in what that is tested against.
        if self._window.factor is not ONE:
            function = function * self._window.factor**2
        return np.asarray(
            self._rule.weights * self._rule.fit(function, self._window.support, times)
        )

    def _cropped(self, density: Array) -> Array:
        return my_part(density[:, *self._crop]).copy()

    def weights(self, function: Expression, times: Array) -> Array:
        if self._steady is not None and function.variables <= {"t"}:
            return np.asarray(self._steady * finite(self._rule.at_points(function, times)))
        return self._cropped(self._density(function, times))

    def values(self, u: Array) -> Array:
        return over_space(self.tables, u)

    def test(self, weighted: Array) -> Array:
        return over_space(transposed(self.tables), weighted)

    def of(self, basis: SpaceBasis, coefficients: Array) -> Array:
        assert isinstance(basis, GridBasis)
        if basis not in self._foreign:
            points = [self._points[0][share(len(self._points[0]))], *self._points[1:]]
            rows = zip(basis.axes, points, self._orders, strict=True)
            self._foreign[basis] = [axis.table(x, order) for axis, x, order in rows]
        for axis, table in enumerate(self._foreign[basis], start=1):
            coefficients = along(table, coefficients, axis)
        return coefficients
