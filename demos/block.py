"""A solid block with a cooler inside.

    y_t − Δy/10 = v 1_ω   on (0, 1)³,   ω = (0.2, 0.6)³.

Space and time make four dimensions, and no mesh of them is built. Every operator is a few small
matrices, one for each axis. The picture shows a cut through the cooler.
"""

from mpi4py import MPI

import heatmix

problem = heatmix.Problem(
    box=[[0, 1]] * 3,
    horizon=0.5,
    diffusion=0.1,
    initial="sin(pi*x)*sin(pi*y)*sin(pi*z)",
    region=[[0.2, 0.6]] * 3,
    epsilon=1e-4,
)
solution = heatmix.solve(problem)
solution.plot("out/block.png")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
