"""Stokes flow on 32 × 32 squares: a checked `System` beside dolfinx-adjoint, at equal error.

Both have the same Taylor-Hood elements, so the error is that in time: the larger of those of the
cost and the final norm, against a solve to 1e-6. The rival is tuned as in `adjoint.py`, and is also
run as it comes, when it assembles and factorises at each step.
"""

import time
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from ufl import div, dx, grad, inner

import heatmix
from benchmarks import adjoint
from benchmarks.measuring import measure, table
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.libraries import WORLD

fem, mesh = dolfinx.fem, dolfinx.mesh

CELLS, HORIZON, EPSILON, VISCOSITY = 32, 0.5, 1e-3, 0.02
# Steps, the rtol of conjugate gradients, and whether it is tuned.
LADDER = ((30, 1e-4, True), (100, 1e-5, True), (300, 1e-6, True), (30, 1e-4, False))
MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}


def vortex(x):
    once, twice = np.sin(np.pi * x[:2]), np.sin(2 * np.pi * x[:2])
    return np.array([once[0] ** 2 * twice[1], -twice[0] * once[1] ** 2])


def discretised():
    square = mesh.create_unit_square(WORLD, CELLS, CELLS)
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    space = fem.functionspace(square, mixed_element(parts))
    velocities, _ = space.sub(0).collapse()
    walls = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
    dofs = fem.locate_dofs_topological((space.sub(0), velocities), 1, walls)
    cells = mesh.locate_entities(
        square, 2, lambda x: (abs(x[0] - 0.375) < 0.126) & (abs(x[1] - 0.5) < 0.251)
    )
    return SimpleNamespace(
        space=space,
        forces=fem.functionspace(square, parts[0]),
        bcs=[fem.dirichletbc(fem.Function(velocities), dofs, space.sub(0))],
        omega=dx(1, subdomain_data=mesh.meshtags(square, 2, cells, 1)),
    )


def figures(cost, final_norm, seconds):
    return {"norms": [cost, final_norm], "seconds": seconds}


def ours(tolerance):
    on = discretised()
    y, rate, v = fem.Function(on.space), fem.Function(on.space), fem.Function(on.forces)
    y.sub(0).interpolate(vortex)
    (u, p), (u_t, _), (w, q) = ufl.split(y), ufl.split(rate), ufl.TestFunctions(on.space)
    flow = inner(u_t, w) + VISCOSITY * inner(grad(u), grad(w)) - p * div(w) - q * div(u)
    system = heatmix.System(
        residual=flow * dx - inner(v, w) * on.omega,
        state=y,
        rate=rate,
        control=v,
        bcs=on.bcs,
        effort=inner(v, v) * on.omega,
        miss=inner(u, u) * dx,
        horizon=HORIZON,
        epsilon=EPSILON,
    )
    start = time.perf_counter()
    solution = heatmix.solve(system, tolerance=tolerance)
    return figures(solution.cost, solution.final_norm, time.perf_counter() - start)


def taped(steps, tuned):
    import dolfinx_adjoint

    on = discretised()
    options = adjoint.ONE_FACTORISATION | MUMPS | {"ksp_reuse_preconditioner": tuned}
    before, after = (dolfinx_adjoint.Function(on.space) for _ in range(2))
    force, *controls = (dolfinx_adjoint.Function(on.forces) for _ in range(steps + 1))
    start = fem.Function(on.space)
    start.sub(0).interpolate(vortex)
    before.x.array[:] = start.x.array
    (u, p), (w, q) = ufl.TrialFunctions(on.space), ufl.TestFunctions(on.space)
    old, dt = ufl.split(before)[0], fem.Constant(on.space.mesh, HORIZON / steps)

    def half_step(velocity):
        return dt / 2 * VISCOSITY * inner(grad(velocity), grad(w))

    step = dolfinx_adjoint.LinearProblem(
        (inner(u, w) + half_step(u) - p * div(w) - q * div(u)) * dx,
        (inner(old, w) - half_step(old)) * dx + dt * inner(force, w) * on.omega,
        bcs=on.bcs,
        u=after,
        petsc_options=options,
        adjoint_petsc_options=options,
    )
    mass = inner(ufl.TrialFunction(on.forces), ufl.TestFunction(on.forces)) * on.omega
    return adjoint.recorded(step, before, force, controls, inner(old, old) / 2 * dx, mass)


def rival(steps, rtol, tuned):
    dt = HORIZON / steps
    left = HORIZON - dt * (np.arange(steps) + 0.5)
    inverse_square = (left / (2 * HORIZON)) ** -3 * np.exp(-3 * HORIZON / left)
    tape = taped(steps, tuned)
    return figures(*adjoint.minimised(*tape, inverse_square / dt, EPSILON, rtol, tuned))


def run(_):
    reference = np.array(measure(ours, 1e-6)["norms"])  # which compiles, too
    runs = {"heatmix, checked to 1e-3": (mine := measure(ours, 1e-3))}
    for steps, rtol, tuned in LADDER if find_spec("dolfinx_adjoint") else ():
        name = f"dolfinx-adjoint, {'tuned' if tuned else 'as it comes'}, {steps} steps"
        runs[name] = measure(rival, steps, rtol, tuned)
    return compared(runs, reference, mine)


def compared(runs, reference, mine):
    rows = [
        [
            name,
            f"{np.abs(run['norms'] / reference - 1).max():.1e}",
            f"{run['seconds']:.1f} s",
            f"{run['seconds'] / mine['seconds']:.1f}",
            f"{run['megabytes']:.0f} MB",
        ]
        for name, run in runs.items()
    ]
    return table(["", "error", "time", "over heatmix's", "memory"], rows)
