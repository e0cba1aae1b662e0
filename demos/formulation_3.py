"""Formulation III: a null control, with y(T) = 0 exactly.

With no penalty, the adjoint φ is unbounded at T. But ψ = φ/ρ₀ is tame, so formulation III solves
for ψ under the constraint ρ⁻¹L*(ρ₀ψ) = 0. The control is ψ/ρ₀.

An independent simulation shows how near to zero the control really brings the rod.
"""

from mpi4py import MPI

import heatmix

problem = heatmix.Problem(
    box=[[0, 1]],
    horizon=0.5,
    diffusion=0.1,
    initial="sin(pi*x)",
    region=[[0.2, 0.5]],
    epsilon=0,
)
solution = heatmix.solve(problem, tolerance=1e-10)
solution.plot("out/formulation_3.png")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
