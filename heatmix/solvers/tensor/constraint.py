"""The terms in Pφ, sum-factorised: r∬Pφ Pφ̄ − ∬Pφ̄ λ, and −∬Pφ λ̄.

φ is held in the eigenbasis of each axis of space, and λ in an orthonormal basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

from heatmix.arrays import Array
from heatmix.discretisation.adjoint_operator import AdjointOperator
from heatmix.discretisation.box_space import BoxSpace, orthonormaliser, separates, summed_over_axes
from heatmix.discretisation.contraction import (
    along,
    along_divided,
    galerkin_matrix,
    my_part,
    over_space,
    transposed,
)
from heatmix.discretisation.grid_rule import GridRule
from heatmix.discretisation.scheme import Scheme
from heatmix.problem.data import Data
from heatmix.problem.expression import ONE, Expression
from heatmix.runtime.ranks import agreed, share, total

ROTATED_MODES = 2000


@dataclass(frozen=True)
class Spectrum:
    """A model of P for the preconditioner: on a mode of rate μ it is `moving` + μ × `still`.

    Those two are tables in time, and `defects` is the square of what each mode's image has
    outside the mode. Where the data do not separate, the first `counts` modes of each axis give
    way to their combinations `rotation`, which are nearer to eigenfunctions.
    """

    rates: Array
    defects: Array
    still: Array
    moving: Array
    unmodelled: Array
    counts: tuple[int, ...] = ()
    rotation: Array | None = None


class Tables:
    """Both bases at the Gauss points, times the roots of the weights, so that sums integrate."""

    def __init__(self, space: BoxSpace, scheme: Scheme) -> None:
        *self.rules, self.time_rule = rules = scheme.equation_rules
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
            squares, turn = agreed(np.linalg.eigh(overlap @ overlap.T))
            self.state_changes[axis] = self.state_changes[axis] @ turn
            self._overlaps.append(np.clip(squares, 0, 1))
        self.state = [a @ b for a, b in zip(tables, self.state_changes, strict=True)]
        self._rule = GridRule(space.data, tuple(self.rules))

    def visibility(self) -> Array:
        """For each function of λ in space, about how much of it Pφ can reach.

        The Schur complement is near this over r. Along one axis P leads out of the space of φ,
        but not along two at once, so functions that sit on an edge of the box are seen poorly.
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


def has_constant_coefficients(data: Data, operator: AdjointOperator) -> bool:
    """Whether c is a constant diagonal matrix, and all else depends on time alone."""
    return (
        separates(data)
        and not any(c.variables for c in data.diffusion_entries)
        and all(f.variables <= {"t"} for f in (data.potential, operator.gain, operator.growth))
        and all(f.is_zero for f in operator.drift)
    )


