"""The check's elements on a mesh. It assembles them itself, from Basix's tables and with no UFL."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from heatmix.arrays import Array
from heatmix.elements.mesh_basis import lagrange
from heatmix.elements.mesh_dofs import CellPoints, CellTable, MeshDofs
from heatmix.elements.points import Points
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.meshes.mesh import Mesh
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.factorisation import Factorisation, summed_over_ranks
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.verify.mesh_quadrature import MeshQuadrature

_START = np.zeros(1)
_CHUNK = 4_000_000


class MeshElements:
    """`Elements` of one degree. Each rank keeps the matrices of its own cells."""

    def __init__(self, model: Model, mesh: Mesh, degree: int) -> None:
        self.model, self._dofs = model, MeshDofs(mesh, degree)
        self.free = ~self._dofs.on_boundary()[None]
        self.shape: tuple[int, ...] = (self._dofs.size,)
        self.steady_potential = (
            ZERO if "t" in model.equation.potential.variables else model.equation.potential
        )
        self._mass, self._stiffness = self._assemble()

    def quadrature(self, support: Support, *functions: Expression) -> MeshQuadrature:
        dofs = self._dofs
        return MeshQuadrature(
            self.model, dofs.geometry, dofs.cells, dofs.degree, support.indicator, functions
        )

    def table(self, points: Points) -> CellTable:
        assert isinstance(points, CellPoints)
        return CellTable(self._dofs, points)

    def _assemble(self) -> list[Any]:
        model, dofs = self.model, self._dofs
        functions = (ONE, self.steady_potential, *model.equation.diffusion_entries)
        rule = self.quadrature(BODY, *functions)
        weights = {f: rule.weights(f, _START)[0] for f in functions if not f.is_zero}
        element = lagrange(dofs.geometry.mesh.shape, dofs.degree).basix_element
        tables = element.tabulate(1, rule.points.reference)[..., 0]
        values, slopes = tables[0], tables[1:].transpose(1, 0, 2)
        n, size = len(dofs.cells), values.shape[1]
        mass, stiffness = np.empty((2, n, size, size))
        for part in np.array_split(np.arange(n), n * slopes.size // _CHUNK + 1):
            zero = np.zeros((len(part), len(values)))

            def of(function: Expression) -> Array:
                return zero if function.is_zero else weights[function][part]  # noqa: B023

            inverse = np.linalg.inv(rule.jacobians(dofs.cells[part]))
            c = np.array(
                [[of(entry) for entry in row] for row in model.equation.diffusion]
            ).transpose(2, 3, 0, 1)
            flux = inverse @ c @ inverse.swapaxes(2, 3) @ slopes
            stiffness[part] = slopes.reshape(-1, size).T @ flux.reshape(
                len(part), slopes.size // size, size
            )
            if not self.steady_potential.is_zero:
                stiffness[part] += values.T @ (of(self.steady_potential)[:, :, None] * values)
            mass[part] = values.T @ (of(ONE)[:, :, None] * values)
        dofmap = dofs.dofmap.astype(np.int32)
        index = np.repeat(dofmap, size, axis=1).ravel(), np.tile(dofmap, size).ravel()
        shape = (dofs.size_with_ghosts,) * 2
        return [sparse.csr_array((cells.ravel(), index), shape) for cells in (mass, stiffness)]

    def mass(self, u: Array) -> Array:
        return self._dofs.product(self._mass, u)

    def stiffness(self, u: Array, transposed: bool = False) -> Array:
        return self._dofs.product(self._stiffness.T if transposed else self._stiffness, u)

    def project(self, load: Array) -> Array:
        diagonal, solver = self._projection
        rows = (solver.solve(lambda u: self.mass(u[None]), lambda u: u / diagonal, b) for b in load)
        return np.array([u for u, _ in rows])

    @cached_property
    def _projection(self) -> tuple[Array, ShellSolver]:
        options = Options({"ksp_type": "cg", "ksp_rtol": 1e-13, "ksp_atol": 1e-300}, {})
        (diagonal,) = self._dofs.summed(self._mass.diagonal()[None])
        return diagonal, ShellSolver("a projection", len(diagonal), options)

    def trace(self, load: Array) -> Array:
        raise NotImplementedError("no wall of a mesh is controlled")

    def diagonal(self, shift: float) -> Array:
        """That of K + shift × M."""
        return self._dofs.summed((self._stiffness.diagonal() + shift * self._mass.diagonal())[None])

    def resolvent(self, shift: float) -> Callable[[Array], Array]:
        """The solver of K + shift × M on the free unknowns."""
        dofs = self._dofs
        matrix = dofs.on_free(self._stiffness + shift * self._mass, self.free)
        whole = summed_over_ranks(matrix, dofs.numbers, dofs.size)
        return Factorisation(whole, "a step of the check", dofs.is_small)
