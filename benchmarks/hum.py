"""The baseline: penalised HUM, by conjugate gradients around a time-stepping solver.

It is a general finite-element code, and does not exploit a box. Lagrange elements in space;
L-stable steps of second order, with one sparse factorisation for all of them; Simpson's rule for
the weight. The forward steps are the transposes of the backward ones, so the Gramian is symmetric.
Its clock starts once its matrices are assembled.
"""

import time

import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from heatmix.elements.mesh_basis import serial_mesh
from heatmix.elements.meshing import grid_mesh
from heatmix.problem.problem import model_of
from heatmix.runtime.fenics import compile_form, dolfinx

GAMMA = 1 - np.sqrt(0.5)


def discretised(problem, cells, degree):
    """The space, its unknowns on the boundary, y₀ and the region's indicator, for DOLFINx."""
    model, fem = model_of(problem), dolfinx.fem
    body = model.domain.mesh or grid_mesh([np.linspace(0, 1, cells + 1)] * model.dimension)
    mesh, d = serial_mesh(body), model.dimension
    space, smooth = (fem.functionspace(mesh, ("Lagrange", p)) for p in (degree, degree + 2))
    initial, inside = fem.Function(smooth), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    initial.interpolate(lambda x: model.initial(x[:d]))
    order = np.asarray(mesh.topology.original_cell_index)
    centres = body.maps.nodes[order].mean(axis=1).T
    inside.x.array[:] = model.control_supports[0].indicator(centres, 0.0, order)
    mesh.topology.create_connectivity(d - 1, d)
    wall = fem.locate_dofs_topological(
        space, d - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology)
    )
    return space, wall, initial, inside


def inverse(matrix):
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def assemble(problem, space, wall, initial, inside):
    """The mass, stiffness and region matrices, and the load of y₀, off the boundary."""
    fem, degree = dolfinx.fem, space.ufl_element().degree
    free = np.setdiff1d(np.arange(space.dofmap.index_map.size_local), wall)
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=2 * degree + 2)
    forms = (u * v, problem.diffusion * ufl.dot(ufl.grad(u), ufl.grad(v)), inside * u * v)
    matrices = [
        sparse.csr_array(fem.assemble_matrix(compile_form(f * dx)).to_scipy())[free][:, free]
        for f in forms
    ]
    matrices[2].eliminate_zeros()
    return *matrices, fem.assemble_vector(compile_form(initial * v * dx)).array[free]


def solve(problem, cells, degree, steps, rtol):
    """Return the cost, the final norm and the seconds. `steps` is even."""
    mass, stiffness, region, load = assemble(problem, *discretised(problem, cells, degree))
    start, dt, epsilon = time.perf_counter(), problem.horizon / steps, problem.epsilon

    implicit = inverse(mass + GAMMA * dt * stiffness)
    explicit = mass - (1 - 2 * GAMMA) * dt * stiffness

    def backward(u):
        return implicit(mass @ implicit(explicit @ u))

    def forward(f):
        return explicit @ implicit(mass @ implicit(f))

    simpson = np.append(np.tile([4, 2], steps // 2)[:-1], 1) * dt / 3
    weights = simpson * model_of(problem).weight.inverse_square((), dt * np.arange(steps)[::-1])

    def penalised_gramian(final):
        states = [final]
        for _ in range(steps):
            states.append(backward(states[-1]))
        f = 0
        for source in (region @ np.transpose(states[:0:-1]) * weights[::-1]).T:
            f = forward(f + source)
        return f + epsilon * (mass @ final)

    for _ in range(steps):
        load = forward(load)
    operator, preconditioner = (
        LinearOperator(mass.shape, f, dtype=float) for f in (penalised_gramian, inverse(mass))
    )
    final, failed = cg(operator, -load, rtol=rtol, M=preconditioner, maxiter=5000)
    if failed:
        raise RuntimeError("conjugate gradients did not converge")
    penalty = epsilon * final @ (mass @ final)
    return np.sqrt(-final @ load - penalty), np.sqrt(epsilon * penalty), time.perf_counter() - start
