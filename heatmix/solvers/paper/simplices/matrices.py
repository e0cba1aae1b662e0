"""The matrices of formulation II on simplices, assembled by DOLFINx as they stand."""

import numpy as np
import ufl

from heatmix.arrays import Array, Indices
from heatmix.elements.mesh_basis import lagrange
from heatmix.elements.mesh_dofs import MeshDofs
from heatmix.elements.simplices import SimplexField, Simplices
from heatmix.formulations.formulation import Bilinear
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.runtime.libraries import PETSc
from heatmix.runtime.ranks import allgather
from heatmix.solvers.paper.cylinder.matrices import Assembled
from heatmix.solvers.paper.simplices.terms import SimplexTerms
from heatmix.spaces.quadrature.grid_rule import finite


class _Lagrange:
    """The `Unknowns` of a DOLFINx space. Those that are not `free` stay in the system, at zero."""

    def __init__(self, simplices: Simplices, dofs: MeshDofs, free: Array) -> None:
        self._simplices, self._dofs, self._free = simplices, dofs, free
        self.space, self.local_size = dofs.functions, dofs.size

    def spread(self, mine: Array, function: dolfinx.fem.Function) -> None:
        function.x.array[:] = self._dofs.with_ghosts(mine[None] * self._free)[0]

    def collect(self, assembled: Array) -> Array:
        return np.asarray(self._dofs.summed(assembled[None])[0] * self._free)

    def field(self, mine: Array) -> SimplexField:
        dofs = self._dofs
        return SimplexField(self._simplices, dofs.degree, dofs.basis.dofmap, allgather(mine))


class OnSimplices(Assembled[_Lagrange]):
    def __init__(self, model: Model, epsilon: float, scheme: Scheme) -> None:
        assert scheme.simplices is not None
        self._dofs = dofs = MeshDofs(scheme.simplices.mesh, scheme.degrees[0])
        self._terms = SimplexTerms(model, dofs, epsilon)
        held = np.zeros((1, dofs.size_with_ghosts))
        for support in model.boundary.held_supports:
            held[0, self._nodes_on(support)[0]] = 1
        held = dofs.summed(held)
        self._held = np.flatnonzero(dofs.with_ghosts(held)[0]).astype(np.int32)
        self.phi = self.lam = _Lagrange(scheme.simplices, dofs, held[0] == 0)
        self._temperatures = self._interpolated(model)
        super().__init__(model, scheme, self._terms)

    @property
    def dofs(self) -> int:
        return int(2 * self._dofs.index_map.size_global)

    def _nodes_on(self, support: Support) -> tuple[Indices, Array]:
        """The unknowns on each of this rank's facets in a support, and where they are."""
        dofs, (cells, facets) = self._dofs, self._terms.facets_of(support).T
        element = lagrange(dofs.mesh.shape, dofs.degree).basix_element
        local = np.array(element.entity_closure_dofs[-2])[facets]
        x = dofs.mesh.maps.position(cells[:, None], element.points[local])
        return dofs.dofmap[dofs.positions[cells, None], local], np.moveaxis(x, -1, 0)

    def _interpolated(self, model: Model) -> Array:
        """This rank's unknowns of λ on the held walls. Where two walls meet, they take the mean."""
        sums = np.zeros((2, self._dofs.size_with_ghosts))
        for wall in model.boundary.walls:
            for support in (support for support in wall.supports if support.held):
                numbers, (*x, t) = self._nodes_on(support)
                values = sum(f(x, model.domain.inner_time(t)) for f in wall.data)
                np.add.at(sums[0], numbers, values)
                np.add.at(sums[1], numbers, 1)
        total, count = self._dofs.summed(sums)
        return finite(total / np.maximum(count, 1))

    def matrix(self, bilinear: Bilinear, rows: _Lagrange, columns: _Lagrange) -> PETSc.Mat:
        """In the rows of the held walls B has the identity, and the other blocks have zero."""
        space = self._dofs.functions
        form = compile_form(bilinear(ufl.TrialFunction(space), ufl.TestFunction(space)))
        held = dolfinx.fem.dirichletbc(0.0, self._held, space)
        diagonal = 1.0 if bilinear is self.forms.b else 0.0
        matrix = dolfinx.fem.petsc.assemble_matrix(form, [held], diag=diagonal)
        matrix.assemble()
        return matrix

    def add_temperatures(self, state: dolfinx.fem.Function) -> None:
        state.x.array[:] += self._dofs.with_ghosts(self._temperatures[None])[0]

    def state(self, mine: Array) -> SimplexField:
        return self.lam.field(mine + self._temperatures)
