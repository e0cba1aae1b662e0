"""The heat operator on a mesh: its UFL form, assembled by DOLFINx and factored by PETSc."""

from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import ufl
from scipy import sparse

from heatmix.arrays import Array
from heatmix.elements.mesh_dofs import MeshDofs
from heatmix.expressions.expression import ONE, Expression
from heatmix.forms.heat import HeatForm
from heatmix.model.model import Model
from heatmix.model.support import BODY
from heatmix.runtime.factorisation import Factorisation, summed_over_ranks
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.spaces.quadrature.mesh_rule import MeshRule
from heatmix.spaces.space import START, Map


class MeshOperator:
    """An `Operator`. Each rank keeps the matrices of its own cells."""

    exact = symmetric = True

    def __init__(self, model: Model, dofs: MeshDofs, free: Array, rule: MeshRule) -> None:
        self._dofs, self._free, potential = dofs, free, model.equation.potential
        self.remainder = [(BODY, potential)] if "t" in potential.variables else []
        quadrature = {"points": rule.points, "weights": rule.unit_weights}
        element = basix.ufl.quadrature_element(dofs.geometry.mesh.shape, **quadrature)
        at_points = dolfinx.fem.functionspace(dofs.mesh, element)

        @cache
        def coefficient(function: Expression) -> Any:
            if function.is_zero or "t" in function.variables:
                return ufl.zero()
            values = dolfinx.fem.Function(at_points)
            density = rule.weights(function, ONE, START)[0] / rule.volumes
            values.x.array[at_points.dofmap.list[: len(dofs.cells)]] = density
            return values

        metadata = {f"quadrature_{key}": value for key, value in quadrature.items()}
        dx = ufl.Measure("dx", dofs.mesh, metadata={"quadrature_rule": "custom", **metadata})
        heat = HeatForm(model.equation, coefficient)
        y, phi = ufl.TrialFunction(dofs.functions), ufl.TestFunction(dofs.functions)
        self._mass, self._stiffness = (
            self._assembled(form(y, phi) * dx) for form in (heat.mass, heat.stiffness)
        )

    def _assembled(self, form: Any) -> Any:
        matrix, size = dolfinx.fem.assemble_matrix(compile_form(form)), self._dofs.size_with_ghosts
        # The columns go on to unknowns that only other ranks' cells touch, and are zero there.
        whole = sparse.csr_array(matrix.to_scipy(ghosted=True), copy=True)
        return whole if whole.shape == (size, size) else whole[:size, :size]

    def mass(self, u: Array) -> Array:
        return self._dofs.product(self._mass, u)

    def apply(self, u: Array, adjoint: bool = False) -> Array:
        return self._dofs.product(self._stiffness.T if adjoint else self._stiffness, u)

    def shifted(self, z: complex, adjoint: bool = False) -> Map:
        dofs, free = self._dofs, self._free
        matrix = dofs.on_free(self._stiffness + z.real * self._mass, free)
        if not z.imag:
            factors = Factorisation(
                summed_over_ranks(matrix, dofs.numbers, dofs.size), "a time step", dofs.is_small
            )
            return lambda load: factors(free * load)
        # PETSc is real. With the imaginary rows negated, the real form is symmetric quasi-definite.
        pairs = sparse.kron(matrix, [[1, 0], [0, -1]], "csr")
        pairs += sparse.kron(dofs.on_free(self._mass, free), [[0, -z.imag], [-z.imag, 0]], "csr")
        numbers = (2 * dofs.numbers[:, None] + np.arange(2)).ravel()
        factors = Factorisation(
            summed_over_ranks(pairs, numbers, 2 * dofs.size), "a time step", dofs.is_small
        )
        return lambda load: factors(np.conj(free * load).view(float)).view(complex)
