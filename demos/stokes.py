"""Stokes flow brought to rest, on Taylor-Hood elements.

    u_t − νΔu + ∇p = v 1_ω,   div u = 0   on (0, 1)²,   u = 0 on the walls,   ν = 0.02.

It starts as a vortex, and the force v acts on ω = (0.25, 0.5) × (0.25, 0.75). The walls leave the
pressure free up to a constant, which heatmix finds. The folder out/stokes holds the picture, and
fields.pvd for ParaView. Run it with mpirun on any number of ranks.
"""

from mpi4py import MPI  # first, since some builds of DOLFINx need MPI to be loaded

# isort: split
import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import heatmix

square = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
velocity, pressure = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
space = fem.functionspace(square, mixed_element([velocity, pressure]))
y, y_t = fem.Function(space), fem.Function(space)
v = fem.Function(fem.functionspace(square, ("DG", 2, (2,))))


def vortex(x):
    once, twice = np.sin(np.pi * x[:2]), np.sin(2 * np.pi * x[:2])
    return np.array([once[0] ** 2 * twice[1], -twice[0] * once[1] ** 2])


def in_omega(x):
    return (abs(x[0] - 0.375) < 0.126) & (abs(x[1] - 0.5) < 0.251)


y.sub(0).interpolate(vortex)
cells = mesh.locate_entities(square, 2, in_omega)
d_omega = dx(1, subdomain_data=mesh.meshtags(square, 2, cells, 1))

walls = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
velocities, _ = space.sub(0).collapse()
dofs = fem.locate_dofs_topological((space.sub(0), velocities), 1, walls)
no_slip = fem.dirichletbc(fem.Function(velocities), dofs, space.sub(0))

(u, p), (u_t, _), (w, q) = ufl.split(y), ufl.split(y_t), ufl.TestFunctions(space)
flow = inner(u_t, w) + 0.02 * inner(grad(u), grad(w)) - p * div(w) - q * div(u)

system = heatmix.System(
    residual=flow * dx - inner(v, w) * d_omega,
    state=y,
    rate=y_t,
    control=v,
    bcs=[no_slip],
    effort=inner(v, v) * d_omega,
    miss=inner(u, u) * dx,
    horizon=0.5,
    epsilon=1e-3,
    tolerance=1e-3,
)
solution = heatmix.solve(system)
solution.save("out/stokes", frames=11)

if MPI.COMM_WORLD.rank == 0:
    print(solution)
