"""The heat operator on a mesh: its UFL form, assembled by DOLFINx and factored by PETSc."""

from functools import cache
from typing import Any

import basix.ufl
import ufl

from heatmix.arrays import Array
from heatmix.elements.mesh_dofs import MeshDofs
from heatmix.elements.mesh_matrix import MeshMatrix
from heatmix.elements.resolvent import Resolvent
from heatmix.expressions.expression import ONE, Expression
from heatmix.forms.heat import HeatForm
from heatmix.model.model import Model
from heatmix.model.support import BODY
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.spaces.facet_sampling import FacetSampling
from heatmix.spaces.quadrature.mesh_rule import MeshRule
from heatmix.spaces.space import START


def _assembled(form: Any, matrix: MeshMatrix) -> MeshMatrix:
    # A matrix that DOLFINx made would be on the mesh's communicator, and would keep that alive.
    dolfinx.fem.petsc.assemble_matrix(matrix.petsc, compile_form(form))
    matrix.assemble()
    return matrix


class MeshOperator:
    """An `Operator`. It solves for real shifts only, as PETSc is real."""

    def __init__(self, model: Model, dofs: MeshDofs, rule: MeshRule) -> None:
        self.free, self.symmetric = dofs.off_held_walls(model), model.equation.symmetric
        terms = [(BODY, model.equation.potential), *model.boundary.transfers]
        self.remainder = [(support, g) for support, g in terms if "t" in g.variables]
        quadrature = {"points": rule.points, "weights": rule.unit_weights}
        element = basix.ufl.quadrature_element(dofs.mesh.shape, **quadrature)
        at_points = dolfinx.fem.functionspace(dofs.dolfinx_mesh, element)

        @cache
        def coefficient(function: Expression) -> Any:
            if function.is_zero or "t" in function.variables:
                return ufl.zero()
            if function.constant is not None:
                return dolfinx.fem.Constant(dofs.dolfinx_mesh, function.constant)
            values = dolfinx.fem.Function(at_points)
            density = rule.weights(function, ONE, START)[0] / rule.volumes
            values.x.array[at_points.dofmap.list[: len(dofs.cells)]] = density
            return values

        metadata = {f"quadrature_{key}": value for key, value in quadrature.items()}
        dx = ufl.Measure(
            "dx", dofs.dolfinx_mesh, metadata={"quadrature_rule": "custom", **metadata}
        )
        heat = HeatForm(model.equation, coefficient)
        y, phi = ufl.TrialFunction(dofs.functions), ufl.TestFunction(dofs.functions)
        self._mass = _assembled(heat.mass(y, phi) * dx, MeshMatrix(dofs))
        self._stiffness = _assembled(heat.stiffness(y, phi) * dx, self._mass.zeros_like())
        for support, transfer in model.boundary.transfers:
            if "t" not in transfer.variables:
                self._stiffness.add(
                    FacetSampling(model.domain, dofs, support, transfer).mass(transfer)
                )
        self._stiffness.assemble()

    def mass(self, u: Array) -> Array:
        return self._mass(u)

    def apply(self, u: Array, adjoint: bool = False) -> Array:
        return self._stiffness(u, adjoint and not self.symmetric)

    def resolvent(self, shift: float) -> Resolvent:
        """The solver of K + shift × M."""
        matrix = self._stiffness.plus(shift, self._mass)
        return Resolvent(matrix, self.free, "a time step", self.symmetric)

    def diagonal(self, shift: float) -> Array:
        """That of K + shift × M."""
        return self._stiffness.diagonal() + shift * self._mass.diagonal()
