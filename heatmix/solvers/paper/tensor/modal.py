"""The constraint for constant coefficients, with no values at quadrature points."""

from collections.abc import Sequence
from math import prod

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import along, along_divided, summed_over_axes, transposed
from heatmix.formulations.strong import Conjugation
from heatmix.model.model import Model
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.paper.tensor.constraint import Spectrum, Tables
from heatmix.spaces.box_space import BoxSpace


def has_constant_coefficients(model: Model, operator: Conjugation) -> bool:
    """Whether C and a diagonal c are constant, nothing flows, and all else varies only in time."""
    equation = model.equation
    others = (equation.potential, operator.scale, operator.zeroth_order)
    return (
        equation.separates
        and equation.symmetric
        and not any(c.variables for c in (equation.capacity, *equation.diffusion_entries))
        and all(f.variables <= {"t"} for f in others)
        and all(f.is_zero for f in operator.first_order)
    )


class ModalConstraint:
    """For constant coefficients, where P acts on each mode almost alone."""

    def __init__(self, space: BoxSpace, tables: Tables, operator: Conjugation, r: float) -> None:
        model, self._r = space.model, r
        scale, zeroth_order, potential = (
            tables.coefficient(f).reshape(-1, 1)
            for f in (operator.scale, operator.zeroth_order, model.equation.potential)
        )
        per_rate = scale * tables.time
        storage = (model.equation.capacity.constant or 0.0) * tables.slope
        at_zero = (zeroth_order + scale * potential) * tables.time - scale * storage
        self._inside, self._outside, self._defects, self._values, self._images = [], [], [], [], []
        for axis, modes in enumerate(space.modes):
            values, _, curvature = tables.space[axis]
            image = -(model.equation.diffusion[axis][axis].constant or 0.0) * curvature
            inside = values.T @ image
            outside, defect = image - values @ inside, image - values * modes.rates
            self._inside.append(inside)
            self._outside.append(outside.T @ outside)
            self._defects.append(defect.T @ defect)
            self._values.append(tables.state[axis].T @ values)
            self._images.append(tables.state[axis].T @ image)
        rates = summed_over_axes([modes.rates for modes in space.modes])
        diagonal = summed_over_axes([np.diag(defect) for defect in self._defects])
        self.spectrum = Spectrum(rates, diagonal, per_rate, at_zero, 0 * per_rate)
        # Pφ is formed before it is squared, since its terms cancel. The triangle holds the two
        # tables in as few rows as can be.
        self._size = per_rate.shape[1]
        triangle = np.linalg.qr(np.hstack([per_rate, at_zero]), mode="r")
        self._per_rate = triangle[: self._size, : self._size]
        self._at_zero = triangle[:, self._size :]
        self._state_per_rate = tables.state[-1].T @ per_rate
        self._state_at_zero = tables.state[-1].T @ at_zero

    def _image(self, u: Array) -> tuple[Array, Array]:
        """(`per_rate` u, and the part of Pu inside the modes)."""
        per_rate, image = along(self._per_rate, u, 0), along(self._at_zero, u, 0)
        image[: self._size] += _on_each_axis(self._inside, per_rate)
        return per_rate, image

    def apply(self, u: Array, lam: Array) -> tuple[Array, Array]:
        per_rate, image = self._image(u)
        spatial = _on_each_axis(self._outside, per_rate)
        spatial += _on_each_axis(transposed(self._inside), image[: self._size])
        top = along(self._r * self._per_rate.T, spatial, 0)
        top += along(self._r * self._at_zero.T, image, 0)
        plain, operated = _both(transposed(self._values), transposed(self._images), lam)
        top -= along(self._state_at_zero.T, plain, 0)
        top -= along(self._state_per_rate.T, operated, 0)
        bottom, undiffused = along(-self._state_at_zero, u, 0), along(-self._state_per_rate, u, 0)
        for axis in reversed(range(len(self._values))):
            bottom = along_divided(self._values[axis], bottom, axis + 1)
            bottom += along_divided(self._images[axis], undiffused, axis + 1)
            if axis:
                undiffused = along(self._values[axis], undiffused, axis + 1)
        return top, bottom

    def residual(self, u: Array) -> float:
        per_rate, image = self._image(u)
        outside = np.vdot(per_rate, _on_each_axis(self._outside, per_rate))
        return float(np.sqrt(abs(allreduce(np.vdot(image, image) + outside))))

    def defects_among(self, counts: Sequence[int]) -> Array:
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
    """The product of the values on all axes, and its sum with each in turn replaced."""
    plain, operated = along_divided(values[0], u, 1), along_divided(images[0], u, 1)
    for axis in range(1, len(values)):
        operated = along(values[axis], operated, axis + 1)
        operated += along(images[axis], plain, axis + 1)
        plain = along(values[axis], plain, axis + 1)
    return plain, operated
