"""A cooler that travels along a rod.

    y_t − y_xx/10 = v 1_ω(t),   ω(t) = (0.1 + t, 0.4 + t).

In space-time the region is a slanted band, and nothing else changes. By sweeping over the warm
middle of the rod it does better than one that stands still, and for less.
"""

from dataclasses import replace

from mpi4py import MPI

import heatmix

still = heatmix.Problem(
    box=[[0, 1]],
    horizon=0.5,
    diffusion=0.1,
    initial="sin(pi*x)",
    region=[[0.1, 0.4]],
    epsilon=1e-4,
)
moving = replace(still, region=[["0.1 + t", "0.4 + t"]])
solutions = {"moving": heatmix.solve(moving), "still": heatmix.solve(still)}
solutions["moving"].plot("out/moving_heater.png")

if MPI.COMM_WORLD.rank == 0:
    for name, solution in solutions.items():
        print(f"{name}: cost {solution.cost:.6g}, final norm {solution.final_norm:.6g}")
