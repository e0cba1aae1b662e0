"""The constraint for data that do not separate, and the modes that precondition it.

Pφ is formed at the lattice of Gauss points by sum factorisation, one term of L* at a time.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np
from scipy.linalg import eigh

from heatmix.arrays import Array
from heatmix.elements.contraction import along, galerkin_matrix, my_part, over_space, transposed
from heatmix.expressions.expression import ONE, Expression
from heatmix.formulations.strong import Conjugation
from heatmix.runtime.ranks import allreduce, broadcast, share
from heatmix.solvers.paper.tensor.constraint import Spectrum, Tables
from heatmix.spaces.box_space import BoxSpace

_ROTATED_MODES = 2000  # their dense eigenproblem takes about two seconds


class SampledConstraint:
    """For any coefficients, by the values of Pφ at the lattice of Gauss points."""

    def __init__(self, space: BoxSpace, tables: Tables, operator: Conjugation, r: float) -> None:
        equation, self._tables, self._r = space.model.equation, tables, r
        axes = range(space.model.dimension)
        terms: list[tuple[Expression, tuple[int, ...]]] = [
            (-(2 if i < j else 1) * equation.diffusion[i][j], (i, j))
            for i in axes
            for j in axes[i:]
        ]
        terms += [(-equation.adjoint_drift[i], (i,)) for i in axes]
        diffusion = [
            (tables.coefficient(c), tables.derivative(*d)) for c, d in terms if not c.is_zero
        ]
        others = operator.scale, operator.zeroth_order, equation.adjoint_potential
        scale, zeroth_order, potential = map(tables.coefficient, others)
        capacity = tables.coefficient(equation.capacity)
        weights = tables.time_rule.weights if len(potential) > 1 else None
        steady = np.average(potential, 0, weights, keepdims=True)
        zeroth_order = zeroth_order + scale * (potential - steady)
        spatial = [*diffusion, (steady, tables.derivative())]
        self.spectrum, self._couplings = _ritz_spectrum(
            space, tables, spatial, capacity, scale, zeroth_order
        )
        self._capacity = _mine(capacity)
        self._diffusion = [(_mine(c), derivative) for c, derivative in diffusion]
        self._steady = _mine(steady)
        self._scale = None if operator.scale is ONE else _mine(scale)
        self._zeroth_order = _mine(zeroth_order) if np.abs(zeroth_order).max() > 0 else None
        self._first_order = [
            (_mine(tables.coefficient(f)), tables.derivative(i))
            for i, f in enumerate(operator.first_order)
            if not f.is_zero
        ]

    def _image(self, u: Array) -> Array:
        tables = self._tables
        values = over_space(tables.derivative(), u)
        spatial = self._steady * values
        for c, derivative in self._diffusion:
            spatial += c * over_space(derivative, u)
        image = along(tables.time, spatial, 0)
        image -= along(tables.slope, self._capacity * values, 0)
        if self._scale is not None:
            image *= self._scale
        if self._zeroth_order is not None:
            image += self._zeroth_order * along(tables.time, values, 0)
        for c, derivative in self._first_order:
            image += c * along(tables.time, over_space(derivative, u), 0)
        return image

    def _transpose(self, image: Array) -> Array:
        tables = self._tables
        scaled = image if self._scale is None else self._scale * image
        spatial = along(tables.time.T, scaled, 0)
        values = self._steady * spatial - self._capacity * along(tables.slope.T, scaled, 0)
        if self._zeroth_order is not None:
            values += along(tables.time.T, self._zeroth_order * image, 0)
        load = over_space(transposed(tables.derivative()), values)
        for c, derivative in self._diffusion:
            load += over_space(transposed(derivative), c * spatial)
        for c, derivative in self._first_order:
            load += over_space(transposed(derivative), along(tables.time.T, c * image, 0))
        return load

    def apply(self, u: Array, lam: Array) -> tuple[Array, Array]:
        *in_space, in_time = self._tables.state
        image = self._image(u)
        bottom = over_space(transposed(in_space), along(-in_time.T, image, 0))
        image *= self._r
        image -= along(in_time, over_space(in_space, lam), 0)
        return self._transpose(image), bottom

    def residual(self, u: Array) -> float:
        image = self._image(u)
        return float(np.sqrt(allreduce(np.vdot(image, image))))

    def defects_among(self, counts: Sequence[int]) -> Array:
        return self._couplings


def _mine(coefficient: Array) -> Array:
    return coefficient if coefficient.shape[1] == 1 else my_part(coefficient)


def _slowest_box(rates: Sequence[Array], most: int) -> tuple[int, ...]:
    """How many modes of each axis to take, slowest first, for at most so many products."""
    counts = [1] * len(rates)
    # Past this rate, rounding in the square of the operator would blur the slowest modes.
    # Between insulated walls the slowest does not decay, and the next one sets the scale.
    limit = 3e4 * sum(max(r[0], abs(r[1]) / 4) for r in rates)
    for rate, axis in sorted((rate, axis) for axis, r in enumerate(rates) for rate in r[1:]):
        if rate < limit and prod(counts) // counts[axis] * (counts[axis] + 1) <= most:
            counts[axis] += 1
    return tuple(counts)


def _ritz_spectrum(
    space: BoxSpace,
    tables: Tables,
    spatial: Sequence[tuple[Array, list[Array]]],
    capacity: Array,
    scale: Array,
    zeroth_order: Array,
) -> tuple[Spectrum, Array]:
    """Diagonalise the operator in space on the slowest products of modes.

    A is tiny on true solutions of Pφ = 0 only, so modes that are merely of the right size would
    leave a condition number of order 1/ε. A capacity that varies leaves the modes apart in
    ∬(Pφ)²/C, which is equivalent to ∬(Pφ)², so that is the form which is modelled.
    """
    counts = _slowest_box([modes.rates for modes in space.modes], _ROTATED_MODES)
    lattice = (1, *(len(rule.points) for rule in tables.rules))
    rows = share(lattice[1])

    def gram(density: Array, left: Sequence[Array], right: Sequence[Array]) -> Array:
        a, b = ([t[:, :n] for t, n in zip(side, counts, strict=True)] for side in (left, right))
        a[0], b[0] = a[0][rows], b[0][rows]
        return galerkin_matrix(np.broadcast_to(density, lattice)[0, rows], a, b)

    terms = [(c, derivative) for c, derivative in spatial if c.any()]
    relative = capacity / capacity.mean()
    matrix = allreduce(sum(gram(c, tables.derivative(), derivative) for c, derivative in terms))
    square = allreduce(
        sum(
            gram((2 if i < j else 1) * a * b / relative, left, right)
            for i, (a, left) in enumerate(terms)
            for j, (b, right) in enumerate(terms[i:], start=i)
        )
    )
    square, symmetric = (square + square.T) / 2, (matrix + matrix.T) / 2
    shift = max(-(spatial[-1][0] / relative).min(), 0)  # so that the square keeps the modes apart
    values = tables.derivative()
    mass = allreduce(gram(relative, values, values)) if relative.size > 1 else None
    _, rotation = broadcast(
        eigh(square + 2 * shift * symmetric, mass, driver="evd" if mass is None else "gvd")
    )
    matrix, square = (rotation.T @ m @ rotation for m in (matrix, square))
    slow_rates = np.diag(matrix)
    crossed = slow_rates[:, None] * matrix
    couplings = square - crossed - crossed.T + np.diag(slow_rates**2)
    rates = reduce(np.add.outer, [modes.rates for modes in space.modes], np.zeros(1))
    defects = 0.1 * rates**2
    box = (slice(1), *(slice(n) for n in counts))
    rates += spatial[-1][0].mean()
    rates[box] = slow_rates.reshape(counts)
    defects[box] = np.maximum(np.diag(couplings), 0).reshape(counts)
    space_axes = tuple(range(1, len(lattice)))
    zeroth_order = zeroth_order / relative
    mean_scale, mean_zeroth = (f.mean(axis=space_axes)[:, None] for f in (scale, zeroth_order))
    per_rate = mean_scale * tables.time
    at_zero = mean_zeroth * tables.time - mean_scale * capacity.mean() * tables.slope
    unmodelled = zeroth_order.std(axis=space_axes)[:, None] * tables.time
    rates, defects = my_part(rates), my_part(defects)
    slowest = counts, rotation, matrix - np.diag(slow_rates)
    return Spectrum(rates, defects, per_rate, at_zero, unmodelled, *slowest), couplings
