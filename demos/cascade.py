"""Two equations that are controlled through one.

    p_t = 0.1 p_xx + v 1_ω,   q_t = 0.23 q_xx + 4p   on (0, 1),   p = q = 0 at both ends.

The control acts on p in ω = (0.2, 0.5), and reaches q only through p. So p has to turn negative
to pull q down, and then come back. The folder out/cascade holds the picture.
"""

from mpi4py import MPI  # first, since some builds of DOLFINx need MPI to be loaded

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, inner

import heatmix

rod = mesh.create_unit_interval(MPI.COMM_WORLD, 20)
space = fem.functionspace(rod, ("P", 4, (2,)))
y, y_t = fem.Function(space), fem.Function(space)
v = fem.Function(fem.functionspace(rod, ("DG", 4)))
y.interpolate(lambda x: np.array([np.sin(np.pi * x[0]), x[0] * (1 - x[0])]))

cells = mesh.locate_entities(rod, 1, lambda x: (x[0] > 0.199) & (x[0] < 0.501))
d_omega = dx(1, subdomain_data=mesh.meshtags(rod, 1, cells, 1))
ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))

(p, q), w = y, ufl.TestFunction(space)
first = y_t[0] * w[0] + 0.1 * p.dx(0) * w[0].dx(0)
second = y_t[1] * w[1] + 0.23 * q.dx(0) * w[1].dx(0) - 4 * p * w[1]

system = heatmix.System(
    residual=(first + second) * dx - v * w[0] * d_omega,
    state=y,
    rate=y_t,
    control=v,
    bcs=[fem.dirichletbc(np.zeros(2), ends, space)],
    effort=v**2 * d_omega,
    miss=inner(y, y) * dx,
    horizon=0.5,
    epsilon=1e-4,
)
solution = heatmix.solve(system)
solution.save("out/cascade")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
