"""A square plate with a round cooler.

    y_t − Δy/10 = v 1_ω   on (0, 1)²,   ω = the disk of radius 0.2 about (0.4, 0.4).

The grid is square and the cooler is not, so the cells that its edge cuts get a quadrature rule of
their own. The folder out/plate holds the picture, and fields.pvd for ParaView.
"""

from mpi4py import MPI

import heatmix

problem = heatmix.Problem(
    box=[[0, 1], [0, 1]],
    horizon=0.5,
    diffusion=0.1,
    initial="sin(pi*x)*sin(pi*y)",
    region="(x - 0.4)^2 + (y - 0.4)^2 < 0.04",
    epsilon=1e-4,
)
solution = heatmix.solve(problem)
solution.save("out/plate")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
