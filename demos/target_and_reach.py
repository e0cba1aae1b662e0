"""Reach a target profile against a source, as cheaply as can be.

    y_t − y_xx/10 = x(1 − x) + v 1_ω,   ‖y(T) − 0.3 sin 2πx‖ ≤ δ.

An engineer knows δ and not the penalty ε. The distance at T rises with ε, so heatmix searches for
the ε that ends at δ. That control is the cheapest of all that end within δ.
"""

from mpi4py import MPI

import heatmix

problem = heatmix.Problem(
    box=[[0, 1]],
    horizon=0.5,
    diffusion=0.1,
    initial="sin(pi*x)",
    source="x*(1 - x)",
    target="0.3*sin(2*pi*x)",
    region=[[0.2, 0.5]],
    reach=0.05,
)
solution = heatmix.solve(problem)
solution.plot("out/target_and_reach.png")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
