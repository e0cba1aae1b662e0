"""The check's elements on a mesh. It assembles them itself, from Basix's tables and with no UFL."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.mesh_basis import locate
from heatmix.elements.mesh_dofs import CellTable, MeshDofs
from heatmix.elements.points import CellPoints, Points
from heatmix.elements.resolvent import Resolvent
from heatmix.expressions.expression import ONE, Expression
from heatmix.meshes.mesh import Mesh
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.verify.elements import Quadrature
from heatmix.verify.facet_quadrature import FacetQuadrature
from heatmix.verify.mesh_assembly import assemble
from heatmix.verify.mesh_quadrature import MeshQuadrature

_START = np.zeros(1)


class MeshElements:
    """`Elements` of one degree. Projections are solved to `rtol`."""

    def __init__(self, model: Model, mesh: Mesh, degree: int, rtol: float = 1e-13) -> None:
        self.model, self._dofs, self._rtol = model, MeshDofs(mesh, degree), rtol
        self.free = self._dofs.off_held_walls(model)
        self.shape: tuple[int, ...] = (self._dofs.size,)
        terms = [(BODY, model.equation.potential), *model.boundary.transfers]
        self.remainder = [(support, g) for support, g in terms if "t" in g.variables]
        self._gram, self._mass, self._stiffness = assemble(model, self._dofs)
        self._capacity = model.equation.capacity.constant or 1.0
        for support, transfer in model.boundary.transfers:
            if "t" not in transfer.variables:
                self._stiffness.add(self._on_wall(support, transfer))
        self._stiffness.assemble()

    def quadrature(
        self, support: Support, *functions: Expression, dense: bool = False
    ) -> Quadrature:
        dofs, model = self._dofs, self.model
        if support.on_wall:
            return FacetQuadrature(model, dofs, support, functions, dense)
        return MeshQuadrature(
            model, dofs.mesh, dofs.cells, dofs.degree, support.indicator, functions, dense
        )

    def probes(self) -> Points:
        dofs = self._dofs
        return CellPoints(dofs.mesh, dofs.cells, dofs.mesh.maps.lattice(dofs.degree))

    def point_loads(self, x: Array) -> Array:
        cells, reference, _ = locate(self._dofs.mesh, x)
        mine = self._dofs.positions[cells] >= 0
        points = CellPoints(self._dofs.mesh, cells[mine], reference[mine, None])
        return self.table(points).test(np.eye(len(x))[:, mine, None])

    def _on_wall(self, support: Support, function: Expression) -> Any:
        rule = self.quadrature(support, function)
        table = self.table(rule.points).matrix()
        return (table.T * rule.weights(function, _START).ravel()) @ table

    def table(self, points: Points) -> CellTable:
        assert isinstance(points, CellPoints)
        return CellTable(self._dofs, points)

    def gram(self, u: Array) -> Array:
        return self._gram(u)

    def mass(self, u: Array) -> Array:
        return self._capacity * self._mass(u)

    def stiffness(self, u: Array, transposed: bool = False) -> Array:
        return self._stiffness(u, transposed and not self.model.equation.symmetric)

    def project(self, load: Array) -> Array:
        diagonal, solver = self._projection
        rows = (solver.solve(lambda u: self.gram(u[None]), lambda u: u / diagonal, b) for b in load)
        return np.array([u for u, _ in rows])

    @cached_property
    def _projection(self) -> tuple[Array, ShellSolver]:
        options = Options({"ksp_type": "cg", "ksp_rtol": self._rtol, "ksp_atol": 1e-300}, {})
        (diagonal,) = self._gram.diagonal()
        return diagonal, ShellSolver("a projection", len(diagonal), options)

    def trace(self, load: Array) -> Array:
        return self._trace(load * ~self.free)

    @cached_property
    def _trace(self) -> Callable[[Array], Array]:
        mass = sum(self._on_wall(support, ONE) for support in self.model.boundary.held_supports)
        return self._dofs.on_walls(mass, ~self.free, "a projection on the walls")

    def diagonal(self, shift: float) -> Array:
        """That of K + shift × M."""
        return self._stiffness.diagonal() + shift * self._capacity * self._mass.diagonal()

    def resolvent(self, shift: float) -> Resolvent:
        """The solver of K + shift × M."""
        matrix = self._stiffness.plus(shift * self._capacity, self._mass)
        return Resolvent(matrix, self.free, "a step of the check", self.model.equation.symmetric)
