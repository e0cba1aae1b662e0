"""The rival that a FEniCSx user would pick: dolfinx-adjoint's gradient, and conjugate gradients.

It tapes Crank and Nicolson's steps, with a control at the middle of each. The unknown is ρ₀v in the
inner product of L², so the iterations are as few as HUM's, and fewer than those of L-BFGS. The
matrix is factorised once. The clock starts when the tape is made and its forms are compiled.
"""

import time
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from benchmarks import hum
from heatmix.problem.problem import model_of
from heatmix.runtime.fenics import compile_form, dolfinx

ONE_FACTORISATION = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_ordering_type": "nd",
    "ksp_reuse_preconditioner": True,
}


def taped(problem, cells, degree, steps):
    """½‖y(T)‖² as a function of the controls, the controls, and the region's mass matrix."""
    import dolfinx_adjoint

    space, wall, initial, inside = hum.discretised(problem, cells, degree)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    acting = np.flatnonzero(inside.x.array).astype(np.int32)
    region = dolfinx.mesh.meshtags(
        space.mesh, space.mesh.topology.dim, acting, np.ones_like(acting)
    )
    dx = ufl.Measure("dx", subdomain_data=region, metadata={"quadrature_degree": 2 * degree})
    before, after, heat, *controls = (dolfinx_adjoint.Function(space) for _ in range(steps + 3))
    before.interpolate(initial)
    dt = dolfinx.fem.Constant(space.mesh, problem.horizon / steps)

    def half_step(y):
        return dt / 2 * problem.diffusion * ufl.dot(ufl.grad(y), ufl.grad(v))

    step = dolfinx_adjoint.LinearProblem(
        (u * v + half_step(u)) * dx,
        (before * v - half_step(before)) * dx + dt * heat * v * dx(1),
        bcs=[dolfinx.fem.dirichletbc(0.0, wall, space)],
        u=after,
        petsc_options=ONE_FACTORISATION,
        adjoint_petsc_options=ONE_FACTORISATION,
    )
    return recorded(step, before, heat, controls, before**2 / 2 * dx, u * v * dx(1))


def recorded(step, before, load, controls, miss, mass):
    """Tape one step for each control, which it reads as `load`. Return what `minimised` takes."""
    import dolfinx_adjoint
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    for control in controls:
        dolfinx_adjoint.assign(control, load)
        dolfinx_adjoint.assign(step.solve(), before)
    miss = dolfinx_adjoint.assemble_scalar(miss)
    functional = pyadjoint.ReducedFunctional(miss, list(map(pyadjoint.Control, controls)))
    functional.step = step  # the tape refers to it only weakly
    mass = dolfinx.fem.assemble_matrix(compile_form(mass)).to_scipy()
    return functional, controls, sparse.csr_array(mass, copy=True)


def solve(problem, cells, degree, steps, rtol):
    """Return the cost, the final norm and the seconds."""
    dt = problem.horizon / steps
    inverse_square = model_of(problem).weight.inverse_square((), dt * (np.arange(steps) + 0.5))
    tape = taped(problem, cells, degree, steps)
    return minimised(*tape, inverse_square / dt, problem.epsilon, rtol)


def minimised(functional, controls, mass, squared_scales, epsilon, rtol, tuned=True):
    """The control of each step is its scale times the unknown."""
    steps, acting = len(controls), np.flatnonzero(mass.diagonal())
    scales = np.sqrt(squared_scales)[:, None]
    mass = mass[acting][:, acting]

    def miss(unknown):
        for control, values in zip(controls, scales * unknown.reshape(steps, -1), strict=True):
            control.x.array[acting] = values
        return float(functional(controls))

    def gradient(unknown):
        miss(unknown)
        loads = np.array([load.x.array[acting] for load in functional.derivative()])
        return (scales * loads).ravel() / epsilon

    def in_each_step(apply):
        return lambda unknown: apply(unknown.reshape(steps, -1).T).T.ravel()

    gradient(zero := np.zeros(steps * len(acting)))  # compiles the adjoint, and factorises it
    start, weighted = time.perf_counter(), in_each_step(mass.dot)
    # The library assembles the matrix anew for each step, though it never changes. That is spared.
    with patch("dolfinx.fem.petsc.assemble_matrix") if tuned else nullcontext():
        first, shape = gradient(zero), (len(zero),) * 2
        hessian = LinearOperator(shape, lambda u: weighted(u) + gradient(u) - first, dtype=float)
        riesz = LinearOperator(shape, in_each_step(hum.inverse(mass)), dtype=float)
        best, failed = cg(hessian, -first, rtol=rtol, M=riesz, maxiter=1000)
        final_norm = np.sqrt(2 * miss(best))
    if failed:
        raise RuntimeError("conjugate gradients did not converge")
    return np.sqrt(best @ weighted(best)), final_norm, time.perf_counter() - start
