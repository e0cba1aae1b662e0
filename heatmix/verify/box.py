"""The check's elements on a box: products of the modes of each axis.

If the operator is a sum of operators on one axis each, these products diagonalise it, and a step
costs a few operations for each. If it is not, they diagonalise its mean, which preconditions the
step, and K itself is applied by quadrature.
"""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import (
    ProductTable,
    along_divided,
    my_part,
    over_space,
    summed_over_axes,
)
from heatmix.elements.family import Family
from heatmix.elements.field import GridBasis
from heatmix.elements.nodes import divided, merged
from heatmix.elements.points import Lattice, Points
from heatmix.elements.subspace import diagonalising, orthonormaliser
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.domain import Domain
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.ranks import allgather, share
from heatmix.verify.box_quadrature import BoxQuadrature
from heatmix.verify.elements import START
from heatmix.verify.gauss import composite


def _mean_across(domain: Domain, function: Expression, axis: int, x: Array) -> Array:
    """A column of a function's means over the other axes, at points on this one and at T/2."""
    axes = [composite(np.linspace(*ends, 4), 4)[0] for ends in domain.bounds.limits[:-1]]
    axes[axis] = x
    values = Lattice(axes).evaluate(function, np.array([domain.horizon / 2]))
    values = np.moveaxis(values, axis + 1, 0)
    return np.asarray(values.reshape(len(values), -1).mean(axis=1)[:, None])


class _Axis:
    """Orthonormal functions of one variable, in a norm with a weight.

    First come the modes of the operator along this axis, with its coefficients averaged over the
    others. Then comes a function for each held end whose temperature is not zero.
    """

    def __init__(
        self, model: Model, axis: int, basis: Basis, potential: Expression, weight: Expression
    ) -> None:
        self._basis, domain = basis, model.domain
        functions = model.equation.diffusion[axis][axis], potential, weight
        lines = [domain.interfaces(f).lines(domain.axes[axis]) for f in functions]
        x, dx = composite(merged(basis.nodes, np.concatenate(lines)), basis.degree + 3)
        dx *= domain.measure.at(x, axis=axis)
        c, d, w = (_mean_across(domain, f, axis, x) for f in functions)
        plain, slopes = (np.sqrt(dx)[:, None] * basis.table(x, order) for order in (0, 1))
        values, rate = np.sqrt(w) * plain, d / w

        # The rows of a matrix whose square is K − min(rate) × M.
        rows = [np.sqrt(c) * slopes]
        if np.ptp(rate):
            rows.append(np.sqrt(rate - rate.min()) * values)
        changing: list[Array] = []  # a wall that changes in time is only in the preconditioner
        for support, transfer in model.boundary.transfers:
            if support.normal == axis:
                end = np.array([support.position])
                h = _mean_across(domain, transfer * support.indicator, axis, end)
                wall = np.sqrt(h * domain.measure.at(end, True, axis)) * basis.table(end)
                (changing if "t" in transfer.variables else rows).append(wall)
        factor = np.vstack(rows + changing)

        inside = basis.vanishing(*(model.boundary.holds(axis, end) for end in (0, 1)))
        lifted = [(basis.size - 1) * end for end in (0, 1) if model.lifts(axis, end)]
        order = np.append(inside, lifted).astype(np.intp)
        self.free = np.arange(len(order)) < len(inside)
        change = orthonormaliser(values[:, order])
        change[:, self.free] = diagonalising(factor[:, order], change[:, self.free])
        self.vectors = np.zeros((basis.size, len(order)))
        self.vectors[order] = change
        self.rates = ((factor @ self.vectors) ** 2).sum(axis=0) + rate.min()
        roots = np.vstack(rows) @ self.vectors
        self.stiffness = roots.T @ roots + rate.min() * np.eye(len(order))
        self.gram = None if weight is ONE else self.vectors.T @ plain.T @ plain @ self.vectors

    def table(self, x: Array, order: int = 0) -> Array:
        return self._basis.table_of(self.vectors, x, order)


