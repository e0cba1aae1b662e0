"""Systems in UFL that the tests share. Each function returns the keys of a `heatmix.System`."""

import basix.ufl
import numpy as np
import ufl
from ufl import div, dx, grad, inner

from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.libraries import WORLD

fem, meshes = dolfinx.fem, dolfinx.mesh


def region(mesh, inside):
    """The measure of the cells whose middles are inside."""
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    cells = cells[inside(meshes.compute_midpoints(mesh, dim, cells).T)]
    return dx(1, subdomain_data=meshes.meshtags(mesh, dim, cells, np.ones_like(cells)))


def held(space, value=None):
    """A condition on the whole boundary, for a space or a part of one. By default it is zero."""
    mesh = space.mesh
    mesh.topology.create_connectivity(dim := mesh.topology.dim - 1, dim + 1)
    facets = meshes.exterior_facet_indices(mesh.topology)
    if not space.component():
        dofs = fem.locate_dofs_topological(space, dim, facets)
        return fem.dirichletbc(fem.Function(space) if value is None else value, dofs)
    alone, _ = space.collapse()
    dofs = fem.locate_dofs_topological((space, alone), dim, facets)
    return fem.dirichletbc(fem.Function(alone) if value is None else value, dofs, space)


def rod(cells=20, degree=4, control=("DG", 4), ends=(0.2, 0.5), more=lambda y, w: 0):
    """The paper's benchmark, with `more` terms."""
    mesh = meshes.create_unit_interval(WORLD, cells)
    space = fem.functionspace(mesh, ("P", degree))
    y, rate, v = (
        fem.Function(space),
        fem.Function(space),
        fem.Function(fem.functionspace(mesh, control)),
    )
    y.interpolate(lambda x: np.sin(np.pi * x[0]))
    w, omega = ufl.TestFunction(space), region(mesh, lambda x: (ends[0] < x[0]) & (x[0] < ends[1]))
    residual = (rate * w + 0.1 * inner(grad(y), grad(w)) + more(y, w)) * dx - v * w * omega
    return {
        **{"residual": residual, "state": y, "rate": rate, "control": v, "bcs": [held(space)]},
        **{"effort": v * v * omega, "miss": y * y * dx, "horizon": 0.5, "epsilon": 1e-4},
    }


def cascade(cells=20):
    """p_t = 0.1 p_xx + v and q_t = 0.23 q_xx + 4p, on a vector space."""
    mesh = meshes.create_unit_interval(WORLD, cells)
    space = fem.functionspace(mesh, ("P", 4, (2,)))
    y, rate, v = (
        fem.Function(space),
        fem.Function(space),
        fem.Function(fem.functionspace(mesh, ("DG", 4))),
    )
    y.interpolate(lambda x: np.array([np.sin(np.pi * x[0]), x[0] * (1 - x[0])]))
    w, omega = ufl.TestFunction(space), region(mesh, lambda x: (x[0] > 0.2) & (x[0] < 0.5))
    conduction = 0.1 * y[0].dx(0) * w[0].dx(0) + 0.23 * y[1].dx(0) * w[1].dx(0)
    residual = (inner(rate, w) + conduction - 4 * y[0] * w[1]) * dx - v * w[0] * omega
    return {
        **{"residual": residual, "state": y, "rate": rate, "control": v, "bcs": [held(space)]},
        **{"effort": v * v * omega, "miss": inner(y, y) * dx, "horizon": 0.5, "epsilon": 1e-4},
    }


def stokes(cells=8, degrees=(2, 1), wall=None):
    """A vortex in the unit square, with no slip and so with a pressure free up to a constant."""
    mesh = meshes.create_unit_square(WORLD, cells, cells)
    velocity = basix.ufl.element("P", "triangle", degrees[0], shape=(2,))
    pressure = basix.ufl.element("P", "triangle", degrees[1])
    space = fem.functionspace(mesh, basix.ufl.mixed_element([velocity, pressure]))
    y, rate, v = (
        fem.Function(space),
        fem.Function(space),
        fem.Function(fem.functionspace(mesh, velocity)),
    )

    def vortex(x):
        (a, b), (c, d) = np.sin(np.pi * x[:2]), np.sin(2 * np.pi * x[:2])
        return np.array([a * a * d, -c * b * b])

    y.sub(0).interpolate(vortex)
    (u, p), (u_t, _), (w, q) = ufl.split(y), ufl.split(rate), ufl.TestFunctions(space)
    omega = region(mesh, lambda x: (abs(x[0] - 0.375) < 0.125) & (abs(x[1] - 0.5) < 0.25))
    residual = (inner(u_t, w) + 0.02 * inner(grad(u), grad(w)) - p * div(w) - q * div(u)) * dx
    value = fem.Function(space.sub(0).collapse()[0])
    if wall:
        value.interpolate(wall)
    return {
        **{"residual": residual - inner(v, w) * omega, "state": y, "rate": rate, "control": v},
        **{
            "effort": inner(v, v) * omega,
            "miss": inner(u, u) * dx,
            "horizon": 0.5,
            "epsilon": 1e-3,
        },
        "bcs": [held(space.sub(0), value)],
    }


def lump(square=None, **numbers):
    """A body at one temperature: y' = (a + bt) y + square y² + f [on < t < off] + v, y(0) = 1.

    Its miss is (y − target)². All numbers are constants, so it is compiled once.
    """
    mesh = meshes.create_unit_interval(WORLD, 2)
    space = fem.functionspace(mesh, ("P", 1))
    y, rate, v, w = *(fem.Function(space) for _ in range(3)), ufl.TestFunction(space)
    y.x.array[:] = 1
    numbers = {"a": -1, "b": 0, "f": 0, "on": 0, "off": 0, "target": 0, "t": 0} | numbers
    a, b, f, on, off, target, t = (fem.Constant(mesh, float(each)) for each in numbers.values())
    gain = (a + b * t) * y + ufl.conditional(ufl.And(on < t, t < off), f, 0) + v
    if square is not None:
        gain += fem.Constant(mesh, float(square)) * y**2
    keys = {"residual": (rate - gain) * w * dx, "state": y, "rate": rate, "control": v, "time": t}
    keys |= {"effort": v * v * dx, "miss": (y - target) ** 2 * dx, "horizon": 1, "epsilon": 0.01}
    return keys | {"weight": "uniform"}
