"""Formulation II on a rod of two materials.

Where the diffusion c jumps, the flux cφ_x is continuous and the slope φ_x is not. A C¹ element
cannot follow that. Formulation II imposes L*φ = 0 weakly,

    ∬ φ_t λ − c φ_x λ_x = 0   for all λ,

so that continuous elements are enough. Here its UFL forms are assembled on the space-time
cylinder, and MUMPS solves the whole system.
"""

from mpi4py import MPI

import heatmix

problem = heatmix.Problem(
    box=[[0, 1]],
    horizon=0.5,
    diffusion="where(x < 0.6, 0.1, 0.02)",
    initial="sin(pi*x)",
    region=[[0.2, 0.5]],
    epsilon=1e-4,
)
solution = heatmix.solve(problem, formulation="II", degree=2, cells=80, steps=40, solver="direct")
solution.plot("out/formulation_2.png")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
