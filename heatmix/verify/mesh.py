"""The check's elements on a mesh.

Their matrices come from the same forms as the solver's, but are assembled anew, for their own
degree and with the check's own quadrature.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.mesh_basis import locate
from heatmix.elements.mesh_dofs import CellTable, MeshDofs, MeshNodes
from heatmix.elements.points import CellPoints, Points, SpaceBasis
from heatmix.expressions.expression import Expression
from heatmix.meshes.mesh import Mesh
from heatmix.model.model import Model
from heatmix.model.nonlinear import NonlinearTerm
from heatmix.model.support import BODY, Support
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.ranks import allgather
from heatmix.spaces.mesh_operator import MeshOperator
from heatmix.spaces.mesh_terms import MeshTerm, mesh_terms
from heatmix.verify.elements import Quadrature
from heatmix.verify.mesh_quadrature import FacetQuadrature, MeshQuadrature


class MeshElements:
    """`Elements` of one degree. Projections are solved to `rtol`."""

    decay_rates: Array | None = None

    def __init__(self, model: Model, mesh: Mesh, degree: int, rtol: float = 1e-13) -> None:
        self.model, self._rtol = model, rtol
        self._dofs = dofs = MeshDofs(mesh, degree)
        self.shape: tuple[int, ...] = (dofs.size,)
        steady = (f for f in model.equation.coefficients if "t" not in f.variables)
        body = MeshQuadrature(model, dofs, BODY, *steady)
        self.operator = MeshOperator(model, dofs, body, partial(FacetQuadrature, model, dofs))
        self.free, self.remainder = self.operator.free, self.operator.remainder
        self.mass, self.stiffness = self.operator.mass, self.operator.apply
        self.trace = self.operator.trace

    @cached_property
    def nodes(self) -> MeshNodes:
        return MeshNodes(self._dofs)

    def terms(self, terms: Sequence[NonlinearTerm]) -> list[MeshTerm]:
        body = MeshQuadrature(self.model, self._dofs, BODY)
        walls = partial(FacetQuadrature, self.model, self._dofs)
        return mesh_terms(terms, self.model, self._dofs, body, walls)

    def quadrature(
        self, support: Support, *functions: Expression, dense: bool = False
    ) -> Quadrature:
        kind = FacetQuadrature if support.on_wall else MeshQuadrature
        return kind(self.model, self._dofs, support, *functions, dense=dense)

    @property
    def basis(self) -> SpaceBasis:
        return self._dofs.basis

    def coefficients(self, u: Array) -> Array:
        return allgather(u, axis=1)

    def probes(self) -> Points:
        dofs = self._dofs
        return CellPoints(dofs.mesh, dofs.cells, dofs.mesh.maps.lattice(dofs.degree))

    def point_loads(self, x: Array) -> Array:
        cells, reference, _ = locate(self._dofs.mesh, x)
        mine = self._dofs.positions[cells] >= 0
        points = CellPoints(self._dofs.mesh, cells[mine], reference[mine, None])
        return self.table(points).test(np.eye(len(x))[:, mine, None])

    def table(self, points: Points) -> CellTable:
        assert isinstance(points, CellPoints)
        return CellTable(self._dofs, points)

    def gram(self, u: Array) -> Array:
        matrix, factor = self.operator.gram
        return factor * matrix(u)

    def project(self, load: Array) -> Array:
        diagonal, solver = self._projection
        rows = (solver.solve(lambda u: self.gram(u[None]), lambda u: u / diagonal, b) for b in load)
        return np.array([u for u, _ in rows])

    @cached_property
    def _projection(self) -> tuple[Array, ShellSolver]:
        """Conjugate gradients, and the diagonal that preconditions them."""
        options = Options({"ksp_type": "cg", "ksp_rtol": self._rtol, "ksp_atol": 1e-300}, {})
        matrix, factor = self.operator.gram
        return factor * matrix.diagonal()[0], ShellSolver("a projection", self._dofs.size, options)
