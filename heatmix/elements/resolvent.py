"""Solve with K + σM on a mesh: by its factors, or by multigrid where those would be large."""

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.footprint import factor_entries, is_factorised
from heatmix.elements.mesh_basis import lagrange, tabulate
from heatmix.elements.mesh_dofs import MeshDofs
from heatmix.elements.mesh_matrix import MeshMatrix
from heatmix.runtime.factorisation import Factorisation
from heatmix.runtime.libraries import WORLD, PETSc
from heatmix.runtime.memory import budget
from heatmix.runtime.messages import progress
from heatmix.runtime.multigrid import Multigrid
from heatmix.runtime.ranks import allgather

# Ordinary meshes take 3 to 10 iterations. Past this many, the factors are cheaper if they fit.
_PATIENCE, _MOST_ITERATIONS = 60, 1000


class Resolvent:
    """The inverse of a matrix on the free unknowns. It takes the matrix over, and alters it.

    Its callers test their own residuals, so an inexact answer costs them time and never accuracy.
    """

    def __init__(self, matrix: MeshMatrix, free: Array, name: str, symmetric: bool) -> None:
        self._matrix, self._free, self._name, self._symmetric = matrix, free, name, symmetric
        dofs = matrix.dofs
        matrix.decouple(free)
        size, dimension = dofs.index_map.size_global, dofs.mesh.dimension
        self._may_factorise = 20 * factor_entries(size, dimension, 1) < budget() / 2
        self._solver: Factorisation | Multigrid
        if is_factorised(size, dimension):
            self._solver = self._factors()
        else:
            coarse = _from_vertices(dofs, free) if dofs.degree > 1 else None
            most = _PATIENCE if self._may_factorise else _MOST_ITERATIONS
            self._solver = Multigrid(matrix.petsc, coarse, symmetric, most)

    def _factors(self) -> Factorisation:
        small = self._matrix.dofs.is_small
        return Factorisation(self._matrix.petsc, self._name, small, self._symmetric)

    def __call__(self, loads: Array, rtol: float) -> Array:
        """Solve for each row of `loads`, at least to about this relative error."""
        loads = self._free * loads
        if isinstance(self._solver, Multigrid):
            found, converged = self._solver(loads, rtol)
            if converged or not self._may_factorise:
                return np.asarray(self._free * found)
            progress(f"  multigrid is slow for {self._name}, so its matrix is factorised")
            self._solver = self._factors()
        return self._solver(loads)


def _from_vertices(dofs: MeshDofs, free: Array) -> PETSc.Mat | None:
    """The interpolation from the free unknowns of degree 1, or None if there are none."""
    coarse = MeshDofs(dofs.mesh, 1)
    shape = dofs.mesh.shape
    table = tabulate(lagrange(shape, 1), lagrange(shape, dofs.degree).basix_element.points)
    corners = table.shape[1]
    kept = np.zeros(coarse.size_with_ghosts, bool)
    kept[coarse.dofmap] = dofs.with_ghosts(free.astype(float))[0, dofs.dofmap[:, :corners]] > 0
    counts = allgather(np.array([kept[: coarse.size].sum()]))
    if not counts.sum():
        return None
    own = counts[: WORLD.rank].sum() + np.cumsum(kept[: coarse.size]) - 1
    (numbers,) = coarse.with_ghosts(own[None].astype(float)).astype(PETSc.IntType)
    somewhere = np.empty(dofs.size_with_ghosts, np.intp)
    somewhere[dofs.dofmap.ravel()] = np.arange(dofs.dofmap.size)
    cells, places = np.divmod(somewhere[: dofs.size], dofs.dofmap.shape[1])
    vertices, values = coarse.dofmap[cells], table[places]
    used = kept[vertices] & (values > 1e-9)
    starts = np.append(0, np.cumsum(used.sum(axis=1))).astype(PETSc.IntType)
    sizes = (dofs.size, dofs.index_map.size_global), (counts[WORLD.rank], counts.sum())
    return PETSc.Mat().createAIJ(
        sizes, csr=(starts, numbers[vertices[used]], values[used]), comm=WORLD
    )
