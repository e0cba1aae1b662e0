"""A space-time mesh of triangles that follows a moving heater.

    y_t − y_xx/500 = v 1_ω(t),   ω(t) = (0.05 + 0.8t, 0.15 + 0.8t),   y(0) = 0.

A narrow heater crosses a rod that conducts poorly, and has to leave it at sin²(πx). Formulation II
is solved on simplices, and the triangles are split where the gradients of φ and λ jump most. The
state changes fast only under the heater, so that is where they gather.
"""

from mpi4py import MPI

import heatmix

problem = heatmix.Problem(
    box=[[0, 1]],
    horizon=1,
    diffusion=0.002,
    initial=0,
    target="sin(pi*x)^2",
    region=[["0.05 + 0.8*t", "0.15 + 0.8*t"]],
    epsilon=1e-2,
    weight="uniform",
)
solution = heatmix.solve(problem, elements="simplices", degree=2, tolerance=3e-3)
solution.plot("out/refined_mesh.png")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