class ModalConstraint:
    """For constant coefficients, where P acts on each mode almost alone."""

    def __init__(
        self, space: BoxSpace, tables: Tables, operator: AdjointOperator, r: float
    ) -> None:
        data, self._r = space.data, r
        gain, growth, potential = (
            tables.coefficient(f).reshape(-1, 1)
            for f in (operator.gain, operator.growth, data.potential)
        )
        still = gain * tables.time
        moving = (growth + gain * potential) * tables.time - gain * tables.slope
        self._inside, self._outside, self._defects, self._values, self._images = [], [], [], [], []
        for axis, modes in enumerate(space.modes):
            values, _, curvature = tables.space[axis]
            image = -(data.diffusion[axis][axis].constant or 0.0) * curvature
            inside = values.T @ image
            outside, defect = image - values @ inside, image - values * modes.rates
            self._inside.append(inside)
            self._outside.append(outside.T @ outside)
            self._defects.append(defect.T @ defect)
            self._values.append(tables.state[axis].T @ values)
            self._images.append(tables.state[axis].T @ image)
        rates = summed_over_axes([modes.rates for modes in space.modes])
        diagonal = summed_over_axes([np.diag(defect) for defect in self._defects])
        self.spectrum = Spectrum(rates, diagonal, still, moving, 0 * still)
        # Pφ is formed before it is squared, since its terms cancel. The triangle holds the two
        # tables in as few rows as can be.
        self._size = still.shape[1]
        triangle = np.linalg.qr(np.hstack([still, moving]), mode="r")
        self._still, self._moving = triangle[: self._size, : self._size], triangle[:, self._size :]
        self._state_still, self._state_moving = (tables.state[-1].T @ t for t in (still, moving))

    def _image(self, u: Array) -> tuple[Array, Array]:
        """(`still` u, and the part of Pu inside the modes)."""
        still, image = along(self._still, u, 0), along(self._moving, u, 0)
        image[: self._size] += _on_each_axis(self._inside, still)
        return still, image

    def apply(self, u: Array, lam: Array) -> tuple[Array, Array]:
        still, image = self._image(u)
        spatial = _on_each_axis(self._outside, still)
        spatial += _on_each_axis(transposed(self._inside), image[: self._size])
        top = along(self._r * self._still.T, spatial, 0)
        top += along(self._r * self._moving.T, image, 0)
        plain, operated = _both(transposed(self._values), transposed(self._images), lam)
        top -= along(self._state_moving.T, plain, 0)
        top -= along(self._state_still.T, operated, 0)
        bottom, waiting = along(-self._state_moving, u, 0), along(-self._state_still, u, 0)
        for axis in reversed(range(len(self._values))):
            bottom = along_divided(self._values[axis], bottom, axis + 1)
            bottom += along_divided(self._images[axis], waiting, axis + 1)
            if axis:
                waiting = along(self._values[axis], waiting, axis + 1)
        return top, bottom

    def residual(self, u: Array) -> float:
        still, image = self._image(u)
        outside = np.vdot(still, _on_each_axis(self._outside, still))
        return float(np.sqrt(abs(total(np.vdot(image, image) + outside))))

    def defects_among(self, counts: Sequence[int]) -> Array:
        """The defects, with their couplings, among the first modes of each axis."""
        matrix = np.zeros((prod(counts),) * 2)
        for axis, (defect, n) in enumerate(zip(self._defects, counts, strict=True)):
            before, after = np.eye(prod(counts[:axis])), np.eye(prod(counts[axis + 1 :]))
            matrix += np.kron(np.kron(before, defect[:n, :n]), after)
        return matrix


def _on_each_axis(matrices: Sequence[Array], u: Array) -> Array:
    """The sum of the matrices, each applied along its own axis."""
    result = along_divided(matrices[0], u, 1)
    for axis, matrix in enumerate(matrices[1:], start=2):
        result += along(matrix, u, axis)
    return result


def _both(values: Sequence[Array], images: Sequence[Array], u: Array) -> tuple[Array, Array]:
    """The product of the values on all axes, and its sum with each in turn replaced by the image."""
    plain, operated = along_divided(values[0], u, 1), along_divided(images[0], u, 1)
    for axis in range(1, len(values)):
        operated = along(values[axis], operated, axis + 1)
        operated += along(images[axis], plain, axis + 1)
        plain = along(values[axis], plain, axis + 1)
    return plain, operated


class SampledConstraint:
    """For any coefficients, by the values of Pφ at the lattice of Gauss points."""

    def __init__(
        self, space: BoxSpace, tables: Tables, operator: AdjointOperator, r: float
    ) -> None:
        data, self._tables, self._r = space.data, tables, r
        axes = range(data.dimension)
        terms = [(-(1 + (i < j)) * data.diffusion[i][j], (i, j)) for i in axes for j in axes[i:]]
        terms += [(-data.divergence_of_diffusion(i), (i,)) for i in axes]
        diffusion = [
            (tables.coefficient(c), tables.derivative(*d)) for c, d in terms if not c.is_zero
        ]
        gain, growth, potential = (
            tables.coefficient(f) for f in (operator.gain, operator.growth, data.potential)
        )
        steady = np.average(potential, 0, tables.time_rule.weights if len(potential) > 1 else None)[
            None
        ]
        growth = growth + gain * (potential - steady)
        spatial = [*diffusion, (steady, tables.derivative())]
        self.spectrum, self._couplings = _ritz_spectrum(space, tables, spatial, gain, growth)
        self._diffusion = [(_mine(c), derivative) for c, derivative in diffusion]
        self._steady, self._gain = _mine(steady), None if operator.gain is ONE else _mine(gain)
        self._growth = _mine(growth) if np.abs(growth).max() > 0 else None
        self._drift = [
            (_mine(tables.coefficient(f)), tables.derivative(i))
            for i, f in enumerate(operator.drift)
            if not f.is_zero
        ]

    def _image(self, u: Array) -> Array:
        tables = self._tables
        values = over_space(tables.derivative(), u)
        spatial = self._steady * values
        for c, derivative in self._diffusion:
            spatial += c * over_space(derivative, u)
        image = along(tables.time, spatial, 0)
        image -= along(tables.slope, values, 0)
        if self._gain is not None:
            image *= self._gain
        if self._growth is not None:
            image += self._growth * along(tables.time, values, 0)
        for c, derivative in self._drift:
            image += c * along(tables.time, over_space(derivative, u), 0)
        return image

    def _transpose(self, image: Array) -> Array:
        tables = self._tables
        gained = image if self._gain is None else self._gain * image
        spatial = along(tables.time.T, gained, 0)
        values = self._steady * spatial - along(tables.slope.T, gained, 0)
        if self._growth is not None:
            values += along(tables.time.T, self._growth * image, 0)
        load = over_space(transposed(tables.derivative()), values)
        for c, derivative in self._diffusion:
            load += over_space(transposed(derivative), c * spatial)
        for c, derivative in self._drift:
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
        return float(np.sqrt(total(np.vdot(image, image))))

    def defects_among(self, counts: Sequence[int]) -> Array:
        """The defects, with their couplings, among the rotated modes."""
        return self._couplings


