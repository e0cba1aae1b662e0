"""The check's elements on a box: products of the modes of each axis."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import solve_triangular

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along_divided, my_part, over_space, transposed
from heatmix.elements.family import Family
from heatmix.elements.nodes import divided, merged
from heatmix.elements.points import Lattice, Points
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.ranks import allgather, broadcast, share
from heatmix.verify.box_quadrature import BoxQuadrature
from heatmix.verify.elements import START
from heatmix.verify.gauss import composite


class _Axis:
    """Orthonormal functions of one variable, in a norm with a weight.

    First come the modes of the operator along this axis, with its coefficients averaged over the
    others. Then comes a function for each held end whose temperature is not zero.
    """

    def __init__(
        self, model: Model, axis: int, basis: Basis, potential: Expression, weight: Expression
    ) -> None:
        self.basis, diffusion, name = (
            basis,
            model.equation.diffusion[axis][axis],
            model.domain.axes[axis],
        )
        lines = [model.domain.interfaces(f).lines(name) for f in (diffusion, potential, weight)]
        x, weights = composite(merged(basis.nodes, np.concatenate(lines)), basis.degree + 3)
        others = [
            composite(np.linspace(*ends, 4), 4)[0] for ends in model.domain.bounds.limits[:-1]
        ]

        def mean(function: Expression, at: Array = x) -> Array:
            lattice = Lattice([*others[:axis], at, *others[axis + 1 :]])
            values = np.moveaxis(
                lattice.evaluate(function, np.array([model.horizon / 2])), axis + 1, 0
            )
            return np.asarray(values.reshape(len(values), -1).mean(axis=1)[:, None])

        plain, rate = np.sqrt(weights)[:, None] * basis.table(x), mean(potential) / mean(weight)
        values = np.sqrt(mean(weight)) * plain
        # The rows of a matrix whose square is K − min(rate) × M.
        rows = [np.sqrt(weights[:, None] * mean(diffusion)) * basis.table(x, 1)]
        rows += [np.sqrt(rate - rate.min()) * values] * bool(np.ptp(rate))
        changing: list[Array] = []  # a wall that changes in time is only in the preconditioner
        for support, transfer in model.boundary.transfers:
            if support.normal == axis:
                end = np.array([support.position])
                row = np.sqrt(mean(transfer * support.indicator, end)) * basis.table(end)
                (changing if "t" in transfer.variables else rows).append(row)
        held = [(basis.size - 1) * end for end in (0, 1) if model.boundary.holds(axis, end)]
        inside, factor = np.setdiff1d(np.arange(basis.size), held), np.vstack(rows + changing)
        order = np.append(inside, [i for i in held if model.lifts(axis, int(i > 0))]).astype(
            np.intp
        )
        # Gram and Schmidt's process in this order leaves the first functions zero at those ends.
        triangle = np.linalg.qr(values[:, order], mode="r")
        change = solve_triangular(triangle, np.eye(len(order)), check_finite=False)
        # Singular values, unlike eigenvalues, keep the slow modes of a graded grid.
        square = np.linalg.qr(factor[:, order] @ change[:, : len(inside)], mode="r")
        change[:, : len(inside)] = change[:, : len(inside)] @ np.linalg.svd(square)[2].T
        self.vectors = np.zeros((basis.size, len(order)))
        self.vectors[order] = broadcast(change)
        self.rates = ((factor @ self.vectors) ** 2).sum(axis=0) + rate.min()
        roots = np.vstack(rows) @ self.vectors
        self.stiffness = roots.T @ roots + rate.min() * np.eye(len(order))
        self.free = np.arange(len(order)) < len(inside)
        self.gram = None if weight is ONE else self.vectors.T @ plain.T @ plain @ self.vectors

    def table(self, x: Array, order: int = 0) -> Array:
        return np.asarray(self.basis.table(x, order) @ self.vectors)


class _BoxTable:
    def __init__(self, tables: list[Array]) -> None:
        self.tables = tables

    def values(self, u: Array) -> Array:
        return over_space(self.tables, u)

    def test(self, weighted: Array) -> Array:
        return over_space(transposed(self.tables), weighted)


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
        self.model, self._degrees, equation = model, degrees, model.equation
        self._lines = [merged(x, lines[a]) if lines else x for a, x in enumerate(grid)]
        # The modes of the first axis can hold a potential, and those of a rod its capacity too.
        self._potential = equation.potential if equation.potential.variables <= {"x"} else ZERO
        weight = equation.capacity if model.dimension == 1 and equation.capacity.variables else ONE
        self._uniform = weight is not ONE or not equation.capacity.variables
        self.capacity = (
            float(evaluate(equation.capacity, scattered(model.domain.bounds, 64)).mean())
            if weight is ONE
            else 1.0
        )
        self._axes = [
            _Axis(
                model,
                a,
                Basis(Family("lagrange", degree), nodes),
                ZERO if a else self._potential,
                weight,
            )
            for a, (nodes, degree) in enumerate(zip(grid, degrees, strict=True))
        ]
        self.free = my_part(
            reduce(np.logical_and.outer, [a.free for a in self._axes], np.ones(1, bool))
        )
        self.shape, self._trace_solvers = self.free.shape[1:], dict[int, ShellSolver]()
        self.rates = my_part(reduce(np.add.outer, [axis.rates for axis in self._axes], np.zeros(1)))
        self.remainder = [
            (support, h) for support, h in model.boundary.transfers if "t" in h.variables
        ]
        self.remainder += [(BODY, equation.potential)] * (self._potential is not equation.potential)
        steady = [(support, h) for support, h in model.boundary.transfers if "t" not in h.variables]
        plain_walls = all(support.indicator is ONE and not h.variables for support, h in steady)
        self._by_axes = equation.separates and equation.symmetric and plain_walls
        self.separable = self._by_axes and len(steady) == len(model.boundary.transfers)

    def quadrature(
        self, support: Support, *functions: Expression, dense: bool = False
    ) -> BoxQuadrature:
        return BoxQuadrature(
            self.model.domain, self._lines, self._degrees, support, functions, dense
        )

    def probes(self) -> Points:
        parts = (2 if self.model.dimension < 3 else 1) * max(self._degrees)
        first, *others = (divided(lines, parts) for lines in self._lines)
        return Lattice([first[share(len(first))], *others])

    def point_loads(self, x: Array) -> Array:
        loads = np.ones(len(x))
        for a, axis in enumerate(self._axes):
            loads = np.einsum("n...,nk->n...k", loads, axis.table(x[:, a]))
        return my_part(loads)

    def table(self, points: Points, derivative: int | None = None) -> _BoxTable:
        x = [allgather(points.x[0].ravel()), *(x.ravel() for x in points.x[1:])]
        return _BoxTable(
            [axis.table(x[a], int(a == derivative)) for a, axis in enumerate(self._axes)]
        )

    def mass(self, u: Array) -> Array:
        if self._uniform:
            return u if self.capacity == 1 else self.capacity * u
        table, weights = self._capacity
        return table.test(weights * table.values(u))

    @cached_property
    def _capacity(self) -> tuple[_BoxTable, Array]:
        rule = self.quadrature(BODY, capacity := self.model.equation.capacity)
        return self.table(rule.points), rule.weights(capacity, START)

    def gram(self, u: Array) -> Array:
        gram = self._axes[0].gram
        return u if gram is None else over_space([gram], u)

    def project(self, load: Array) -> Array:
        gram = self._axes[0].gram
        return load if gram is None else over_space([np.linalg.inv(gram)], load)

    def stiffness(self, u: Array, transposed: bool = False) -> Array:
        if self._by_axes:
            axes = enumerate(self._axes, start=1)
            return np.asarray(sum(along_divided(axis.stiffness, u, a) for a, axis in axes))
        load, values = np.zeros_like(u), dict[_BoxTable, Array]()
        for test, weights, trial in self._integrands:
            test, trial = (trial, test) if transposed else (test, trial)
            if trial not in values:
                values[trial] = trial.values(u)
            load += test.test(weights * values[trial])
        return load

    @cached_property
    def _integrands(self) -> list[tuple[_BoxTable, Array, _BoxTable]]:
        """K, as products of what is tested, weights, and what is taken of u."""
        model, equation, axes = self.model, self.model.equation, range(self.model.dimension)
        rule = self.quadrature(
            BODY, self._potential, *equation.diffusion_entries, *equation.advection
        )
        values, slopes = self.table(rule.points), [self.table(rule.points, axis) for axis in axes]
        terms = [(slopes[i], equation.diffusion[i][j], slopes[j]) for i in axes for j in axes]
        terms += [(values, equation.advection[j], slopes[j]) for j in axes]
        terms.append((values, self._potential, values))
        found = [(test, rule.weights(c, START), trial) for test, c, trial in terms if not c.is_zero]
        for support, transfer in model.boundary.transfers:
            if "t" not in transfer.variables:
                table = self.table((rule := self.quadrature(support, transfer)).points)
                found.append((table, rule.weights(transfer, START), table))
        return found

    def trace(self, load: Array) -> Array:
        faces, diagonal = self._faces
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
    def _faces(self) -> tuple[list[tuple[_BoxTable, Array]], Array]:
        rules = [self.quadrature(support) for support in self.model.boundary.held_supports]
        faces = [(self.table(rule.points), rule.weights(ONE, START)) for rule in rules]
        diagonal = sum(_BoxTable([t**2 for t in face.tables]).test(w) for face, w in faces)
        return faces, np.asarray(diagonal + self.free)
