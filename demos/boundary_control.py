"""A plate controlled by the temperature of one side.

    y_t − Δy/10 = 0,   y = v on the side x = 1,   y = 0 on the other three.

What is observed of the adjoint is now its flux, and the control is v = −ρ₀⁻² c∇φ·n.
"""

from mpi4py import MPI

import heatmix

problem = heatmix.Problem(
    box=[[0, 1], [0, 1]],
    horizon=0.5,
    diffusion=0.1,
    initial="sin(pi*x)*(sin(pi*y) + sin(2*pi*y))",
    boundary=["x_max"],
    epsilon=1e-4,
)
solution = heatmix.solve(problem, tolerance=1e-3)
solution.plot("out/boundary_control.png")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
    print("At (1, 0.25) the control starts from", solution.control([[1, 0.25]], 0)[0])