type Constraint = ModalConstraint | SampledConstraint


def _mine(coefficient: Array) -> Array:
    return coefficient if coefficient.shape[1] == 1 else my_part(coefficient)


def slowest_box(rates: Sequence[Array], most: int) -> tuple[int, ...]:
    """How many modes of each axis to take, slowest first, for at most so many products."""
    counts = [1] * len(rates)
    # Past this rate, rounding in the square of the operator would blur the slowest modes.
    limit = 3e4 * sum(r[0] for r in rates)
    for rate, axis in sorted((rate, axis) for axis, r in enumerate(rates) for rate in r[1:]):
        if rate < limit and prod(counts) // counts[axis] * (counts[axis] + 1) <= most:
            counts[axis] += 1
    return tuple(counts)


def _ritz_spectrum(
    space: BoxSpace,
    tables: Tables,
    spatial: Sequence[tuple[Array, list[Array]]],
    gain: Array,
    growth: Array,
) -> tuple[Spectrum, Array]:
    """Diagonalise the operator in space on the slowest products of modes.

    A is tiny on true solutions of Pφ = 0 only, so modes that are merely of the right size would
    leave a condition number of order 1/ε.
    """
    counts = slowest_box([modes.rates for modes in space.modes], ROTATED_MODES)
    lattice = (1, *(len(rule.points) for rule in tables.rules))
    rows = share(lattice[1])

    def gram(density: Array, left: Sequence[Array], right: Sequence[Array]) -> Array:
        a, b = ([t[:, :n] for t, n in zip(side, counts, strict=True)] for side in (left, right))
        a[0], b[0] = a[0][rows], b[0][rows]
        return galerkin_matrix(np.broadcast_to(density, lattice)[0, rows], a, b)

    terms = [(c, derivative) for c, derivative in spatial if c.any()]
    matrix = total(sum(gram(c, tables.derivative(), derivative) for c, derivative in terms))
    square = total(
        sum(
            gram((1 + (i < j)) * a * b, left, right)
            for i, (a, left) in enumerate(terms)
            for j, (b, right) in enumerate(terms[i:], start=i)
        )
    )
    matrix, square = (matrix + matrix.T) / 2, (square + square.T) / 2
    shift = max(-spatial[-1][0].min(), 0)  # so that the square keeps the modes apart
    _, rotation = agreed(np.linalg.eigh(square + 2 * shift * matrix))
    matrix, square = (rotation.T @ m @ rotation for m in (matrix, square))
    slow_rates = np.diag(matrix)
    couplings = square - matrix * np.add.outer(slow_rates, slow_rates) + np.diag(slow_rates**2)
    rates = reduce(np.add.outer, [modes.rates for modes in space.modes], np.zeros(1))
    defects, box = 0.1 * rates**2, (0, *map(slice, counts))
    rates += spatial[-1][0].mean()
    rates[box] = slow_rates.reshape(counts)
    defects[box] = np.maximum(np.diag(couplings), 0).reshape(counts)
    space_axes = tuple(range(1, len(lattice)))
    mean_gain, mean_growth = (f.mean(axis=space_axes)[:, None] for f in (gain, growth))
    moving = mean_growth * tables.time - mean_gain * tables.slope
    unmodelled = growth.std(axis=space_axes)[:, None] * tables.time
    spectrum = Spectrum(
        my_part(rates),
        my_part(defects),
        mean_gain * tables.time,
        moving,
        unmodelled,
        counts,
        rotation,
    )
    return spectrum, couplings