class BoxElements:
    """`Elements`. If the axes separate, M is `capacity` × I, and K is `rates` off the walls."""

    def __init__(
        self,
        model: Model,
        grid: Sequence[Array],
        degrees: Sequence[int],
        lines: Sequence[Array] = (),
    ) -> None:
        """Quadratures follow `lines` too: the grid of the functions that are checked."""
        self.model, self._degrees = model, degrees
        self._lines = [merged(x, lines[a]) if lines else x for a, x in enumerate(grid)]
        equation, transfers = model.equation, model.boundary.transfers
        # The modes of the first axis can hold a potential, and those of a rod its capacity too.
        self._potential = equation.potential if equation.potential.variables <= {"x"} else ZERO
        weight = equation.capacity if model.dimension == 1 and equation.capacity.variables else ONE
        self._mass_is_scalar = weight is not ONE or not equation.capacity.variables
        capacities = evaluate(equation.capacity, scattered(model.domain.bounds, 64))
        self.capacity = float(capacities.mean()) if weight is ONE else 1.0
        bases = [Basis(Family("lagrange", p), x) for x, p in zip(grid, degrees, strict=True)]
        self.basis = GridBasis(tuple(bases))
        self._axes = axes = [
            _Axis(model, a, basis, ZERO if a else self._potential, weight)
            for a, basis in enumerate(bases)
        ]
        self.free = my_part(reduce(np.logical_and.outer, [a.free for a in axes], np.ones(1, bool)))
        self.shape = self.free.shape[1:]
        self.rates = summed_over_axes([axis.rates for axis in axes])

        self._steady_walls = [(s, h) for s, h in transfers if "t" not in h.variables]
        self.remainder = [(s, h) for s, h in transfers if "t" in h.variables]
        uniform_walls = all(s.indicator is ONE and not h.variables for s, h in self._steady_walls)
        self._by_axes = equation.separates and equation.symmetric and uniform_walls
        self.separable = self._by_axes and not self.remainder
        if self._potential is not equation.potential:
            self.remainder.append((BODY, equation.potential))
        diagonal = self.separable and not self.remainder
        self.decay_rates = self.rates / self.capacity if diagonal else None
        self._trace_solvers: dict[int, ShellSolver] = {}

    def quadrature(
        self, support: Support, *functions: Expression, dense: bool = False
    ) -> BoxQuadrature:
        domain = self.model.domain
        return BoxQuadrature(domain, self._lines, self._degrees, support, functions, dense)

    def coefficients(self, u: Array) -> Array:
        return allgather(over_space([axis.vectors for axis in self._axes], u), axis=1)

    def probes(self) -> Points:
        parts = (2 if self.model.dimension < 3 else 1) * max(self._degrees)
        first, *others = (divided(lines, parts) for lines in self._lines)
        return Lattice([first[share(len(first))], *others])

    def point_loads(self, x: Array) -> Array:
        loads = np.ones(len(x))
        for a, axis in enumerate(self._axes):
            loads = np.einsum("n...,nk->n...k", loads, axis.table(x[:, a]))
        return my_part(loads)

    def table(self, points: Points, derivative: int | None = None) -> ProductTable:
        x = [allgather(points.x[0].ravel()), *(x.ravel() for x in points.x[1:])]
        axes = enumerate(self._axes)
        return ProductTable([axis.table(x[a], int(a == derivative)) for a, axis in axes])

    def _sampled(self, support: Support, function: Expression) -> tuple[ProductTable, Array]:
        """The table and the weights of ∫ function × u ū over a support."""
        rule = self.quadrature(support, function)
        return self.table(rule.points), rule.weights(function, START)

    def mass(self, u: Array) -> Array:
        if self._mass_is_scalar:
            return u if self.capacity == 1 else self.capacity * u
        table, weights = self._capacity
        return table.test(weights * table.values(u))

    @cached_property
    def _capacity(self) -> tuple[ProductTable, Array]:
        return self._sampled(BODY, self.model.equation.capacity)

    def gram(self, u: Array) -> Array:
        gram = self._axes[0].gram
        return u if gram is None else over_space([gram], u)

    def project(self, load: Array) -> Array:
        gram = self._axes[0].gram
        return load if gram is None else over_space([np.linalg.inv(gram)], load)

    def stiffness(self, u: Array, adjoint: bool = False) -> Array:
        if self._by_axes:
            axes = enumerate(self._axes, start=1)
            return np.asarray(sum(along_divided(axis.stiffness, u, a) for a, axis in axes))
        load = np.zeros_like(u)
        values: dict[ProductTable, Array] = {}
        for test, weights, trial in self._integrands:
            test, trial = (trial, test) if adjoint else (test, trial)
            if trial not in values:
                values[trial] = trial.values(u)
            load += test.test(weights * values[trial])
        return load

    @cached_property
    def _integrands(self) -> list[tuple[ProductTable, Array, ProductTable]]:
        """K, as a sum of products: the test function's table, weights, and the table of u."""
        integrands = self.model.equation.integrands | {(None, None): self._potential}
        rule = self.quadrature(BODY, *integrands.values())
        tables = {a: self.table(rule.points, a) for a in (None, *range(self.model.dimension))}
        found = [
            (tables[test], rule.weights(c, START), tables[trial])
            for (test, trial), c in integrands.items()
            if not c.is_zero
        ]
        walls = (self._sampled(support, h) for support, h in self._steady_walls)
        return found + [(table, weights, table) for table, weights in walls]

    def trace(self, load: Array) -> Array:
        faces, diagonal = self._held_faces
        if len(load) not in self._trace_solvers:
            options = Options({"ksp_type": "cg", "ksp_rtol": 1e-13, "ksp_atol": 1e-300}, {})
            self._trace_solvers[len(load)] = ShellSolver("a wall's projection", load.size, options)

        def mass(flat: Array) -> Array:
            u = flat.reshape(load.shape)
            return np.asarray(~self.free * sum(face.test(w * face.values(u)) for face, w in faces))

        solver = self._trace_solvers[len(load)]
        u, _ = solver.solve(mass, lambda u: u.reshape(load.shape) / diagonal, load * ~self.free)
        return u.reshape(load.shape)

    @cached_property
    def _held_faces(self) -> tuple[list[tuple[ProductTable, Array]], Array]:
        """Their mass matrices, and the diagonal of the sum, with 1 added at the free unknowns."""
        faces = [self._sampled(support, ONE) for support in self.model.boundary.held_supports]
        diagonal = sum(ProductTable([t**2 for t in face.tables]).test(w) for face, w in faces)
        return faces, np.asarray(diagonal + self.free)
