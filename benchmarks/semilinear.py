"""y_t − 0.1 Δy + 5y³ = v on a square: a checked solve beside dolfinx-adjoint, at equal error.

The error is the larger of those of the cost and the final norm, against a solve to 1e-4. The rival
tapes Crank and Nicolson's steps on elements of degree 4, and runs L-BFGS in the inner product of
L². Its clock starts when the tape is made and its forms are compiled.
"""

import time
from importlib.util import find_spec

import numpy as np
import ufl
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize

import heatmix
from benchmarks import adjoint, hum
from benchmarks.measuring import measure
from benchmarks.stokes import compared, figures
from heatmix.problem.problem import model_of
from heatmix.runtime.fenics import dolfinx

LINEAR = heatmix.Problem(
    box=[[0, 1]] * 2,
    horizon=0.5,
    diffusion=0.1,
    initial="2*sin(pi*x)*sin(pi*y)",
    region=[[0.25, 0.5], [0.25, 0.75]],
    epsilon=1e-3,
)
LADDER = ((4, 25), (8, 50), (8, 100), (8, 200))  # cells on a side, and steps
NEWTON = {"snes_rtol": 1e-8, "snes_stol": 1e-6, "ksp_type": "preonly", "pc_type": "cholesky"}


def ours(tolerance):
    start = time.perf_counter()
    solution = heatmix.solve(LINEAR, source="-5*temp^3", tolerance=tolerance)
    return figures(solution.cost, solution.simulated_final_norm, time.perf_counter() - start)


def taped(cells, steps):
    import dolfinx_adjoint

    space, wall, initial, inside = hum.discretised(LINEAR, cells, 4)
    acting = np.flatnonzero(inside.x.array).astype(np.int32)
    region = dolfinx.mesh.meshtags(space.mesh, 2, acting, np.ones_like(acting))
    dx = ufl.Measure("dx", subdomain_data=region, metadata={"quadrature_degree": 9})
    before, after, heat, *controls = (dolfinx_adjoint.Function(space) for _ in range(steps + 3))
    before.interpolate(initial)
    dt, v = dolfinx.fem.Constant(space.mesh, LINEAR.horizon / steps), ufl.TestFunction(space)

    def half_step(y):
        return dt / 2 * (LINEAR.diffusion * ufl.dot(ufl.grad(y), ufl.grad(v)) + 5 * y**3 * v)

    step = dolfinx_adjoint.NonlinearProblem(
        ((after - before) * v + half_step(after) + half_step(before)) * dx - dt * heat * v * dx(1),
        after,
        bcs=[dolfinx.fem.dirichletbc(0.0, wall, space)],
        petsc_options=NEWTON | {"pc_factor_mat_ordering_type": "nd"},
        adjoint_petsc_options=adjoint.ONE_FACTORISATION | {"ksp_reuse_preconditioner": False},
    )
    mass = ufl.TrialFunction(space) * v * dx(1)
    return adjoint.recorded(step, before, heat, controls, before**2 / 2 * dx, mass)


def rival(cells, steps):
    dt, (functional, controls, mass) = LINEAR.horizon / steps, taped(cells, steps)
    inverse_square = model_of(LINEAR).weight.inverse_square((), dt * (np.arange(steps) + 0.5))
    scales, acting = np.sqrt(inverse_square / dt), np.flatnonzero(mass.diagonal())
    root = cholesky(mass[acting][:, acting].toarray())

    def objective(unknown):
        """The unknown's Euclidean norm is the cost."""
        values = solve_triangular(root, unknown.reshape(-1, steps)) * scales
        for control, column in zip(controls, values.T, strict=True):
            control.x.array[acting] = column
        miss = float(functional(controls)) / LINEAR.epsilon
        loads = np.transpose([load.x.array[acting] for load in functional.derivative()])
        slope = solve_triangular(root, loads * scales, "T").ravel() / LINEAR.epsilon
        return unknown @ unknown / 2 + miss, unknown + slope

    objective(zero := np.zeros(steps * len(acting)))  # which compiles the adjoint
    start = time.perf_counter()
    best = minimize(objective, zero, jac=True, method="L-BFGS-B", tol=1e-3 / steps**2)
    cost, seconds = np.linalg.norm(best.x), time.perf_counter() - start
    return figures(cost, np.sqrt(LINEAR.epsilon * (2 * best.fun - cost**2)), seconds)


def run(_):
    reference = np.array(measure(ours, 1e-4)["norms"])
    measure(ours, 1e-2)  # which compiles
    runs = {"heatmix, checked to 1e-2": (mine := measure(ours, 1e-2))}
    for cells, steps in LADDER if find_spec("dolfinx_adjoint") else ():
        runs[f"dolfinx-adjoint, {cells} × {cells} cells, {steps} steps"] = measure(
            rival, cells, steps
        )
    return compared(runs, reference, mine)
