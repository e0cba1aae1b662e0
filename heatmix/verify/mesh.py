"""The check's elements on a mesh. It assembles them itself, from Basix's tables and with no UFL."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import basix
import numpy as np
from scipy import sparse

from heatmix.arrays import Array, Indices
from heatmix.elements.facets import FacetMaps
from heatmix.elements.mesh_basis import lagrange
from heatmix.elements.mesh_dofs import CellPoints, CellTable, MeshDofs
from heatmix.elements.points import Points
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.meshes.mesh import Mesh
from heatmix.model.model import Model
from heatmix.model.support import BODY, Support
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.verify.elements import Quadrature
from heatmix.verify.facet_quadrature import FacetQuadrature
from heatmix.verify.mesh_quadrature import MeshQuadrature

_START = np.zeros(1)
_CHUNK = 4_000_000


class MeshElements:
    """`Elements` of one degree. Each rank keeps the matrices of its own cells."""

    def __init__(self, model: Model, mesh: Mesh, degree: int) -> None:
        self.model, self._dofs = model, MeshDofs(mesh, degree)
        self.free = self._dofs.off_held_walls(model)
        self.shape: tuple[int, ...] = (self._dofs.size,)
        terms = [(BODY, model.equation.potential), *model.transfers]
        self.remainder = [(support, g) for support, g in terms if "t" in g.variables]
        self._gram, self._mass, self._stiffness = self._assemble()
        for support, transfer in model.transfers:
            if "t" not in transfer.variables:
                self._stiffness += self._on_wall(support, transfer)

    def quadrature(
        self, support: Support, *functions: Expression, dense: bool = False
    ) -> Quadrature:
        dofs, model = self._dofs, self.model
        if support.on_wall:
            facets = FacetMaps(dofs.geometry, dofs.own_facets(model, support))
            return FacetQuadrature(model, facets, dofs.degree, support.indicator, functions, dense)
        return MeshQuadrature(
            model, dofs.geometry, dofs.cells, dofs.degree, support.indicator, functions, dense
        )

    def probes(self) -> Points:
        geometry, degree = self._dofs.geometry, self._dofs.degree
        lattice = basix.create_lattice(
            geometry.cell_type, degree, basix.LatticeType.equispaced, True
        )
        return CellPoints(geometry, self._dofs.cells, np.asarray(lattice))

    def point_loads(self, x: Array) -> Array:
        cells, reference, _ = self._dofs.geometry.locate(x)
        mine = self._dofs.positions[cells] >= 0
        points = CellPoints(self._dofs.geometry, cells[mine], reference[mine, None])
        return self.table(points).test(np.eye(len(x))[:, mine, None])

    def _on_wall(self, support: Support, function: Expression) -> Any:
        rule = self.quadrature(support, function)
        table = self.table(rule.points).matrix()
        return (table.T * rule.weights(function, _START).ravel()) @ table

    def table(self, points: Points) -> CellTable:
        assert isinstance(points, CellPoints)
        return CellTable(self._dofs, points)

    def _assemble(self) -> list[Any]:
        """The plain mass matrix, M and K."""
        model, dofs, equation = self.model, self._dofs, self.model.equation
        potential = ZERO if "t" in equation.potential.variables else equation.potential
        functions = (
            ONE,
            equation.capacity,
            potential,
            *equation.diffusion_entries,
            *equation.advection,
        )
        rule = MeshQuadrature(model, dofs.geometry, dofs.cells, dofs.degree, ONE, functions, False)
        weights = {f: rule.weights(f, _START)[0] for f in functions if not f.is_zero}
        element = lagrange(dofs.geometry.mesh.shape, dofs.degree).basix_element
        tables = element.tabulate(1, rule.points.reference)[..., 0]
        values, slopes, size = tables[0], tables[1:].transpose(1, 0, 2), tables.shape[2]
        products = (values[:, :, None] * values[:, None]).reshape(len(values), -1)
        scaled = equation.capacity.constant is not None
        sums = [SummedCells(dofs) for _ in range(2 if scaled else 3)]
        for part in np.array_split(
            np.arange(len(dofs.cells)), len(dofs.cells) * slopes.size // _CHUNK + 1
        ):
            of = defaultdict(
                partial(np.zeros, (len(part), len(values))),
                {f: w[part] for f, w in weights.items()},
            )
            inverse = np.linalg.inv(rule.jacobians(dofs.cells[part]))
            c = np.array([[of[entry] for entry in row] for row in equation.diffusion]).transpose(
                2, 3, 0, 1
            )
            flux = inverse @ c @ inverse.swapaxes(2, 3) @ slopes
            cells = slopes.reshape(-1, size).T @ flux.reshape(len(part), slopes.size // size, size)
            if not equation.symmetric:
                b = np.stack([of[entry] for entry in equation.advection], axis=2)[:, :, None]
                cells += values.T @ (b @ inverse.swapaxes(2, 3) @ slopes)[:, :, 0]
            if not potential.is_zero:
                cells += (of[potential] @ products).reshape(cells.shape)
            for total, each in zip(
                sums,
                (cells, of[ONE] @ products, None if scaled else of[equation.capacity] @ products),
                strict=False,
            ):
                total.add(part, each)
        stiffness, gram, *mass = (total.matrix() for total in sums)
        return [gram, mass[0] if mass else None, stiffness]

    def gram(self, u: Array) -> Array:
        return self._dofs.product(self._gram, u)

    def mass(self, u: Array) -> Array:
        if self._mass is None:
            return np.asarray((self.model.equation.capacity.constant or 1.0) * self.gram(u))
        return self._dofs.product(self._mass, u)

    def _shifted(self, shift: float) -> Any:
        if self._mass is None:
            return (
                self._stiffness
                + shift * (self.model.equation.capacity.constant or 1.0) * self._gram
            )
        return self._stiffness + shift * self._mass

    def stiffness(self, u: Array, transposed: bool = False) -> Array:
        return self._dofs.product(self._stiffness.T if transposed else self._stiffness, u)

    def project(self, load: Array) -> Array:
        diagonal, solver = self._projection
        rows = (solver.solve(lambda u: self.gram(u[None]), lambda u: u / diagonal, b) for b in load)
        return np.array([u for u, _ in rows])

    @cached_property
    def _projection(self) -> tuple[Array, ShellSolver]:
        options = Options({"ksp_type": "cg", "ksp_rtol": 1e-13, "ksp_atol": 1e-300}, {})
        (diagonal,) = self._dofs.summed(self._gram.diagonal()[None])
        return diagonal, ShellSolver("a projection", len(diagonal), options)

    def trace(self, load: Array) -> Array:
        return self._trace(load * ~self.free)

    @cached_property
    def _trace(self) -> Callable[[Array], Array]:
        mass = sum(self._on_wall(support, ONE) for support in self.model.held_supports)
        return self._dofs.factorised(mass, ~self.free, "a projection on the walls")

    def diagonal(self, shift: float) -> Array:
        """That of K + shift × M."""
        mass = (
            self._gram.diagonal() * (self.model.equation.capacity.constant or 1.0)
            if self._mass is None
            else self._mass.diagonal()
        )
        return self._dofs.summed((self._stiffness.diagonal() + shift * mass)[None])

    def resolvent(self, shift: float) -> Callable[[Array], Array]:
        """The solver of K + shift × M on the free unknowns."""
        symmetric = self.model.equation.symmetric
        return self._dofs.factorised(
            self._shifted(shift), self.free, "a step of the check", symmetric
        )


class SummedCells:
    """Adds up the matrices of cells, a few at a time so that they are never all held."""

    def __init__(self, dofs: MeshDofs) -> None:
        self._dofmap, self._shape = dofs.dofmap.astype(np.int32), (dofs.size_with_ghosts,) * 2
        self._sums: list[Any] = []

    def add(self, cells: Indices, matrices: Any) -> None:
        dofmap, size = self._dofmap[cells], self._dofmap.shape[1]
        index = np.repeat(dofmap, size, axis=1).ravel(), np.tile(dofmap, size).ravel()
        self._sums.append(sparse.csr_array((matrices.ravel(), index), self._shape))
        while len(self._sums) > 1 and self._sums[-2].nnz < 2 * self._sums[-1].nnz:
            self._sums.append(self._sums.pop() + self._sums.pop())

    def matrix(self) -> Any:
        return reduce(add, reversed(self._sums))
