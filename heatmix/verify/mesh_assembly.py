"""The check's matrices on a mesh, from Basix's tables and a few cells at a time."""

from collections.abc import Callable

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.mesh_basis import lagrange
from heatmix.elements.mesh_dofs import MeshDofs
from heatmix.elements.mesh_matrix import MeshMatrix
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.model.model import Model
from heatmix.verify.mesh_quadrature import MeshQuadrature

_CHUNK = 1_000_000


def assemble(model: Model, dofs: MeshDofs) -> tuple[MeshMatrix, MeshMatrix, MeshMatrix]:
    """The plain mass matrix, M, and K without its walls. A constant capacity is left out of M."""
    cells, capacity = _CellMatrices(model, dofs), model.equation.capacity

    def filled(matrix: MeshMatrix, of: Callable[[Indices], Array]) -> MeshMatrix:
        for part in np.array_split(np.arange(len(dofs.cells)), cells.chunks):
            if len(part):
                matrix.add_cells(part, of(part))
        matrix.assemble()
        return matrix

    mass = gram = filled(MeshMatrix(dofs), lambda part: cells.mass(ONE, part))
    if capacity.constant is None:
        mass = filled(gram.zeros_like(), lambda part: cells.mass(capacity, part))
    return gram, mass, filled(gram.zeros_like(), cells.stiffness)


class _CellMatrices:
    def __init__(self, model: Model, dofs: MeshDofs) -> None:
        self._dofs, self._equation = dofs, (equation := model.equation)
        self._potential = ZERO if "t" in equation.potential.variables else equation.potential
        functions = (ONE, equation.capacity, self._potential, *equation.diffusion_entries)
        functions += tuple(equation.advection)
        rule = MeshQuadrature(model, dofs.mesh, dofs.cells, dofs.degree, ONE, functions, False)
        self._weights = {f: rule.weights(f, np.zeros(1))[0] for f in functions if not f.is_zero}
        self._reference, self._unit_weights = rule.points.reference, rule.unit_weights
        element = lagrange(dofs.mesh.shape, dofs.degree).basix_element
        tables = element.tabulate(1, self._reference)[..., 0]
        self._values, self._slopes = values, slopes = tables[0], tables[1:].transpose(1, 0, 2)
        self._products = (values[:, :, None] * values[:, None]).reshape(len(values), -1)
        self._couplings = np.tensordot(slopes.T * rule.unit_weights, slopes, 1).transpose(
            1, 2, 0, 3
        )
        self.chunks = len(dofs.cells) * slopes.size // _CHUNK + 1

    def _of(self, function: Expression, part: Indices) -> Array:
        if function.is_zero:
            return np.zeros((len(part), len(self._values)))
        return np.asarray(self._weights[function][part])

    def mass(self, function: Expression, part: Indices) -> Array:
        return np.asarray(self._of(function, part) @ self._products)

    def stiffness(self, part: Indices) -> Array:
        dofs, equation = self._dofs, self._equation
        inverse = np.linalg.inv(
            dofs.mesh.maps.mapped(
                dofs.cells[part, None],
                self._reference[:1] if dofs.mesh.maps.is_affine else self._reference,
            )[1]
        )
        cells = self._conduction(part, inverse)
        if not equation.symmetric:
            b = np.stack([self._of(entry, part) for entry in equation.advection], axis=2)
            along = b[:, :, None] @ inverse.swapaxes(2, 3) @ self._slopes
            cells += self._values.T @ along[:, :, 0]
        if not self._potential.is_zero:
            cells += self.mass(self._potential, part).reshape(cells.shape)
        return cells

    def _conduction(self, part: Indices, inverse: Array) -> Array:
        rows = [[self._of(entry, part) for entry in row] for row in self._equation.diffusion]
        c: Array = np.array(rows).transpose(2, 3, 0, 1)
        slopes, size = self._slopes, self._values.shape[1]
        density = c / self._unit_weights[:, None, None]
        if inverse.shape[1] == 1 and np.allclose(density, density[:, :1], 1e-14, 0):
            # One material in a straight cell, whose matrix is a sum of a few of the reference's.
            metric = inverse @ density[:, :1] @ inverse.swapaxes(2, 3)
            return np.tensordot(metric[:, 0], self._couplings, 2)
        flux = inverse @ c @ inverse.swapaxes(2, 3) @ slopes
        return np.asarray(slopes.reshape(-1, size).T @ flux.reshape(len(part), -1, size))
