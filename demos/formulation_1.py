"""Formulation I on Münch and Souza's benchmark.

Cool a rod toward zero by acting on ω = (0.2, 0.5) only:

    y_t − y_xx/10 = v 1_ω,   y = 0 at both ends,   y(0) = sin πx,

with the v that minimises ½‖ρ₀v‖² + ‖y(T)‖²/(2ε). The control is ρ₀⁻²φ, where φ solves the
backward heat equation L*φ = 0. Formulation I imposes that equation in L² with a multiplier, and
the multiplier turns out to be the state y.
"""

from mpi4py import MPI

import heatmix

problem = heatmix.Problem(
    box=[[0, 1]],
    horizon=0.5,
    diffusion=0.1,
    initial="sin(pi*x)",
    region=[[0.2, 0.5]],
    epsilon=1e-4,
)
solution = heatmix.solve(problem, formulation="I", tolerance=1e-6)
solution.plot("out/formulation_1.png")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
    print("The picture is out/formulation_1.png")
