"""The check's elements on a box: products of the modes of each axis."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import solve_triangular

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import my_part, over_space, transposed
from heatmix.elements.family import Family
from heatmix.elements.nodes import merged
from heatmix.elements.points import Lattice, Points
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.ranks import allgather, broadcast
from heatmix.verify.box_quadrature import BoxQuadrature
from heatmix.verify.gauss import composite

_START = np.zeros(1)


class _Axis:
    """Orthonormal functions of one variable.

    First come the modes of the operator along this axis, with its coefficients averaged over the
    others. Then comes a function for each end whose temperature is not zero.
    """

    def __init__(
        self, model: Model, axis: int, nodes: Array, degree: int, potential: Expression
    ) -> None:
        self.basis = basis = Basis(Family("lagrange", degree), nodes)
        diffusion, name = model.equation.diffusion[axis][axis], model.space[axis]
        lines = [model.interfaces(f).lines(name) for f in (diffusion, potential)]
        x, weights = composite(merged(nodes, np.concatenate(lines)), degree + 3)
        others = [composite(np.linspace(*ends, 4), 4)[0] for ends in model.bounds.limits[:-1]]
        lattice = Lattice([*others[:axis], x, *others[axis + 1 :]])

        def mean(function: Expression) -> Array:
            values = np.moveaxis(lattice.evaluate(function, _START), axis + 1, 0)
            return np.asarray(values.reshape(len(values), -1).mean(axis=1))

        values = np.sqrt(weights)[:, None] * basis.table(x)
        slopes = np.sqrt(weights * mean(diffusion))[:, None] * basis.table(x, 1)
        least = mean(potential).min()
        if potential.variables:  # the rows of a matrix whose square is K − least × M
            slopes = np.vstack([slopes, np.sqrt(mean(potential) - least)[:, None] * values])
        inside = np.arange(1, basis.size - 1)
        lifted = [
            0 if w.position == nodes[0] else basis.size - 1
            for w in model.control_supports
            if w.normal == axis
        ]
        order = np.append(inside, lifted).astype(np.intp)
        # Gram and Schmidt's process in this order leaves the first functions zero at the ends.
        triangle = np.linalg.qr(values[:, order], mode="r")
        change = solve_triangular(triangle, np.eye(len(order)), check_finite=False)
        # Singular values, unlike eigenvalues, keep the slow modes of a graded grid.
        factor = np.linalg.qr(slopes[:, order] @ change[:, : len(inside)], mode="r")
        change[:, : len(inside)] = change[:, : len(inside)] @ np.linalg.svd(factor)[2].T
        self.vectors = np.zeros((basis.size, len(order)))
        self.vectors[order] = broadcast(change)
        self.rates = ((slopes @ self.vectors) ** 2).sum(axis=0) + least
        self.free = np.arange(len(order)) < len(inside)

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
    """`Elements` in which M is the identity, and K is `rates` if the axes separate."""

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
        # Along the first axis, the modes can hold a potential that depends on nothing else.
        self.steady_potential = (
            model.equation.potential if model.equation.potential.variables <= {"x"} else ZERO
        )
        self._axes = [
            _Axis(model, a, nodes, degree, ZERO if a else self.steady_potential)
            for a, (nodes, degree) in enumerate(zip(grid, degrees, strict=True))
        ]
        self.free = my_part(
            reduce(np.logical_and.outer, [a.free for a in self._axes], np.ones(1, bool))
        )
        self.shape = self.free.shape[1:]
        self.rates = my_part(reduce(np.add.outer, [axis.rates for axis in self._axes], np.zeros(1)))
        self.separable = all(
            c.variables <= {name} if i == j else c.is_zero
            for i, (name, row) in enumerate(zip(model.space, model.equation.diffusion, strict=True))
            for j, c in enumerate(row)
        )

    def quadrature(self, support: Support, *functions: Expression) -> BoxQuadrature:
        return BoxQuadrature(self.model, self._lines, self._degrees, support, functions)

    def table(self, points: Points, derivative: int | None = None) -> _BoxTable:
        x = [allgather(points.x[0].ravel()), *(x.ravel() for x in points.x[1:])]
        return _BoxTable(
            [axis.table(x[a], int(a == derivative)) for a, axis in enumerate(self._axes)]
        )

    def mass(self, u: Array) -> Array:
        return u

    def project(self, load: Array) -> Array:
        return load

    def stiffness(self, u: Array, transposed: bool = False) -> Array:
        load = np.zeros_like(u)
        for trial, parts in self._integrands:
            values = trial.values(u)
            for test, weights in parts:
                load += test.test(weights * values)
        return load

    @cached_property
    def _integrands(self) -> list[tuple[_BoxTable, list[tuple[_BoxTable, Array]]]]:
        """K: each derivative of u, with those that it is tested against and their weights."""
        model, axes = self.model, range(self.model.dimension)
        rule = self.quadrature(BODY, self.steady_potential, *model.equation.diffusion_entries)
        terms: dict[int | None, dict[int | None, Expression]]
        terms = {j: {i: model.equation.diffusion[i][j] for i in axes} for j in axes}
        terms[None] = {None: self.steady_potential}
        tables = {axis: self.table(rule.points, axis) for axis in terms}
        found = (
            (j, [(tables[i], rule.weights(c, _START)) for i, c in row.items() if not c.is_zero])
            for j, row in terms.items()
        )
        return [(tables[j], parts) for j, parts in found if parts]

    def trace(self, load: Array) -> Array:
        faces, diagonal, solver = self._faces

        def mass(flat: Array) -> Array:
            u = flat.reshape(1, *self.shape)
            return np.asarray(~self.free * sum(face.test(w * face.values(u)) for face, w in faces))

        rows = (solver.solve(mass, lambda u: u / diagonal, row)[0] for row in load * ~self.free)
        return np.reshape(list(rows), load.shape)

    @cached_property
    def _faces(self) -> tuple[list[tuple[_BoxTable, Array]], Array, ShellSolver]:
        rules = [self.quadrature(support) for support in self.model.control_supports]
        faces = [(self.table(rule.points), rule.weights(ONE, _START)) for rule in rules]
        diagonal = sum(_BoxTable([t**2 for t in face.tables]).test(w) for face, w in faces)
        options = Options({"ksp_type": "cg", "ksp_rtol": 1e-13, "ksp_atol": 1e-300}, {})
        solver = ShellSolver("a projection on the walls", self.free.size, options)
        return faces, np.ravel(diagonal + self.free), solver
