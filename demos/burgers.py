"""Burgers' equation, brought near to rest by a force of limited strength.

    y_t + y y_x = 0.05 y_xx + v 1_ω   on (0, 1),   y = 0 at both ends,   |v| ≤ 4.

The wave sin πx steepens as it runs to the right, through ω = (0.4, 0.8). The residual is nonlinear,
so the optimum is local and its error is an estimate. The folder out/burgers holds the picture.
"""

from mpi4py import MPI  # first, since some builds of DOLFINx need MPI to be loaded

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx

import heatmix

rod = mesh.create_unit_interval(MPI.COMM_WORLD, 40)
space = fem.functionspace(rod, ("P", 3))
y, y_t, w = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
v = fem.Function(fem.functionspace(rod, ("DG", 1)))
y.interpolate(lambda x: np.sin(np.pi * x[0]))

cells = mesh.locate_entities(rod, 1, lambda x: (x[0] > 0.399) & (x[0] < 0.801))
d_omega = dx(1, subdomain_data=mesh.meshtags(rod, 1, cells, 1))
ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))

system = heatmix.System(
    residual=((y_t + y * y.dx(0)) * w + 0.05 * y.dx(0) * w.dx(0)) * dx - v * w * d_omega,
    state=y,
    rate=y_t,
    control=v,
    bcs=[fem.dirichletbc(0.0, ends, space)],
    effort=v**2 * d_omega,
    miss=y**2 * dx,
    horizon=1,
    epsilon=1e-3,
    lower=-4,
    upper=4,
    tolerance=1e-3,
)
solution = heatmix.solve(system)
solution.save("out/burgers")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
