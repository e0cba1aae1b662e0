"""Lagrange elements on a mesh: matrices from DOLFINx, distributed and factored by PETSc."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from scipy import sparse

from heatmix.arrays import Array, Indices
from heatmix.elements.field import SpaceBasis
from heatmix.elements.mesh_basis import MeshBasis, geometry_of
from heatmix.elements.mesh_dofs import CellPoints, CellTable, MeshDofs
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.forms import spatial
from heatmix.meshes.mesh import Mesh
from heatmix.model.model import ControlSupport, Model
from heatmix.runtime.factorisation import Factorisation, RowByRow, distributed, own_rows
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.runtime.krylov import Options, Owner, ShellSolver
from heatmix.runtime.libraries import WORLD, PETSc
from heatmix.runtime.ranks import allgather
from heatmix.spaces.quadrature.cut_cells import probes
from heatmix.spaces.quadrature.mesh_rule import MeshRule, has_interfaces_in_space, samples_per_axis
from heatmix.spaces.quadrature.subcells import meeting, narrow_boxes
from heatmix.spaces.space import START


class MeshSpace:
    """A `Space` of one degree on a mesh. A vector holds the unknowns off the boundary."""

    exact = True

    def __init__(self, model: Model, mesh: Mesh, degree: int) -> None:
        self.model, self.degree, self.geometry = model, degree, geometry_of(mesh)
        self.dofs, self._own = MeshDofs(mesh, degree), Owner()
        self.cells, self.unknowns = self.dofs.cells, self.dofs.index_map.size_global
        self._free = np.flatnonzero(~self.dofs.on_boundary())
        self.shape: tuple[int, ...] = (len(self._free),)
        self._small = self.dofs.is_small
        steady = "t" not in model.potential.variables
        self.other_potential = ZERO if steady else model.potential
        self._mass, self._stiffness = self._assemble(model.potential if steady else ZERO)
        self._products = [
            RowByRow(m, m.mult, None if self._small else m.matMult)
            for m in (self._mass, self._stiffness)
        ]

    def _assemble(self, potential: Expression) -> list[Any]:
        model, mesh, axes = self.model, self.dofs.mesh, range(self.model.dimension)
        cut = any(has_interfaces_in_space(model, f) for f in (*model.diffusion_entries, potential))
        rule = self._rule(self.cells, cut, for_data=cut)
        quadrature = {"points": rule.points, "weights": rule.unit_weights}
        element = basix.ufl.quadrature_element(self.geometry.mesh.shape, **quadrature)
        at_points = dolfinx.fem.functionspace(mesh, element)

        def coefficient(function: Expression) -> Any:
            values = dolfinx.fem.Function(at_points)
            density = rule.weights(function, ONE, START)[0] / rule.volumes
            values.x.array[at_points.dofmap.list[: len(self.cells)]] = density
            return values

        entries = {c: 0 if c.is_zero else coefficient(c) for c in model.diffusion_entries}
        diffusion = ufl.as_matrix([[entries[model.diffusion[i][j]] for j in axes] for i in axes])
        metadata = {f"quadrature_{key}": value for key, value in quadrature.items()}
        dx = ufl.Measure("dx", mesh, metadata={"quadrature_rule": "custom", **metadata})
        u, v = ufl.TrialFunction(self.dofs.functions), ufl.TestFunction(self.dofs.functions)
        rows = self.dofs.index_map.local_range[0] + self._free
        free = self._own(PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=WORLD))
        matrices = []
        for form in (
            spatial.mass(u, v, dx),
            spatial.stiffness(u, v, diffusion, coefficient(potential), dx),
        ):
            whole = dolfinx.fem.petsc.assemble_matrix(compile_form(form))
            whole.assemble()
            inner = whole.createSubMatrix(free, free)
            # These two are on the mesh's own communicator, which a matrix left to PETSc's garbage
            # collector would hold for ever. So they go now, and a copy on WORLD stays.
            matrices.append(self._own(distributed(own_rows(inner))))
            inner.destroy()
            whole.destroy()
        return matrices

    def _rule(self, cells: Indices, cut: bool, for_data: bool = True) -> MeshRule:
        """A rule for data has points to spare, since a low degree does not make the data smooth."""
        least = {1: 16, 2: 12, 3: 10 if len(self.geometry.cells) < 2000 else 0}[
            self.model.dimension
        ]
        degree = 4 * self.degree if cut else 2 * self.degree + 2
        return MeshRule(self.model, self.geometry, cells, max(degree, least * for_data))

    @property
    def basis(self) -> MeshBasis:
        return self.dofs.basis

    @cached_property
    def whole(self) -> "MeshSampling":
        return MeshSampling(self.dofs, self._free, ONE, self._rule(self.cells, False))

    def sampling(self, window: ControlSupport, function: Expression) -> "MeshSampling":
        support, geometry = window.support, self.geometry
        cut = has_interfaces_in_space(self.model, support) or has_interfaces_in_space(
            self.model, function
        )
        chosen = np.arange(len(self.cells))
        if "t" not in support.variables:
            d = self.model.dimension
            reference, _ = geometry.from_cube(
                probes(d, samples_per_axis(d, 4 * self.degree + 12) if cut else 2).reshape(d, 1, -1)
            )
            x = geometry.position(self.cells[:, None], reference)
            inside = support(
                list(np.moveaxis(x, -1, 0)), 0.0, geometry.mesh.original_cells[self.cells, None]
            )
            near, _ = meeting(
                geometry, geometry.nodes[self.cells], narrow_boxes(self.model, support, 0.0)
            )
            chosen = np.union1d(chosen[np.broadcast_to(inside, x.shape[:2]).any(axis=1)], near)
        return MeshSampling(self.dofs, self._free, support, self._rule(self.cells[chosen], cut))

    def mass(self, u: Array) -> Array:
        return self._products[0](u)

    def stiffness(self, u: Array) -> Array:
        return self._products[1](u)

    def project(self, load: Array) -> Array:
        diagonal, solver = self._projection
        rows = (
            solver.solve(lambda u: self.mass(u[None]), lambda u: u / diagonal, row) for row in load
        )
        return np.array([u for u, _ in rows])

    @cached_property
    def _projection(self) -> tuple[Array, ShellSolver]:
        options = Options({"ksp_type": "cg", "ksp_rtol": 1e-14, "ksp_atol": 1e-300}, {})
        diagonal = self._own(self._mass.getDiagonal()).array_r.copy()
        return diagonal, ShellSolver("a projection", len(diagonal), options)

    def shifted(self, z: complex) -> Callable[[Array], Array]:
        mass, stiffness = own_rows(self._mass), own_rows(self._stiffness)
        matrix = stiffness + z.real * mass
        if not z.imag:
            return Factorisation(distributed(matrix), "a time step", self._small)
        # PETSc is real. With the imaginary rows negated, the real form is symmetric quasi-definite.
        pairs = sparse.kron(matrix, [[1, 0], [0, -1]], "csr") + sparse.kron(
            mass, [[0, -z.imag], [-z.imag, 0]], "csr"
        )
        factors = Factorisation(distributed(pairs), "a time step", self._small)
        return lambda load: factors(np.conj(load).view(float)).view(complex)

    def coefficients(self, u: Array) -> Array:
        return allgather(_extended(u, self._free, self.dofs.size), axis=1)


def _extended(u: Array, free: Indices, size: int) -> Array:
    whole = np.zeros((len(u), size))
    whole[:, free] = u
    return whole


class MeshSampling:
    """A `Sampling` on some of this rank's cells."""

    def __init__(self, dofs: MeshDofs, free: Indices, support: Expression, rule: MeshRule) -> None:
        self._support, self._rule, self._free, self._size = support, rule, free, dofs.size
        self._points = CellPoints(dofs.geometry, rule.cells, rule.points)
        self._table = CellTable(dofs, self._points)
        self._steady = None if "t" in support.variables else rule.weights(ONE, support, START)

    def weights(self, function: Expression, times: Array) -> Array:
        if self._steady is not None and function.variables <= {"t"} and not function.is_opaque:
            return np.asarray(self._steady * function((), times[:, None, None]))
        return self._rule.weights(function, self._support, times)

    def values(self, u: Array) -> Array:
        return self._table.values(_extended(u, self._free, self._size))

    def test(self, weighted: Array) -> Array:
        return np.take(self._table.test(weighted), self._free, axis=1)

    def of(self, basis: SpaceBasis, coefficients: Array) -> Array:
        return self._points.of(basis, coefficients)
